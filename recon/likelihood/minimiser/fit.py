"""Fit one muon or two from given starts: first with the blurred model, and then with the sharp one."""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record
from recon.base.jit import entry_kernel, kernel
from recon.hits import Hits
from recon.likelihood.cost.pair import rpc_credit
from recon.likelihood.cost.reading import RpcHits, Slots, read_event
from recon.likelihood.cost.single import Problem, lone_cost, nuisance_of, place, track_of
from recon.likelihood.light_model.ad_light import AdSetup, read_ads
from recon.likelihood.light_model.features import chords_of
from recon.likelihood.minimiser.multi_start import Field, Stage, muons_of, new_field, race
from recon.likelihood.minimiser.records import FIT, record_muon, record_rival


class Fitter(NamedTuple):
    """The problem under each model, and what reads an event into the records that both share."""

    blurred: Problem
    sharp: Problem
    slots: Slots
    ads: AdSetup


class Course(NamedTuple):
    """A blurred stage without rounds is left out."""

    blurred: Stage
    sharp: Stage


def refine(hits: Hits, rpc: RpcHits, starts: Array, fitter: Fitter, course: Course) -> Array:
    """FIT records (events, muons) from START records; zeros for an event without a start.

    One muon is held to the event's RPC hit, if it has one. Two share out the hits, and both have the pair's cost and
    their own share of its misfits; the one with the longer path in water comes first.
    """
    _, runners, muons = starts.shape
    fits = np.zeros((len(starts), muons), FIT)
    refine_events(hits, rpc, starts, fitter, course, new_field(runners, muons), fits)
    return fits


@kernel
def enter(starts: Array, field: Field) -> Array:
    """Put an event's starts in the field, and return their places."""
    entered = np.empty(len(starts), np.int64)
    count = 0
    while count < len(starts) and starts[count, 0].found:
        entered[count] = count
        for index, muon in enumerate(muons_of(field, count)):
            place(muon, track_of(starts[count, index]), nuisance_of(starts[count, index]))
        count += 1
    return entered[:count]


@entry_kernel
def refine_events(
    hits: Hits, rpc: RpcHits, starts: Array, fitter: Fitter, course: Course, field: Field, fits: Array
) -> None:
    for event in range(len(fits)):
        hit_count = read_event(hits, rpc, event, fitter.slots, fitter.sharp.reading)
        read_ads(hits, event, fitter.ads)
        ranked = enter(starts[event], field)
        for fit in fits[event]:
            fit.hit_count = hit_count
            fit.fitted = len(ranked) > 0
            fit.cost = np.nan if fit.fitted else 0.0
        if len(course.blurred.behind_by):
            ranked = race(fitter.blurred, field, ranked, course.blurred, fits[event, 0])
        ranked = race(fitter.sharp, field, ranked, course.sharp, fits[event, 0])
        if len(ranked):
            _record(fitter.sharp, field, ranked, fits[event])


@kernel
def _water_path_m(problem: Problem, muon: Record) -> float:
    path_m = 0.0
    for view in problem.views:
        path_m += max(0.0, chords_of(problem.pool, view.pmts, track_of(muon)).length)
    return path_m


@kernel
def _record(problem: Problem, field: Field, ranked: Array, fits: Array) -> None:
    winner = ranked[0]
    muons = muons_of(field, winner)
    is_pair = len(muons) > 1
    swapped = is_pair and _water_path_m(problem, muons[1]) > _water_path_m(problem, muons[0])
    for index, muon in enumerate(muons):
        fit = fits[1 - index if swapped else index]
        record_muon(problem, muons, index, field.runners[winner].covariance, fit)
        fit.rounds = fits[0].rounds
        fit.cost = field.costs[winner]
        fit.rival_gap = np.inf
        if is_pair:
            fit.cost += rpc_credit(muons[0]) + rpc_credit(muons[1])
            # This search may find a muon that the search for one has missed, and its partner may then add nothing.
            fit.lone_cost = lone_cost(problem, muon) - rpc_credit(muon)
        elif len(ranked) > 1:
            record_rival(muons_of(field, ranked[1])[0], field.costs[ranked[1]], fit)
