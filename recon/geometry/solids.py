"""Intersect lines with the solids of a tank: its zones by the slab method, and its vessels by solving a quadratic.

A convex polygon is the intersection of slabs, each the strip between two parallel lines. Each wall bounds one, and
parallel walls share one, so an octagon has four. A span is an interval of t on the line start + t step; it is empty
unless its begin is less than its end.
"""

import functools
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record, Vector
from recon.base.jit import lean_kernel, vector_kernel
from recon.base.simd import aligned_records, column_record_type
from recon.hall import IWS, OWS, Tank, Zone
from recon.hall.pmts import ZONE_COUNT
from recon.hall.tank import MOST_CORNERS, MOST_VESSELS, ads_of, zone_of

Span = tuple[float, float]

# Loops over light paths take this many slabs in one pass. A zone's last slab is repeated to fill its last group.
SLABS_AT_ONCE = 4
# Stands in for a zero step, so that the kernels need no branch and run as SIMD.
_TINY = 1e-12
# Two walls are parallel if the sine of their angle is under this.
_PARALLEL_SINE = 1e-9


class Slab(NamedTuple):
    """The strip in which (x, y) . normal lies within ``half_width`` of ``middle``."""

    normal_x: float
    normal_y: float
    middle: float
    half_width: float


class Cylinder(NamedTuple):
    """An upright cylinder about the point ``centre``."""

    centre: Vector
    radius: float
    half_height: float


# A tank, as kernels take it. The prism of OWS always holds all the water, so with one zone it repeats that of IWS.
SOLIDS = column_record_type(
    slabs=(float, (ZONE_COUNT, MOST_CORNERS, len(Slab._fields))),
    slab_count=(np.int64, ZONE_COUNT),
    floor_m=(float, ZONE_COUNT),
    top_m=float,
    centre_m=(float, 3),
    vessel_count=np.int64,
    vessel_centre_m=(float, (MOST_VESSELS, 3)),
    vessel_radius_m=(float, MOST_VESSELS),
    vessel_half_height_m=(float, MOST_VESSELS),
    vessel_zone=(np.int64, MOST_VESSELS),
    # For each AD, which of the vessels it is.
    ad_vessel=(np.int64, MOST_VESSELS),
)


@functools.lru_cache(maxsize=16)
def solids_of(tank: Tank) -> Record:
    """Return the tank's SOLIDS record, which is shared and must only be read."""
    (solids,) = aligned_records((1,), SOLIDS)
    for index, zone in ((IWS, tank.inner), (OWS, tank.outer)):
        slabs = _slabs_of(zone)
        slabs += slabs[-1:] * (-len(slabs) % SLABS_AT_ONCE)
        solids.slabs[index, : len(slabs)] = slabs
        solids.slab_count[index] = len(slabs)
        solids.floor_m[index] = zone.floor_m
    solids.top_m = tank.outer.top_m
    solids.centre_m = tank.centre_m
    solids.vessel_count = len(tank.vessels)
    for index, vessel in enumerate(tank.vessels):
        solids.vessel_centre_m[index] = vessel.middle_m
        solids.vessel_radius_m[index] = vessel.radius_m
        solids.vessel_half_height_m[index] = (vessel.top_m - vessel.bottom_m) / 2
        solids.vessel_zone[index] = zone_of(vessel, tank)
    for index, ad in enumerate(ads_of(tank)):
        solids.ad_vessel[index] = tank.vessels.index(ad)
    return solids


def _slabs_of(zone: Zone) -> list[Slab]:
    slabs: list[Slab] = []
    for x, y in zone.wall_normals():
        if all(abs(x * slab.normal_y - y * slab.normal_x) > _PARALLEL_SINE for slab in slabs):
            along: Array = zone.corners() @ (x, y)
            slabs.append(Slab(x, y, (along.max() + along.min()) / 2, np.ptp(along) / 2))
    return slabs


@lean_kernel
def centre_of(solids: Record) -> Vector:
    return solids.centre_m[0], solids.centre_m[1], solids.centre_m[2]


@lean_kernel
def slab_at(solids: Record, zone: int, index: int) -> Slab:
    values = solids.slabs[zone, index]
    return Slab(values[0], values[1], values[2], values[3])


@lean_kernel
def vessel_at(solids: Record, index: int) -> Cylinder:
    centre = solids.vessel_centre_m[index]
    return Cylinder(
        (centre[0], centre[1], centre[2]), solids.vessel_radius_m[index], solids.vessel_half_height_m[index]
    )


@vector_kernel
def beyond_slab(slab: Slab, point: Vector) -> float:
    """Return the signed distance of a point from a slab; negative inside."""
    return abs(slab.normal_x * point[0] + slab.normal_y * point[1] - slab.middle) - slab.half_width


@vector_kernel
def beyond_cylinder(cylinder: Cylinder, point: Vector) -> float:
    """Return the signed distance of a point beyond the farthest of a cylinder's side and ends; negative inside."""
    x, y = point[0] - cylinder.centre[0], point[1] - cylinder.centre[1]
    return max(np.sqrt(x * x + y * y) - cylinder.radius, abs(point[2] - cylinder.centre[2]) - cylinder.half_height)


@vector_kernel
def span_between(low: float, high: float, start: float, step: float, span: Span) -> Span:
    """Return the part of ``span`` in which low <= start + t step <= high."""
    inverse = 1 / (step if abs(step) > _TINY else _TINY)
    first, second = (low - start) * inverse, (high - start) * inverse
    return max(span[0], min(first, second)), min(span[1], max(first, second))


@vector_kernel
def span_in_slab(slab: Slab, margin: float, start: Vector, step: Vector, span: Span) -> Span:
    """Return the part of ``span`` that lies in a slab grown by ``margin``."""
    half_width = slab.half_width + margin
    across = slab.normal_x * start[0] + slab.normal_y * start[1]
    step_across = slab.normal_x * step[0] + slab.normal_y * step[1]
    return span_between(slab.middle - half_width, slab.middle + half_width, across, step_across, span)


@vector_kernel
def span_in_prism(solids: Record, zone: int, start: Vector, step: Vector, span: Span) -> Span:
    """Return the part of ``span`` that lies in a zone's prism."""
    for index in range(solids.slab_count[zone]):
        span = span_in_slab(slab_at(solids, zone, index), 0.0, start, step, span)
    return span_between(solids.floor_m[zone], solids.top_m, start[2], step[2], span)


@vector_kernel
def span_in_cylinder(cylinder: Cylinder, margin: float, start: Vector, step: Vector, span: Span) -> Span:
    """Return the part of ``span`` that lies in a cylinder grown by ``margin``."""
    centre = cylinder.centre
    radius, half_height = cylinder.radius + margin, cylinder.half_height + margin
    x, y = start[0] - centre[0], start[1] - centre[1]
    square = max(step[0] * step[0] + step[1] * step[1], 1e-18)
    along = x * step[0] + y * step[1]
    discriminant = along * along - square * (x * x + y * y - radius * radius)
    root = np.sqrt(max(discriminant, 0.0))
    inverse = 1 / square
    span = max(span[0], (-along - root) * inverse), min(span[1], (root - along) * inverse)
    return span_between(centre[2] - half_height, centre[2] + half_height, start[2], step[2], span)
