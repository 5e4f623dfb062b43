"""The coarse search: compare an event with the bank's tracks, first by charge alone and then with the times too.

Its costs only rank starts for the fit. Their weights are our choices, and hold no physics.
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record, Vector, f32
from recon.base.jit import entry_kernel, kernel, lean_kernel, vector_kernel
from recon.base.matrices import lowest
from recon.base.simd import CACHE_LINE, aligned_records, column_record_type
from recon.geometry.trajectory import Trajectory, dot, plus, unit
from recon.hall import IWS, OWS
from recon.hall.pmts import ZONE_COUNT
from recon.hits import Hits
from recon.likelihood.cost.reading import RpcHits, Slots, hit_at, read_event
from recon.likelihood.cost.single import Nuisance, place
from recon.likelihood.light_model.features import COLUMN_LENGTH
from recon.likelihood.minimiser.gauss_newton import LEAST_SLOPE
from recon.likelihood.minimiser.records import START
from recon.likelihood.search.bank import (
    COMPONENTS,
    DELAY,
    EARLIEST_NS,
    LOG_CHARGE,
    LOG_CHARGE_STEP,
    TIME,
    TIME_STEP_NS,
    Bank,
    first_column,
)

# The shortlist. The bank is coarse, so a track that misses the RPC hit by this distance costs only this much.
_RPC_MISS_M = 0.6
_RPC_MISS_COST = 4
# The first components hold the overall brightness, which varies from muon to muon, so they count less.
_BRIGHTNESS_COMPONENTS = 2
_BRIGHTNESS_WEIGHT = 0.25
# Components are added this many at a time, to pass over the bank less often.
_AT_ONCE = 4
# It holds about this many tracks. Its threshold comes from every so many costs, which is cheaper than sorting all.
_SHORTLIST = 192
_LONGEST_SHORTLIST = 4 * _SHORTLIST
_THRESHOLD_FROM_EVERY = 32

# The ranking: the weights of its three parts, and the share of an overall excess of light that is forgiven.
_RPC_WEIGHT = 0.5
RPC_COST_PER_M2 = _RPC_WEIGHT * _RPC_MISS_COST / _RPC_MISS_M**2
_CHARGE_WEIGHT = 1.5
_TIME_WEIGHT = 0.7
_FORGIVEN_EXCESS = 0.8
# A time's spread is the sum of the bank's coarseness, a share of the expected delay, and a part for faint hits:
# this many ns over the squared log charge, which is kept from zero by a floor.
_TIME_BLUR_NS = 3.0
_SPREAD_PER_DELAY = 0.6
_FAINT_SPREAD_NS = 12.0
_FAINT_FLOOR = 0.1
# T0 is a mean that is reweighted this often. A time with a pull p counts 1 / (1 + softening p^2).
_REWEIGHTINGS = 2
_SOFTENING = 0.2
# Keeps that mean finite in a zone without times.
_TINY_WEIGHT = 1e-9

# The times are looked at for this many, the best by charge. Two starts that are closer than these count as the same.
_TIMED = 56
_DISTINCT_RAD = 0.3
_DISTINCT_M = 2.5

# A start meets the RPC hit by shifting for this share of its miss, and turning for the rest; unless that would turn it
# further than this cosine, which is 26 degrees.
_SHIFTED_SHARE = 0.5
_LEAST_TURN_COSINE = 0.9

_SCRATCH = column_record_type(
    # The part of each time's spread that is the same under all tracks.
    spread_ns=(np.float32, (ZONE_COUNT, COLUMN_LENGTH)),
    # For each PMT of a zone: its time less the expected one, and the weight of that.
    misses_ns=(np.float32, COLUMN_LENGTH),
    weights=(np.float32, COLUMN_LENGTH),
    t0_ns=(float, ZONE_COUNT),
    fetched=np.uint8,
)


class Searcher(NamedTuple):
    """What is the same for all events. ``reading`` and ``scratch`` are records, and the last three are settings."""

    bank: Bank
    slots: Slots
    reading: Record
    scratch: Record
    min_hits: int
    starts: int
    log_light_scale: float


def new_search_scratch() -> Record:
    return aligned_records((1,), _SCRATCH)[0]


def lone_starts(hits: Hits, searcher: Searcher) -> Array:
    """START records of one muon, which meets the event's RPC hit if it has one."""
    starts = np.zeros((len(hits.origin_ns), searcher.starts, 1), START)
    find_lone_starts(hits, RpcHits.single(hits), searcher, starts)
    return starts


@entry_kernel
def find_lone_starts(hits: Hits, rpc: RpcHits, searcher: Searcher, starts: Array) -> None:
    bank = searcher.bank
    for event in range(len(starts)):
        if begin_search(hits, rpc, event, searcher) < searcher.min_hits:
            continue
        hit = hit_at(searcher.reading, 0)
        for rank, k in enumerate(best_tracks(searcher, hit, searcher.starts)):
            nuisance = rough_nuisance(bank.expected[k], searcher)
            put_start(starts[event, rank, 0], _through_rpc(bank_track(bank, k), hit), nuisance)


