"""Test whether the events are flashes of a light source, and not muons.

Muons cross a tank everywhere, while a fixed source always lights the same place. The light of any flash also spreads as
a sphere, and not as a cone, so that a point explains the times of all its hits:

    t = T0 + distance from the point x 4.6 ns/m

The point is fitted by iteratively reweighted least squares, with Cauchy weights.
"""

from collections.abc import Sequence

import numpy as np

from recon.base.arrays import Array
from recon.consistency.bright_hits import LIGHT_NS_PER_M, BrightHits
from recon.hall import Hall

# A point also fits the end of a track. So only events that light this share of a zone's PMTs are fitted, and no fewer
# than _FITTED_HITS; the fit takes that many, evenly from the brighter half of the hits.
_LEAST_LIT_SHARE = 0.25
_FITTED_HITS = 40
_FEWEST_EVENTS = 40
_MOST_FITS = 100
_ITERATIONS = 8
_WIDTH_NS = 3.0
# An event is a flash if this share of its hits is within this time of the point's light.
_LEAST_IN_TIME = 0.9
_IN_TIME_NS = 4.5
_MOST_FLASH_SHARE = 0.3
# The centroids of muons' light spread by over 0.3 of the tank's radius.
_LEAST_RELATIVE_SPREAD = 0.06
_CAUSES = "Likely causes: a calibration light, a PMT that flashes, or a file of other triggers than muons'"


def _fitted_residuals_ns(position_m: Array, time_ns: Array, point_m: Array) -> Array:
    """Fit a point to each event, starting from ``point_m``, and return the hits' residuals."""
    for _ in range(_ITERATIONS):
        apart_m = point_m[:, None] - position_m
        distance_m = np.linalg.norm(apart_m, axis=2, keepdims=True)
        residual_ns = time_ns[..., None] - LIGHT_NS_PER_M * distance_m
        residual_ns -= np.median(residual_ns, axis=1, keepdims=True)
        weight = 1 / (1 + (residual_ns / _WIDTH_NS) ** 2)
        jacobian = LIGHT_NS_PER_M * apart_m / np.maximum(distance_m, 0.01)
        jacobian -= (weight * jacobian).sum(axis=1, keepdims=True) / weight.sum(axis=1, keepdims=True)
        weighted = (weight * jacobian).transpose(0, 2, 1)
        # The unit matrix damps the step.
        point_m = point_m + np.linalg.solve(weighted @ jacobian + np.eye(3), weighted @ residual_ns)[..., 0]
    return residual_ns[..., 0]


def _flash_share(zone: BrightHits, hall: Hall, event_count: int) -> float:
    """Estimate the share of all the events whose hits in this zone come from a point."""
    hit_counts = np.isfinite(zone.time_ns).sum(axis=1)
    full = np.flatnonzero(hit_counts >= max(_LEAST_LIT_SHARE * zone.row.shape[1], _FITTED_HITS))
    fitted = full[:_MOST_FITS]
    if len(fitted) == 0:
        return 0.0
    start_m = zone.centroid_m[fitted] + hall.pmts.facing[zone.row[fitted, 0]]
    timed_first = np.argsort(np.isnan(zone.time_ns[fitted]), axis=1, kind="stable")
    ranks = np.maximum(hit_counts[fitted, None] // 2, _FITTED_HITS) * np.arange(_FITTED_HITS) // _FITTED_HITS
    chosen = fitted[:, None], np.take_along_axis(timed_first, ranks, axis=1)
    residual_ns = _fitted_residuals_ns(zone.position_m[chosen], zone.time_ns[chosen], start_m)
    is_flash = (abs(residual_ns) < _IN_TIME_NS).mean(axis=1) >= _LEAST_IN_TIME
    return float(is_flash.mean() * len(full) / event_count)


def muons_problem(zones: Sequence[BrightHits], hall: Hall, has_rpc_hit: Array) -> str:
    """Return a warning if the events look like flashes, and otherwise an empty text."""
    charge_pe = np.array([zone.charge_pe.sum(axis=1) for zone in zones])
    lit = np.flatnonzero(charge_pe.any(axis=0))
    if len(lit) < _FEWEST_EVENTS:
        return ""
    share = max(_flash_share(zone, hall, len(lit)) for zone in zones)
    if share > _MOST_FLASH_SHARE:
        return (
            f"these events do not look like muons: in {share:.0%} of them the light comes from one point, where "
            f"usually under 5% fit a point. {_CAUSES}"
        )
    centroid_m = np.array([zone.centroid_m for zone in zones])[charge_pe.argmax(axis=0)[lit], lit]
    spread_m = np.median(np.linalg.norm(centroid_m - np.median(centroid_m, axis=0), axis=1))
    # With hits in the RPC, they are muons that were selected for one path.
    if spread_m > _LEAST_RELATIVE_SPREAD * hall.tank.radius_m or has_rpc_hit[lit].mean() > 0.5:
        return ""
    return (
        f"these events do not look like muons: their light is centred on one place to {spread_m:.1f} m, where that of "
        f"muons usually spreads by over {0.3 * hall.tank.radius_m:.0f} m. {_CAUSES}"
    )
