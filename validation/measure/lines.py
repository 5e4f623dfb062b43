"""Tracks as lines in the hall."""

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.geometry.directions import unit_vectors
from recon.hall import Octagon
from recon.hall.shapes import PLANE_DISTANCE, PLANE_NORMAL, POOL_CENTRE_M


def points_and_directions(tracks: pd.DataFrame) -> tuple[Array, Array]:
    """(n, 3) each: the point nearest to the pool's centre, and the unit vector to where the muon came from."""
    towards = unit_vectors(tracks["theta_deg"], tracks["phi_deg"])
    crossing = np.column_stack([tracks["x0_m"], tracks["y0_m"], np.zeros(len(tracks))])
    return crossing + towards * ((POOL_CENTRE_M - crossing) * towards).sum(axis=1, keepdims=True), towards


def plane_distances(shape: Octagon, point: Array, direction: Array) -> tuple[Array, Array]:
    """(..., 10) each: how far along a line each of the prism's planes lies, and whether the line leaves by it."""
    planes = shape.planes()
    approach = direction @ planes[:, PLANE_NORMAL].T
    approach = np.where(approach == 0, 1e-30, approach)
    return (planes[:, PLANE_DISTANCE] - point @ planes[:, PLANE_NORMAL].T) / approach, approach > 0


def path_in_pool_m(tracks: pd.DataFrame, outer: Octagon) -> Array:
    distance, leaves = plane_distances(outer, *points_and_directions(tracks))
    return np.maximum(
        np.where(leaves, distance, np.inf).min(axis=1) - np.where(leaves, -np.inf, distance).max(axis=1), 0
    )


def separation_m(first: pd.DataFrame, second: pd.DataFrame) -> Array:
    """Between two lines, at the middle of the pool."""
    return np.asarray(np.linalg.norm(points_and_directions(first)[0] - points_and_directions(second)[0], axis=1))
