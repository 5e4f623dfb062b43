"""Set one downward muon against two parallel ones and against an upward one, by their likelihood ratios."""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, plain
from recon.events import Points
from recon.hits import Hits, take_hits
from recon.likelihood.cost import STRAY_RPC_COST
from recon.likelihood.fit import FIT, Setup
from recon.likelihood.pairs.fit import PairFits, fit_pairs
from recon.likelihood.rpc_choice import best_fits, credited_costs, nearest_hits
from recon.likelihood.uncertainty import direction_errors_deg

# To save time, another hypothesis is tried only where one downward muon leaves something unexplained: this many
# outlying charges and times for each hit, or this much more light than expected, as a logarithm.
_POOR_MISFIT = 0.145
_BRIGHT_LOG_SCALE = 0.35

# A downward muon that stops in the pool fits no downward track, and can pass for one that rises at a shallow angle,
# or that only clips the pool. So an upward track must rise by this sine, and must fit well itself.
_LEAST_RISE = 0.15
_MOST_UPWARD_MISFIT = 0.2


class Rival(NamedTuple):
    """A hypothesis other than one downward muon.

    ``gain`` is how much lower its cost is, and NaN where it was not tried. ``muons`` (events, tracks) are FIT records.
    """

    gain: Array
    muons: Array


def _misfit(fits: Array) -> Array:
    return np.asarray((fits["charge_misfit"] + fits["time_misfit"]) / np.maximum(fits["hit_count"], 1))


def _is_unexplained(fits: Array, setup: Setup) -> Array:
    is_bright = (fits["log_scale"] - setup.log_light_scale > _BRIGHT_LOG_SCALE).any(axis=1)
    return np.asarray(fits["fitted"] & (is_bright | ~(_misfit(fits) < _POOR_MISFIT)))


def _untried(event_count: int, tracks: int) -> Rival:
    return Rival(np.full(event_count, np.nan), np.zeros((event_count, tracks), FIT))


def two_muons(hits: Hits, rpc: Points, lone: Array, setup: Setup) -> Rival:
    """``lone`` are the events' best fits of one downward muon."""
    rival = _untried(len(lone), 2)
    tried = np.flatnonzero(_is_unexplained(lone, setup) | (lone["fitted"] & (rpc.counts > 1)))
    near = nearest_hits(rpc.take(tried), lone[tried])
    found = PairFits(rival.muons[tried], np.zeros(len(tried)))
    fit_pairs(take_hits(hits, tried), setup, plain(near.start, np.int64), near.xyz_m, found)
    cost = credited_costs(found.fits[:, 0]) - STRAY_RPC_COST * found.fits["rpc_used"][:, 1]
    is_fitted = np.isfinite(cost)
    rival.gain[tried[is_fitted]] = np.fmin(credited_costs(lone[tried]), found.lone_cost)[is_fitted] - cost[is_fitted]
    rival.muons[tried] = found.fits
    return rival


def upward_muon(hits: Hits, rpc: Points, lone: Array, setup: Setup, error_weights: Array) -> Rival:
    """``setup`` has the upward light model."""
    rival = _untried(len(lone), 1)
    tried = np.flatnonzero(_is_unexplained(lone, setup))
    fits = best_fits(take_hits(hits, tried), rpc.take(tried), setup, error_weights)
    cost = credited_costs(fits)
    is_fitted = np.isfinite(cost)
    rival.gain[tried[is_fitted]] = credited_costs(lone[tried])[is_fitted] - cost[is_fitted]
    rival.muons[tried, 0] = fits
    return rival


def is_clearly_upward(fits: Array, error_weights: Array) -> Array:
    return np.asarray((fits["travel"][:, 2] > _LEAST_RISE) & (_misfit(fits) < _MOST_UPWARD_MISFIT))


def as_one_fit(muons: Array) -> Array:
    """Of (events, 2) FIT records, the first with the signs of both, from which their common direction's error follows."""
    joint = muons[:, 0].copy()
    for name in ("charge_misfit", "time_misfit", "dark_path_m"):
        joint[name] = muons[name].sum(axis=1)
    for name in ("rpc_used", "rpc_pull"):
        joint[name] = muons[name].max(axis=1)
    joint["log_scale"] = np.fmax(muons["log_scale"][:, 0], muons["log_scale"][:, 1])
    return np.asarray(joint)
