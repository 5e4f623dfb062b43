"""Find starting points for the fit of two parallel muons by greedy template matching against the bank.

The best single tracks are the seeds. Each seed is paired with every track of the bank that is about parallel to it, and
the two templates are superposed. The pairs are ranked as single tracks are: by their squared residuals in log charge
and their distances from the RPC hits, and the best of them by a robust chi2 of the times too.

These costs only rank starting points: the numbers are our choices, and hold no physics.
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record, f32, i64
from recon.base.jit import entry_kernel, kernel, vector_kernel
from recon.base.matrices import argsmallest
from recon.geometry.trajectory import Trajectory, dot, plus, unit
from recon.hits import Hits
from recon.likelihood.cost.pair import Tracks, assign_rpc_hits, parallel_pair
from recon.likelihood.cost.reading import NO_HIT, RpcHits, rpc_hit_at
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
# Times are compared for this many of a seed's partners, the best by charge.
_TIMED_PARTNERS = 12
# An RPC hit that a track meets lowers the cost by this much.
_RPC_CREDIT = 15.0
_STARTS = 3


class _Candidates(NamedTuple):
    """The candidate pairs: their rough costs, and the bank indices (candidates, 2) of each seed and its partner."""

    costs: Array
    tracks: Array


def pair_starts(hits: Hits, rpc: RpcHits, searcher: Searcher) -> Array:
    """Return START records (events, starts, 2) of the best distinct pairs of muons."""
    starts = np.zeros((len(hits.origin_ns), _STARTS, 2), START)
    find_pair_starts(hits, rpc, searcher, starts)
    return starts


@vector_kernel
def _sum_charges(a: Array, b: Array, summed: Array) -> None:
    """Superpose two templates' log charges, which add roughly in quadrature."""
    for i in range(summed.shape[1]):
        first, second = f32(a[LOG_CHARGE, i]), f32(b[LOG_CHARGE, i])
        summed[LOG_CHARGE, i] = np.int32(min(np.sqrt(first * first + second * second) + f32(0.5), f32(LARGEST_BYTE)))


@vector_kernel
def _sum_light(a: Array, b: Array, summed: Array) -> None:
    """Superpose two templates. Each PMT takes the earlier time among the tracks that give it light."""
    _sum_charges(a, b, summed)
    for i in range(summed.shape[1]):
        is_a = (b[LOG_CHARGE, i] == 0) | ((a[LOG_CHARGE, i] > 0) & (a[TIME, i] < b[TIME, i]))
        time_a, time_b = a[TIME, i], b[TIME, i]
        summed[TIME, i] = time_a if is_a else time_b
    for i in range(summed.shape[1]):
        delay_a, delay_b = a[DELAY, i], b[DELAY, i]
        summed[DELAY, i] = delay_a if summed[TIME, i] == a[TIME, i] else delay_b


@vector_kernel
def _parallel_tracks(bank: Bank, seed: int, found: Array) -> int:
    """Write the indices of the tracks about parallel to the seed into ``found``, and return their number."""
    x, y, z = bank.travel[0], bank.travel[1], bank.travel[2]
    count = 0
    for k in range(len(x)):
        found[count] = k
        count += x[k] * x[seed] + y[k] * y[seed] + z[k] * z[seed] > f32(_LEAST_COSINE)
    return count


@kernel
def _fill_rpc_costs(track: Trajectory, observed: Record, costs: Array) -> None:
    for hit in range(observed.rpc_count):
        apart = plus(rpc_hit_at(observed, hit), -1.0, track.point)
        costs[hit] = RPC_COST_PER_M2 * (dot(apart, apart) - dot(apart, track.travel) ** 2) - _RPC_CREDIT


@kernel
def _add_candidates(searcher: Searcher, seed: int, candidates: _Candidates, count: int) -> int:
    """Append a seed's best pairs to the ``count`` candidates so far, and return their new number."""
    bank, observed = searcher.bank, searcher.observed
    partners = np.empty(len(bank.expected), np.int64)
    partners = partners[: _parallel_tracks(bank, seed, partners)]
    summed = np.empty_like(bank.expected[seed])
    seed_track = bank_track(bank, seed)
    seed_rpc_costs, partner_rpc_costs = np.empty(observed.rpc_count), np.empty(observed.rpc_count)
    _fill_rpc_costs(seed_track, observed, seed_rpc_costs)

    costs = np.empty(len(partners))
    for index in range(len(partners)):
        partner = i64(partners[index])
        track = bank_track(bank, partner)
        apart = plus(track.point, -1.0, seed_track.point)
        costs[index] = np.inf
        if dot(apart, apart) > _LEAST_SEPARATION_M**2:
            _fill_rpc_costs(track, observed, partner_rpc_costs)
            _sum_charges(bank.expected[seed], bank.expected[partner], summed)
            costs[index] = assign_rpc_hits(seed_rpc_costs, partner_rpc_costs)[2] + rough_charge_cost(summed, observed)

    for index in argsmallest(costs, _TIMED_PARTNERS):
        _sum_light(bank.expected[seed], bank.expected[partners[index]], summed)
        candidates.costs[count] = costs[index] + rough_time_cost(summed, observed, searcher.scratch)
        candidates.tracks[count, 0], candidates.tracks[count, 1] = seed, partners[index]
        count += 1
    return count


@kernel
def _are_same(a: Tracks, b: Tracks) -> bool:
    """Return whether two pairs have the same tracks, in either order."""
    straight = are_distinct(a[0], b[0]) or are_distinct(a[1], b[1])
    crosswise = are_distinct(a[0], b[1]) or are_distinct(a[1], b[0])
    return not (straight and crosswise)


@kernel
def _keep_best(searcher: Searcher, candidates: _Candidates, count: int, starts: Array) -> None:
    """Write the best distinct candidates into ``starts``, each with the mean direction of its two tracks."""
    bank = searcher.bank
    summed = np.empty_like(bank.expected[0])
    kept = 0
    for index in argsmallest(candidates.costs[:count], count):
        seed, partner = candidates.tracks[index, 0], candidates.tracks[index, 1]
        first, second = bank_track(bank, seed), bank_track(bank, partner)
        tracks = parallel_pair(Trajectory(first.point, unit(plus(first.travel, 1.0, second.travel))), second.point)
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
        observed = searcher.observed
        most = (_SEEDS_BY_LIGHT + _SEEDS_BY_HIT * observed.rpc_count) * _TIMED_PARTNERS
        candidates = _Candidates(np.empty(most), np.empty((most, 2), np.int64))
        count = i64(0)
        for hit in range(NO_HIT, observed.rpc_count):
            seeds = _SEEDS_BY_LIGHT if hit == NO_HIT else _SEEDS_BY_HIT
            for seed in best_tracks(searcher, rpc_hit_at(observed, hit), seeds):
                count = _add_candidates(searcher, seed, candidates, count)
        _keep_best(searcher, candidates, count, starts[event])
