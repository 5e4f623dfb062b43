"""Dimensions of the pools and the ADs, in metres in the hall frame."""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array

WATER_SURFACE_M = -0.10
AD_RADIUS_M = 2.5
AD_TOP_M = -2.5
AD_BOTTOM_M = -7.5
SCINTILLATOR_HALF_SIZE_M = 2.0
PMT_RADIUS_M = 0.10
TELESCOPE_HALF_SIZE_M = 1.05
# The RPC's published resolution in x and in y, which is the paper's sigma_RPC.
RPC_RESOLUTION_M = 0.10
AD_MIDDLE_M = (AD_TOP_M + AD_BOTTOM_M) / 2
# Halfway down the designed depth of 10 m (Fig. 1). A track is anchored at the point where it passes nearest to this.
POOL_CENTRE_M = (0.0, 0.0, -5.0)

# The columns of Octagon.planes.
PLANE_NORMAL = slice(0, 3)
PLANE_DISTANCE = 3

_H = math.sqrt(0.5)
# The outward unit normals of walls 1 to 8.
WALL_NORMALS = np.array([(1, 0), (_H, _H), (0, 1), (-_H, _H), (-1, 0), (-_H, -_H), (0, -1), (_H, -_H)])


class Octagon(NamedTuple):
    """An upright prism from a floor to the water surface: a rectangle with its corners cut at 45 degrees.

    Attributes:
        half_x_m: Half the rectangle's length in x, in metres.
        half_y_m: Half its width in y.
        corner_cut_m: How much a corner wall takes from each of its two sides.
        floor_m: z of the floor, which is negative.
    """

    half_x_m: float
    half_y_m: float
    corner_cut_m: float
    floor_m: float

    def corners(self) -> Array:
        """Return the outline's corners. Wall k runs anticlockwise from corner k - 1 to corner k mod 8.

        Returns:
            (8, 2): x and y in metres.
        """
        x = self.half_x_m
        y = self.half_y_m
        cut = self.corner_cut_m
        half = np.array([(x, cut - y), (x, y - cut), (x - cut, y), (cut - x, y)])
        return np.concatenate([half, -half])

    def wall_middles(self) -> Array:
        """Return the middles of walls 1 to 8.

        Returns:
            (8, 2): x and y in metres.
        """
        return (self.corners() + np.roll(self.corners(), -1, axis=0)) / 2

    def planes(self) -> Array:
        """Return the planes of walls 1 to 8, the floor and the water surface.

        Returns:
            (10, 4): each one's outward unit normal, then its distance from the origin in metres.
        """
        walls = np.column_stack([WALL_NORMALS, np.zeros(8), (WALL_NORMALS * self.corners()).sum(axis=1)])
        return np.vstack([walls, (0, 0, -1, -self.floor_m), (0, 0, 1, WATER_SURFACE_M)])

    def contains(self, points_m: Array) -> Array:
        """Test which points lie in the prism.

        Args:
            points_m: (n, 3), in metres in the hall frame.

        Returns:
            For each, whether it is inside the prism or on its surface.
        """
        planes = self.planes()
        return np.asarray((points_m @ planes[:, PLANE_NORMAL].T <= planes[:, PLANE_DISTANCE]).all(axis=1))

    def area_m2(self) -> float:
        """Compute the floor's area.

        Returns:
            Its area in square metres.
        """
        return 4 * self.half_x_m * self.half_y_m - 2 * self.corner_cut_m**2


class Pool(NamedTuple):
    """The optical obstacles of a hall.

    Attributes:
        inner: The IWS.
        outer: All the water; the OWS is what lies between the two.
        ad_count: How many ADs there are.
        ad_centres_m: Four pairs of x and y in metres, of which the first ``ad_count`` are occupied.
    """

    inner: Octagon
    outer: Octagon
    ad_count: int
    ad_centres_m: tuple[tuple[float, float], ...]

    def ads(self) -> Array:
        """Return where the ADs stand.

        Returns:
            (ad_count, 2): x and y of their axes, in metres.
        """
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
