"""Discretise the reflecting surfaces into patches, and the directions at each into cells of equal etendue.

The patches form a regular grid on each face. Directions are binned by Shirley and Chiu's concentric map, which takes
the disc of direction cosines to a square and preserves area.
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Vector, record_type
from recon.base.jit import lean_kernel
from recon.hall import IWS, OWS, Tank, Vessel, Zone
from recon.hall.tank import edges_of, is_water_of, zone_of
from toymc.rays import dot, moved, vector_of

_PATCH_M = 0.5
_DIRECTION_GRID = 7
DIRECTION_CELLS = _DIRECTION_GRID**2

# A patch that lies partly outside the water is measured on a grid this much finer, just off its surface.
_SUBDIVISION = 16
_OFF_SURFACE_M = 1e-4

# A rectangle from ``origin`` along the axes u and v, whose ``normal`` points into the water. With a ``radius`` it is a
# cylinder's side around that origin.
SURFACE = record_type(
    origin=(float, 3),
    u=(float, 3),
    v=(float, 3),
    normal=(float, 3),
    u_step=float,
    v_step=float,
    u_count=np.int64,
    v_count=np.int64,
    first_patch=np.int64,
    radius=float,
    is_water_surface=bool,
)
_UP, _X, _Y = np.eye(3)[[2, 0, 1]]


class Spot(NamedTuple):
    """A point on a surface: its patch, the local axes, and how far it lies from the patch's centre along them."""

    patch: int
    u: Vector
    v: Vector
    normal: Vector
    u_off_m: float
    v_off_m: float


class Patches(NamedTuple):
    """The SURFACE records, and each cell's ``etendue`` (patches, DIRECTION_CELLS): area times projected solid angle.

    The etendue is in m^2 sr.
    """

    surfaces: Array
    etendue: Array


class _Face(NamedTuple):
    """A surface that the water of ``zone`` touches. A level one is the bounding rectangle of its ``outline``."""

    zone: int
    origin: Array
    u: Array
    v: Array
    normal: Array
    size_m: tuple[float, float]
    outline: Zone | Vessel | None = None
    radius_m: float = 0.0
    is_water_surface: bool = False


def _prism_faces(shape: Zone, zone: int, *, water_inside: bool, is_open: bool) -> list[_Face]:
    """Return the walls, the floor and the top of a prism, as this zone's water sees them."""
    corners = np.column_stack([shape.corners(), np.full(len(shape.corners_m), shape.floor_m)])
    sign = -1 if water_inside else 1
    faces = []
    for corner, edge, plane in zip(corners, edges_of(corners), shape.planes(), strict=False):
        width = float(np.linalg.norm(edge))
        faces.append(_Face(zone, corner, edge / width, _UP, sign * plane[:3], (width, shape.top_m - shape.floor_m)))
    corner = corners.min(axis=0)
    length, width, _ = np.ptp(corners, axis=0)
    floor = _Face(zone, corner, _X, _Y, -sign * _UP, (length, width), shape)
    top = floor._replace(origin=np.r_[corner[:2], shape.top_m], normal=-_UP, is_water_surface=is_open)
    return [*faces, floor, top]


def _vessel_faces(vessel: Vessel, zone: int) -> list[_Face]:
    radius_m = vessel.radius_m
    corner = np.subtract(vessel.centre_m, radius_m)
    caps = [
        _Face(zone, np.r_[corner, z], _X, _Y, sign * _UP, (2 * radius_m, 2 * radius_m), vessel)
        for z, sign in ((vessel.top_m, 1), (vessel.bottom_m, -1))
    ]
    size_m = 2 * math.pi * radius_m, vessel.top_m - vessel.bottom_m
    return [_Face(zone, np.r_[vessel.centre_m, vessel.bottom_m], _X, _UP, _Y, size_m, radius_m=radius_m), *caps]


