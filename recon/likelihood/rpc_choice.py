"""Fit one muon with each RPC hit that may be its own, or with none, and keep the likeliest."""

import numpy as np

from recon.base.arrays import Array, owners_of, plain, starts_of
from recon.events import Points
from recon.hits import Hits, take_hits
from recon.likelihood.cost import STRAY_RPC_COST
from recon.likelihood.fit import Setup, fits_of
from recon.likelihood.uncertainty import direction_errors_deg

# Of many hits, only this many are tried: the nearest to the track that the light alone gives.
_MOST_TRIED = 4
# A fit with an event's only hit is also made without it if it passes any of these: its stated error, its outlying
# charges for each hit, and its miss in resolutions. That holds for 30% of the events, and for nearly all stray hits.
_DOUBTFUL_ERROR_DEG = 2.0
_DOUBTFUL_MISFIT = 0.08
_DOUBTFUL_PULL = 2.0
# A track that misses its hit by this many resolutions pays more for it than a stray hit costs.
_MOST_PULL = 6.0


def credited_costs(fits: Array) -> Array:
    """What fits of one event are compared by: each hit that a track explains is one stray hit less."""
    costs = fits["cost"] - STRAY_RPC_COST * fits["rpc_used"]
    return np.where(fits["fitted"] & np.isfinite(costs), costs, np.inf)


def nearest_hits(rpc: Points, fits: Array) -> Points:
    """Each event's hits that are worth trying, by their distance from its fitted track."""
    event = owners_of(rpc.start)
    apart = rpc.xyz_m - fits["point"][event]
    order = np.lexsort((np.linalg.norm(np.cross(apart, fits["travel"][event]), axis=1), event))
    rank = np.arange(len(order)) - rpc.start[event]
    return Points(starts_of(np.minimum(rpc.counts, _MOST_TRIED)), plain(rpc.xyz_m[order[rank < _MOST_TRIED]], float))


def best_fits(hits: Hits, rpc: Points, setup: Setup, error_weights: Array) -> Array:
    """A FIT record for each event. ``rpc`` has all of its hits."""
    first = fits_of(hits._replace(rpc_m=rpc.single()), setup)
    doubtful = np.flatnonzero(first["rpc_used"] & _is_doubtful(first, error_weights))
    several = nearest_hits(rpc.only_in(first["fitted"] & (rpc.counts > 1)), first)
    again = np.concatenate([doubtful, owners_of(several.start)])
    rpc_m = np.concatenate([np.full((len(doubtful), 3), np.nan), several.xyz_m])
    fits = np.concatenate([first, fits_of(take_hits(hits, again)._replace(rpc_m=rpc_m), setup)])

    event = np.concatenate([np.arange(len(first)), again])
    order = np.lexsort((credited_costs(fits), ~(fits["rpc_pull"] < _MOST_PULL), event))
    return np.asarray(fits[order[np.searchsorted(event[order], np.arange(len(first)))]])


def _is_doubtful(fits: Array, error_weights: Array) -> Array:
    return ~np.asarray(
        (direction_errors_deg(fits, error_weights) < _DOUBTFUL_ERROR_DEG)
        & (fits["charge_misfit"] < _DOUBTFUL_MISFIT * fits["hit_count"])
        & (fits["rpc_pull"] < _DOUBTFUL_PULL)
    )
