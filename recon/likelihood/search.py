"""The coarse search: compare an event with a bank of tracks whose light the model has predicted beforehand."""

import math
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from muonpool_base.arrays import Array, Vector, f32, i64, plain
from muonpool_base.jit import entry_kernel, kernel, vector_kernel
from recon.hall import OWS, Hall, Pool
from recon.likelihood.density import (
    FIRST_NS,
    chance_of_silence,
    log_charge_centre,
    mean_charge,
    typical_delay_ns,
)
from recon.likelihood.model import LightModel, Views, new_prediction, predict, zone_views
from recon.trajectory import Trajectory, across, dot, plus

POOL_CENTRE = (0.0, 0.0, -5.0)
_BANK_TRIALS = 2**15
_COMPONENTS = 24
_SHORTLIST = 320
# Tables hold bytes: log charge in these steps, and delay and time in these, the time from this origin.
_LOG_CHARGE_STEP, _TIME_STEP_NS, _EARLIEST_NS = 1 / 32, 0.75, -40.0
# The bank's own coarseness, in the position at the RPC and in time.
_RPC_REACH_M, _TIME_BLUR_NS = 0.6, 3.0
# Starts closer than this count as the same.
_DISTINCT_RAD, _DISTINCT_M = 0.3, 2.5


class Bank(NamedTuple):
    """Tracks (6, n), and for each (n, PMTs) the expected log charge, time and delay; the IWS's PMTs come first.

    ``components`` project an event's log charges to be compared quickly with ``coordinates`` (components, n).
    """

    tracks: Array
    log_charge: Array
    time: Array
    delay: Array
    components: Array
    coordinates: Array


class Reading(NamedTuple):
    """An event on the live pool PMTs, the first ``iws_count`` in the IWS. ``timed`` is 1 where there is a time."""

    log_charge: Array
    time_ns: Array
    timed: Array
    iws_count: int
    rpc: Vector


class Start(NamedTuple):
    track: Trajectory
    t0_ns: tuple[float, float]


def build_bank(hall: Hall, model: LightModel) -> Bank:
    """Tracks spread evenly in position and over the downward directions."""
    views = zone_views(hall, model, sharp=False)
    pmt_count = sum(int(view.pmts["count"][0]) for view in views)
    draws = qmc.Sobol(4, scramble=True, seed=0).random(_BANK_TRIALS)
    tracks, tables = np.empty((_BANK_TRIALS, 6), np.float32), np.zeros((3, _BANK_TRIALS, pmt_count), np.uint8)
    radius_m = math.hypot(np.linalg.norm(hall.pool.outer.corners(), axis=1).max(), POOL_CENTRE[2])
    count = _fill_bank(hall.pool, views, plain(draws, float), radius_m, tracks, tables)
    log_charge, time, delay = (table[:count] for table in tables)
    sample = _LOG_CHARGE_STEP * log_charge[::8].astype(float)
    components = np.zeros((_COMPONENTS, pmt_count), np.float32)
    leading = np.linalg.eigh(np.atleast_2d(np.cov(sample.T)))[1][:, ::-1][:, :_COMPONENTS].T
    components[: len(leading)] = leading
    pieces = [components @ (f32(_LOG_CHARGE_STEP) * piece.T) for piece in np.array_split(log_charge, 16)]
    return Bank(
        plain(tracks[:count].T, np.float32), log_charge, time, delay, components, plain(np.hstack(pieces), np.float32)
    )


@entry_kernel
def _fill_bank(pool: Pool, views: Views, draws: Array, radius_m: float, tracks: Array, tables: Array) -> int:
    count = 0
    for draw in draws:
        cosine, phi = 0.03 + 0.97 * draw[0] ** 0.8, 2 * math.pi * draw[1]
        sine, off_m, turn = math.sqrt(1 - cosine**2), radius_m * math.sqrt(draw[2]), 2 * math.pi * draw[3]
        travel = sine * math.cos(phi), sine * math.sin(phi), -cosine
        first, second = across(travel)
        point = plus(plus(POOL_CENTRE, off_m * math.cos(turn), first), off_m * math.sin(turn), second)
        seen = False
        for zone in range(len(views)):
            prediction = new_prediction(views[zone])
            if predict(pool, views[zone], Trajectory(point, travel), prediction):
                begin = i64(views[0].pmts[0].count) if zone == OWS else 0
                _tabulate(prediction, tables[:, count, begin : begin + views[zone].pmts[0].count])
                seen = True
        if seen:
            for axis in range(3):
                tracks[count, axis], tracks[count, 3 + axis] = point[axis], travel[axis]
            count += 1
    return count


@kernel
def _tabulate(prediction: Array, tables: Array) -> None:
    for i in range(tables.shape[1]):
        mean_pe = mean_charge(prediction, i)
        log_charge = log_charge_centre(mean_pe)
        delay_ns = typical_delay_ns(prediction, i, log_charge)
        values = (
            (1 - chance_of_silence(mean_pe)) * log_charge / _LOG_CHARGE_STEP,
            (prediction[FIRST_NS, i] + delay_ns - _EARLIEST_NS) / _TIME_STEP_NS,
            delay_ns / _TIME_STEP_NS,
        )
        for table in range(3):
            tables[table, i] = int(min(max(values[table] + 0.5, 0.0), 255.0))


