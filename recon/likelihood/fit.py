"""Refine the coarse search's starts, dropping the hopeless ones early, and record the best."""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record, record_type
from recon.base.jit import entry_kernel, kernel
from recon.geometry.trajectory import TRACK_PARAMETERS, Trajectory, dot, plus, unit
from recon.hall import Pool
from recon.hall.pmts import ZONE_COUNT
from recon.hits import Hits
from recon.likelihood.ad_light import AdSetup, ad_cost, is_crossed
from recon.likelihood.bank import Bank
from recon.likelihood.cost import OF_CHARGES, OF_TIMES, Nuisance, Problem, State, evaluate, rpc_pulls
from recon.likelihood.model import Views
from recon.likelihood.normal_equations import PARAMETER_COUNT, normal_equations, prediction_slopes
from recon.likelihood.reading import Reading, Slots, reading_of
from recon.likelihood.search import Start, find_starts
from recon.likelihood.steps import (
    BACKTRACK,
    CONVERGED_GAIN,
    LEAST_SLOPE,
    STEPS_PER_ROUND,
    next_step,
    nuisance_after,
    track_after,
)

# The numbers here steer the minimiser, as do those of ``steps``.
# One number for each round: a start sits that round out if its cost is this far above the best.
_BLURRED_ROUNDS = (60.0, 10.0, 3.0)
_SHARP_ROUNDS = (5.0, 2.0, 0.0, 0.0)
# How many starts go on from the blurred model to the sharp one.
_FINALISTS = 3
# Two tracks within both of these are in the same minimum.
_ALIKE_RAD = 0.06
_ALIKE_M = 0.3

# The blurred model is fitted with an RPC that is blurred too, by this factor.
_BLURRED_RPC_FACTOR = 2
# A start meets the RPC hit by shifting for this share of its miss, and turning for the rest; unless that would turn it
# further than this cosine, which is 26 degrees.
_SHIFTED_SHARE = 0.5
_LEAST_TURN_COSINE = 0.9

FIT = record_type(
    fitted=bool,
    point=(float, 3),
    travel=(float, 3),
    # NaN for a zone that is dark, or that the track misses.
    t0_ns=(float, ZONE_COUNT),
    log_scale=(float, ZONE_COUNT),
    covariance=(float, (TRACK_PARAMETERS, TRACK_PARAMETERS)),
    cost=float,
    # The best other minimum: how much more it costs, and its angle to this track.
    rival_gap=float,
    rival_rad=float,
    # These three are as in State.
    charge_misfit=float,
    time_misfit=float,
    dark_path_m=float,
    # Whether the fit has an RPC hit, and the track's distance from it in resolutions; zero without one.
    rpc_used=bool,
    rpc_pull=float,
    hit_count=np.int64,
    # How many ADs constrain the track, how many of those it misses, and their part of the cost.
    ad_count=np.int64,
    ads_missed=np.int64,
    ad_cost=float,
    rounds=np.int64,
)


class Setup(NamedTuple):
    """What is the same for all events. The last four are from LikelihoodSettings."""

    pool: Pool
    blurred: Views
    sharp: Views
    bank: Bank
    slots: Slots
    ads: AdSetup
    min_hits: int
    starts: int
    rpc_resolution_m: float
    log_light_scale: float


@kernel
def blurred_problem(setup: Setup, reading: Reading) -> Problem:
    rpc_resolution_m = _BLURRED_RPC_FACTOR * setup.rpc_resolution_m
    return Problem(setup.pool, setup.blurred, reading, rpc_resolution_m, setup.log_light_scale)


@kernel
def sharp_problem(setup: Setup, reading: Reading) -> Problem:
    return Problem(setup.pool, setup.sharp, reading, setup.rpc_resolution_m, setup.log_light_scale)


def fits_of(hits: Hits, setup: Setup) -> Array:
    """A FIT record for each event; zeros for one that is not fitted."""
    fits = np.zeros(len(hits.origin_ns), FIT)
    _fit_events(hits, setup, fits)
    return fits


@entry_kernel
def _fit_events(hits: Hits, setup: Setup, fits: Array) -> None:
    for event, fit in enumerate(fits):
        reading = reading_of(hits, event, setup.slots, setup.ads)
        fit.hit_count = np.count_nonzero(reading.log_charge)
        if fit.hit_count >= setup.min_hits:
            blurred, sharp = blurred_problem(setup, reading), sharp_problem(setup, reading)
            _fit_event(blurred, sharp, find_starts(setup.bank, reading, setup.starts), fit)


@kernel
def _fit_event(blurred: Problem, sharp: Problem, starts: list[Start], fit: Record) -> None:
    if len(starts) == 0:
        return
    log_scale = sharp.log_light_scale, sharp.log_light_scale
    states = [
        evaluate(blurred, _through_rpc(blurred, start.track), Nuisance(start.t0_ns, log_scale)) for start in starts
    ]
    states, _ = _race(blurred, states, np.array(_BLURRED_ROUNDS), fit)
    states = [evaluate(sharp, state.track, state.nuisance) for state in states[:_FINALISTS]]
    states, covariance = _race(sharp, states, np.array(_SHARP_ROUNDS), fit)
    record_fit(sharp, states, covariance, fit)


