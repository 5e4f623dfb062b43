"""The coarse search: compare an event with the bank's tracks, first by charge alone and then with the times too.

Its costs only rank starts for the fit. Their weights are our choices, and hold no physics.
"""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Vector, f32
from recon.base.jit import kernel, vector_kernel
from recon.geometry.trajectory import Trajectory, dot, plus
from recon.hall import IWS, OWS
from recon.hall.pmts import ZONE_COUNT
from recon.likelihood.bank import COMPONENTS, EARLIEST_NS, LOG_CHARGE_STEP, TIME_STEP_NS, Bank, Expected
from recon.likelihood.reading import Reading, zone_slots

# The shortlist. The bank is coarse, so a track that misses the RPC hit by this distance costs only this much.
_RPC_MISS_M = 0.6
_RPC_MISS_COST = 4
# The first components hold the overall brightness, which varies from muon to muon, so they count less.
_BRIGHTNESS_COMPONENTS = 2
_BRIGHTNESS_WEIGHT = 0.25
# It holds about this many tracks. Its threshold comes from every so many costs, which is cheaper than sorting all.
_SHORTLIST = 320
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

# Starts are taken from this many of the best. Two that are closer than these count as the same.
_BEST_RANKED = 100
_DISTINCT_RAD = 0.3
_DISTINCT_M = 2.5


class Start(NamedTuple):
    """A track of the bank, with the T0s of the IWS and the OWS that suit it."""

    bank_index: int
    track: Trajectory
    t0_ns: tuple[float, float]


class Scratch(NamedTuple):
    """For each PMT of a zone: its time less the expected one, and the weight of that."""

    misses_ns: Array
    weights: Array


@vector_kernel
def _rpc_costs(bank: Bank, rpc: Vector, costs: Array) -> None:
    x, y, z = f32(rpc[0]), f32(rpc[1]), f32(rpc[2])
    weight = f32(_RPC_MISS_COST / _RPC_MISS_M**2)
    for k in range(len(costs)):
        apart = bank.point[0, k] - x, bank.point[1, k] - y, bank.point[2, k] - z
        along = dot(apart, (bank.travel[0, k], bank.travel[1, k], bank.travel[2, k]))
        costs[k] = weight * (dot(apart, apart) - along * along)


@vector_kernel
def _add_charge_distances(bank: Bank, log_charge: Array, costs: Array) -> None:
    """The squared distance of each track's pattern of charges from the event's, in the principal components."""
    for component in range(COMPONENTS):
        coordinate = f32(0)
        weight = f32(_BRIGHTNESS_WEIGHT if component < _BRIGHTNESS_COMPONENTS else 1.0)
        for i in range(len(log_charge)):
            coordinate += bank.components[component, i] * log_charge[i]
        for k in range(len(costs)):
            miss = bank.coordinates[component, k] - coordinate
            costs[k] += weight * miss * miss


@vector_kernel
def rough_charge_cost(log_charge: Array, expected: Array) -> float:
    """From the sum of the squared misses in log charge, less most of what a common shift would take away."""
    excess = f32(0)
    squares = f32(0)
    for i in range(len(log_charge)):
        miss = log_charge[i] - f32(LOG_CHARGE_STEP) * f32(expected[i])
        excess += miss
        squares += miss * miss
    return _CHARGE_WEIGHT * (squares - _FORGIVEN_EXCESS * excess * excess / max(len(log_charge), 1))


@vector_kernel
def _time_misfit(scratch: Scratch, count: int) -> tuple[float, float]:
    """The sum of the squared pulls about a robust mean of the misses, and that mean: T0."""
    misses_ns, weights = scratch
    total = f32(_TINY_WEIGHT)
    weighted = f32(0)
    for i in range(count):
        total += weights[i]
        weighted += weights[i] * misses_ns[i]
    t0_ns = weighted / total
    misfit = f32(0)
    for _ in range(_REWEIGHTINGS):
        total = f32(_TINY_WEIGHT)
        weighted = f32(0)
        misfit = f32(0)
        for i in range(count):
            square = weights[i] * (misses_ns[i] - t0_ns) * (misses_ns[i] - t0_ns)
            robust = f32(1) / (f32(1) + f32(_SOFTENING) * square)
            total += robust * weights[i]
            weighted += robust * weights[i] * misses_ns[i]
            misfit += robust * square
        t0_ns = weighted / total
    return misfit, t0_ns


