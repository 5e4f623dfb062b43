"""Measure how far the pool's surfaces block the light from its emission point q to a PMT p (section 4 of the paper).

Rays are intersected with the octagonal prisms by the slab method, and with the ADs' cylinders by solving a quadratic.
The obstruction, which s_tol limits, is in metres and zero for a free path. It is how far q lies outside the PMT's own
water, or how far inside an obstacle the blocked part of the path runs (at its middle, or at q), whichever is more.
"""

import math

import numpy as np

from recon.base.arrays import Vector
from recon.base.jit import vector_kernel
from recon.hall import (
    AD_BOTTOM_M,
    AD_RADIUS_M,
    AD_TOP_M,
    FIRST_AD,
    OWS,
    SCINTILLATOR_HALF_SIZE_M,
    WATER_SURFACE_M,
    Octagon,
    Pool,
)
from recon.hall.shapes import AD_MIDDLE_M

# Stands in for a zero step, so that the kernels need no branch and run as SIMD.
_TINY = 1e-12
_HALF_ROOT = math.sqrt(0.5)
_AD_HALF_HEIGHT_M = (AD_TOP_M - AD_BOTTOM_M) / 2


@vector_kernel
def beyond_walls(shape: Octagon, point: Vector) -> float:
    """Return the signed distance of a point beyond the farthest of the walls and the floor; negative inside."""
    x, y = abs(point[0]) - shape.half_x_m, abs(point[1]) - shape.half_y_m
    return max(max(x, y), max((x + y + shape.corner_cut_m) * _HALF_ROOT, shape.floor_m - point[2]))


@vector_kernel
def _beyond_cylinder(centre: tuple[float, float], radius: float, half_height: float, point: Vector) -> float:
    x, y = point[0] - centre[0], point[1] - centre[1]
    return max(np.sqrt(x * x + y * y) - radius, abs(point[2] - AD_MIDDLE_M) - half_height)


@vector_kernel
def _within_slab(span: tuple[float, float], start: float, step: float, low: float, high: float) -> tuple[float, float]:
    """Return the part of the interval ``span`` of t in which low <= start + t step <= high."""
    inverse = 1 / (step if abs(step) > _TINY else _TINY)
    first, second = (low - start) * inverse, (high - start) * inverse
    return max(span[0], min(first, second)), min(span[1], max(first, second))


@vector_kernel
def span_in_octagon(shape: Octagon, start: Vector, step: Vector, span: tuple[float, float]) -> tuple[float, float]:
    """Return the part of ``span`` in which start + t step is in the prism's water; empty unless begin < end."""
    diagonal = shape.half_x_m + shape.half_y_m - shape.corner_cut_m
    span = _within_slab(span, start[0], step[0], -shape.half_x_m, shape.half_x_m)
    span = _within_slab(span, start[1], step[1], -shape.half_y_m, shape.half_y_m)
    span = _within_slab(span, start[0] + start[1], step[0] + step[1], -diagonal, diagonal)
    span = _within_slab(span, start[0] - start[1], step[0] - step[1], -diagonal, diagonal)
    return _within_slab(span, start[2], step[2], shape.floor_m, WATER_SURFACE_M)


@vector_kernel
def span_in_ad(
    centre: tuple[float, float], margin: float, start: Vector, step: Vector, span: tuple[float, float]
) -> tuple[float, float]:
    """Return the part of ``span`` in which start + t step is in an AD grown by ``margin``; empty unless begin < end."""
    x, y = start[0] - centre[0], start[1] - centre[1]
    square = max(step[0] * step[0] + step[1] * step[1], 1e-18)
    along = x * step[0] + y * step[1]
    discriminant = along * along - square * (x * x + y * y - (AD_RADIUS_M + margin) * (AD_RADIUS_M + margin))
    root = np.sqrt(max(discriminant, 0.0))
    inverse = 1 / square
    span = max(span[0], (-along - root) * inverse), min(span[1], (root - along) * inverse)
    return _within_slab(span, start[2], step[2], AD_BOTTOM_M - margin, AD_TOP_M + margin)


@vector_kernel
def _middle(start: Vector, step: Vector, span: tuple[float, float]) -> Vector:
    t = (span[0] + span[1]) / 2
    return start[0] + t * step[0], start[1] + t * step[1], start[2] + t * step[2]


@vector_kernel
def outside_water(shape: Octagon, q: Vector) -> float:
    return max(beyond_walls(shape, q), q[2] - WATER_SURFACE_M)


@vector_kernel
def outside_scintillator(centre: tuple[float, float], q: Vector) -> float:
    return _beyond_cylinder(centre, SCINTILLATOR_HALF_SIZE_M, SCINTILLATOR_HALF_SIZE_M, q)


@vector_kernel
def outside_ad(centre: tuple[float, float], point: Vector) -> float:
    return _beyond_cylinder(centre, AD_RADIUS_M, _AD_HALF_HEIGHT_M, point)


@vector_kernel
def depth_in_octagon(shape: Octagon, margin: float, q: Vector, p: Vector) -> float:
    """Return how deep the path from q to p runs in the prism; negative, down to -margin, if it only passes close."""
    step = p[0] - q[0], p[1] - q[1], p[2] - q[2]
    cut = shape.corner_cut_m + margin * (2 - 1 / _HALF_ROOT)
    grown = Octagon(shape.half_x_m + margin, shape.half_y_m + margin, cut, shape.floor_m - margin)
    span = span_in_octagon(grown, q, step, (0.0, 1.0))
    depth = -min(beyond_walls(shape, _middle(q, step, span)), beyond_walls(shape, q))
    return depth if span[0] < span[1] else -margin


@vector_kernel
def depth_in_ad(centre: tuple[float, float], margin: float, q: Vector, p: Vector) -> float:
    """Return how deep the path from q to p runs in an AD; negative, down to -margin, if it only passes close."""
    step = p[0] - q[0], p[1] - q[1], p[2] - q[2]
    span = span_in_ad(centre, margin, q, step, (0.0, 1.0))
    depth = -min(outside_ad(centre, _middle(q, step, span)), outside_ad(centre, q))
    return depth if span[0] < span[1] else -margin


@vector_kernel
def ows_obstruction(pool: Pool, q: Vector, p: Vector) -> float:
    return max(0.0, max(outside_water(pool.outer, q), depth_in_octagon(pool.inner, 0.0, q, p)))


@vector_kernel
def obstruction(pool: Pool, detector: int, q: Vector, p: Vector) -> float:
    """Return the obstruction, in metres, of the light from q to a PMT of this detector at p."""
    if detector >= FIRST_AD:
        return max(0.0, outside_scintillator(pool.ad_centres_m[detector - FIRST_AD], q))
    if detector == OWS:
        return ows_obstruction(pool, q, p)
    depth = max(0.0, outside_water(pool.inner, q))
    for ad in range(pool.ad_count):
        depth = max(depth, depth_in_ad(pool.ad_centres_m[ad], 0.0, q, p))
    return depth
