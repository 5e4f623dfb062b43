"""The shape of the rock over a hall: Gaussian hills on a plain."""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array


class Hill(NamedTuple):
    """A Gaussian hill. Lengths are in units of the rock's thickness over the hall; the height is relative."""

    east: float
    north: float
    width: float
    height: float


class Terrain(NamedTuple):
    """Hills on a plain, scaled together so that the rock over the hall is one unit thick."""

    plain: float
    hills: tuple[Hill, ...]

    def thickness(self, east: Array, north: Array) -> Array:
        def height(east: Array | float, north: Array | float) -> Array:
            bumps = (
                h.height * np.exp(-((east - h.east) ** 2 + (north - h.north) ** 2) / (2 * h.width**2))
                for h in self.hills
            )
            return np.asarray(self.plain + sum(bumps))

        with np.errstate(under="ignore"):
            return height(east, north) / height(0.0, 0.0)


FLAT = Terrain(1.0, ())
