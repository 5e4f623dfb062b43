"""Refine the coarse search's starts, dropping the hopeless ones early, and judge the best."""

import math
from typing import NamedTuple

import numpy as np

from muonpool_base.arrays import Array, Record, i64, record_type
from muonpool_base.jit import entry_kernel, kernel
from recon.hall import Pool
from recon.hits import Hits
from recon.likelihood.cost import (
    PARAMETER_COUNT,
    Problem,
    State,
    evaluate,
    normal_equations,
    prediction_slopes,
    rpc_pulls,
)
from recon.likelihood.model import Views
from recon.likelihood.search import Bank, Reading, Start, find_starts
from recon.trajectory import Trajectory, dot, inverse, plus, unit, varied

# One step moves each parameter by about this much at most: m, m, rad, rad, ns, ns, and two log scales.
_TRUSTED_STEP = np.array([0.8, 0.8, 0.2, 0.2, 8.0, 8.0, 0.7, 0.7])
# A fit stays a little below the horizontal, where x0 and y0 exist.
_LEAST_DESCENT = 0.005
# Before each round, a start is given up if its cost is this far above the best.
_BLURRED_ROUNDS = (60.0, 10.0, 3.0)
_SHARP_ROUNDS = (5.0, 2.0, 0.0, 0.0)
_CONVERGED_GAIN = 0.2

FIT = record_type(
    fitted=bool,
    point=(float, 3),
    travel=(float, 3),
    t0_ns=(float, 2),
    log_scale=(float, 2),
    covariance=(float, (4, 4)),
    cost=float,
    rival_gap=float,
    rival_rad=float,
    misfit=(float, 2),
    dark_path_m=float,
    rpc_pull=float,
    hit_count=np.int64,
    rounds=np.int64,
)


class Setup(NamedTuple):
    """``slot`` gives each row of the PMT table its place in a Reading, or -1."""

    pool: Pool
    blurred: Views
    sharp: Views
    bank: Bank
    slot: Array
    min_hits: int
    starts: int
    rpc_resolution_m: float
    log_light_scale: float


@entry_kernel
def fit_events(hits: Hits, setup: Setup, fits: Array) -> None:
    for event, fit in enumerate(fits):
        reading = _reading(hits, event, setup)
        fit.hit_count = np.count_nonzero(reading.log_charge)
        if fit.hit_count >= setup.min_hits:
            blurred = Problem(setup.pool, setup.blurred, reading, 2 * setup.rpc_resolution_m, setup.log_light_scale)
            sharp = Problem(setup.pool, setup.sharp, reading, setup.rpc_resolution_m, setup.log_light_scale)
            _fit_event(blurred, sharp, find_starts(setup.bank, reading, setup.starts), fit)


@kernel
def _reading(hits: Hits, event: int, setup: Setup) -> Reading:
    values = np.zeros((3, setup.bank.log_charge.shape[1]), np.float32)
    for hit in range(hits.start[event], hits.start[event + 1]):
        slot = setup.slot[hits.row[hit]]
        if slot >= 0 and hits.charge_pe[hit] > 0:
            values[0, slot] = math.log1p(min(hits.charge_pe[hit], 1e5))
            if abs(hits.time_ns[hit]) < 1e5:
                values[1, slot], values[2, slot] = hits.time_ns[hit], 1
    rpc = hits.rpc_m[event, 0], hits.rpc_m[event, 1], hits.rpc_m[event, 2]
    return Reading(values[0], values[1], values[2], i64(setup.sharp[0].pmts[0].count), rpc)


@kernel
def _round(problem: Problem, state: State) -> tuple[State, Array]:
    """Gauss-Newton steps on one set of slopes, which cost four predictions. Also gives the covariance."""
    slopes = prediction_slopes(problem, state)
    covariance, step, length = np.empty((0, 0)), np.zeros(PARAMETER_COUNT), 1.0
    for _ in range(3):
        if length == 1:
            gradient, curvature = normal_equations(problem, state, slopes)
            for i in range(PARAMETER_COUNT):
                curvature[i, i] += 1 / _TRUSTED_STEP[i] ** 2
            covariance = inverse(curvature)
            step = -1.2 * np.dot(covariance, gradient)
            if not -np.dot(step, gradient) > _CONVERGED_GAIN / 2:
                break
            step /= max(1.0, np.abs(step / _TRUSTED_STEP).max())
        track = varied(state.track, (length * step[0], length * step[1]), (length * step[2], length * step[3]))
        travel = unit((track.travel[0], track.travel[1], min(track.travel[2], -_LEAST_DESCENT)))
        trial = evaluate(problem, Trajectory(track.point, travel), state.nuisance + length * step[4:])
        state, length = (trial, 1.0) if trial.cost < state.cost else (state, 0.35 * length)
    return state, covariance


