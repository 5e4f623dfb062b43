"""Minimise the cost from several starting points at once (multi-start minimisation), with early pruning.

Each candidate takes Gauss-Newton iterations in turn. A candidate skips an iteration if its cost is too far above the
best one's, or if it has reached the same minimum as the best.
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record
from recon.base.jit import kernel
from recon.base.matrices import argsmallest
from recon.base.simd import aligned_records
from recon.geometry.trajectory import dot, plus
from recon.likelihood.cost.pair import cost_of
from recon.likelihood.cost.single import MUON, Problem, track_of
from recon.likelihood.minimiser.gauss_newton import CANDIDATE, Tolerances, iterate

# Two tracks within both of these are in the same minimum.
_SAME_MINIMUM_RAD = 0.06
_SAME_MINIMUM_M = 0.3


class Stage(NamedTuple):
    """The settings of one multi-start minimisation, which takes the best ``max_candidates`` starting points.

    ``prune_margins`` has one number for each iteration: a candidate skips that iteration if its cost is more than this
    above the best.
    """

    max_candidates: int
    prune_margins: Array
    tolerances: Tolerances


class Candidates(NamedTuple):
    """The working space of a multi-start minimisation.

    ``muons`` holds MUON records (candidates, 2 buffers, muons). ``states`` and ``costs`` have a CANDIDATE record and a
    cost for each candidate.
    """

    muons: Array
    states: Array
    costs: Array


def new_candidates(count: int, muons: int) -> Candidates:
    return Candidates(aligned_records((count, 2, muons), MUON), np.zeros(count, CANDIDATE), np.zeros(count))


@kernel
def muons_of(candidates: Candidates, index: int) -> Array:
    """Return the MUON records that hold a candidate's current parameters."""
    return candidates.muons[index, candidates.states[index].current]


@kernel
def _same_minimum(first: Array, second: Array) -> bool:
    for index in range(len(first)):
        a, b = track_of(first[index]), track_of(second[index])
        apart = plus(a.point, -1.0, b.point)
        off_square = dot(apart, apart) - dot(apart, a.travel) ** 2
        if not (dot(a.travel, b.travel) > math.cos(_SAME_MINIMUM_RAD) and off_square < _SAME_MINIMUM_M**2):
            return False
    return True


@kernel
def minimise(problem: Problem, candidates: Candidates, indices: Array, stage: Stage, fit: Record) -> Array:
    """Minimise from the candidates with these ``indices``, and add the number of iterations to ``fit``.

    The result is the index of the best candidate, and then those that ended in another minimum, by rising cost.
    """
    costs = candidates.costs
    for index in range(len(costs)):
        costs[index] = np.inf
    for index in indices[: stage.max_candidates]:
        costs[index] = cost_of(problem, muons_of(candidates, index))
        candidates.states[index].is_active = True
        candidates.states[index].iterations = 0
    for prune_margin in stage.prune_margins:
        order = argsmallest(costs, len(costs))
        best = order[0] if len(order) else 0
        for index in order:
            state = candidates.states[index]
            is_promising = index == best or (
                costs[index] <= costs[best] + prune_margin
                and not _same_minimum(muons_of(candidates, index), muons_of(candidates, best))
            )
            if state.is_active and is_promising:
                costs[index] = iterate(problem, candidates.muons[index], state, costs[index], stage.tolerances)
                best = index if costs[index] < costs[best] else best
                fit.iterations += 1
    ranked = argsmallest(costs, len(costs))
    count = min(1, len(ranked))
    for index in ranked[1:]:
        if not _same_minimum(muons_of(candidates, index), muons_of(candidates, ranked[0])):
            ranked[count] = index
            count += 1
    return ranked[:count]