@kernel
def begin_search(hits: Hits, rpc: RpcHits, event: int, searcher: Searcher) -> int:
    """Read an event, and return its number of hits."""
    reading = searcher.reading
    hit_count = read_event(hits, rpc, event, searcher.slots, reading)
    for zone in range(ZONE_COUNT):
        for i in range(reading.width[zone]):
            faint_ns = _FAINT_SPREAD_NS / (_FAINT_FLOOR + reading.log_charge[zone, i] ** 2)
            searcher.scratch.spread_ns[zone, i] = _TIME_BLUR_NS + faint_ns
    return hit_count


@kernel
def put_start(start: Record, track: Trajectory, nuisance: Nuisance) -> None:
    start.found = True
    place(start, track, nuisance)


@kernel
def _through_rpc(track: Trajectory, rpc: Vector) -> Trajectory:
    """The bank is far coarser than the RPC, so a start is turned and moved to meet the hit."""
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


@vector_kernel
def _rpc_cost(bank: Bank, k: int, rpc: Vector) -> float:
    apart = bank.point[0, k] - f32(rpc[0]), bank.point[1, k] - f32(rpc[1]), bank.point[2, k] - f32(rpc[2])
    along = dot(apart, (bank.travel[0, k], bank.travel[1, k], bank.travel[2, k]))
    return f32(_RPC_MISS_COST / _RPC_MISS_M**2) * (dot(apart, apart) - along * along)


@vector_kernel
def _fill_rpc_costs(bank: Bank, rpc: Vector, costs: Array) -> None:
    for k in range(len(costs)):
        costs[k] = _rpc_cost(bank, k, rpc)


@vector_kernel
def _add_charge_distances(bank: Bank, reading: Record, own: Array, costs: Array) -> None:
    """The squared distance of each track's pattern of charges from the event's, which ``own`` gets the place of."""
    weights, coordinates = own[0], own[1]
    for component in range(COMPONENTS):
        coordinate = f32(0)
        for zone in range(ZONE_COUNT):
            axis = bank.components[component, first_column(reading, zone) :]
            for i in range(reading.width[zone]):
                coordinate += axis[i] * reading.log_charge[zone, i]
        step = bank.coordinate_steps[component]
        coordinates[component] = coordinate / step - bank.coordinate_origins[component]
        weights[component] = step * step * (_BRIGHTNESS_WEIGHT if component < _BRIGHTNESS_COMPONENTS else 1.0)
    for first in range(0, COMPONENTS, _AT_ONCE):
        of_tracks = bank.coordinates[first : first + _AT_ONCE]
        weight = weights[first], weights[first + 1], weights[first + 2], weights[first + 3]
        of_event = coordinates[first], coordinates[first + 1], coordinates[first + 2], coordinates[first + 3]
        for k in range(len(costs)):
            total = costs[k]
            for component in range(_AT_ONCE):
                miss = f32(of_tracks[component, k]) - of_event[component]
                total += weight[component] * miss * miss
            costs[k] = total


@vector_kernel
def _charge_sums(expected: Array, reading: Record, zone: int) -> tuple[float, float]:
    """The sum of a zone's misses in log charge, and that of their squares."""
    log_charge = expected[LOG_CHARGE, first_column(reading, zone) :]
    excess = f32(0)
    squares = f32(0)
    for i in range(reading.width[zone]):
        miss = reading.log_charge[zone, i] - f32(LOG_CHARGE_STEP) * f32(log_charge[i])
        excess += miss
        squares += miss * miss
    return excess, squares


@kernel
def rough_charge_cost(expected: Array, reading: Record) -> float:
    """From the squared misses in log charge, less most of what a common shift in each zone would take away."""
    cost = 0.0
    for zone in range(ZONE_COUNT):
        excess, squares = _charge_sums(expected, reading, zone)
        cost += squares - _FORGIVEN_EXCESS * excess * excess / max(reading.count[zone], 1)
    return _CHARGE_WEIGHT * cost


@vector_kernel
def _time_misfit(expected: Array, reading: Record, zone: int, scratch: Record) -> tuple[float, float]:
    """The sum of a zone's squared pulls about a robust mean of the misses, and that mean: T0."""
    time, delay = expected[TIME, first_column(reading, zone) :], expected[DELAY, first_column(reading, zone) :]
    misses_ns, weights = scratch.misses_ns, scratch.weights
    total = f32(_TINY_WEIGHT)
    weighted = f32(0)
    for i in range(reading.width[zone]):
        spread_ns = scratch.spread_ns[zone, i] + f32(_SPREAD_PER_DELAY * TIME_STEP_NS) * f32(delay[i])
        misses_ns[i] = reading.time_ns[zone, i] - f32(TIME_STEP_NS) * f32(time[i]) - f32(EARLIEST_NS)
        weights[i] = reading.timed[zone, i] / (spread_ns * spread_ns)
        total += weights[i]
        weighted += weights[i] * misses_ns[i]
    t0_ns = weighted / total
    misfit = f32(0)
    for _ in range(_REWEIGHTINGS):
        total = f32(_TINY_WEIGHT)
        weighted = f32(0)
        misfit = f32(0)
        for i in range(reading.width[zone]):
            square = weights[i] * (misses_ns[i] - t0_ns) * (misses_ns[i] - t0_ns)
            robust = f32(1) / (f32(1) + f32(_SOFTENING) * square)
            total += robust * weights[i]
            weighted += robust * weights[i] * misses_ns[i]
            misfit += robust * square
        t0_ns = weighted / total
    return misfit, t0_ns


