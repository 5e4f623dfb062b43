"""Fit one muon or two by multi-start Gauss-Newton minimisation, from coarse to fine (graduated optimisation).

The first stage uses the blurred light model, whose cost is smooth and has few local minima. Its best candidates start
the second stage, which uses the sharp model.
"""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record
from recon.base.jit import entry_kernel, kernel
from recon.hits import Hits
from recon.likelihood.cost.pair import rpc_credit
from recon.likelihood.cost.reading import RpcHits, Slots, load_event
from recon.likelihood.cost.single import Problem, nuisance_of, set_parameters, single_cost, track_of
from recon.likelihood.light_model.ad_light import AdSetup, load_ad_hits
from recon.likelihood.light_model.features import chords_of
from recon.likelihood.minimiser.multi_start import Candidates, Stage, minimise, muons_of, new_candidates
from recon.likelihood.minimiser.records import FIT, record_muon, record_next_minimum


class Fitter(NamedTuple):
    """The minimisation problem under each light model, and the tables that load an event into their shared records."""

    blurred: Problem
    sharp: Problem
    slots: Slots
    ads: AdSetup


class Schedule(NamedTuple):
    """The two stages of a fit. A blurred stage without iterations is skipped."""

    blurred: Stage
    sharp: Stage


def refine(hits: Hits, rpc: RpcHits, starts: Array, fitter: Fitter, schedule: Schedule) -> Array:
    """Fit each event from its START records, and return FIT records (events, muons), unfitted if it has none.

    A single muon is constrained by the event's RPC hit, if it has one. Two muons divide the hits between them. Both
    then have the pair's cost and their own share of its outliers, and the one with the longer path in water comes
    first.
    """
    _, start_count, muons = starts.shape
    fits = np.zeros((len(starts), muons), FIT)
    refine_events(hits, rpc, starts, fitter, schedule, new_candidates(start_count, muons), fits)
    return fits


@kernel
def load_starts(starts: Array, candidates: Candidates) -> Array:
    """Copy an event's starting points into the candidates, and return the indices of those that were filled."""
    indices = np.empty(len(starts), np.int64)
    count = 0
    while count < len(starts) and starts[count, 0].found:
        indices[count] = count
        for index, muon in enumerate(muons_of(candidates, count)):
            set_parameters(muon, track_of(starts[count, index]), nuisance_of(starts[count, index]))
        count += 1
    return indices[:count]


@entry_kernel
def refine_events(
    hits: Hits, rpc: RpcHits, starts: Array, fitter: Fitter, schedule: Schedule, candidates: Candidates, fits: Array
) -> None:
    """Run both stages of the fit on each event, and fill ``fits``."""
    for event in range(len(fits)):
        hit_count = load_event(hits, rpc, event, fitter.slots, fitter.sharp.observed)
        load_ad_hits(hits, event, fitter.ads)
        ranked = load_starts(starts[event], candidates)
        for fit in fits[event]:
            fit.hit_count = hit_count
            fit.fitted = len(ranked) > 0
            fit.cost = np.nan if fit.fitted else 0.0
        if len(schedule.blurred.prune_margins):
            ranked = minimise(fitter.blurred, candidates, ranked, schedule.blurred, fits[event, 0])
        ranked = minimise(fitter.sharp, candidates, ranked, schedule.sharp, fits[event, 0])
        if len(ranked):
            _record(fitter.sharp, candidates, ranked, fits[event])


@kernel
def _water_path_m(problem: Problem, muon: Record) -> float:
    path_m = 0.0
    for evaluator in problem.evaluators:
        path_m += max(0.0, chords_of(problem.solids, evaluator.pmts, track_of(muon)).length)
    return path_m


@kernel
def _record(problem: Problem, candidates: Candidates, ranked: Array, fits: Array) -> None:
    """Write the best candidate into one event's FIT records, with the second-best minimum of a single muon."""
    best = ranked[0]
    muons = muons_of(candidates, best)
    is_pair = len(muons) > 1
    swapped = is_pair and _water_path_m(problem, muons[1]) > _water_path_m(problem, muons[0])
    for index, muon in enumerate(muons):
        fit = fits[1 - index if swapped else index]
        record_muon(problem, muons, index, candidates.states[best].covariance, fit)
        fit.iterations = fits[0].iterations
        fit.cost = candidates.costs[best]
        fit.next_minimum_gap = np.inf
        if is_pair:
            fit.cost += rpc_credit(muons[0]) + rpc_credit(muons[1])
            # The pair's fit may find a muon that the single fit missed, and the second muon may then add nothing.
            fit.single_cost = single_cost(problem, muon) - rpc_credit(muon)
        elif len(ranked) > 1:
            record_next_minimum(muons_of(candidates, ranked[1])[0], candidates.costs[ranked[1]], fit)
