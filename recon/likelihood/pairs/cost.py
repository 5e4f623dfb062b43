"""An event's cost for two parallel muons, and its normal equations."""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Vector
from recon.base.jit import kernel
from recon.geometry.light_path import LIGHT_M_PER_NS
from recon.geometry.trajectory import (
    FIRST_SHIFT,
    FIRST_TILT,
    SECOND_SHIFT,
    SECOND_TILT,
    Trajectory,
    across,
    dot,
    nearest_to,
    plus,
    varied,
)
from recon.hall.pmts import ZONE_COUNT
from recon.likelihood.ad_light import ad_cost
from recon.likelihood.cost import (
    STRAY_RPC_COST,
    Nuisance,
    Problem,
    State,
    empty_zone_state,
    read_zone,
    rpc_cost,
    scale_cost,
    unread_state,
)
from recon.likelihood.normal_equations import PARAMETER_COUNT, T0_OF_ZONE, add_scale_priors, muon_equations
from recon.likelihood.pairs.density import read_shared_zone
from recon.likelihood.reading import reading_with, zone_reading
from recon.likelihood.steps import track_after

# The parameters are those of one muon, and then the second muon's two shifts.
OTHER_FIRST_SHIFT, OTHER_SECOND_SHIFT = range(PARAMETER_COUNT, PARAMETER_COUNT + 2)
PAIR_PARAMETER_COUNT = PARAMETER_COUNT + 2
NO_HIT = -1

Tracks = tuple[Trajectory, Trajectory]
Slopes = tuple[Array, Array]


class PairState(NamedTuple):
    """Each muon's problem holds the RPC hit and the ADs that it explains. ``cost`` has a credit for each such hit."""

    problems: tuple[Problem, Problem]
    states: tuple[State, State]
    cost: float


@kernel
def abreast(first: Trajectory, point: Vector) -> Tracks:
    """With a parallel track through ``point``, which the second muon passes at the same T0."""
    return first, nearest_to(Trajectory(point, first.travel), first.point)


@kernel
def tracks_after(pair: PairState, step: Array) -> Tracks:
    first, second = pair.states
    shifted = varied(second.track, (step[OTHER_FIRST_SHIFT], step[OTHER_SECOND_SHIFT]), (0.0, 0.0))
    return abreast(track_after(first.track, step), shifted.point)


@kernel
def hit_at(rpc_hits: Array, index: int) -> Vector:
    if index == NO_HIT:
        return np.nan, np.nan, np.nan
    return rpc_hits[index, 0], rpc_hits[index, 1], rpc_hits[index, 2]


@kernel
def best_hits(first_costs: Array, second_costs: Array) -> tuple[int, int, float]:
    """Each muon's RPC hit, never the same one, and what they cost together. A cost is against that of no hit."""
    best = NO_HIT, NO_HIT, 0.0
    for first in range(NO_HIT, len(first_costs)):
        for second in range(NO_HIT, len(second_costs)):
            cost = 0.0 if first == NO_HIT else first_costs[first]
            cost += 0.0 if second == NO_HIT else second_costs[second]
            if first != second and cost < best[2]:
                best = first, second, cost
    return best


@kernel
def _with_own(problem: Problem, rpc: Vector, lit_ads: Array) -> Problem:
    reading = reading_with(problem.reading, rpc, lit_ads)
    return Problem(problem.pool, problem.views, reading, problem.rpc_resolution_m, problem.log_light_scale)


@kernel
def _shared_out(problem: Problem, rpc_hits: Array, tracks: Tracks) -> tuple[Problem, Problem]:
    """Each RPC hit and each lit AD goes to the muon that fits it better."""
    ads = problem.reading.ads
    costs = np.empty((len(tracks), len(rpc_hits)))
    for hit in range(len(rpc_hits)):
        with_hit = _with_own(problem, hit_at(rpc_hits, hit), ads.lit)
        for muon, track in enumerate(tracks):
            costs[muon, hit] = rpc_cost(with_hit, track) - STRAY_RPC_COST
    first_hit, second_hit, _ = best_hits(costs[0], costs[1])

    lit = np.empty_like(ads.lit)
    first_count = 0
    for which, ad in enumerate(ads.lit):
        if ad_cost(ads, which, tracks[0]) <= ad_cost(ads, which, tracks[1]):
            lit[first_count] = ad
            first_count += 1
        else:
            lit[len(lit) - 1 - (which - first_count)] = ad
    return (
        _with_own(problem, hit_at(rpc_hits, first_hit), lit[:first_count]),
        _with_own(problem, hit_at(rpc_hits, second_hit), lit[first_count:]),
    )


@kernel
def rpc_credit(problem: Problem) -> float:
    return 0.0 if np.isnan(problem.reading.rpc[0]) else STRAY_RPC_COST


@kernel
def evaluate_pair(problem: Problem, rpc_hits: Array, tracks: Tracks, nuisance: Nuisance) -> PairState:
    """``rpc_hits`` (hits, 3) take the place of the problem's own."""
    problems = _shared_out(problem, rpc_hits, tracks)
    states = unread_state(problems[0], tracks[0], nuisance), unread_state(problems[1], tracks[1], nuisance)
    cost = 0.0
    for muon in range(len(states)):
        cost += states[muon].cost - rpc_credit(problems[muon])
    for zone in range(ZONE_COUNT):
        cost += scale_cost(problem, nuisance, zone)
        if states[0].crossed[zone] and states[1].crossed[zone]:
            scratch = empty_zone_state(problem.views[zone])
            cost += read_shared_zone(states, zone, zone_reading(problem.reading, zone), scratch)
        else:
            cost += read_zone(problem, states[1] if states[1].crossed[zone] else states[0], zone)
    return PairState(problems, states, cost)


@kernel
def _second_muons_slopes(pair: PairState) -> Array:
    """Of the second muon's own parameters, by the pair's. A tilt puts one muon's point ahead of the other's."""
    first, second = pair.states[0].track, pair.states[1].track
    slopes = np.zeros((PARAMETER_COUNT, PAIR_PARAMETER_COUNT))
    for i in range(PARAMETER_COUNT):
        slopes[i, OTHER_FIRST_SHIFT if i == FIRST_SHIFT else OTHER_SECOND_SHIFT if i == SECOND_SHIFT else i] = 1
    apart = plus(second.point, -1.0, first.point)
    level, steep = across(first.travel)
    for t0 in T0_OF_ZONE:
        slopes[t0, FIRST_TILT] = dot(apart, level) / LIGHT_M_PER_NS
        slopes[t0, SECOND_TILT] = dot(apart, steep) / LIGHT_M_PER_NS
    return slopes


@kernel
def pair_equations(pair: PairState, slopes: tuple[Slopes, Slopes]) -> tuple[Array, Array]:
    """The gradient and the curvature, from each muon's ``prediction_slopes``."""
    own_gradient, own_curvature = muon_equations(pair.problems[1], pair.states[1], slopes[1])
    by_pair = _second_muons_slopes(pair)
    gradient = np.dot(own_gradient, by_pair)
    curvature = np.dot(by_pair.T, np.dot(own_curvature, by_pair))
    own_gradient, own_curvature = muon_equations(pair.problems[0], pair.states[0], slopes[0])
    for i in range(PARAMETER_COUNT):
        gradient[i] += own_gradient[i]
        for j in range(PARAMETER_COUNT):
            curvature[i, j] += own_curvature[i, j]
    add_scale_priors(pair.problems[0], pair.states[0].nuisance, gradient, curvature)
    return gradient, curvature