@vector_kernel
def _zone_cost(expected: Expected, k: int, reading: Reading, zone: int, scratch: Scratch) -> tuple[float, float]:
    """A rough -log likelihood of one zone under track ``k``, and the zone's T0."""
    begin, end = zone_slots(zone, reading.iws_count, len(reading.timed))
    log_charge = reading.log_charge[begin:end]
    time_ns = reading.time_ns[begin:end]
    timed = reading.timed[begin:end]
    expected_time = expected.time[k, begin:end]
    expected_delay = expected.delay[k, begin:end]
    charge_cost = rough_charge_cost(log_charge, expected.log_charge[k, begin:end])
    for i in range(len(timed)):
        spread_ns = (
            f32(_TIME_BLUR_NS)
            + f32(_SPREAD_PER_DELAY * TIME_STEP_NS) * f32(expected_delay[i])
            + f32(_FAINT_SPREAD_NS) / (f32(_FAINT_FLOOR) + log_charge[i] * log_charge[i])
        )
        scratch.misses_ns[i] = time_ns[i] - f32(TIME_STEP_NS) * f32(expected_time[i]) - f32(EARLIEST_NS)
        scratch.weights[i] = timed[i] / (spread_ns * spread_ns)
    time_misfit, t0_ns = _time_misfit(scratch, len(timed))
    return charge_cost + _TIME_WEIGHT * time_misfit, np.float64(t0_ns)


@kernel
def new_scratch(reading: Reading) -> Scratch:
    return Scratch(np.empty_like(reading.timed), np.empty_like(reading.timed))


@kernel
def rough_cost(expected: Expected, k: int, reading: Reading, scratch: Scratch, t0_ns: Array) -> float:
    """Of both zones, whose T0s go into ``t0_ns``."""
    total = 0.0
    for zone in range(ZONE_COUNT):
        cost, t0_ns[zone] = _zone_cost(expected, k, reading, zone, scratch)
        total += cost
    return total


@kernel
def _shortlist(bank: Bank, reading: Reading, rpc_costs: Array) -> Array:
    costs = rpc_costs.copy()
    _add_charge_distances(bank, reading.log_charge, costs)
    rank = _SHORTLIST // _THRESHOLD_FROM_EVERY
    threshold = np.partition(costs[::_THRESHOLD_FROM_EVERY], rank)[rank]
    return np.flatnonzero(costs <= threshold)[:_LONGEST_SHORTLIST]


@kernel
def bank_track(bank: Bank, k: int) -> Trajectory:
    x, y, z = bank.point[:, k].astype(np.float64)
    travel_x, travel_y, travel_z = bank.travel[:, k].astype(np.float64)
    return Trajectory((x, y, z), (travel_x, travel_y, travel_z))


@kernel
def are_distinct(a: Trajectory, b: Trajectory) -> bool:
    apart = plus(a.point, -1.0, b.point)
    squared_angle = 2 * (1 - dot(a.travel, b.travel))
    return squared_angle / _DISTINCT_RAD**2 + dot(apart, apart) / _DISTINCT_M**2 > 1


@kernel
def find_starts(bank: Bank, reading: Reading, wanted: int) -> list[Start]:
    """The best tracks of the bank that are not alike, best first."""
    rpc_costs = np.zeros(bank.point.shape[1], np.float32)
    if not np.isnan(reading.rpc[0]):
        _rpc_costs(bank, reading.rpc, rpc_costs)
    shortlist = _shortlist(bank, reading, rpc_costs)

    scores = np.empty(len(shortlist))
    t0_ns = np.empty((len(shortlist), ZONE_COUNT))
    scratch = new_scratch(reading)
    for place, k in enumerate(shortlist):
        scores[place] = _RPC_WEIGHT * rpc_costs[k] + rough_cost(bank.expected, k, reading, scratch, t0_ns[place])

    starts: list[Start] = []
    for place in np.argsort(scores)[:_BEST_RANKED]:
        track = bank_track(bank, shortlist[place])
        distinct = True
        for other in starts:
            distinct &= are_distinct(track, other.track)
        if distinct and len(starts) < wanted:
            starts.append(Start(shortlist[place], track, (t0_ns[place, IWS], t0_ns[place, OWS])))
    return starts