@kernel
def _through_rpc(problem: Problem, track: Trajectory) -> Trajectory:
    """The bank is far coarser than the RPC, so a start is turned and moved to meet the hit."""
    rpc = problem.reading.rpc
    if np.isnan(rpc[0]):
        return track
    apart = plus(rpc, -1.0, track.point)
    miss = plus(apart, -dot(apart, track.travel), track.travel)
    point = plus(track.point, _SHIFTED_SHARE, miss)
    sense = math.copysign(1.0, track.travel[2])
    travel = unit(plus(rpc, -1.0, point) if sense > 0 else plus(point, -1.0, rpc))
    if dot(travel, track.travel) > _LEAST_TURN_COSINE and sense * travel[2] > LEAST_SLOPE:
        return Trajectory(point, travel)
    return track


@kernel
def _race(problem: Problem, states: list[State], rounds: Array, fit: Record) -> tuple[list[State], Array]:
    """Refine the states that keep up. Returns the distinct ones, best first, and the best one's covariance."""
    costs = np.array([state.cost for state in states])
    running = np.ones(len(states), np.bool_)
    covariances = np.full((len(states), PARAMETER_COUNT, PARAMETER_COUNT), np.nan)
    for behind_by in rounds:
        for index in np.argsort(costs):
            best = np.argmin(costs)
            contends = index == best or (
                costs[index] <= costs[best] + behind_by and not _alike(states[index].track, states[best].track)
            )
            if running[index] and contends:
                states[index], covariances[index] = refined(problem, states[index])
                running[index] = costs[index] - states[index].cost > CONVERGED_GAIN
                costs[index] = states[index].cost
                fit.rounds += 1
    winner = states[np.argmin(costs)]
    ranked = [winner]
    for index in np.argsort(costs)[1:]:
        if not _alike(states[index].track, winner.track):
            ranked.append(states[index])
    return ranked, covariances[np.argmin(costs)]


@kernel
def _alike(a: Trajectory, b: Trajectory) -> bool:
    apart = plus(a.point, -1.0, b.point)
    off_square = dot(apart, apart) - dot(apart, a.travel) ** 2
    return dot(a.travel, b.travel) > math.cos(_ALIKE_RAD) and off_square < _ALIKE_M**2


@kernel
def refined(problem: Problem, state: State) -> tuple[State, Array]:
    """Gauss-Newton steps on one set of slopes, which cost four predictions. Also gives the covariance."""
    slopes = prediction_slopes(problem, state)
    covariance = np.empty((0, 0))
    step = np.zeros(PARAMETER_COUNT)
    length = 1.0
    for _ in range(STEPS_PER_ROUND):
        if length == 1:
            step, covariance, is_worthwhile = next_step(*normal_equations(problem, state, slopes))
            if not is_worthwhile:
                break
        trial = evaluate(
            problem, track_after(state.track, length * step), nuisance_after(state.nuisance, length * step)
        )
        if trial.cost < state.cost:
            state = trial
            length = 1.0
        else:
            length *= BACKTRACK
    return state, covariance


@kernel
def record_fit(problem: Problem, ranked: list[State], covariance: Array, fit: Record) -> None:
    winner = ranked[0]
    fit.fitted = True
    fit.cost = winner.cost
    ads = problem.reading.ads
    fit.ad_count = len(ads.lit)
    for which in range(len(ads.lit)):
        fit.ads_missed += not is_crossed(ads, which, winner.track)
        fit.ad_cost += ad_cost(ads, which, winner.track)
    fit.dark_path_m = winner.dark_path_m
    fit.rpc_used = not np.isnan(problem.reading.rpc[0])
    fit.rpc_pull = np.sqrt((rpc_pulls(problem, winner.track) ** 2).sum())
    fit.charge_misfit = winner.misfit[OF_CHARGES]
    fit.time_misfit = winner.misfit[OF_TIMES]
    for axis in range(3):
        fit.point[axis] = winner.track.point[axis]
        fit.travel[axis] = winner.track.travel[axis]
    for zone in range(ZONE_COUNT):
        fit.t0_ns[zone] = winner.nuisance.t0_ns[zone] if winner.crossed[zone] else np.nan
        fit.log_scale[zone] = winner.nuisance.log_scale[zone] if winner.crossed[zone] else np.nan
    for i in range(TRACK_PARAMETERS):
        for j in range(TRACK_PARAMETERS):
            fit.covariance[i, j] = covariance[i, j]
    fit.rival_gap = np.inf
    if len(ranked) > 1:
        rival = ranked[1]
        fit.rival_gap = rival.cost - winner.cost
        fit.rival_rad = math.acos(min(1.0, dot(rival.track.travel, winner.track.travel)))
