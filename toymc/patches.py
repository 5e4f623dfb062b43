"""Discretise the reflecting surfaces into patches, and the directions at each into cells of equal etendue.

The patches form a regular grid on each face. Directions are binned by Shirley and Chiu's concentric map, which takes
the disc of direction cosines to a square and preserves area.
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Vector, record_type
from recon.base.jit import lean_kernel
from recon.hall import AD_BOTTOM_M, AD_RADIUS_M, AD_TOP_M, WATER_SURFACE_M, Octagon, Pool
from toymc.rays import OUTER_FROM_INSIDE, WATER_SURFACE, dot, moved, vector_of

_PATCH_M = 0.5
_DIRECTION_GRID = 7
DIRECTION_CELLS = _DIRECTION_GRID**2

# A rectangle from ``origin`` along the axes u and v, or a cylinder's side around it; ``normal`` points into the water.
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
    curved=bool,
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
    origin: Array
    u: Array
    v: Array
    normal: Array
    size_m: tuple[float, float]
    outline: Octagon | Array | None = None
    hole: Octagon | None = None
    curved: bool = False
    is_water_surface: bool = False


def _prism_faces(shape: Octagon, water_inside: bool) -> list[_Face]:
    corners = np.column_stack([shape.corners(), np.full(8, shape.floor_m)])
    sign = -1 if water_inside else 1
    faces = []
    for corner, end, plane in zip(corners, np.roll(corners, -1, axis=0), shape.planes(), strict=False):
        width = float(np.linalg.norm(end - corner))
        faces.append(
            _Face(corner, (end - corner) / width, _UP, sign * plane[:3], (width, WATER_SURFACE_M - shape.floor_m))
        )
    corner = np.array([-shape.half_x_m, -shape.half_y_m, shape.floor_m])
    floor = _Face(corner, _X, _Y, -sign * _UP, (2 * shape.half_x_m, 2 * shape.half_y_m), shape)
    surface = floor._replace(origin=np.r_[corner[:2], WATER_SURFACE_M], normal=-_UP, is_water_surface=True)
    return [*faces, floor, surface]


def _ad_faces(centre: Array) -> list[_Face]:
    size = 2 * math.pi * AD_RADIUS_M, AD_TOP_M - AD_BOTTOM_M
    caps = [
        _Face(np.r_[centre - AD_RADIUS_M, z], _X, _Y, sign * _UP, (2 * AD_RADIUS_M, 2 * AD_RADIUS_M), centre)
        for z, sign in ((AD_TOP_M, 1), (AD_BOTTOM_M, -1))
    ]
    return [_Face(np.r_[centre, AD_BOTTOM_M], _X, _UP, _Y, size, curved=True), *caps]


def _covered_shares(face: _Face, counts: Array) -> Array:
    """Return the share of each patch that lies within the face's outline."""
    if face.outline is None:
        return np.ones(counts.prod())
    fine = 16
    u, v = ((np.arange(n * fine) + 0.5) * size / (n * fine) for n, size in zip(counts, face.size_m, strict=True))
    points = (face.origin + u[:, None, None] * face.u + v[None, :, None] * face.v).reshape(-1, 3)
    if isinstance(face.outline, Octagon):
        within = face.outline.contains(points * (1, 1, 0) - _UP)
    else:
        within = np.linalg.norm(points[:, :2] - face.outline, axis=1) < AD_RADIUS_M
    if face.hole:
        within &= ~face.hole.contains(points * (1, 1, 0) - _UP)
    return np.asarray(within.reshape(counts[0], fine, counts[1], fine).mean(axis=(1, 3)).ravel())


def divide(pool: Pool) -> Patches:
    """Divide a pool's surfaces into patches, in the order in which ``rays`` numbers the surfaces."""
    faces = _prism_faces(pool.inner, True) + _prism_faces(pool.outer, True) + _prism_faces(pool.inner, False)
    faces[OUTER_FROM_INSIDE + WATER_SURFACE] = faces[OUTER_FROM_INSIDE + WATER_SURFACE]._replace(hole=pool.inner)
    faces += [face for centre in pool.ads() for face in _ad_faces(centre)]
    surfaces = np.zeros(len(faces), SURFACE)
    areas = np.empty(0)
    for index, face in enumerate(faces):
        counts = np.ceil(np.array(face.size_m) / _PATCH_M).astype(int)
        steps = face.size_m / counts
        frame = face.origin, face.u, face.v, face.normal
        surfaces[index] = (*frame, *steps, *counts, len(areas), face.curved, face.is_water_surface)
        areas = np.r_[areas, steps.prod() * _covered_shares(face, counts)]
    return Patches(surfaces, np.outer(areas, np.full(DIRECTION_CELLS, math.pi / DIRECTION_CELLS)))


@lean_kernel
def locate(surfaces: Array, number: int, point: Vector) -> Spot:
    """Return the patch and the local axes at a point on the surface with this number."""
    surface = surfaces[number]
    local = moved(point, vector_of(surface.origin), -1.0)
    u, v, normal = vector_of(surface.u), vector_of(surface.v), vector_of(surface.normal)
    along_u = dot(local, u)
    if surface.curved:
        normal = local[0] / AD_RADIUS_M, local[1] / AD_RADIUS_M, 0.0
        u = (-normal[1], normal[0], 0.0)
        along_u = (math.atan2(local[1], local[0]) + math.pi) * AD_RADIUS_M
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
