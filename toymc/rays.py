"""Trace rays in the pool, by clipping them against the half-spaces of convex prisms and against upright cylinders.

The vector helpers are not taken from recon on purpose: a formula that both sides shared would hide its own fault.
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record, Vector, record_type
from recon.base.jit import lean_kernel
from recon.hall import IWS, OWS, Tank
from recon.hall.tank import ad_centres_m, zone_of

VACUUM_NS_PER_M = 1e9 / 299_792_458

VESSEL_SIDE, VESSEL_TOP, VESSEL_BOTTOM = range(3)
_VESSEL_FACES = 3
# A plane is its outward normal, and then its distance from the origin.
_DISTANCE = 3
_VESSEL = record_type(middle=(float, 3), radius=float, half_height=float, zone=np.int64)


class Scenery(NamedTuple):
    """The prisms of the inner and the outer zone as (faces, 4) planes, the vessels, and the (n, 3) centres of the ADs.

    Surfaces are numbered: the inner prism's faces from inside; if there are two zones, the outer prism's from inside
    and the inner one's from outside; and from ``first_vessel_surface`` on, the side, top and bottom of each vessel.
    """

    inner: Array
    outer: Array
    vessels: Array
    ads: Array
    first_vessel_surface: int


class Ray(NamedTuple):
    origin: Vector
    direction: Vector


class Passage(NamedTuple):
    """Where a ray's line enters and leaves a convex body, and by which faces. It misses unless enter < leave."""

    enter: float
    leave: float
    enter_face: int
    leave_face: int


def scenery_of(tank: Tank) -> Scenery:
    inner, outer = tank.inner.planes(), tank.outer.planes()
    vessels = np.array(
        [(v.middle_m, v.radius_m, (v.top_m - v.bottom_m) / 2, zone_of(v, tank)) for v in tank.vessels], _VESSEL
    )
    ads = ad_centres_m(tank)
    return Scenery(inner, outer, vessels, ads, len(inner) if len(tank.zones) == 1 else 2 * len(inner) + len(outer))


@lean_kernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@lean_kernel
def moved(point: Vector, direction: Vector, length: float) -> Vector:
    return point[0] + length * direction[0], point[1] + length * direction[1], point[2] + length * direction[2]


@lean_kernel
def scaled(vector: Vector, factor: float) -> Vector:
    return factor * vector[0], factor * vector[1], factor * vector[2]


@lean_kernel
def vector_of(values: Array) -> Vector:
    return values[0], values[1], values[2]


@lean_kernel
def row_of(table: Array, index: int) -> Vector:
    return table[index, 0], table[index, 1], table[index, 2]


@lean_kernel
def turned(axis: Vector, cosine: float, azimuth: float) -> Vector:
    """Return the unit vector whose angle to ``axis`` has this cosine, at ``azimuth`` around it."""
    sign = 1.0 if axis[2] >= 0 else -1.0
    a = -1 / (sign + axis[2])
    b = axis[0] * axis[1] * a
    first = 1 + sign * axis[0] * axis[0] * a, sign * b, -sign * axis[0]
    second = b, sign + axis[1] * axis[1] * a, -axis[1]
    sine = math.sqrt(max(0.0, 1 - cosine * cosine))
    return moved(moved(scaled(axis, cosine), first, sine * math.cos(azimuth)), second, sine * math.sin(azimuth))


@lean_kernel
def through_prism(planes: Array, ray: Ray) -> Passage:
    """Intersect a ray's line with a convex prism, by clipping it against each of the planes."""
    enter, leave = -np.inf, np.inf
    enter_face, leave_face = 0, 0
    for face in range(len(planes)):
        normal = row_of(planes, face)
        approach = dot(normal, ray.direction)
        gap = planes[face, _DISTANCE] - dot(normal, ray.origin)
        if approach == 0:
            if gap < 0:
                return Passage(np.inf, -np.inf, 0, 0)
            continue
        distance = gap / approach
        if (approach > 0) & (distance < leave):
            leave = distance
            leave_face = face
        if (approach < 0) & (distance > enter):
            enter = distance
            enter_face = face
    return Passage(enter, leave, enter_face, leave_face)


