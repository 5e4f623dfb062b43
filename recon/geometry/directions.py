"""Convert between spherical angles and unit vectors: (sin theta cos phi, sin theta sin phi, cos theta).

Both point to where the muon came from.
"""

import numpy as np
from numpy.typing import ArrayLike

from recon.base.arrays import Array


def unit_vectors(theta_deg: ArrayLike, phi_deg: ArrayLike) -> Array:
    """Return the unit vectors, of shape (..., 3), with these zenith and azimuth angles."""
    theta, phi = np.radians(np.asarray(theta_deg, float)), np.radians(np.asarray(phi_deg, float))
    return np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], axis=-1)


def angles_deg(vectors: Array) -> tuple[Array, Array]:
    """Return theta in [0, 180] and phi in (-180, 180] of vectors of any length: Eq. 2.2 with the quadrant kept."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(np.hypot(x, y), z)), wrapped_deg(np.degrees(np.arctan2(y, x)))


def wrapped_deg(angle_deg: ArrayLike) -> Array:
    """Wrap angles into (-180, 180]."""
    return 180 - np.mod(180 - np.asarray(angle_deg, float), 360)


def angle_between_deg(first: Array, second: Array) -> Array:
    """Return the angle between vectors as atan2(|a x b|, a . b), which is accurate for small angles too."""
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(first, second), axis=-1), (first * second).sum(axis=-1)))
