"""An event's cost for two parallel muons, and its normal equations."""

import numpy as np

from recon.base.arrays import Array, Record, Vector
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
from recon.likelihood.cost.normal_equations import PARAMETER_COUNT, T0_OF_ZONE, muon_equations
from recon.likelihood.cost.pair_density import read_shared_zone
from recon.likelihood.cost.reading import NO_HIT, hit_at
from recon.likelihood.cost.single import (
    STRAY_RPC_COST,
    Problem,
    cost_unread,
    give_rpc_hit,
    read_zone,
    rpc_cost,
    scale_cost,
    track_of,
)
from recon.likelihood.light_model.ad_light import ad_cost

# The parameters are those of one muon, and then the second muon's two shifts.
OTHER_FIRST_SHIFT, OTHER_SECOND_SHIFT = range(PARAMETER_COUNT, PARAMETER_COUNT + 2)
PAIR_PARAMETER_COUNT = PARAMETER_COUNT + 2

Tracks = tuple[Trajectory, Trajectory]


@kernel
def abreast(first: Trajectory, point: Vector) -> Tracks:
    """With a parallel track through ``point``, which the second muon passes at the same T0."""
    return first, nearest_to(Trajectory(point, first.travel), first.point)


@kernel
def second_after(second: Trajectory, step: Array, first: Trajectory) -> Trajectory:
    """The second muon's track, once the first has taken the step."""
    return abreast(first, varied(second, (step[OTHER_FIRST_SHIFT], step[OTHER_SECOND_SHIFT]), (0.0, 0.0)).point)[1]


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
def _share_out(problem: Problem, muons: Array) -> None:
    """Each RPC hit and each lit AD goes to the muon that fits it better."""
    reading = problem.reading
    costs = np.empty((len(muons), reading.rpc_count))
    for index, muon in enumerate(muons):
        muon.ads = 0
        for hit in range(reading.rpc_count):
            costs[index, hit] = (
                rpc_cost(hit_at(reading, hit), track_of(muon), problem.rpc_resolution_m) - STRAY_RPC_COST
            )
    first, second = muons[0], muons[1]
    first_hit, second_hit, _ = best_hits(costs[0], costs[1])
    give_rpc_hit(first, hit_at(reading, first_hit))
    give_rpc_hit(second, hit_at(reading, second_hit))
    for which in range(problem.ads.lit_count):
        is_second = ad_cost(problem.ads, which, track_of(second)) < ad_cost(problem.ads, which, track_of(first))
        muons[int(is_second)].ads |= 1 << which


@kernel
def rpc_credit(muon: Record) -> float:
    return 0.0 if np.isnan(muon.rpc[0]) else STRAY_RPC_COST


@kernel
def pair_cost(problem: Problem, muons: Array) -> float:
    """Of two MUON records that are placed, with a credit for each RPC hit that they explain."""
    _share_out(problem, muons)
    cost = scale_cost(muons[0], problem.log_light_scale)
    for muon in muons:
        cost += cost_unread(problem, muon) - rpc_credit(muon)
    for zone in range(ZONE_COUNT):
        if muons[0].crossed[zone] and muons[1].crossed[zone]:
            cost += read_shared_zone(muons, problem.reading, zone, problem.scratch)
        else:
            cost += read_zone(muons[int(muons[1].crossed[zone])], problem.reading, zone)
    return cost


@kernel
def _second_muons_slopes(first: Trajectory, second: Trajectory) -> Array:
    """Of the second muon's own parameters, by the pair's. A tilt puts one muon's point ahead of the other's."""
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
def pair_equations(problem: Problem, muons: Array, slopes: Array) -> tuple[Array, Array]:
    """As ``muon_equations``, from each muon's slopes."""
    gradient = np.zeros(PAIR_PARAMETER_COUNT)
    curvature = np.zeros((PAIR_PARAMETER_COUNT, PAIR_PARAMETER_COUNT))
    first_gradient, first_curvature = muon_equations(problem, muons[0], slopes[0])
    second_gradient, second_curvature = muon_equations(problem, muons[1], slopes[1])
    by_pair = _second_muons_slopes(track_of(muons[0]), track_of(muons[1]))
    for i in range(PARAMETER_COUNT):
        gradient[i] += first_gradient[i]
        for j in range(PARAMETER_COUNT):
            curvature[i, j] += first_curvature[i, j]
        for row in range(PAIR_PARAMETER_COUNT):
            if by_pair[i, row] != 0:
                gradient[row] += by_pair[i, row] * second_gradient[i]
                for j in range(PARAMETER_COUNT):
                    for column in range(PAIR_PARAMETER_COUNT):
                        curvature[row, column] += by_pair[i, row] * second_curvature[i, j] * by_pair[j, column]
    return gradient, curvature
