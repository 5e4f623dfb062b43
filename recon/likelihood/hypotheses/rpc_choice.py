"""Choose a muon's RPC hit by maximum likelihood: fit it with each plausible hit and with none, and keep the best.

Each RPC hit that a track leaves unexplained counts as noise, at the fixed cost STRAY_RPC_COST.
"""

import numpy as np

from recon.base.arrays import Array, owners_of, plain, starts_of
from recon.events import Points
from recon.hits import Hits, take_hits
from recon.likelihood.cost.reading import MOST_RPC_HITS, RpcHits
from recon.likelihood.cost.single import STRAY_RPC_COST
from recon.likelihood.hypotheses.setups import Setup
from recon.likelihood.minimiser import schedules
from recon.likelihood.minimiser.fit import Schedule, refine
from recon.likelihood.minimiser.records import FIT, starts_at
from recon.likelihood.search.single import single_starts
from recon.likelihood.uncertainty import hessian_error_deg

# A hit is rejected if its track misses it by this many resolutions, where it costs more than a stray hit.
_MOST_PULL = 6.0
# A fit with a hit starts from the fit without it, if that passes this near. It needs no search of its own if the hit
# then raises the cost by less than this, and the direction error from its Hessian is under this.
_NEAR_M = 1.5
_AGREEING_COST = 2.0
_WELL_CONSTRAINED_DEG = 2.0
# Only a search finds other minima, which the error estimate needs, so its fit wins unless it costs this much more.
_SAME_COST = 0.5
# The preliminary fit without a hit is repeated in full, unless a fit with a hit costs this much less.
_DECISIVE_COST_GAP = 3.0


def credited_costs(fits: Array) -> Array:
    """Return the costs by which an event's fits are compared; infinite for a fit that failed.

    A fit that explains an RPC hit leaves one stray hit fewer, so STRAY_RPC_COST is subtracted from its cost.
    """
    costs = fits["cost"] - STRAY_RPC_COST * fits["rpc_used"]
    return np.where(fits["fitted"] & np.isfinite(costs), costs, np.inf)


def _distances_m(points_m: Array, fits: Array) -> Array:
    """Return the perpendicular distance of each point from its fitted track."""
    return np.asarray(np.linalg.norm(np.cross(points_m - fits["point"], fits["travel"]), axis=1))


def nearest_hits(rpc: Points, fits: Array) -> Points:
    """Return up to MOST_RPC_HITS of each event's RPC hits, ordered by their distance from its fitted track."""
    event = owners_of(rpc.start)
    order = np.lexsort((_distances_m(rpc.xyz_m, fits[event]), event))
    rank = np.arange(len(order)) - rpc.start[event]
    return Points(
        starts_of(np.minimum(rpc.counts, MOST_RPC_HITS)), plain(rpc.xyz_m[order[rank < MOST_RPC_HITS]], float)
    )


def fits_of(hits: Hits, setup: Setup, schedule: Schedule = schedules.SINGLE) -> Array:
    """Search for and fit one muon in each event, constrained by its hit in ``hits.rpc_m`` if it has one.

    The result has a FIT record for each event, which is zeros if the event has too few hits.
    """
    return refine(hits, RpcHits.single(hits), single_starts(hits, setup.searcher), setup.fitter, schedule)[:, 0]


def _fits_with_hits(hits: Hits, without_hit: Array, setup: Setup) -> Array:
    """Fit events that have one RPC hit each, starting from their fits without it where those agree with it."""
    starts = starts_at(without_hit, setup.fitter.sharp.log_light_scale)
    starts["found"] &= (_distances_m(hits.rpc_m, without_hit) < _NEAR_M)[:, None, None]
    fits = refine(hits, RpcHits.single(hits), starts, setup.fitter, schedules.WITH_RPC_HIT)[:, 0]
    fits["iterations"] += without_hit["iterations"]
    costs = np.where(fits["fitted"], fits["cost"], np.inf)
    is_sure = (costs < without_hit["cost"] + _AGREEING_COST) & (hessian_error_deg(fits) < _WELL_CONSTRAINED_DEG)
    unsure = np.flatnonzero(without_hit["fitted"] & ~is_sure)
    searched = fits_of(take_hits(hits, unsure), setup)
    is_better = ~(costs[unsure] + _SAME_COST <= searched["cost"])
    fits[unsure[is_better]] = searched[is_better]
    return fits


def best_fits(hits: Hits, rpc: Points, setup: Setup) -> Array:
    """Return each event's likeliest FIT record of one muon, with any of its hits in ``rpc`` or with none.

    A fit without a hit is always made, since a track that a stray hit has pulled 15 degrees off can look good by
    itself.
    """
    light = hits._replace(rpc_m=np.full_like(hits.rpc_m, np.nan))
    without_hit = np.zeros(len(hits.origin_ns), FIT)
    with_rpc = np.flatnonzero(rpc.counts)
    without_hit[with_rpc] = fits_of(take_hits(light, with_rpc), setup, schedules.PRELIMINARY)

    tried = nearest_hits(rpc, without_hit)
    owner = owners_of(tried.start)
    with_hit = _fits_with_hits(take_hits(hits, owner)._replace(rpc_m=tried.xyz_m), without_hit[owner], setup)
    agrees = with_hit["rpc_pull"] < _MOST_PULL
    with_hit, owner = with_hit[agrees], owner[agrees]

    is_decided = credited_costs(with_hit) < credited_costs(without_hit[owner]) - _DECISIVE_COST_GAP
    undecided = np.setdiff1d(np.arange(len(without_hit)), owner[is_decided])
    without_hit[undecided] = fits_of(take_hits(light, undecided), setup)

    fits = np.concatenate([without_hit, with_hit])
    event = np.concatenate([np.arange(len(without_hit)), owner])
    order = np.lexsort((credited_costs(fits), event))
    return np.asarray(fits[order[np.searchsorted(event[order], np.arange(len(without_hit)))]])
