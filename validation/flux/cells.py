"""The cells of the upper sky: the toy's grid in cos zenith and bearing, of equal solid angles, numbered row by row."""

import numpy as np
from numpy.typing import ArrayLike

from recon.base.arrays import Array
from recon.geometry.directions import unit_vectors
from recon.hall import Hall
from toymc.flux import BEARINGS_DEG, COSINES

ROWS, COLUMNS = len(COSINES), len(BEARINGS_DEG)
CELLS = ROWS * COLUMNS
CELL_SR = 2 * np.pi / CELLS
CELL_COSINE, CELL_BEARING_DEG = (values.ravel() for values in np.meshgrid(COSINES, BEARINGS_DEG, indexing="ij"))
CELL_VECTORS = unit_vectors(np.degrees(np.arccos(CELL_COSINE)), CELL_BEARING_DEG)


def cells_of(theta_deg: ArrayLike, phi_deg: ArrayLike, hall: Hall) -> Array:
    """Return the cell of each downward direction in the hall's frame."""
    row = (np.cos(np.radians(np.asarray(theta_deg))) * ROWS).astype(int).clip(0, ROWS - 1)
    column = (hall.azimuth_deg(np.asarray(phi_deg)) * COLUMNS / 360).astype(int) % COLUMNS
    return np.asarray(row * COLUMNS + column)
