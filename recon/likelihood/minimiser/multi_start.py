"""Refine a fit's starts side by side, dropping the hopeless ones early."""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record
from recon.base.jit import kernel
from recon.base.matrices import lowest
from recon.base.simd import aligned_records
from recon.geometry.trajectory import dot, plus
from recon.likelihood.cost.single import MUON, Problem, track_of
from recon.likelihood.minimiser.gauss_newton import RUNNER, Pace, cost_of, run_round

# Two tracks within both of these are in the same minimum.
_ALIKE_RAD = 0.06
_ALIKE_M = 0.3


class Stage(NamedTuple):
    """The race under one model, for the best ``runners``.

    ``behind_by`` has a number for each round: a runner sits that round out if its cost is this far above the best.
    """

    runners: int
    behind_by: Array
    pace: Pace


class Field(NamedTuple):
    """Room for a race: MUON records (runners, 2, muons), and a RUNNER record and a cost for each runner."""

    muons: Array
    runners: Array
    costs: Array


def new_field(runners: int, muons: int) -> Field:
    return Field(aligned_records((runners, 2, muons), MUON), np.zeros(runners, RUNNER), np.zeros(runners))


@kernel
def muons_of(field: Field, index: int) -> Array:
    return field.muons[index, field.runners[index].side]


@kernel
def _alike(first: Array, second: Array) -> bool:
    for index in range(len(first)):
        a, b = track_of(first[index]), track_of(second[index])
        apart = plus(a.point, -1.0, b.point)
        off_square = dot(apart, apart) - dot(apart, a.travel) ** 2
        if not (dot(a.travel, b.travel) > math.cos(_ALIKE_RAD) and off_square < _ALIKE_M**2):
            return False
    return True


@kernel
def race(problem: Problem, field: Field, entered: Array, stage: Stage, fit: Record) -> Array:
    """``entered`` are places in the field. Returns the winner's, then those of other minima in order of cost."""
    costs = field.costs
    for index in range(len(costs)):
        costs[index] = np.inf
    for index in entered[: stage.runners]:
        costs[index] = cost_of(problem, muons_of(field, index))
        field.runners[index].is_running = True
        field.runners[index].rounds = 0
    for behind_by in stage.behind_by:
        order = lowest(costs, len(costs))
        best = order[0] if len(order) else 0
        for index in order:
            runner = field.runners[index]
            contends = index == best or (
                costs[index] <= costs[best] + behind_by and not _alike(muons_of(field, index), muons_of(field, best))
            )
            if runner.is_running and contends:
                costs[index] = run_round(problem, field.muons[index], runner, costs[index], stage.pace)
                best = index if costs[index] < costs[best] else best
                fit.rounds += 1
    ranked = lowest(costs, len(costs))
    count = min(1, len(ranked))
    for index in ranked[1:]:
        if not _alike(muons_of(field, index), muons_of(field, ranked[0])):
            ranked[count] = index
            count += 1
    return ranked[:count]
