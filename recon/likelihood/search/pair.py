"""The coarse search for two muons: each good track of the bank is tried with all that are about parallel to it.

Its costs only rank starts for the fit. The numbers are our choices, and hold no physics.
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record, f32, i64
from recon.base.jit import entry_kernel, kernel, vector_kernel
from recon.base.matrices import lowest
from recon.geometry.trajectory import Trajectory, dot, plus, unit
from recon.hits import Hits
from recon.likelihood.cost.pair import Tracks, abreast, best_hits
from recon.likelihood.cost.reading import NO_HIT, RpcHits, hit_at
from recon.likelihood.cost.single import track_of
from recon.likelihood.minimiser.records import START
from recon.likelihood.search.bank import DELAY, LARGEST_BYTE, LOG_CHARGE, TIME, Bank
from recon.likelihood.search.single import (
    RPC_COST_PER_M2,
    Searcher,
    are_distinct,
    bank_track,
    begin_search,
    best_tracks,
    put_start,
    rough_charge_cost,
    rough_nuisance,
    rough_time_cost,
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


class _Candidates(NamedTuple):
    """For each: its rough cost, and (candidates, 2) its seed and its partner, which are tracks of the bank."""

    costs: Array
    tracks: Array


def pair_starts(hits: Hits, rpc: RpcHits, searcher: Searcher) -> Array:
    """START records of two muons: the best pairs that are not alike."""
    starts = np.zeros((len(hits.origin_ns), _STARTS, 2), START)
    find_pair_starts(hits, rpc, searcher, starts)
    return starts


@vector_kernel
def _sum_charges(a: Array, b: Array, summed: Array) -> None:
    """Log charges add about as in quadrature."""
    for i in range(summed.shape[1]):
        first, second = f32(a[LOG_CHARGE, i]), f32(b[LOG_CHARGE, i])
        summed[LOG_CHARGE, i] = np.int32(min(np.sqrt(first * first + second * second) + f32(0.5), f32(LARGEST_BYTE)))


@vector_kernel
def _take_first_light(a: Array, b: Array, summed: Array) -> None:
    """The earlier time, among those of tracks that give any light."""
    for i in range(summed.shape[1]):
        is_a = (b[LOG_CHARGE, i] == 0) | ((a[LOG_CHARGE, i] > 0) & (a[TIME, i] < b[TIME, i]))
        time_a, time_b = a[TIME, i], b[TIME, i]
        summed[TIME, i] = time_a if is_a else time_b
    for i in range(summed.shape[1]):
        delay_a, delay_b = a[DELAY, i], b[DELAY, i]
        summed[DELAY, i] = delay_a if summed[TIME, i] == a[TIME, i] else delay_b


@kernel
def _sum_light(a: Array, b: Array, summed: Array) -> None:
    _sum_charges(a, b, summed)
    _take_first_light(a, b, summed)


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
def _fill_rpc_costs(track: Trajectory, reading: Record, costs: Array) -> None:
    for hit in range(reading.rpc_count):
        apart = plus(hit_at(reading, hit), -1.0, track.point)
        costs[hit] = RPC_COST_PER_M2 * (dot(apart, apart) - dot(apart, track.travel) ** 2) - _RPC_CREDIT


@kernel
def _add_candidates(searcher: Searcher, seed: int, candidates: _Candidates, count: int) -> int:
    """After the ``count`` that there are. Returns their new number."""
    bank, reading = searcher.bank, searcher.reading
    partners = np.empty(len(bank.expected), np.int64)
    partners = partners[: _parallel_tracks(bank, seed, partners)]
    summed = np.empty_like(bank.expected[seed])
    seed_track = bank_track(bank, seed)
    seed_misses, partner_misses = np.empty(reading.rpc_count), np.empty(reading.rpc_count)
    _fill_rpc_costs(seed_track, reading, seed_misses)

    costs = np.empty(len(partners))
    for index in range(len(partners)):
        partner = i64(partners[index])
        track = bank_track(bank, partner)
        apart = plus(track.point, -1.0, seed_track.point)
        costs[index] = np.inf
        if dot(apart, apart) > _LEAST_SEPARATION_M**2:
            _fill_rpc_costs(track, reading, partner_misses)
            _sum_charges(bank.expected[seed], bank.expected[partner], summed)
            costs[index] = best_hits(seed_misses, partner_misses)[2] + rough_charge_cost(summed, reading)

    for index in lowest(costs, _TIMED_PARTNERS):
        _sum_light(bank.expected[seed], bank.expected[partners[index]], summed)
        candidates.costs[count] = costs[index] + rough_time_cost(summed, reading, searcher.scratch)
        candidates.tracks[count, 0], candidates.tracks[count, 1] = seed, partners[index]
        count += 1
    return count


@kernel
def _are_same(a: Tracks, b: Tracks) -> bool:
    straight = are_distinct(a[0], b[0]) or are_distinct(a[1], b[1])
    crosswise = are_distinct(a[0], b[1]) or are_distinct(a[1], b[0])
    return not (straight and crosswise)


@kernel
def _keep_best(searcher: Searcher, candidates: _Candidates, count: int, starts: Array) -> None:
    bank = searcher.bank
    summed = np.empty_like(bank.expected[0])
    kept = 0
    for index in lowest(candidates.costs[:count], count):
        seed, partner = candidates.tracks[index, 0], candidates.tracks[index, 1]
        first, second = bank_track(bank, seed), bank_track(bank, partner)
        tracks = abreast(Trajectory(first.point, unit(plus(first.travel, 1.0, second.travel))), second.point)
        is_new = kept < len(starts)
        for other in range(kept):
            is_new = is_new and not _are_same(tracks, (track_of(starts[other, 0]), track_of(starts[other, 1])))
        if is_new:
            _sum_light(bank.expected[seed], bank.expected[partner], summed)
            nuisance = rough_nuisance(summed, searcher)
            for muon, track in enumerate(tracks):
                put_start(starts[kept, muon], track, nuisance)
            kept += 1


@entry_kernel
def find_pair_starts(hits: Hits, rpc: RpcHits, searcher: Searcher, starts: Array) -> None:
    for event in range(len(starts)):
        begin_search(hits, rpc, event, searcher)
        reading = searcher.reading
        most = (_SEEDS_BY_LIGHT + _SEEDS_BY_HIT * reading.rpc_count) * _TIMED_PARTNERS
        candidates = _Candidates(np.empty(most), np.empty((most, 2), np.int64))
        count = i64(0)
        for hit in range(NO_HIT, reading.rpc_count):
            seeds = _SEEDS_BY_LIGHT if hit == NO_HIT else _SEEDS_BY_HIT
            for seed in best_tracks(searcher, hit_at(reading, hit), seeds):
                count = _add_candidates(searcher, seed, candidates, count)
        _keep_best(searcher, candidates, count, starts[event])
