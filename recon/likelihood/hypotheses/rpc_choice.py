"""Fit one muon with each RPC hit that may be its own, or with none, and keep the likeliest."""

import numpy as np

from recon.base.arrays import Array, owners_of, plain, starts_of
from recon.events import Points
from recon.hits import Hits, take_hits
from recon.likelihood.cost.reading import MOST_RPC_HITS, RpcHits
from recon.likelihood.cost.single import STRAY_RPC_COST
from recon.likelihood.hypotheses.setups import Setup
from recon.likelihood.minimiser import schedules
from recon.likelihood.minimiser.fit import Course, refine
from recon.likelihood.minimiser.records import FIT, starts_at
from recon.likelihood.search.single import lone_starts
from recon.likelihood.uncertainty import curvature_error_deg

# A track that misses its hit by this many resolutions pays more for it than a stray hit costs.
_MOST_PULL = 6.0
# A fit with a hit goes on from the fit without it, if that passes this near. It needs no search of its own if the hit
# then raises the cost by less than this, and the fit's curvature fixes its direction this well.
_NEAR_M = 1.5
_AGREEING_COST = 2.0
_SURE_DEG = 2.0
# Only a search knows of rival tracks, so its fit is preferred unless it costs this much more.
_SAME_COST = 0.5
# That first fit is rough, and is made again in full unless a hit beats it by this much.
_CLEAR_LEAD = 3.0


def credited_costs(fits: Array) -> Array:
    """What fits of one event are compared by: each hit that a track explains is one stray hit less."""
    costs = fits["cost"] - STRAY_RPC_COST * fits["rpc_used"]
    return np.where(fits["fitted"] & np.isfinite(costs), costs, np.inf)


def _misses_m(points_m: Array, fits: Array) -> Array:
    return np.asarray(np.linalg.norm(np.cross(points_m - fits["point"], fits["travel"]), axis=1))


def nearest_hits(rpc: Points, fits: Array) -> Points:
    """Each event's hits that are worth trying, by their distance from its fitted track."""
    event = owners_of(rpc.start)
    order = np.lexsort((_misses_m(rpc.xyz_m, fits[event]), event))
    rank = np.arange(len(order)) - rpc.start[event]
    return Points(
        starts_of(np.minimum(rpc.counts, MOST_RPC_HITS)), plain(rpc.xyz_m[order[rank < MOST_RPC_HITS]], float)
    )


def fits_of(hits: Hits, setup: Setup, course: Course = schedules.LONE) -> Array:
    """A FIT record for each event, held to its hit in ``hits.rpc_m``; zeros for an event that is not fitted."""
    return refine(hits, RpcHits.single(hits), lone_starts(hits, setup.searcher), setup.fitter, course)[:, 0]


def _fits_with_hits(hits: Hits, by_light: Array, setup: Setup) -> Array:
    """Each event has one RPC hit."""
    starts = starts_at(by_light, setup.fitter.sharp.log_light_scale)
    starts["found"] &= (_misses_m(hits.rpc_m, by_light) < _NEAR_M)[:, None, None]
    fits = refine(hits, RpcHits.single(hits), starts, setup.fitter, schedules.WITH_HIT)[:, 0]
    fits["rounds"] += by_light["rounds"]
    costs = np.where(fits["fitted"], fits["cost"], np.inf)
    is_sure = (costs < by_light["cost"] + _AGREEING_COST) & (curvature_error_deg(fits) < _SURE_DEG)
    doubted = np.flatnonzero(by_light["fitted"] & ~is_sure)
    searched = fits_of(take_hits(hits, doubted), setup)
    is_better = ~(costs[doubted] + _SAME_COST <= searched["cost"])
    fits[doubted[is_better]] = searched[is_better]
    return fits


def best_fits(hits: Hits, rpc: Points, setup: Setup) -> Array:
    """A FIT record for each event. ``rpc`` has all of its hits.

    A fit without any is always made: one that a stray hit has dragged 15 degrees off can look sound by itself.
    """
    light = hits._replace(rpc_m=np.full_like(hits.rpc_m, np.nan))
    by_light = np.zeros(len(hits.origin_ns), FIT)
    scouted = np.flatnonzero(rpc.counts)
    by_light[scouted] = fits_of(take_hits(light, scouted), setup, schedules.SCOUTING)

    tried = nearest_hits(rpc, by_light)
    owner = owners_of(tried.start)
    with_hit = _fits_with_hits(take_hits(hits, owner)._replace(rpc_m=tried.xyz_m), by_light[owner], setup)
    agrees = with_hit["rpc_pull"] < _MOST_PULL
    with_hit, owner = with_hit[agrees], owner[agrees]

    is_decided = credited_costs(with_hit) < credited_costs(by_light[owner]) - _CLEAR_LEAD
    undecided = np.setdiff1d(np.arange(len(by_light)), owner[is_decided])
    by_light[undecided] = fits_of(take_hits(light, undecided), setup)

    fits = np.concatenate([by_light, with_hit])
    event = np.concatenate([np.arange(len(by_light)), owner])
    order = np.lexsort((credited_costs(fits), event))
    return np.asarray(fits[order[np.searchsorted(event[order], np.arange(len(by_light)))]])