@kernel
def _through_rpc(problem: Problem, track: Trajectory) -> Trajectory:
    """The bank is far coarser than the RPC, so a start is turned and moved to meet the hit."""
    rpc = problem.reading.rpc
    if np.isnan(rpc[0]):
        return track
    apart = plus(rpc, -1.0, track.point)
    miss = plus(apart, -dot(apart, track.travel), track.travel)
    point = plus(track.point, 0.5, miss)
    travel = unit(plus(point, -1.0, rpc))
    return Trajectory(point, travel) if dot(travel, track.travel) > 0.9 and travel[2] < -_LEAST_DESCENT else track


@kernel
def _race(problem: Problem, states: list[State], rounds: Array, fit: Record) -> tuple[list[State], Array]:
    """Refine the states that keep up. Returns the distinct ones, best first, and the best one's covariance."""
    costs, running = np.array([state.cost for state in states]), np.ones(len(states), np.bool_)
    covariances = np.full((len(states), PARAMETER_COUNT, PARAMETER_COUNT), np.nan)
    for behind_by in rounds:
        for index in np.argsort(costs):
            best = np.argmin(costs)
            contends = index == best or (
                costs[index] <= costs[best] + behind_by and not _alike(states[index], states[best])
            )
            if running[index] and contends:
                states[index], covariances[index] = _round(problem, states[index])
                running[index] = costs[index] - states[index].cost > _CONVERGED_GAIN
                costs[index] = states[index].cost
                fit.rounds += 1
    ranked = [states[np.argmin(costs)]]
    for index in np.argsort(costs)[1:]:
        if not _alike(states[index], ranked[0]):
            ranked.append(states[index])
    return ranked, covariances[np.argmin(costs)]


@kernel
def _fit_event(blurred: Problem, sharp: Problem, starts: list[Start], fit: Record) -> None:
    if len(starts) == 0:
        return
    scale = sharp.log_light_scale
    states = [
        evaluate(blurred, _through_rpc(blurred, start.track), np.array([start.t0_ns[0], start.t0_ns[1], scale, scale]))
        for start in starts
    ]
    states, _ = _race(blurred, states, np.array(_BLURRED_ROUNDS), fit)
    states = [evaluate(sharp, state.track, state.nuisance) for state in states[:3]]
    states, covariance = _race(sharp, states, np.array(_SHARP_ROUNDS), fit)
    winner = states[0]
    fit.fitted, fit.cost, fit.dark_path_m, fit.rival_gap = True, winner.cost, winner.dark_path_m, np.inf
    fit.rpc_pull = np.sqrt((rpc_pulls(sharp, winner.track) ** 2).sum())
    fit.misfit[0], fit.misfit[1] = winner.misfit[0], winner.misfit[1]
    for axis in range(3):
        fit.point[axis], fit.travel[axis] = winner.track.point[axis], winner.track.travel[axis]
    for zone in range(2):
        fit.t0_ns[zone] = winner.nuisance[zone] if winner.crossed[zone] else np.nan
        fit.log_scale[zone] = winner.nuisance[2 + zone] if winner.crossed[zone] else np.nan
    for i in range(4):
        for j in range(4):
            fit.covariance[i, j] = covariance[i, j]
    if len(states) > 1:
        fit.rival_gap = states[1].cost - winner.cost
        fit.rival_rad = math.acos(min(1.0, dot(states[1].track.travel, winner.track.travel)))


@kernel
def _alike(a: State, b: State) -> bool:
    apart = plus(a.track.point, -1.0, b.track.point)
    off_square = dot(apart, apart) - dot(apart, a.track.travel) ** 2
    return dot(a.track.travel, b.track.travel) > math.cos(0.06) and off_square < 0.3**2
