"""Find starting points for the fit of one muon by template matching against the bank, in three passes.

1. A nearest-neighbour search in the principal components of the log charges gives a shortlist.
2. The sum of squared residuals in log charge, over all PMTs, ranks the shortlist.
3. A robust chi2 of the hit times is added for the best of those, with each zone's T0 from iteratively reweighted least
   squares. The best tracks that are distinct from each other become the starting points.

The squared distance from the RPC hit, if there is one, counts in each pass. These costs only rank starting points:
their weights are our choices, and hold no physics.
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record, Vector, f32
from recon.base.jit import entry_kernel, kernel, lean_kernel, vector_kernel
from recon.base.matrices import argsmallest
from recon.base.simd import CACHE_LINE, aligned_records, column_record_type, power
from recon.geometry.trajectory import Trajectory, dot, plus, unit
from recon.hall import IWS, OWS
from recon.hall.pmts import ZONE_COUNT
from recon.hits import Hits
from recon.likelihood.cost.reading import RpcHits, Slots, load_event, rpc_hit_at
from recon.likelihood.cost.single import Nuisance, set_parameters
from recon.likelihood.light_model.features import COLUMN_LENGTH
from recon.likelihood.minimiser.gauss_newton import MIN_VERTICAL_COSINE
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

# The bank is coarse, so in the shortlist a track that misses the RPC hit by this distance costs only this much.
_RPC_MISS_M = 0.6
_RPC_MISS_COST = 4
# The first components hold the overall brightness, which varies from muon to muon, so they count less.
_BRIGHTNESS_COMPONENTS = 2
_BRIGHTNESS_WEIGHT = 0.25
# Components are added this many at a time, to pass over the bank less often.
_AT_ONCE = 4
# The shortlist holds about this many tracks. Its threshold is a quantile of a subsample, which saves sorting all costs.
_SHORTLIST = 192
_LONGEST_SHORTLIST = 4 * _SHORTLIST
_THRESHOLD_FROM_EVERY = 32

# The weights of the ranking's three parts, and the share of a zone's common excess of light that is profiled out.
_RPC_WEIGHT = 0.5
RPC_COST_PER_M2 = _RPC_WEIGHT * _RPC_MISS_COST / _RPC_MISS_M**2
_CHARGE_WEIGHT = 1.5
_TIME_WEIGHT = 0.7
_PROFILED_SHARE = 0.8
# A time's standard deviation is the sum of the bank's coarseness, a share of the expected delay, and a part for faint
# hits: this many ns over the squared log charge, which is kept from zero by a floor.
_TIME_BLUR_NS = 3.0
_SPREAD_PER_DELAY = 0.6
_FAINT_SPREAD_NS = 12.0
_FAINT_FLOOR = 0.1
# T0 is a mean that is reweighted this often, with the Cauchy weight 1 / (1 + scale p^2) for a time with the pull p.
_IRLS_ITERATIONS = 2
_ROBUST_WEIGHT_SCALE = 0.2
# Keeps that mean finite in a zone without times.
_TINY_WEIGHT = 1e-9

# Times are compared for this many tracks, the best by charge. Two starts closer than the limits count as the same.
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
    # For each PMT of a zone: its time residual, and the inverse variance of that.
    residuals_ns=(np.float32, COLUMN_LENGTH),
    weights=(np.float32, COLUMN_LENGTH),
    t0_ns=(float, ZONE_COUNT),
    fetched=np.uint8,
)


class Searcher(NamedTuple):
    """The bank, the working space and the settings of the search, which are the same for all events.

    ``observed`` is an OBSERVATION record, and ``scratch`` comes from ``new_search_scratch``.
    """

    bank: Bank
    slots: Slots
    observed: Record
    scratch: Record
    min_hits: int
    starts: int
    log_light_scale: float
    middle_z_m: float


def new_search_scratch() -> Record:
    return aligned_records((1,), _SCRATCH)[0]


def single_starts(hits: Hits, searcher: Searcher) -> Array:
    """Return START records (events, starts, 1) of one muon, which meets the event's RPC hit if it has one."""
    starts = np.zeros((len(hits.origin_ns), searcher.starts, 1), START)
    find_single_starts(hits, RpcHits.single(hits), searcher, starts)
    return starts


@entry_kernel
def find_single_starts(hits: Hits, rpc: RpcHits, searcher: Searcher, starts: Array) -> None:
    bank = searcher.bank
    for event in range(len(starts)):
        if begin_search(hits, rpc, event, searcher) < searcher.min_hits:
            continue
        hit = rpc_hit_at(searcher.observed, 0)
        for rank, k in enumerate(best_tracks(searcher, hit, searcher.starts)):
            nuisance = rough_nuisance(bank.expected[k], searcher)
            put_start(starts[event, rank, 0], _through_rpc(bank_track(bank, k), hit, searcher.middle_z_m), nuisance)


