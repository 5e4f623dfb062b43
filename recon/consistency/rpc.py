"""Test whether the RPC's hits lie on the muons that the pool saw.

Rough lms tracks without the RPC raise a suspicion, if their crossings of the RPC correlate badly with its hits, or are
shifted, turned or stretched against them. Sound events that were selected, say by zenith angle, can do that too. So the
suspicion is then put to a sign test: a track through the right point explains more of an event's hits than one through
a wrong point.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.consistency.agreement import FEWEST_EVENTS, SIGNIFICANCE, Correlation, disagrees
from recon.consistency.bright_hits import BrightHits
from recon.hall import Hall
from recon.hits import Hits, take_hits
from recon.lms.state import OK
from recon.lms.tracker import run_lms
from recon.settings import LmsSettings

# These tracks only say roughly where a muon passed, so the cuts are loose and the iterations few.
_ROUGH_TRACKS = {"min_total_charge_pe": 0, "min_hit_charge_pe": 1, "min_use_hits": 5, "max_iterations": 40}
# The crossings of sound events lie about 3 m from the hits, but within 0.5 m of them in the median of each axis.
_LEAST_SHIFT_M = 1.0
# Hits that the tracks can follow have over 0.45 of their crossings' interquartile range.
_LEAST_SPREAD_SHARE = 0.33
_LEAST_TURN_DEG = 10.0
_USUAL_SCALES = (0.55, 1.5)
# Along an axis in which an RPC is less than twice this many resolutions wide, its hits may all have one value.
_LARGE_RESOLUTIONS = 5
# Sound hits beat a rival in 0.8 of the events, or in 0.65 if the muons are nearly level. Unrelated ones do in 0.5.
_LEAST_WINNING_SHARE = 0.58


@dataclass(frozen=True)
class _RoughTracks:
    """Events with one RPC hit each, to be tracked through any points."""

    hits: Hits
    hall: Hall
    settings: LmsSettings

    def crossings_m(self, height_m: float) -> Array:
        """Return x and y of the inner zone's own tracks at this height; NaN without a track."""
        light = self.hits._replace(rpc_m=np.full_like(self.hits.rpc_m, np.nan))
        tracks = run_lms(light, self.hall, self.settings.changed(zones="inner"), True).tracks[:, 0]
        return np.column_stack([tracks[f"{axis}0"] + height_m * tracks[f"{axis}_slope"] for axis in "xy"])

    def hits_used(self, points_m: Array) -> Array:
        through = self.hits._replace(rpc_m=np.ascontiguousarray(points_m))
        tracks = run_lms(through, self.hall, self.settings, True).tracks[:, 0]
        return np.asarray(tracks["hits_used"] * (tracks["reason"] == OK))

    @cached_property
    def hits_used_through_own(self) -> Array:
        return self.hits_used(self.hits.rpc_m)


def _sign_test(differences: Array) -> float:
    """Return by how many standard errors the positive differences outnumber the negative ones."""
    signs = np.sign(differences)
    return float(signs.sum() / math.sqrt(max(abs(signs).sum(), 1)))


def _is_resolved(own_m: Array, crossing_m: Array) -> bool:
    """Tell whether the hits spread widely enough to correlate with the tracks. Those of a small, high RPC do not."""
    both_m = np.hstack([own_m[:, :2], crossing_m])
    ranges_m = np.subtract(*np.nanquantile(both_m, [0.75, 0.25], axis=0))
    return bool((ranges_m[:2] > _LEAST_SPREAD_SHARE * ranges_m[2:]).any())


