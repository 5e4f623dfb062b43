"""Compute the negative log-likelihood of an event under two parallel muons, and its Gauss-Newton normal equations.

The muons share their direction, T0s and light scales, so the second adds only two parameters: its shifts. Each RPC hit
and each lit AD is assigned to the muon for which it costs less. The pair's normal equations have

    gradient = g1 + A^T g2, and Hessian = H1 + A^T H2 A

where g and H are those of each muon, and A is the Jacobian of the second muon's parameters with respect to the pair's.
"""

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
from recon.likelihood.cost.pair_density import shared_zone_cost
from recon.likelihood.cost.reading import NO_HIT, rpc_hit_at
from recon.likelihood.cost.single import (
    STRAY_RPC_COST,
    Problem,
    cost_without_pmts,
    rpc_cost,
    scale_cost,
    set_rpc_hit,
    single_cost,
    track_of,
    zone_cost,
)
from recon.likelihood.light_model.ad_light import ad_cost

# The parameters are those of one muon, and then the second muon's two shifts.
OTHER_FIRST_SHIFT, OTHER_SECOND_SHIFT = range(PARAMETER_COUNT, PARAMETER_COUNT + 2)
PAIR_PARAMETER_COUNT = PARAMETER_COUNT + 2

Tracks = tuple[Trajectory, Trajectory]


@kernel
def parallel_pair(first: Trajectory, point: Vector) -> Tracks:
    """Return ``first`` and the track parallel to it through ``point``, as two muons that travel side by side.

    The second track's point is the one nearest to that of the first, so that one T0 serves for both.
    """
    return first, nearest_to(Trajectory(point, first.travel), first.point)


@kernel
def stepped_second_track(second: Trajectory, step: Array, first: Trajectory) -> Trajectory:
    """Return the second muon's track after a step of the fit. ``first`` has already taken that step."""
    return parallel_pair(first, varied(second, (step[OTHER_FIRST_SHIFT], step[OTHER_SECOND_SHIFT]), (0.0, 0.0)).point)[
        1
    ]


@kernel
def assign_rpc_hits(first_costs: Array, second_costs: Array) -> tuple[int, int, float]:
    """Return the cheapest assignment of different RPC hits to two muons: each one's hit, and the total cost.

    The arguments give each hit's cost for each muon, relative to the cost of leaving that hit unassigned.
    """
    best = NO_HIT, NO_HIT, 0.0
    for first in range(NO_HIT, len(first_costs)):
        for second in range(NO_HIT, len(second_costs)):
            cost = 0.0 if first == NO_HIT else first_costs[first]
            cost += 0.0 if second == NO_HIT else second_costs[second]
            if first != second and cost < best[2]:
                best = first, second, cost
    return best


@kernel
def _assign_hits_and_ads(problem: Problem, muons: Array) -> None:
    """Assign each RPC hit and each lit AD to the muon that fits it better."""
    observed = problem.observed
    costs = np.empty((len(muons), observed.rpc_count))
    for index, muon in enumerate(muons):
        muon.ads = 0
        for hit in range(observed.rpc_count):
            costs[index, hit] = (
                rpc_cost(rpc_hit_at(observed, hit), track_of(muon), problem.rpc_resolution_m) - STRAY_RPC_COST
            )
    first, second = muons[0], muons[1]
    first_hit, second_hit, _ = assign_rpc_hits(costs[0], costs[1])
    set_rpc_hit(first, rpc_hit_at(observed, first_hit))
    set_rpc_hit(second, rpc_hit_at(observed, second_hit))
    for which in range(problem.ads.lit_count):
        is_second = ad_cost(problem.ads, which, track_of(second)) < ad_cost(problem.ads, which, track_of(first))
        muons[int(is_second)].ads |= 1 << which


@kernel
def rpc_credit(muon: Record) -> float:
    """Return the cost of a stray RPC hit if the muon explains a hit, and otherwise zero."""
    return 0.0 if np.isnan(muon.rpc[0]) else STRAY_RPC_COST


@kernel
def pair_cost(problem: Problem, muons: Array) -> float:
    """Return the event's cost under two MUON records, less STRAY_RPC_COST for each RPC hit that they explain."""
    _assign_hits_and_ads(problem, muons)
    cost = scale_cost(muons[0], problem.log_light_scale)
    for muon in muons:
        cost += cost_without_pmts(problem, muon) - rpc_credit(muon)
    for zone in range(ZONE_COUNT):
        if muons[0].crossed[zone] and muons[1].crossed[zone]:
            cost += shared_zone_cost(muons, problem.observed, zone, problem.scratch)
        else:
            cost += zone_cost(muons[int(muons[1].crossed[zone])], problem.observed, zone)
    return cost


@kernel
def cost_of(problem: Problem, muons: Array) -> float:
    """Return the event's cost under one muon or a pair. A single muon gets the event's first RPC hit, if any."""
    if len(muons) > 1:
        return pair_cost(problem, muons)
    set_rpc_hit(muons[0], rpc_hit_at(problem.observed, 0))
    return single_cost(problem, muons[0])


@kernel
def _second_muon_jacobian(first: Trajectory, second: Trajectory) -> Array:
    """Return the Jacobian of the second muon's own parameters with respect to the pair's.

    A tilt puts one muon's point ahead of the other's, and so changes the second muon's T0s.
    """
    jacobian = np.zeros((PARAMETER_COUNT, PAIR_PARAMETER_COUNT))
    for i in range(PARAMETER_COUNT):
        jacobian[i, OTHER_FIRST_SHIFT if i == FIRST_SHIFT else OTHER_SECOND_SHIFT if i == SECOND_SHIFT else i] = 1
    apart = plus(second.point, -1.0, first.point)
    level, steep = across(first.travel)
    for t0 in T0_OF_ZONE:
        jacobian[t0, FIRST_TILT] = dot(apart, level) / LIGHT_M_PER_NS
        jacobian[t0, SECOND_TILT] = dot(apart, steep) / LIGHT_M_PER_NS
    return jacobian


@kernel
def pair_equations(problem: Problem, muons: Array, jacobian: Array) -> tuple[Array, Array]:
    """Return the pair's gradient and Gauss-Newton Hessian, without the priors, from each muon's Jacobian."""
    gradient = np.zeros(PAIR_PARAMETER_COUNT)
    hessian = np.zeros((PAIR_PARAMETER_COUNT, PAIR_PARAMETER_COUNT))
    first_gradient, first_hessian = muon_equations(problem, muons[0], jacobian[0])
    second_gradient, second_hessian = muon_equations(problem, muons[1], jacobian[1])
    chain = _second_muon_jacobian(track_of(muons[0]), track_of(muons[1]))
    for i in range(PARAMETER_COUNT):
        gradient[i] += first_gradient[i]
        for j in range(PARAMETER_COUNT):
            hessian[i, j] += first_hessian[i, j]
        for row in range(PAIR_PARAMETER_COUNT):
            if chain[i, row] != 0:
                gradient[row] += chain[i, row] * second_gradient[i]
                for j in range(PARAMETER_COUNT):
                    for column in range(PAIR_PARAMETER_COUNT):
                        hessian[row, column] += chain[i, row] * second_hessian[i, j] * chain[j, column]
    return gradient, hessian
