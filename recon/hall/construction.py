"""Build the tank of a description, and refuse one that cannot be, with its key and the cure."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from recon.base.arrays import Array
from recon.base.errors import InputError
from recon.base.outputs import PathLike
from recon.hall.description import Description, VesselKeys, ZoneKeys, key_name
from recon.hall.octagons import AD_NAMES, AD_RADIUS_M
from recon.hall.pmts import column_word
from recon.hall.tank import (
    PLANE_DISTANCE,
    ROUNDING_M,
    Point,
    Tank,
    Vessel,
    Zone,
    ads_of,
    cylinder_corners,
    edges_of,
    signed_area_m2,
)

# A longer length than these is taken for one in another unit. Only the hall's position on its site may be any.
_LONGEST_M = 100.0
_LONGEST_BY_KEY_M = {"pmt_radius_m": 0.5, "resolution_m": 2.0, "position_m": math.inf}
# A zone must be at least this deep and this wide, to hold a PMT.
_SMALLEST_M = 0.3
# Corners that were rounded to a millimetre may bend a straight wall inwards by this angle.
_STRAIGHT_RAD = 2e-3


def tank_of(description: Description, origin: PathLike) -> Tank:
    """Return the description's tank. Raises InputError, which names the ``origin``, if no such detector can be."""

    def refuse_any(faults: Iterator[str]) -> None:
        if fault := next(faults, None):
            raise InputError(f"{origin}: {fault}")

    refuse_any(_unit_faults(description.model_dump(exclude_none=True, exclude_unset=True)))
    refuse_any(itertools.chain(*map(_outline_faults, itertools.count(), description.zone)))
    zones = tuple(_zone(keys, description.top_m) for keys in description.zone)
    tank = Tank(zones, tuple(map(_vessel, itertools.count(1), description.vessel)), description.lid)
    refuse_any(itertools.chain(_zone_faults(tank), _vessel_faults(tank), _ad_faults(tank), _rpc_faults(description)))
    return tank


def _zone(keys: ZoneKeys, top_m: float) -> Zone:
    corners_m = cylinder_corners(keys.radius_m) if keys.radius_m else _distinct(keys.corners_m or ())
    anticlockwise = corners_m if signed_area_m2(np.array(corners_m)) > 0 else corners_m[::-1]
    return Zone(keys.name, anticlockwise, keys.floor_m, top_m, keys.radius_m)


def _distinct(corners_m: tuple[Point, ...]) -> tuple[Point, ...]:
    """Leave out each corner that the next one repeats, as the first does the last in a closed outline."""
    following = corners_m[1:] + corners_m[:1]
    return tuple(a for a, b in zip(corners_m, following, strict=True) if math.dist(a, b) > ROUNDING_M)


def _vessel(number: int, keys: VesselKeys) -> Vessel:
    return Vessel(keys.name or f"vessel {number}", keys.centre_m, keys.radius_m, keys.top_m, keys.bottom_m, keys.is_ad)


def _unit_faults(values: Any, *place: str | int) -> Iterator[str]:
    key = str(place[-1]) if place else ""
    if key.endswith("_m"):
        length, most = abs(np.array(values)).max(initial=0), _LONGEST_BY_KEY_M.get(key, _LONGEST_M)
        if length > most:
            unit = "millimetres" if length > 20 * most else "centimetres or millimetres"
            near_origin = "" if key in _LONGEST_BY_KEY_M else f", within {most:g} m of the origin"
            yield f"{key_name(*place)} has {length:g}, which looks like {unit}; give lengths in metres{near_origin}"
    elif isinstance(values, Mapping | tuple):
        for name, value in values.items() if isinstance(values, Mapping) else enumerate(values):
            yield from _unit_faults(value, *place, name)


def _outline_faults(index: int, keys: ZoneKeys) -> Iterator[str]:
    if keys.corners_m is None:
        return
    key = key_name("zone", index, "corners_m")
    corners_m = np.array(_distinct(keys.corners_m))
    if len(corners_m) < 3:
        yield f"{key} has fewer than three different corners; give all the corners of the outline"
    turns_rad = _turns_rad(corners_m)
    rounds = turns_rad.sum() / (2 * np.pi)
    if abs(abs(rounds) - 1) > 0.01 or abs(turns_rad).max() > np.pi - _STRAIGHT_RAD:
        yield f"{key} is no convex polygon, since its walls cross; list the corners in their order round the outline"
    for corner_m in corners_m[turns_rad * rounds < -_STRAIGHT_RAD]:
        yield f"{key} is concave at {corner_m.tolist()}; only convex outlines work, so move that corner or leave it out"


def _turns_rad(corners_m: Array) -> Array:
    """Return the angle by which an outline turns to the left at each corner."""
    edges = edges_of(corners_m) @ (1, 1j)
    return np.asarray(np.angle(edges / np.roll(edges, 1)))


def _outline_key(index: int, zone: Zone) -> str:
    return key_name("zone", index, "radius_m" if zone.radius_m else "corners_m")


def _beyond_walls_m(zone: Zone, points_m: Array) -> Array:
    """Return how far each point (x, y) lies beyond each wall, as (points, walls); negative inside."""
    walls = zone.planes()[:-2]
    return np.asarray(points_m @ walls[:, :2].T - walls[:, PLANE_DISTANCE])