@kernel
def begin_search(hits: Hits, rpc: RpcHits, event: int, searcher: Searcher) -> int:
    """Load an event into the searcher, and return its number of hits."""
    observed = searcher.observed
    hit_count = load_event(hits, rpc, event, searcher.slots, observed)
    for zone in range(ZONE_COUNT):
        for i in range(observed.width[zone]):
            faint_ns = _FAINT_SPREAD_NS / (_FAINT_FLOOR + observed.log_charge[zone, i] ** 2)
            searcher.scratch.spread_ns[zone, i] = _TIME_BLUR_NS + faint_ns
    return hit_count


@kernel
def put_start(start: Record, track: Trajectory, nuisance: Nuisance) -> None:
    start.found = True
    set_parameters(start, track, nuisance)


@kernel
def _through_rpc(track: Trajectory, rpc: Vector, middle_z: float) -> Trajectory:
    """Shift and turn a track of the bank so that it meets the RPC hit, since the bank is far coarser than the RPC.

    ``middle_z`` is any height within the water, and tells an RPC above it from one below.
    """
    if np.isnan(rpc[0]):
        return track
    apart = plus(rpc, -1.0, track.point)
    miss = plus(apart, -dot(apart, track.travel), track.travel)
    point = plus(track.point, _SHIFTED_SHARE, miss)
    sense = math.copysign(1.0, track.travel[2])
    is_ahead = sense * (rpc[2] - middle_z) > 0
    travel = unit(plus(rpc, -1.0, point) if is_ahead else plus(point, -1.0, rpc))
    if dot(travel, track.travel) > _LEAST_TURN_COSINE and sense * travel[2] > MIN_VERTICAL_COSINE:
        return Trajectory(point, travel)
    return track


@vector_kernel
def _rpc_cost(bank: Bank, k: int, rpc: Vector) -> float:
    """Return the weighted squared distance of the bank's track ``k`` from the RPC hit."""
    apart = bank.point[0, k] - f32(rpc[0]), bank.point[1, k] - f32(rpc[1]), bank.point[2, k] - f32(rpc[2])
    along = dot(apart, (bank.travel[0, k], bank.travel[1, k], bank.travel[2, k]))
    return f32(_RPC_MISS_COST / power(_RPC_MISS_M, 2)) * (dot(apart, apart) - along * along)


@vector_kernel
def _fill_rpc_costs(bank: Bank, rpc: Vector, costs: Array) -> None:
    for k in range(len(costs)):
        costs[k] = _rpc_cost(bank, k, rpc)


@vector_kernel
def _add_charge_distances(bank: Bank, observed: Record, scratch: Array, costs: Array) -> None:
    """Add to ``costs`` each track's squared distance from the event in the principal components.

    ``scratch`` (2, COMPONENTS) gets the components' weights and the event's coordinates.
    """
    weights, coordinates = scratch[0], scratch[1]
    for component in range(COMPONENTS):
        coordinate = f32(0)
        for zone in range(ZONE_COUNT):
            axis = bank.components[component, first_column(observed, zone) :]
            for i in range(observed.width[zone]):
                coordinate += axis[i] * observed.log_charge[zone, i]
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
                residual = f32(of_tracks[component, k]) - of_event[component]
                total += weight[component] * residual * residual
            costs[k] = total


@vector_kernel
def _charge_sums(expected: Array, observed: Record, zone: int) -> tuple[float, float]:
    """Return the sum of a zone's residuals in log charge, and the sum of their squares."""
    log_charge = expected[LOG_CHARGE, first_column(observed, zone) :]
    excess = f32(0)
    squares = f32(0)
    for i in range(observed.width[zone]):
        residual = observed.log_charge[zone, i] - f32(LOG_CHARGE_STEP) * f32(log_charge[i])
        excess += residual
        squares += residual * residual
    return excess, squares


@kernel
def rough_charge_cost(expected: Array, observed: Record) -> float:
    """Return a template's sum of squared residuals in log charge, less most of each zone's common shift."""
    cost = 0.0
    for zone in range(ZONE_COUNT):
        excess, squares = _charge_sums(expected, observed, zone)
        cost += squares - _PROFILED_SHARE * excess * excess / max(observed.count[zone], 1)
    return _CHARGE_WEIGHT * cost


