"""Find the RPC and telescope hits that are placeholders, or lie where no such detector is."""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, owners_of
from recon.base.errors import InputError
from recon.base.placeholders import LeftOut, is_code
from recon.events import EventBatch, Points
from recon.hall import Hall
from recon.screening.origin import Origin

# A hit may lie this far beyond the array, or from its height; the telescopes' heights are known less well.
_MARGIN_M = 1.0
_TELESCOPE_MARGIN_M = 2.0
# Hits that all lie this near the origin were scaled once too often.
_LEAST_EXTENT_M = 0.2
LENGTH_UNITS = {"millimetres": 0.001, "centimetres": 0.01}
# If most hits are off and no unit explains it, it takes this many to blame the columns.
_FEWEST_TO_CHECK = 5
# This many hits at exactly x = y = 0, among others elsewhere, are placeholders for "no hit".
_FEWEST_AT_CENTRE = 3


class Region(NamedTuple):
    """The box in which the hits of the RPC array, or of the telescopes, can lie. ``prefix`` begins their columns."""

    prefix: str
    title: str
    centre_m: Array
    half_size_m: Array

    def holds(self, xyz_m: Array) -> Array:
        """Return (points, 3): whether each coordinate is in range. NaN passes, since the trackers give it a status."""
        return np.asarray(~np.isfinite(xyz_m) | (abs(xyz_m - self.centre_m) <= self.half_size_m))


def real_rpc_hits(events: EventBatch, hall: Hall, origin: Origin, left_out: LeftOut) -> tuple[Points, Points]:
    """Return the hits of the RPC array and of the telescopes that can be true, and count the others."""
    half_m = np.array([*np.add(hall.rpc_half_size_m or (0, 0), origin.rpc_slack_m), 0])
    kept = []
    for points, prefix, title, z_m, margin_m in (
        (events.rpc, "rpc", "RPC", hall.rpc_z_m, _MARGIN_M),
        (events.telescope, "telescope", "telescope", hall.telescope_z_m, _TELESCOPE_MARGIN_M),
    ):
        if z_m is None:
            is_given = ~np.isnan(points.xyz_m[:, :2]).all(axis=1)
            what = f"{title} hits, since the description of {hall.name} has no such detector"
            left_out.add(what, points.xyz_m[is_given], events.event_id[owners_of(points.start)[is_given]])
            kept.append(Points.none(len(events)))
        else:
            region = Region(prefix, title, np.array([*hall.rpc_centre_m, z_m]), half_m + margin_m)
            kept.append(_real_points(points, events.event_id, region, origin, left_out))
    rpc, telescope = kept
    return rpc, telescope


def _real_points(points: Points, event_id: Array, region: Region, origin: Origin, left_out: LeftOut) -> Points:
    """Return the points without blanks, placeholders and those outside the region, and count the last two kinds."""
    xyz_m = points.xyz_m
    if len(xyz_m) == 0:
        return points
    columns = [f"{region.prefix}_{axis}_m" for axis in "xyz"]
    x, y, z = stored = (xyz_m / [origin.scale_of(name) for name in columns]).T
    is_blank = np.isnan(x) & np.isnan(y)
    at_centre = (x == 0) & (y == 0)
    is_placeholder = (x == y) & ((y == z) | np.isin(x, (-1, -99)))
    is_placeholder |= at_centre & (_FEWEST_AT_CENTRE <= at_centre.sum() < len(x))
    is_outside = ~region.holds(xyz_m).all(axis=1)
    if is_outside.any():
        is_placeholder |= is_outside & is_code(stored).any(axis=0)
    is_given = ~is_blank & ~is_placeholder
    if origin.checks_whole_columns:
        _require_our_frame(xyz_m[is_given], columns, region, origin)
    if is_given.all() and not is_outside.any():
        return points
    for what, bad in (("that are placeholders", is_placeholder), ("far from the detector", is_given & is_outside)):
        left_out.add(f"{region.title} hits {what}", stored.T[bad], event_id[owners_of(points.start)[bad]])
    return points.where(is_given & ~is_outside)


def _require_our_frame(xyz_m: Array, columns: list[str], region: Region, origin: Origin) -> None:
    """Refuse points that mostly lie outside the region, and name their unit if one explains that."""
    if len(xyz_m) >= _FEWEST_TO_CHECK and abs(xyz_m).max() < _LEAST_EXTENT_M:
        factor = 10.0 ** np.round(np.log10(region.half_size_m[0] / abs(xyz_m).max()))
        raise origin.wrong_unit(columns, f"are far too small for metres: none exceeds {abs(xyz_m).max():.2g}", factor)
    inside = region.holds(xyz_m)
    if len(xyz_m) == 0 or inside.all(axis=1).mean() >= 0.5:
        return
    is_off = inside.mean(axis=0) < 0.8
    off = [name for name, flag in zip(columns, is_off, strict=True) if flag]
    # A lone hit shows its unit only by its height. Whatever is inside as centimetres is so as millimetres too.
    for unit, factor in reversed(LENGTH_UNITS.items()) if is_off[:2].any() and (is_off[2] or len(xyz_m) > 2) else ():
        if region.holds(xyz_m * np.where(is_off, factor, 1)).all(axis=1).mean() > 0.9:
            raise origin.wrong_unit(off, f"look like {unit}", factor)
    if len(xyz_m) >= _FEWEST_TO_CHECK:
        middle, centre = (", ".join(f"{m:.4g}" for m in at) for at in (np.nanmedian(xyz_m, axis=0), region.centre_m))
        raise InputError(
            f"{origin.name}: most {region.title} hits are far from that detector in {', '.join(off or columns)}: they "
            f"lie around ({middle}), and its centre is ({centre}) m; give them in the hall frame, or see "
            "[input.scales] for another unit or sign"
        )