def _wetted_shares(face: _Face, counts: Array, tank: Tank) -> Array:
    """Return the share of each patch that lies within the face's outline and touches its zone's water."""
    if face.outline is None:
        return np.ones(counts.prod())
    steps = counts * _SUBDIVISION
    u, v = ((np.arange(count) + 0.5) * size / count for count, size in zip(steps, face.size_m, strict=True))
    # One row of patches at a time, since a wide tank has millions of points.
    shares = []
    for of_row in u.reshape(-1, _SUBDIVISION):
        points = (face.origin + of_row[:, None, None] * face.u + v[None, :, None] * face.v).reshape(-1, 3)
        above, below = points + _OFF_SURFACE_M * face.normal, points - _OFF_SURFACE_M * face.normal
        is_wet = is_water_of(face.zone, above, tank) & (face.outline.contains(above) | face.outline.contains(below))
        shares.append(is_wet.reshape(_SUBDIVISION, counts[1], _SUBDIVISION).mean(axis=(0, 2)))
    return np.concatenate(shares)


def divide(tank: Tank) -> Patches:
    """Divide a tank's surfaces into patches, in the order in which ``rays`` numbers the surfaces."""
    is_open = tank.lid == "open"
    faces = _prism_faces(tank.inner, IWS, water_inside=True, is_open=is_open)
    if len(tank.zones) > 1:
        faces += _prism_faces(tank.outer, OWS, water_inside=True, is_open=is_open)
        faces += _prism_faces(tank.inner, OWS, water_inside=False, is_open=is_open)
    faces += [face for vessel in tank.vessels for face in _vessel_faces(vessel, zone_of(vessel, tank))]
    surfaces = np.zeros(len(faces), SURFACE)
    areas = np.empty(0)
    for index, face in enumerate(faces):
        counts = np.ceil(np.array(face.size_m) / _PATCH_M).astype(int)
        steps = face.size_m / counts
        frame = face.origin, face.u, face.v, face.normal
        surfaces[index] = (*frame, *steps, *counts, len(areas), face.radius_m, face.is_water_surface)
        areas = np.r_[areas, steps.prod() * _wetted_shares(face, counts, tank)]
    return Patches(surfaces, np.outer(areas, np.full(DIRECTION_CELLS, math.pi / DIRECTION_CELLS)))


@lean_kernel
def locate(surfaces: Array, number: int, point: Vector) -> Spot:
    """Return the patch and the local axes at a point on the surface with this number."""
    surface = surfaces[number]
    local = moved(point, vector_of(surface.origin), -1.0)
    u, v, normal = vector_of(surface.u), vector_of(surface.v), vector_of(surface.normal)
    along_u = dot(local, u)
    if surface.radius > 0:
        normal = local[0] / surface.radius, local[1] / surface.radius, 0.0
        u = (-normal[1], normal[0], 0.0)
        along_u = (math.atan2(local[1], local[0]) + math.pi) * surface.radius
    along_v = dot(local, v)
    i = min(max(int(along_u / surface.u_step), 0), surface.u_count - 1)
    j = min(max(int(along_v / surface.v_step), 0), surface.v_count - 1)
    u_off, v_off = along_u - (i + 0.5) * surface.u_step, along_v - (j + 0.5) * surface.v_step
    return Spot(surface.first_patch + i * surface.v_count + j, u, v, normal, u_off, v_off)


@lean_kernel
def cell_of(spot: Spot, along_u: float, along_v: float) -> int:
    """Return the cell of light with these direction cosines, by Shirley and Chiu's map from disc to square."""
    radius = math.sqrt(along_u * along_u + along_v * along_v)
    major, minor = max(abs(along_u), abs(along_v), 1e-12), min(abs(along_u), abs(along_v))
    lesser = radius * math.atan(minor / major) * (4 / math.pi)
    a, b = (radius, lesser) if abs(along_u) >= abs(along_v) else (lesser, radius)
    i = min(int((1 + math.copysign(min(a, 1.0), along_u)) / 2 * _DIRECTION_GRID), _DIRECTION_GRID - 1)
    j = min(int((1 + math.copysign(min(b, 1.0), along_v)) / 2 * _DIRECTION_GRID), _DIRECTION_GRID - 1)
    return spot.patch * DIRECTION_CELLS + i * _DIRECTION_GRID + j