@vector_kernel
def _robust_time_chi2(expected: Array, observed: Record, zone: int, scratch: Record) -> tuple[float, float]:
    """Return the robust chi2 of a zone's times under a template, and the reweighted mean residual, T0."""
    time, delay = expected[TIME, first_column(observed, zone) :], expected[DELAY, first_column(observed, zone) :]
    residuals_ns, weights = scratch.residuals_ns, scratch.weights
    total = f32(_TINY_WEIGHT)
    weighted = f32(0)
    for i in range(observed.width[zone]):
        spread_ns = scratch.spread_ns[zone, i] + f32(_SPREAD_PER_DELAY * TIME_STEP_NS) * f32(delay[i])
        residuals_ns[i] = observed.time_ns[zone, i] - f32(TIME_STEP_NS) * f32(time[i]) - f32(EARLIEST_NS)
        weights[i] = observed.timed[zone, i] / (spread_ns * spread_ns)
        total += weights[i]
        weighted += weights[i] * residuals_ns[i]
    t0_ns = weighted / total
    chi2 = f32(0)
    for _ in range(_IRLS_ITERATIONS):
        total = f32(_TINY_WEIGHT)
        weighted = f32(0)
        chi2 = f32(0)
        for i in range(observed.width[zone]):
            square = weights[i] * (residuals_ns[i] - t0_ns) * (residuals_ns[i] - t0_ns)
            robust = f32(1) / (f32(1) + f32(_ROBUST_WEIGHT_SCALE) * square)
            total += robust * weights[i]
            weighted += robust * weights[i] * residuals_ns[i]
            chi2 += robust * square
        t0_ns = weighted / total
    return chi2, t0_ns


@kernel
def rough_time_cost(expected: Array, observed: Record, scratch: Record) -> float:
    """Return the weighted robust chi2 of the times under a template, and leave the zones' T0s in ``scratch``."""
    cost = 0.0
    for zone in range(ZONE_COUNT):
        if observed.hit_count[zone] > 0:
            chi2, scratch.t0_ns[zone] = _robust_time_chi2(expected, observed, zone, scratch)
            cost += chi2
        else:
            scratch.t0_ns[zone] = 0
    return _TIME_WEIGHT * cost


@kernel
def rough_nuisance(expected: Array, searcher: Searcher) -> Nuisance:
    """Return the starting values of the nuisance parameters: the template's T0s and the priors' light scale."""
    rough_time_cost(expected, searcher.observed, searcher.scratch)
    t0_ns = searcher.scratch.t0_ns
    return Nuisance((t0_ns[IWS], t0_ns[OWS]), (searcher.log_light_scale, searcher.log_light_scale))


@kernel
def _shortlist(bank: Bank, observed: Record, rpc: Vector) -> Array:
    """Return the indices of the bank's tracks that are nearest to the event in the principal components."""
    costs = np.zeros(len(bank.expected), np.float32)
    if not np.isnan(rpc[0]):
        _fill_rpc_costs(bank, rpc, costs)
    _add_charge_distances(bank, observed, np.empty((2, COMPONENTS), np.float32), costs)
    sample = np.empty(len(costs) // _THRESHOLD_FROM_EVERY)
    for index in range(len(sample)):
        sample[index] = costs[index * _THRESHOLD_FROM_EVERY]
    below = argsmallest(sample, _SHORTLIST // _THRESHOLD_FROM_EVERY + 1)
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
    """Return whether two tracks differ enough, in direction and position together, to be separate starts."""
    apart = plus(a.point, -1.0, b.point)
    squared_angle = 2 * (1 - dot(a.travel, b.travel))
    return squared_angle / _DISTINCT_RAD**2 + dot(apart, apart) / _DISTINCT_M**2 > 1


@lean_kernel
def _prefetch_charges(bank: Bank, shortlist: Array, scratch: Record) -> None:
    """Bring the shortlist's charges into the processor's cache, by reading a byte of each cache line.

    In a loop that does nothing else, the waits for memory overlap.
    """
    for k in shortlist:
        for column in range(0, bank.expected.shape[2], CACHE_LINE):
            scratch.fetched |= bank.expected[k, LOG_CHARGE, column]


@kernel
def best_tracks(searcher: Searcher, rpc: Vector, wanted: int) -> Array:
    """Return the indices of up to ``wanted`` distinct tracks of the bank that match the event, best first."""
    bank, observed = searcher.bank, searcher.observed
    shortlist = _shortlist(bank, observed, rpc)
    _prefetch_charges(bank, shortlist, searcher.scratch)
    untimed = np.empty(len(shortlist))
    for index, k in enumerate(shortlist):
        untimed[index] = rough_charge_cost(bank.expected[k], observed)
        if not np.isnan(rpc[0]):
            untimed[index] += _RPC_WEIGHT * _rpc_cost(bank, k, rpc)
    timed = argsmallest(untimed, _TIMED)
    scores = np.empty(len(timed))
    for rank, index in enumerate(timed):
        scores[rank] = untimed[index] + rough_time_cost(bank.expected[shortlist[index]], observed, searcher.scratch)

    best = np.empty(wanted, np.int64)
    count = 0
    for rank in argsmallest(scores, _TIMED):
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