@vector_kernel
def _rpc_costs(bank: Bank, rpc: Vector, costs: Array) -> None:
    x, y, z, weight = f32(rpc[0]), f32(rpc[1]), f32(rpc[2]), f32(4 / _RPC_REACH_M**2)
    for k in range(len(costs)):
        apart = bank.tracks[0, k] - x, bank.tracks[1, k] - y, bank.tracks[2, k] - z
        along = dot(apart, (bank.tracks[3, k], bank.tracks[4, k], bank.tracks[5, k]))
        costs[k] = weight * (dot(apart, apart) - along * along)


@vector_kernel
def _add_charge_distances(bank: Bank, log_charge: Array, costs: Array) -> None:
    """In the leading components; the first few, which hold the overall brightness, count less."""
    for component in range(_COMPONENTS):
        coordinate, weight = f32(0), f32(0.25 if component < 2 else 1.0)
        for i in range(len(log_charge)):
            coordinate += bank.components[component, i] * log_charge[i]
        for k in range(len(costs)):
            miss = bank.coordinates[component, k] - coordinate
            costs[k] += weight * miss * miss


@vector_kernel
def _zone_cost(bank: Bank, k: int, reading: Reading, zone: int, scratch: Array) -> tuple[float, float]:
    """A rough -log likelihood of one zone under bank track ``k``, and the zone's T0."""
    begin, end = (reading.iws_count, len(reading.timed)) if zone == OWS else (0, reading.iws_count)
    expected, time, delay = bank.log_charge[k, begin:end], bank.time[k, begin:end], bank.delay[k, begin:end]
    log_charge, time_ns, timed = reading.log_charge[begin:end], reading.time_ns[begin:end], reading.timed[begin:end]
    misses_ns, weights = scratch[0], scratch[1]
    excess, squares, total, weighted = f32(0), f32(0), f32(1e-9), f32(0)
    for i in range(len(timed)):
        miss = log_charge[i] - f32(_LOG_CHARGE_STEP) * f32(expected[i])
        excess, squares = excess + miss, squares + miss * miss
    for i in range(len(timed)):
        spread = (
            f32(_TIME_BLUR_NS)
            + f32(0.6 * _TIME_STEP_NS) * f32(delay[i])
            + f32(12) / (f32(0.1) + log_charge[i] * log_charge[i])
        )
        misses_ns[i] = time_ns[i] - f32(_TIME_STEP_NS) * f32(time[i]) - f32(_EARLIEST_NS)
        weights[i] = timed[i] / (spread * spread)
    for i in range(len(timed)):
        total, weighted = total + weights[i], weighted + weights[i] * misses_ns[i]
    t0_ns, late = weighted / total, f32(0)
    for _ in range(2):
        total, weighted, late = f32(1e-9), f32(0), f32(0)
        for i in range(len(timed)):
            square = weights[i] * (misses_ns[i] - t0_ns) * (misses_ns[i] - t0_ns)
            robust = f32(1) / (f32(1) + f32(0.2) * square)
            total, weighted = total + robust * weights[i], weighted + robust * weights[i] * misses_ns[i]
            late += robust * square
        t0_ns = weighted / total
    return 1.5 * (squares - 0.8 * excess * excess / max(len(timed), 1)) + 0.7 * late, np.float64(t0_ns)


@kernel
def _bank_track(bank: Bank, k: int) -> Trajectory:
    values = bank.tracks[:, k].astype(np.float64)
    return Trajectory((values[0], values[1], values[2]), (values[3], values[4], values[5]))


@kernel
def find_starts(bank: Bank, reading: Reading, wanted: int) -> list[Start]:
    """The best tracks of the bank that are not alike: a shortlist by charge, then ranked with the times too."""
    rpc_costs = np.zeros(bank.tracks.shape[1], np.float32)
    if not np.isnan(reading.rpc[0]):
        _rpc_costs(bank, reading.rpc, rpc_costs)
    costs = rpc_costs.copy()
    _add_charge_distances(bank, reading.log_charge, costs)
    # A sample of the costs gives the shortlist's threshold more cheaply than a selection among all would.
    rank = _SHORTLIST // 32
    shortlist = np.flatnonzero(costs <= np.partition(costs[::32], rank)[rank])[: 4 * _SHORTLIST]
    scores, t0_ns = np.empty(len(shortlist)), np.empty((len(shortlist), 2))
    scratch = np.empty((2, len(reading.timed)), np.float32)
    for place, k in enumerate(shortlist):
        scores[place] = 0.5 * rpc_costs[k]
        for zone in range(2):
            cost, t0_ns[place, zone] = _zone_cost(bank, k, reading, zone, scratch)
            scores[place] += cost
    starts: list[Start] = []
    for place in np.argsort(scores)[:100]:
        track = _bank_track(bank, shortlist[place])
        distinct = True
        for other in starts:
            apart = plus(track.point, -1.0, other.track.point)
            turned = 2 * (1 - dot(track.travel, other.track.travel)) / _DISTINCT_RAD**2
            distinct &= turned + dot(apart, apart) / _DISTINCT_M**2 > 1
        if distinct and len(starts) < wanted:
            starts.append(Start(track, (t0_ns[place, 0], t0_ns[place, 1])))
    return starts
