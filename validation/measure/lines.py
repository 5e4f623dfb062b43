"""Treat tracks as straight lines: their closest approach to the pool's centre, and their path length in the pool.

The pool is a convex prism, so a line is clipped against its planes by the Cyrus-Beck method. The line p + t u meets the
plane n . x = d, whose normal n points outwards, at

    t = (d - n . p) / (n . u).

It enters there if n . u < 0, and leaves otherwise. The path inside runs from the last entry to the first exit.
"""

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.geometry.directions import angle_between_deg, unit_vectors
from recon.hall import Tank, Zone
from recon.hall.tank import PLANE_DISTANCE, PLANE_NORMAL


def points_and_directions(tracks: pd.DataFrame, tank: Tank) -> tuple[Array, Array]:
    """Return each track's point nearest to the pool's centre, and its unit vector towards the source, as (n, 3)."""
    towards = unit_vectors(tracks["theta_deg"], tracks["phi_deg"])
    crossing = np.column_stack([tracks["x0_m"], tracks["y0_m"], np.zeros(len(tracks))])
    return crossing + towards * ((tank.centre_m - crossing) * towards).sum(axis=1, keepdims=True), towards


def plane_distances(shape: Zone, point: Array, direction: Array) -> tuple[Array, Array]:
    """Return the t at which a line enters through each of the prism's planes, and that at which it leaves.

    Each has the shape (..., planes). Where the line leaves, its entry is -inf, and where it enters, its exit is inf.
    """
    planes = shape.planes()
    cosine = direction @ planes[:, PLANE_NORMAL].T
    cosine = np.where(cosine == 0, 1e-30, cosine)
    distance = (planes[:, PLANE_DISTANCE] - point @ planes[:, PLANE_NORMAL].T) / cosine
    return np.where(cosine > 0, -np.inf, distance), np.where(cosine > 0, distance, np.inf)


def surface_names(zone: Zone) -> list[str]:
    """Name each of a zone's planes. The sides that stand for a cylinder are all one wall."""
    walls = ["the wall" if zone.radius_m else f"wall {index + 1}" for index in range(len(zone.corners_m))]
    return [*walls, "the floor", "the top"]


def path_in_pool_m(tracks: pd.DataFrame, tank: Tank) -> Array:
    """Return the length of each track inside the tank, which is zero for one that misses it."""
    entries, exits = plane_distances(tank.outer, *points_and_directions(tracks, tank))
    return np.maximum(exits.min(axis=1) - entries.max(axis=1), 0)


def separation_deg(first: pd.DataFrame, second: pd.DataFrame) -> Array:
    """Return the angle between the directions of two tracks, row by row."""
    return angle_between_deg(*(unit_vectors(tracks["theta_deg"], tracks["phi_deg"]) for tracks in (first, second)))


def separation_m(first: pd.DataFrame, second: pd.DataFrame, tank: Tank) -> Array:
    """Return the distance between the points at which two tracks come nearest to the pool's centre, row by row."""
    one, other = (points_and_directions(tracks, tank)[0] for tracks in (first, second))
    return np.asarray(np.linalg.norm(one - other, axis=1))