@lean_kernel
def through_cylinder(axis: Vector, radius: float, half_height: float, ray: Ray) -> Passage:
    """Intersect a ray's line with an upright cylinder centred on the point ``axis``. The exit face is not found."""
    x, y, z = moved(ray.origin, axis, -1.0)
    dx, dy, dz = ray.direction
    enter, leave = -np.inf, np.inf
    face = VESSEL_SIDE
    level = dx * dx + dy * dy
    if level > 0:
        nearest = -(x * dx + y * dy) / level
        room = radius**2 - (x + nearest * dx) ** 2 - (y + nearest * dy) ** 2
        half_chord = math.sqrt(max(room, 0.0) / level)
        enter, leave = nearest - half_chord, nearest + half_chord
    elif x * x + y * y >= radius**2:
        enter = np.inf
    if dz != 0:
        middle = -z / dz
        half_chord = half_height / abs(dz)
        if middle - half_chord > enter:
            enter = middle - half_chord
            face = VESSEL_TOP if dz < 0 else VESSEL_BOTTOM
        leave = min(leave, middle + half_chord)
    elif abs(z) >= half_height:
        enter = np.inf
    return Passage(enter, leave, face, 0)


@lean_kernel
def _through_vessel(vessel: Record, ray: Ray) -> Passage:
    return through_cylinder(vector_of(vessel.middle), vessel.radius, vessel.half_height, ray)


@lean_kernel
def _next_wall(scenery: Scenery, zone: int, ray: Ray) -> tuple[float, int]:
    inner = through_prism(scenery.inner, ray)
    if zone == IWS:
        return inner.leave, inner.leave_face
    if 0 < inner.enter < inner.leave:
        return inner.enter, len(scenery.inner) + len(scenery.outer) + inner.enter_face
    outer = through_prism(scenery.outer, ray)
    return outer.leave, len(scenery.inner) + outer.leave_face


@lean_kernel
def next_surface(scenery: Scenery, zone: int, ray: Ray) -> tuple[float, int]:
    """Return the distance to the first surface that a ray in a zone's water meets, and that surface's number."""
    distance, surface = _next_wall(scenery, zone, ray)
    for index in range(len(scenery.vessels)):
        if scenery.vessels[index].zone == zone:
            passage = _through_vessel(scenery.vessels[index], ray)
            if 0 < passage.enter < min(passage.leave, distance):
                distance = passage.enter
                surface = scenery.first_vessel_surface + _VESSEL_FACES * index + passage.enter_face
    return distance, surface


@lean_kernel
def _add_stretches(
    scenery: Scenery, ray: Ray, zone: int, span: tuple[float, float], stretches: Array, count: int
) -> int:
    """Store what the vessels leave of a span in a zone, and return the new number of segments."""
    begin, end = span
    while begin < end:
        enter, leave = end, end
        for index in range(len(scenery.vessels)):
            passage = _through_vessel(scenery.vessels[index], ray)
            if passage.enter < min(passage.leave, enter) and passage.leave > begin:
                enter, leave = passage.enter, passage.leave
        if enter - begin > 1e-9:
            stretches[count].zone = zone
            stretches[count].begin = begin
            stretches[count].end = enter
            count += 1
        begin = leave
    return count


@lean_kernel
def most_stretches(scenery: Scenery) -> int:
    """Return how many segments a ray can have: one in the inner zone and two in the outer, each split by vessels."""
    return 3 + len(scenery.vessels)


@lean_kernel
def find_stretches(scenery: Scenery, ray: Ray, begin: float, end: float, stretches: Array) -> int:
    """Store, unsorted, the segments of a ray in water between ``begin`` and ``end``, and return their number."""
    outer, inner = through_prism(scenery.outer, ray), through_prism(scenery.inner, ray)
    begin, end = max(begin, outer.enter), min(end, outer.leave)
    if not inner.enter < inner.leave:
        return _add_stretches(scenery, ray, OWS, (begin, end), stretches, 0)
    count = _add_stretches(scenery, ray, OWS, (begin, min(end, inner.enter)), stretches, 0)
    count = _add_stretches(scenery, ray, OWS, (max(begin, inner.leave), end), stretches, count)
    return _add_stretches(scenery, ray, IWS, (max(begin, inner.enter), min(end, inner.leave)), stretches, count)
