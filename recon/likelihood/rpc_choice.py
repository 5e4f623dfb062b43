"""Fit one muon with each RPC hit that may be its own, or with none, and keep the likeliest."""

import numpy as np

from recon.base.arrays import Array, owners_of, plain, starts_of
from recon.events import Points
from recon.hits import Hits, take_hits
from recon.likelihood.cost import STRAY_RPC_COST
from recon.likelihood.fit import Setup, fits_of

# Of many hits, only this many are tried: the nearest to the track that the light alone gives.
_MOST_TRIED = 4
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


def best_fits(hits: Hits, rpc: Points, setup: Setup) -> Array:
    """A FIT record for each event. ``rpc`` has all of its hits.

    The fit without any is always made: one that a stray hit has dragged 15 degrees off can look sound by itself.
    """
    by_light = fits_of(hits._replace(rpc_m=np.full_like(hits.rpc_m, np.nan)), setup)
    tried = nearest_hits(rpc, by_light)
    again = owners_of(tried.start)
    with_hit = fits_of(take_hits(hits, again)._replace(rpc_m=tried.xyz_m), setup)
    agrees = with_hit["rpc_pull"] < _MOST_PULL

    fits = np.concatenate([by_light, with_hit[agrees]])
    event = np.concatenate([np.arange(len(by_light)), again[agrees]])
    order = np.lexsort((credited_costs(fits), event))
    return np.asarray(fits[order[np.searchsorted(event[order], np.arange(len(by_light)))]])
