"""The coarse search for two muons: each good track of the bank is tried with all that are about parallel to it.

Its costs only rank starts for the fit. The numbers are our choices, and hold no physics.
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, f32, i64
from recon.base.jit import kernel, vector_kernel
from recon.geometry.trajectory import Trajectory, dot, plus, unit
from recon.hall import IWS, OWS
from recon.hall.pmts import ZONE_COUNT
from recon.likelihood.bank import LARGEST_BYTE, Bank, Expected
from recon.likelihood.pairs.cost import NO_HIT, Tracks, abreast, best_hits, hit_at
from recon.likelihood.reading import Reading, reading_with
from recon.likelihood.search import (
    RPC_COST_PER_M2,
    are_distinct,
    bank_track,
    find_starts,
    new_scratch,
    rough_charge_cost,
    rough_cost,
)

# The seeds are this many of the best single tracks by the light alone, and this many through each RPC hit.
_SEEDS_BY_LIGHT = 4
_SEEDS_BY_HIT = 2
# A partner is parallel to within about the bank's spacing, and farther off than its nearest neighbours.
_LEAST_COSINE = math.cos(0.17)
_LEAST_SEPARATION_M = 1.2
# The times are looked at for this many of a seed's partners, the best by charge.
_TIMED_PARTNERS = 12
# What an RPC hit that a track meets is worth.
_RPC_CREDIT = 15.0
_STARTS = 3


class PairStart(NamedTuple):
    tracks: Tracks
    t0_ns: tuple[float, float]


class _Candidate(NamedTuple):
    """``seed`` and ``partner`` are tracks of the bank."""

    cost: float
    seed: int
    partner: int
    t0_ns: tuple[float, float]


@vector_kernel
def _sum_charges(expected: Expected, a: int, b: int, summed: Expected) -> None:
    """Log charges add about as in quadrature."""
    of_a, of_b, total = expected.log_charge[a], expected.log_charge[b], summed.log_charge[0]
    for i in range(len(total)):
        first, second = f32(of_a[i]), f32(of_b[i])
        total[i] = np.int32(min(np.sqrt(first * first + second * second) + f32(0.5), f32(LARGEST_BYTE)))


@vector_kernel
def _take_first_light(expected: Expected, a: int, b: int, summed: Expected) -> None:
    """The earlier time, among those of tracks that give any light."""
    charge_a, time_a, delay_a = expected.log_charge[a], expected.time[a], expected.delay[a]
    charge_b, time_b, delay_b = expected.log_charge[b], expected.time[b], expected.delay[b]
    time, delay = summed.time[0], summed.delay[0]
    for i in range(len(time)):
        is_a = (charge_b[i] == 0) | ((charge_a[i] > 0) & (time_a[i] < time_b[i]))
        time[i] = time_a[i] if is_a else time_b[i]
    for i in range(len(time)):
        delay[i] = delay_a[i] if time[i] == time_a[i] else delay_b[i]


@vector_kernel
def _parallel_tracks(bank: Bank, seed: int, found: Array) -> int:
    """Put them at the start of ``found``, and return their number."""
    x, y, z = bank.travel[0], bank.travel[1], bank.travel[2]
    count = 0
    for k in range(len(x)):
        found[count] = k
        count += x[k] * x[seed] + y[k] * y[seed] + z[k] * z[seed] > f32(_LEAST_COSINE)
    return count


@kernel
def _fill_rpc_costs(track: Trajectory, rpc_hits: Array, costs: Array) -> None:
    for hit in range(len(rpc_hits)):
        apart = plus(hit_at(rpc_hits, hit), -1.0, track.point)
        costs[hit] = RPC_COST_PER_M2 * (dot(apart, apart) - dot(apart, track.travel) ** 2) - _RPC_CREDIT


@kernel
def _add_candidates(bank: Bank, reading: Reading, rpc_hits: Array, seed: int, candidates: list[_Candidate]) -> None:
    partners = np.empty(bank.travel.shape[1], np.int64)
    partners = partners[: _parallel_tracks(bank, seed, partners)]
    tables = np.empty((3, 1, len(reading.timed)), np.uint8)
    summed = Expected(tables[0], tables[1], tables[2])
    seed_track = bank_track(bank, seed)
    seed_misses, partner_misses = np.empty(len(rpc_hits)), np.empty(len(rpc_hits))
    _fill_rpc_costs(seed_track, rpc_hits, seed_misses)

    rpc_costs = np.empty(len(partners))
    costs = np.full(len(partners), np.inf)
    for place in range(len(partners)):
        partner = i64(partners[place])
        track = bank_track(bank, partner)
        apart = plus(track.point, -1.0, seed_track.point)
        if dot(apart, apart) > _LEAST_SEPARATION_M**2:
            _fill_rpc_costs(track, rpc_hits, partner_misses)
            _, _, rpc_costs[place] = best_hits(seed_misses, partner_misses)
            _sum_charges(bank.expected, seed, partner, summed)
            costs[place] = rpc_costs[place] + rough_charge_cost(reading.log_charge, summed.log_charge[0])

    scratch = new_scratch(reading)
    t0_ns = np.empty(ZONE_COUNT)
    for place in np.argsort(costs)[:_TIMED_PARTNERS]:
        if costs[place] < np.inf:
            _sum_charges(bank.expected, seed, partners[place], summed)
            _take_first_light(bank.expected, seed, partners[place], summed)
            cost = rpc_costs[place] + rough_cost(summed, i64(0), reading, scratch, t0_ns)
            candidates.append(_Candidate(cost, seed, partners[place], (t0_ns[IWS], t0_ns[OWS])))


@kernel
def _are_same(a: Tracks, b: Tracks) -> bool:
    straight = are_distinct(a[0], b[0]) or are_distinct(a[1], b[1])
    crosswise = are_distinct(a[0], b[1]) or are_distinct(a[1], b[0])
    return not (straight and crosswise)


@kernel
def _tracks_of(bank: Bank, candidate: _Candidate) -> Tracks:
    seed, partner = bank_track(bank, candidate.seed), bank_track(bank, candidate.partner)
    return abreast(Trajectory(seed.point, unit(plus(seed.travel, 1.0, partner.travel))), partner.point)


@kernel
def find_pair_starts(bank: Bank, reading: Reading, rpc_hits: Array) -> list[PairStart]:
    """The best pairs that are not alike, best first."""
    candidates: list[_Candidate] = [_Candidate(0.0, i64(0), i64(0), (0.0, 0.0)) for _ in range(0)]
    for hit in range(NO_HIT, len(rpc_hits)):
        with_hit = reading_with(reading, hit_at(rpc_hits, hit), reading.ads.lit)
        for seed in find_starts(bank, with_hit, _SEEDS_BY_LIGHT if hit == NO_HIT else _SEEDS_BY_HIT):
            _add_candidates(bank, reading, rpc_hits, seed.bank_index, candidates)

    starts: list[PairStart] = []
    for place in np.argsort(np.array([candidate.cost for candidate in candidates])):
        tracks = _tracks_of(bank, candidates[place])
        is_new = True
        for other in starts:
            is_new &= not _are_same(tracks, other.tracks)
        if is_new and len(starts) < _STARTS:
            starts.append(PairStart(tracks, candidates[place].t0_ns))
    return starts