def _zone_faults(tank: Tank) -> Iterator[str]:
    for index, zone in enumerate(tank.zones):
        if zone.top_m - zone.floor_m < _SMALLEST_M:
            key = key_name("zone", index, "floor_m")
            yield f"{key} = {zone.floor_m:g} leaves no water below top_m = {zone.top_m:g}; give its z, which points up"
        if -_beyond_walls_m(zone, zone.corners()).min(axis=0).max() < _SMALLEST_M:
            yield f"{_outline_key(index, zone)} makes a zone under {_SMALLEST_M:g} m wide; give lengths in metres"
        if column_word(zone.name) in map(column_word, (*AD_NAMES, *(each.name for each in tank.zones[:index]))):
            yield f"{key_name('zone', index, 'name')} = {zone.name!r} is that of another zone, or of an AD; rename it"
    if len(tank.zones) == 1:
        return
    inner, outer = tank.zones
    cure = "list the zones from the inside out, the first within the second"
    if _beyond_walls_m(outer, inner.corners()).max() > ROUNDING_M:
        yield f"{_outline_key(0, inner)} reaches beyond the wall of {outer.name}; {cure}"
    if inner.floor_m < outer.floor_m:
        yield f"zone[1].floor_m = {inner.floor_m:g} is below the floor of {outer.name}; {cure}"
    if inner.floor_m == outer.floor_m and math.isclose(inner.area_m2(), outer.area_m2()):
        yield f"{_outline_key(1, outer)} leaves no water round {inner.name}; {cure}"


def _signed_distance_m(zone: Zone, point_m: Point) -> float:
    """Return a point's distance from the zone's outline; negative inside."""
    if zone.radius_m:
        return math.hypot(*point_m) - zone.radius_m
    if (beyond_m := _beyond_walls_m(zone, np.array([point_m])).max()) <= 0:
        return float(beyond_m)
    apart, edges = point_m - zone.corners(), edges_of(zone.corners())
    along = ((apart * edges).sum(axis=1) / (edges**2).sum(axis=1)).clip(0, 1)
    return float(np.linalg.norm(apart - along[:, None] * edges, axis=1).min())


def _vessel_faults(tank: Tank) -> Iterator[str]:
    for index, vessel in enumerate(tank.vessels):
        key = key_name("vessel", index)
        if vessel.bottom_m >= vessel.top_m:
            yield f"{key}.bottom_m = {vessel.bottom_m:g} is not below its top_m = {vessel.top_m:g}; z points up"
        if vessel.top_m > tank.outer.top_m:
            yield f"{key}.top_m = {vessel.top_m:g} is above the water; end the vessel at top_m = {tank.outer.top_m:g}"
        for zone in tank.zones:
            yield from (f"{key}.{fault}" for fault in _crossing_faults(vessel, zone, is_outermost=zone is tank.outer))
        for other in tank.vessels[:index]:
            gap_m = math.dist(vessel.centre_m, other.centre_m) - vessel.radius_m - other.radius_m
            if gap_m < -ROUNDING_M and vessel.bottom_m < other.top_m and other.bottom_m < vessel.top_m:
                yield f"{key}.centre_m puts it into {other.name}; vessels may touch, but not overlap, so move one"


def _crossing_faults(vessel: Vessel, zone: Zone, *, is_outermost: bool) -> Iterator[str]:
    """Yield what keeps a vessel from lying wholly within a zone, or wholly beside or below an inner one."""
    distance_m = _signed_distance_m(zone, vessel.centre_m)
    if not is_outermost and (vessel.top_m <= zone.floor_m or distance_m > vessel.radius_m - ROUNDING_M):
        return
    if distance_m + vessel.radius_m > ROUNDING_M:
        where = "outside" if distance_m >= vessel.radius_m else "through the wall of"
        given = f"centre_m = {list(vessel.centre_m)} and radius_m = {vessel.radius_m:g}"
        yield f"{given} put it {where} {zone.name}; move it or make it smaller, so that it stands in one zone"
    if vessel.bottom_m < zone.floor_m:
        yield f"bottom_m = {vessel.bottom_m:g} goes through the floor of {zone.name}; raise it to {zone.floor_m:g}"


def _ad_faults(tank: Tank) -> Iterator[str]:
    for count, ad in enumerate(ads_of(tank), 1):
        has_size = math.isclose(ad.radius_m, AD_RADIUS_M) and math.isclose(ad.top_m - ad.bottom_m, 2 * AD_RADIUS_M)
        if count > len(AD_NAMES) or not has_size:
            rule = f"up to {len(AD_NAMES)} vessels that are {2 * AD_RADIUS_M:g} m wide and high, as Daya Bay's ADs"
            yield f"{key_name('vessel', tank.vessels.index(ad), 'is_ad')} is only for {rule}; leave it out"


def _rpc_faults(description: Description) -> Iterator[str]:
    if description.telescopes and not description.rpc:
        yield "telescopes serve only together with an RPC; add [rpc], or leave [telescopes] out"
    if description.rpc and description.zone[-1].floor_m < description.rpc.z_m < description.top_m:
        yield f"rpc.z_m = {description.rpc.z_m:g} is in the water; give a height above top_m, or below the floor"
