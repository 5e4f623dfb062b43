"""Trace rays in the pool, by clipping them against the half-spaces of convex prisms and against upright cylinders.

The vector helpers are not taken from recon on purpose: a formula that both sides shared would hide its own fault.
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Vector
from recon.base.jit import lean_kernel
from recon.hall import AD_BOTTOM_M, AD_RADIUS_M, AD_TOP_M, IWS, OWS, Pool

VACUUM_NS_PER_M = 1e9 / 299_792_458

# Surfaces are numbered: ten planes for each of these three groups, then the side, top and bottom of each AD.
INNER_FROM_INSIDE, OUTER_FROM_INSIDE, INNER_FROM_OUTSIDE, AD_SURFACES = 0, 10, 20, 30
WATER_SURFACE = 9
AD_SIDE, AD_TOP, AD_BOTTOM = range(3)
MOST_STRETCHES = 7
# A plane is its outward normal, and then its distance from the origin.
_DISTANCE = 3


class Scenery(NamedTuple):
    """The two prisms as (10, 4) planes, and the (n, 2) axes of the ADs."""

    inner: Array
    outer: Array
    ads: Array


class Ray(NamedTuple):
    origin: Vector
    direction: Vector


class Passage(NamedTuple):
    """Where a ray's line enters and leaves a convex body, and by which faces. It misses unless enter < leave."""

    enter: float
    leave: float
    enter_face: int
    leave_face: int


def scenery_of(pool: Pool) -> Scenery:
    return Scenery(pool.inner.planes(), pool.outer.planes(), pool.ads())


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
    face = AD_SIDE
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
            face = AD_TOP if dz < 0 else AD_BOTTOM
        leave = min(leave, middle + half_chord)
    elif abs(z) >= half_height:
        enter = np.inf
    return Passage(enter, leave, face, 0)


@lean_kernel
def ad_centre(scenery: Scenery, ad: int) -> Vector:
    return scenery.ads[ad, 0], scenery.ads[ad, 1], (AD_TOP_M + AD_BOTTOM_M) / 2


@lean_kernel
def through_ad(scenery: Scenery, ad: int, ray: Ray) -> Passage:
    return through_cylinder(ad_centre(scenery, ad), AD_RADIUS_M, (AD_TOP_M - AD_BOTTOM_M) / 2, ray)


@lean_kernel
def next_surface(scenery: Scenery, zone: int, ray: Ray) -> tuple[float, int]:
    """Return the distance to the first surface that a ray in a zone's water meets, and that surface's number."""
    inner = through_prism(scenery.inner, ray)
    if zone == OWS:
        if 0 < inner.enter < inner.leave:
            return inner.enter, INNER_FROM_OUTSIDE + inner.enter_face
        outer = through_prism(scenery.outer, ray)
        return outer.leave, OUTER_FROM_INSIDE + outer.leave_face
    distance = inner.leave
    surface = INNER_FROM_INSIDE + inner.leave_face
    for ad in range(len(scenery.ads)):
        passage = through_ad(scenery, ad, ray)
        if 0 < passage.enter < min(passage.leave, distance):
            distance = passage.enter
            surface = AD_SURFACES + 3 * ad + passage.enter_face
    return distance, surface


@lean_kernel
def _add_stretch(stretches: Array, count: int, zone: int, begin: float, end: float) -> int:
    if not end - begin > 1e-9:
        return count
    stretches[count].zone = zone
    stretches[count].begin = begin
    stretches[count].end = end
    return count + 1


@lean_kernel
def find_stretches(scenery: Scenery, ray: Ray, begin: float, end: float, stretches: Array) -> int:
    """Store, unsorted, the segments of a ray in water between ``begin`` and ``end``, and return their number."""
    outer, inner = through_prism(scenery.outer, ray), through_prism(scenery.inner, ray)
    begin, end = max(begin, outer.enter), min(end, outer.leave)
    if not inner.enter < inner.leave:
        return _add_stretch(stretches, 0, OWS, begin, end)
    count = _add_stretch(stretches, 0, OWS, begin, min(end, inner.enter))
    count = _add_stretch(stretches, count, OWS, max(begin, inner.leave), end)
    begin, end = max(begin, inner.enter), min(end, inner.leave)
    while begin < end:
        enter, leave = end, end
        for ad in range(len(scenery.ads)):
            passage = through_ad(scenery, ad, ray)
            if passage.enter < min(passage.leave, enter) and passage.leave > begin:
                enter, leave = passage.enter, passage.leave
        count = _add_stretch(stretches, count, IWS, begin, enter)
        begin = leave
    return count
