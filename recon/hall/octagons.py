"""Daya Bay's pools as the public API has always given them: two octagons, and ADs of one size.

muonpool itself computes with the general ``Tank``. These classes serve programs that read or set ``Hall.pool``.
"""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.hall.tank import Tank, Vessel, Zone

DAYA_BAY_ZONES = ("IWS", "OWS")
AD_NAMES = ("AD1", "AD2", "AD3", "AD4")
WATER_SURFACE_M = -0.10
AD_RADIUS_M = 2.5
AD_TOP_M = -2.5
AD_BOTTOM_M = -7.5
# Differences of lengths are rounded to this many decimals, to give the numbers that a description has.
_DECIMALS = 9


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
        half = np.array([(x, cut - y), (x, y - cut), (x - cut, y), (cut - x, y)]).round(_DECIMALS)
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
        angles = np.radians(np.arange(0, 360, 45))
        normals = np.column_stack([np.cos(angles), np.sin(angles)]).round(15) + 0.0
        walls = np.column_stack([normals, np.zeros(8), (normals * self.corners()).sum(axis=1)])
        return np.vstack([walls, _zone_of(self).planes()[-2:]])

    def contains(self, points_m: Array) -> Array:
        """Test which points lie in the prism.

        Args:
            points_m: (n, 3), in metres in the hall frame.

        Returns:
            For each, whether it is inside the prism or on its surface.
        """
        return _zone_of(self).contains(points_m)

    def area_m2(self) -> float:
        """Compute the floor's area.

        Returns:
            Its area in square metres.
        """
        return _zone_of(self).area_m2()


class Pool(NamedTuple):
    """The optical obstacles of one of Daya Bay's halls.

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


def _zone_of(octagon: Octagon, name: str = "") -> Zone:
    # Without a cut, the corners coincide in pairs.
    corners_m = dict.fromkeys((x, y) for x, y in octagon.corners().tolist())
    return Zone(name, tuple(corners_m), octagon.floor_m, WATER_SURFACE_M)


def as_tank(pool: Pool | Tank) -> Tank:
    if isinstance(pool, Tank):
        return pool
    centres_m = zip(AD_NAMES, pool.ads().tolist(), strict=False)
    ads = (Vessel(name, (x, y), AD_RADIUS_M, AD_TOP_M, AD_BOTTOM_M, is_ad=True) for name, (x, y) in centres_m)
    return Tank(tuple(map(_zone_of, (pool.inner, pool.outer), DAYA_BAY_ZONES)), tuple(ads), "open")


def as_pool(tank: Tank) -> Pool | Tank:
    """Return the Pool that says all that this tank does, or the tank itself if there is none."""
    centres_m = [vessel.centre_m for vessel in tank.vessels] + [(0.0, 0.0)] * len(AD_NAMES)
    pool = Pool(_octagon_of(tank.inner), _octagon_of(tank.outer), len(tank.vessels), tuple(centres_m[: len(AD_NAMES)]))
    return pool if as_tank(pool) == tank else tank


def _octagon_of(zone: Zone) -> Octagon:
    _, (half_x_m, uncut_y_m), (_, half_y_m), *_ = zone.corners_m
    return Octagon(half_x_m, half_y_m, round(half_y_m - uncut_y_m, _DECIMALS), zone.floor_m)
