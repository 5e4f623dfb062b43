"""Refine the starts of two parallel muons, dropping the hopeless ones early, and record the best."""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.base.jit import entry_kernel, kernel
from recon.geometry.trajectory import FIRST_SHIFT, FIRST_TILT, SECOND_SHIFT, SECOND_TILT, TRACK_PARAMETERS
from recon.hits import Hits
from recon.likelihood.cost import Nuisance, Problem, evaluate
from recon.likelihood.features import chords_of
from recon.likelihood.fit import Setup, blurred_problem, record_fit, sharp_problem
from recon.likelihood.normal_equations import prediction_slopes
from recon.likelihood.pairs.cost import (
    OTHER_FIRST_SHIFT,
    OTHER_SECOND_SHIFT,
    PAIR_PARAMETER_COUNT,
    PairState,
    evaluate_pair,
    pair_equations,
    rpc_credit,
    tracks_after,
)
from recon.likelihood.pairs.search import find_pair_starts
from recon.likelihood.reading import reading_of, reading_with
from recon.likelihood.steps import BACKTRACK, CONVERGED_GAIN, STEPS_PER_ROUND, next_step, nuisance_after

# As for one muon: a start sits a round out if its cost is this far above the best.
_BLURRED_ROUNDS = (20.0, 5.0)
_SHARP_ROUNDS = (2.0, 0.0, 0.0)
_FINALISTS = 2
# Which of the pair's parameters are each muon's TRACK_PARAMETERS.
_OWN_PARAMETERS = (
    (FIRST_SHIFT, SECOND_SHIFT, FIRST_TILT, SECOND_TILT),
    (OTHER_FIRST_SHIFT, OTHER_SECOND_SHIFT, FIRST_TILT, SECOND_TILT),
)


class PairFits(NamedTuple):
    """``fits`` (events, 2) are FIT records, first that of the muon with the longer path in water.

    Both have the pair's cost, and their own share of its misfits. ``lone_cost`` is the lower one of the two muons'
    costs if they came alone, less the credit for an RPC hit.
    """

    fits: Array
    lone_cost: Array


@entry_kernel
def fit_pairs(hits: Hits, setup: Setup, rpc_start: Array, rpc_m: Array, found: PairFits) -> None:
    """Fill ``found``, which comes as zeros. Each event's RPC hits are a list in ``rpc_m`` (hits, 3)."""
    for event, fits in enumerate(found.fits):
        reading = reading_of(hits, event, setup.slots, setup.ads)
        rpc_hits = rpc_m[rpc_start[event] : rpc_start[event + 1]]
        blurred, sharp = blurred_problem(setup, reading), sharp_problem(setup, reading)
        log_scale = setup.log_light_scale, setup.log_light_scale
        pairs = [
            evaluate_pair(blurred, rpc_hits, start.tracks, Nuisance(start.t0_ns, log_scale))
            for start in find_pair_starts(setup.bank, reading, rpc_hits)
        ]
        if len(pairs) == 0:
            continue
        pairs, _ = _race(blurred, rpc_hits, pairs, np.array(_BLURRED_ROUNDS), fits)
        pairs = [
            evaluate_pair(sharp, rpc_hits, (pair.states[0].track, pair.states[1].track), pair.states[0].nuisance)
            for pair in pairs[:_FINALISTS]
        ]
        pairs, covariance = _race(sharp, rpc_hits, pairs, np.array(_SHARP_ROUNDS), fits)
        _record_pair(pairs[0], covariance, fits)
        found.lone_cost[event] = _lone_cost(setup, sharp, pairs[0])


@kernel
def _race(
    problem: Problem, rpc_hits: Array, pairs: list[PairState], rounds: Array, fits: Array
) -> tuple[list[PairState], Array]:
    """Refine the pairs that keep up. Returns all, best first, and the best one's covariance."""
    costs = np.array([pair.cost for pair in pairs])
    running = np.ones(len(pairs), np.bool_)
    covariances = np.full((len(pairs), PAIR_PARAMETER_COUNT, PAIR_PARAMETER_COUNT), np.nan)
    for behind_by in rounds:
        for index in np.argsort(costs):
            if running[index] and costs[index] <= costs.min() + behind_by:
                pairs[index], covariances[index] = _refined(problem, rpc_hits, pairs[index])
                running[index] = costs[index] - pairs[index].cost > CONVERGED_GAIN
                costs[index] = pairs[index].cost
                for fit in fits:
                    fit.rounds += 1
    return [pairs[index] for index in np.argsort(costs)], covariances[np.argmin(costs)]


@kernel
def _refined(problem: Problem, rpc_hits: Array, pair: PairState) -> tuple[PairState, Array]:
    """Gauss-Newton steps on one set of slopes, as for one muon. Also gives the covariance."""
    slopes = prediction_slopes(problem, pair.states[0]), prediction_slopes(problem, pair.states[1])
    covariance = np.empty((0, 0))
    step = np.zeros(PAIR_PARAMETER_COUNT)
    length = 1.0
    for _ in range(STEPS_PER_ROUND):
        if length == 1:
            step, covariance, is_worthwhile = next_step(*pair_equations(pair, slopes))
            if not is_worthwhile:
                break
        nuisance = nuisance_after(pair.states[0].nuisance, length * step)
        trial = evaluate_pair(problem, rpc_hits, tracks_after(pair, length * step), nuisance)
        if trial.cost < pair.cost:
            pair = trial
            length = 1.0
        else:
            length *= BACKTRACK
    return pair, covariance


@kernel
def _water_path_m(pair: PairState, muon: int) -> float:
    problem, track = pair.problems[muon], pair.states[muon].track
    path_m = 0.0
    for view in problem.views:
        path_m += max(0.0, chords_of(problem.pool, view.pmts[0], track).length)
    return path_m


@kernel
def _record_pair(pair: PairState, covariance: Array, fits: Array) -> None:
    first = int(_water_path_m(pair, 1) > _water_path_m(pair, 0))
    own = np.empty((TRACK_PARAMETERS, TRACK_PARAMETERS))
    for fit, muon in zip(fits, (first, 1 - first)):  # noqa: B905
        for i, row in enumerate(_OWN_PARAMETERS[muon]):
            for j, column in enumerate(_OWN_PARAMETERS[muon]):
                own[i, j] = covariance[row, column]
        record_fit(pair.problems[muon], [pair.states[muon]], own, fit)
        fit.cost = pair.cost + rpc_credit(pair.problems[0]) + rpc_credit(pair.problems[1])
        fit.hit_count = np.count_nonzero(pair.problems[muon].reading.log_charge)


@kernel
def _lone_cost(setup: Setup, problem: Problem, pair: PairState) -> float:
    """This search may find a muon that the search for one has missed, and its partner may then add nothing."""
    least = np.inf
    for muon, state in enumerate(pair.states):
        reading = reading_with(problem.reading, pair.problems[muon].reading.rpc, problem.reading.ads.lit)
        alone = sharp_problem(setup, reading)
        least = min(least, evaluate(alone, state.track, state.nuisance).cost - rpc_credit(alone))
    return least
