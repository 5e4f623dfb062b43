"""Follow a state of each channel through the bins, with a hidden Markov model of Poisson counts.

A channel's count in a bin has the mean rate x exposure, with the rate at one of a few levels. Viterbi's algorithm finds
the likeliest sequence of levels, given a fixed cost for each switch. Some levels mean that the channel is faulty, and
some that it is sound. At those between, it stays what it was, so that a borderline channel does not flip.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from recon.base.arrays import Array, plain
from recon.base.jit import entry_kernel

# The costs are in units of -log likelihood. With this one for a switch, a steady channel makes one in about 10^6 runs.
_SWITCH_COST = 15.0
# A channel's switch moves to where others switch, or to the start of a run, at up to these costs.
_TOGETHER_COST = 6.0
RUN_START_COST = 2.5
_TINY = 1e-9


class Rates(NamedTuple):
    """The rates that a channel can have. For each, ``is_faulty`` is 1, 0, or NaN where it decides nothing."""

    values: tuple[float, ...]
    is_faulty: tuple[float, ...]


@entry_kernel
def cheapest_paths(costs: Array, switch_costs: Array) -> Array:
    """Return the sequence of states with the least total cost, for each of several series (Viterbi's algorithm).

    ``costs`` is (series, steps, states), and ``switch_costs`` (series, steps) is paid to enter a step in another state.
    """
    series_count, step_count, state_count = costs.shape
    paths = np.zeros((series_count, step_count), np.int64)
    previous = np.zeros((step_count, state_count), np.int64)
    for series in range(series_count):
        totals = costs[series, 0].copy()
        for step in range(1, step_count):
            best = np.argmin(totals)
            switched = totals[best] + switch_costs[series, step]
            for state in range(state_count):
                previous[step, state] = best if switched < totals[state] else state
                totals[state] = min(totals[state], switched) + costs[series, step, state]
        paths[series, -1] = np.argmin(totals)
        for step in range(step_count - 1, 0, -1):
            paths[series, step - 1] = previous[step, paths[series, step]]
    return paths


def _poisson_costs(counts: Array, expected: Array) -> Array:
    return np.asarray(expected - counts * np.log(expected + _TINY))


def faulty_bins(counts: Array, exposure: Array, rates: Rates, known: Array | None, begins_run: Array) -> Array:
    """Tell for each bin and channel whether it is faulty.

    ``known`` says where the given constants have it as faulty, and is None if nothing is known. To differ from it at
    the start costs a switch, and a switch that it announces is free.
    """
    costs = _poisson_costs(counts.T[..., None], exposure.T[..., None] * np.array(rates.values))
    switch_costs = np.full(counts.T.shape, _SWITCH_COST)
    meanings = np.array(rates.is_faulty, float)
    is_announced = np.zeros(counts.shape, bool)
    if known is not None:
        costs[:, 0] += _SWITCH_COST * (meanings != known[0][:, None])
        is_announced[1:] = known[1:] != known[:-1]
        switch_costs[is_announced.T] = 0
    decided = pd.DataFrame(meanings[cheapest_paths(plain(costs, float), switch_costs)].T).ffill()
    undecided = decided.bfill().fillna(0) if known is None else pd.DataFrame(known * 1.0)
    is_faulty = decided.fillna(undecided).to_numpy(bool)
    return _with_switches_together(is_faulty, counts, exposure, begins_run, is_announced)


def _with_switches_together(
    is_faulty: Array, counts: Array, exposure: Array, begins_run: Array, is_announced: Array
) -> Array:
    """Move the switches of several channels to one place where their counts allow it, the largest group first.

    A channel's own counts place its death just after its last hit, so those that die together seem to do so in turn.
    """
    is_faulty = is_faulty.copy()
    for to_faulty in (True, False):
        places, channels = np.nonzero((is_faulty[1:] == to_faulty) & (is_faulty[:-1] != to_faulty) & ~is_announced[1:])
        places += 1
        each = zip(places.tolist(), channels.tolist(), strict=True)
        costs = np.array([_costs_of_moving(t, is_faulty[:, c], counts[:, c], exposure[:, c]) for t, c in each])
        waiting = np.arange(len(places))
        while len(waiting):
            gains = (_TOGETHER_COST - costs[waiting]).clip(0)
            best = int(np.argmax(gains.sum(axis=0) + RUN_START_COST * (begins_run & gains.any(axis=0))))
            for index in waiting[gains[:, best] > 0]:
                is_faulty[best : places[index], channels[index]] = to_faulty
                is_faulty[places[index] : best, channels[index]] = not to_faulty
            waiting = waiting[gains[:, best] == 0]
    return is_faulty


def _costs_of_moving(place: int, is_faulty: Array, counts: Array, exposure: Array) -> Array:
    """Return what it costs to move one channel's switch to each bin; infinite beyond its neighbouring switches."""
    bounds = np.r_[0, np.flatnonzero(np.diff(is_faulty)) + 1, len(is_faulty)]
    begin, end = bounds[np.searchsorted(bounds, place) + np.array([-1, 1])]
    # Half a count keeps the rate of a silent channel above zero.
    sides = (slice(begin, place), slice(place, end))
    before, after = ((counts[side].sum() + 0.5) / (exposure[side].sum() + _TINY) for side in sides)
    difference = _poisson_costs(counts, before * exposure) - _poisson_costs(counts, after * exposure)
    totals = np.r_[0, np.cumsum(difference)][:-1]
    costs = np.full(len(counts), np.inf)
    allowed = slice(begin + (begin > 0), end)
    costs[allowed] = totals[allowed] - totals[allowed].min()
    return costs