@kernel
def rough_time_cost(expected: Array, reading: Record, scratch: Record) -> float:
    """``expected`` is one track's part of the bank. The zones' T0s are left in ``scratch``."""
    cost = 0.0
    for zone in range(ZONE_COUNT):
        if reading.hit_count[zone] > 0:
            misfit, scratch.t0_ns[zone] = _time_misfit(expected, reading, zone, scratch)
            cost += misfit
        else:
            scratch.t0_ns[zone] = 0
    return _TIME_WEIGHT * cost


@kernel
def rough_nuisance(expected: Array, searcher: Searcher) -> Nuisance:
    rough_time_cost(expected, searcher.reading, searcher.scratch)
    t0_ns = searcher.scratch.t0_ns
    return Nuisance((t0_ns[IWS], t0_ns[OWS]), (searcher.log_light_scale, searcher.log_light_scale))


@kernel
def _shortlist(bank: Bank, reading: Record, rpc: Vector) -> Array:
    costs = np.zeros(len(bank.expected), np.float32)
    if not np.isnan(rpc[0]):
        _fill_rpc_costs(bank, rpc, costs)
    _add_charge_distances(bank, reading, np.empty((2, COMPONENTS), np.float32), costs)
    sample = np.empty(len(costs) // _THRESHOLD_FROM_EVERY)
    for index in range(len(sample)):
        sample[index] = costs[index * _THRESHOLD_FROM_EVERY]
    below = lowest(sample, _SHORTLIST // _THRESHOLD_FROM_EVERY + 1)
    threshold = sample[below[-1]] if len(below) else -np.inf
    shortlist = np.empty(_LONGEST_SHORTLIST, np.int64)
    count = 0
    for k in range(len(costs)):
        if costs[k] <= threshold and count < _LONGEST_SHORTLIST:
            shortlist[count] = k
            count += 1
    return shortlist[:count]


@kernel
def _column_of(vectors: Array, k: int) -> Vector:
    return np.float64(vectors[0, k]), np.float64(vectors[1, k]), np.float64(vectors[2, k])


@kernel
def bank_track(bank: Bank, k: int) -> Trajectory:
    return Trajectory(_column_of(bank.point, k), _column_of(bank.travel, k))


@kernel
def are_distinct(a: Trajectory, b: Trajectory) -> bool:
    apart = plus(a.point, -1.0, b.point)
    squared_angle = 2 * (1 - dot(a.travel, b.travel))
    return squared_angle / _DISTINCT_RAD**2 + dot(apart, apart) / _DISTINCT_M**2 > 1


@lean_kernel
def _fetch_charges(bank: Bank, shortlist: Array, scratch: Record) -> None:
    """Read a byte of each of their cache lines. In a loop that does nothing else, the waits for memory overlap."""
    for k in shortlist:
        for column in range(0, bank.expected.shape[2], CACHE_LINE):
            scratch.fetched |= bank.expected[k, LOG_CHARGE, column]


@kernel
def best_tracks(searcher: Searcher, rpc: Vector, wanted: int) -> Array:
    """The places in the bank of its best tracks that are not alike, best first."""
    bank, reading = searcher.bank, searcher.reading
    shortlist = _shortlist(bank, reading, rpc)
    _fetch_charges(bank, shortlist, searcher.scratch)
    untimed = np.empty(len(shortlist))
    for index, k in enumerate(shortlist):
        untimed[index] = rough_charge_cost(bank.expected[k], reading)
        if not np.isnan(rpc[0]):
            untimed[index] += _RPC_WEIGHT * _rpc_cost(bank, k, rpc)
    timed = lowest(untimed, _TIMED)
    scores = np.empty(len(timed))
    for rank, index in enumerate(timed):
        scores[rank] = untimed[index] + rough_time_cost(bank.expected[shortlist[index]], reading, searcher.scratch)

    best = np.empty(wanted, np.int64)
    count = 0
    for rank in lowest(scores, _TIMED):
        k = shortlist[timed[rank]]
        track = bank_track(bank, k)
        distinct = True
        for other in best[:count]:
            distinct &= are_distinct(track, bank_track(bank, other))
        if distinct:
            best[count] = k
            count += 1
            if count == wanted:
                break
    return best[:count]
