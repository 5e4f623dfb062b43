"""Dimensions of the pools and the ADs, in metres in the hall frame."""

import math
from typing import NamedTuple

import numpy as np

from muonpool_base.arrays import Array

WATER_SURFACE_M = -0.10
AD_RADIUS_M = 2.5
AD_TOP_M = -2.5
AD_BOTTOM_M = -7.5
SCINTILLATOR_HALF_SIZE_M = 2.0
PMT_RADIUS_M = 0.10
TELESCOPE_HALF_SIZE_M = 1.05

_H = math.sqrt(0.5)
# Outward, for walls 1 to 8.
WALL_NORMALS = np.array([(1, 0), (_H, _H), (0, 1), (-_H, _H), (-1, 0), (-_H, -_H), (0, -1), (_H, -_H)])


class Octagon(NamedTuple):
    """An upright prism from ``floor_m`` to the water surface: a rectangle with its corners cut at 45 degrees."""

    half_x_m: float
    half_y_m: float
    corner_cut_m: float
    floor_m: float

    def corners(self) -> Array:
        """(8, 2); wall k runs anticlockwise from corner k - 1 to corner k mod 8."""
        x, y, cut = self.half_x_m, self.half_y_m, self.corner_cut_m
        half = np.array([(x, cut - y), (x, y - cut), (x - cut, y), (cut - x, y)])
        return np.concatenate([half, -half])

    def wall_middles(self) -> Array:
        """(8, 2), for walls 1 to 8."""
        return (self.corners() + np.roll(self.corners(), -1, axis=0)) / 2

    def planes(self) -> Array:
        """(10, 4): outward normal and distance from the origin of walls 1 to 8, the floor and the surface."""
        walls = np.column_stack([WALL_NORMALS, np.zeros(8), (WALL_NORMALS * self.corners()).sum(axis=1)])
        return np.vstack([walls, (0, 0, -1, -self.floor_m), (0, 0, 1, WATER_SURFACE_M)])

    def contains(self, points_m: Array) -> Array:
        planes = self.planes()
        return np.asarray((points_m @ planes[:, :3].T <= planes[:, 3]).all(axis=1))

    def area_m2(self) -> float:
        return 4 * self.half_x_m * self.half_y_m - 2 * self.corner_cut_m**2


class Pool(NamedTuple):
    """The optical obstacles of a hall. The first ``ad_count`` of the four AD centres (x, y) are occupied."""

    inner: Octagon
    outer: Octagon
    ad_count: int
    ad_centres_m: tuple[tuple[float, float], ...]

    def ads(self) -> Array:
        """(ad_count, 2) centres."""
        return np.array(self.ad_centres_m[: self.ad_count])


NEAR_POOL = Pool(
    Octagon(6.912, 3.912, 2.367, -8.908),
    Octagon(7.916, 4.916, 2.955, -9.912),
    2,
    ((-3.0, 0.0), (3.0, 0.0), (0.0, 0.0), (0.0, 0.0)),
)
FAR_POOL = Pool(
    Octagon(6.912, 6.912, 2.367, -8.908),
    Octagon(7.916, 7.916, 2.955, -9.912),
    4,
    ((-3.0, 3.0), (3.0, 3.0), (-3.0, -3.0), (3.0, -3.0)),
)