def _beats_rivals(tracks: _RoughTracks) -> bool:
    """Tell whether the RPC's hits do better than those of other events, mirrored ones, and ones with x for y."""
    own_m, centre_m = tracks.hits.rpc_m, np.array(tracks.hall.tank.centre_m)
    mirrored = [centre_m + (own_m - centre_m) * signs for signs in ((-1, 1, 1), (1, -1, 1))]
    rivals_m = np.roll(own_m, len(own_m) // 2, axis=0), *mirrored, own_m[:, [1, 0, 2]]
    leads = (tracks.hits_used_through_own - tracks.hits_used(each) for each in rivals_m)
    return all((lead > 0).sum() > _LEAST_WINNING_SHARE * np.count_nonzero(lead) for lead in leads)


class _Suspicion(NamedTuple):
    """Where the RPC's hits may really be, as x and y, and what to say if the pool's hits prefer that."""

    points_m: Array
    text: str


def _suspicions(own_m: Array, crossing_m: Array, hall: Hall) -> Iterator[_Suspicion]:
    """Yield the ways in which the hits' frame seems to differ from that of the tracks' crossings."""
    has_track = np.asarray(np.isfinite(crossing_m).all(axis=1))
    if has_track.sum() < FEWEST_EVENTS:
        return
    apart_m = (own_m - crossing_m)[has_track]
    shift_m = np.median(apart_m, axis=0)
    if any(abs(shift_m[axis]) > _LEAST_SHIFT_M and abs(_sign_test(apart_m[:, axis])) > 2 for axis in range(2)):
        yield _Suspicion(
            own_m - shift_m,
            f"its hits lie {shift_m[0]:+.1f} m in x and {shift_m[1]:+.1f} m in y from the pool's tracks, where usually "
            "both are within 0.5 m. Likely cause: the RPC and the PMT table have different origins",
        )
    centre_m = np.array(hall.tank.centre_m[:2])
    own_m, crossing_m = own_m - centre_m, (crossing_m - centre_m)[has_track]
    # As complex numbers, points are turned about the tank's axis by a factor.
    own = own_m @ (1, 1j)
    turn_rad = np.angle(np.sum(own[has_track] * np.exp(-1j * np.angle(crossing_m @ (1, 1j)))))
    if abs(turn_deg := math.degrees(turn_rad)) > _LEAST_TURN_DEG:
        turned = own * np.exp(-1j * turn_rad)
        yield _Suspicion(
            centre_m + np.column_stack([turned.real, turned.imag]),
            f"its hits are turned by about {turn_deg:+.0f} degrees against the pool's tracks, where usually that is "
            "under 10. Likely cause: the RPC and the PMT table have different axes",
        )
    # The tracks' errors would inflate their distance from the axis, but not their distance on the hit's side of it.
    on_side_m = np.median(crossing_m * np.sign(own_m[has_track]), axis=0)
    scales = np.median(abs(own_m[has_track]), axis=0) / on_side_m.clip(1e-3)
    if scales.min() > 0 and not _USUAL_SCALES[0] < scales.min() <= scales.max() < _USUAL_SCALES[1]:
        yield _Suspicion(
            centre_m + own_m / scales,
            f"its hits spread {scales[0]:.2g} times as far as the pool's tracks in x, and {scales[1]:.2g} times in y, "
            "where usually both are about 1. Likely cause: a unit that is not the metre",
        )


def _unfilled_axes(own_m: Array, hall: Hall) -> list[str]:
    """Name the axes in which the hits spread by far less than the RPC's resolution, though the RPC is much larger."""
    is_large = np.array(hall.rpc_half_size_m) > _LARGE_RESOLUTIONS * hall.rpc_resolution_m
    is_unfilled = is_large & (own_m[:, :2].std(axis=0) < hall.rpc_resolution_m / 2)
    return [axis for axis, is_so in zip("xy", is_unfilled, strict=True) if is_so]


def _is_borne_out(suspicion: _Suspicion, tracks: _RoughTracks) -> bool:
    points_m = np.column_stack([suspicion.points_m, tracks.hits.rpc_m[:, 2]])
    return _sign_test(tracks.hits_used(points_m) - tracks.hits_used_through_own) > SIGNIFICANCE


def _causes_of(found: Correlation) -> str:
    slip = "the RPC's hits belong to other events, as when its readout slips"
    if axes := found.mirrored_axes:
        return f"{' and '.join(axes)} is mirrored, in the RPC's hits or in the PMT table's frame, or {slip}"
    return f"{slip}, or the RPC and the PMT table have different frames, with an axis mirrored or x and y exchanged"


def _warning(finding: str) -> str:
    return f"the RPC does not agree with the pool: {finding}. Until that is settled, give --rpc off"


def rpc_problem(hits: Hits, zones: Sequence[BrightHits], hall: Hall, settings: LmsSettings) -> str:
    """Return a warning if the RPC's hits are not where the pool has the muons, and otherwise an empty text."""
    with_hit = np.flatnonzero(np.isfinite(hits.rpc_m[:, 0]))
    if hall.rpc_z_m is None or len(with_hit) < FEWEST_EVENTS:
        return ""
    if axes := _unfilled_axes(hits.rpc_m[with_hit], hall):
        return _warning(
            f"its hits all have nearly the same {' and '.join(axes)}, where usually they spread by metres. "
            "Likely causes: an unfilled column, or a wrong unit"
        )
    tracks = _RoughTracks(take_hits(hits, with_hit), hall, settings.changed(**_ROUGH_TRACKS))
    crossing_m = tracks.crossings_m(hall.rpc_z_m)
    found = Correlation.between(tracks.hits.rpc_m, crossing_m)
    # The tracks assume a downward muon, so the zones' centroids of charge are asked too.
    of_zones = [Correlation.between(hits.rpc_m, zone.centroid_m) for zone in zones]
    if disagrees(found, of_zones) and _is_resolved(tracks.hits.rpc_m, crossing_m) and not _beats_rivals(tracks):
        return _warning(f"its hits and the pool's tracks {found}. Likely causes: {_causes_of(found)}")
    for suspicion in _suspicions(tracks.hits.rpc_m[:, :2], crossing_m, hall):
        if _is_borne_out(suspicion, tracks):
            return _warning(suspicion.text)
    return ""
