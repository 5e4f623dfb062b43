"""Divide the upper sky into bins of whole cells: rings of zenith, each cut into sectors of bearing from North on."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from recon.base.arrays import Array
from toymc.flux import BEARING_EDGES_DEG, BEARINGS_DEG, COS_ZENITH_EDGES, COSINES
from validation.flux.cells import CELL_SR, CELLS, COLUMNS, ROWS

# A ring's sectors grow as this power of its tracks. With 1, the horizon, where the mountains are, would get too few.
_SECTORS_POWER = 0.75


@dataclass(frozen=True)
class Bins:
    """Rings from the horizon up: the rows of cells at which they meet, and the number of sectors in each."""

    ring_edges: tuple[int, ...]
    sectors: tuple[int, ...]

    @classmethod
    def for_tracks(cls, tracks_in_rows: Array, number: float) -> Self:
        """Make about this many bins, in rings of about equal width in zenith angle, with more where the tracks are."""
        ring_count = max(round(np.sqrt(number / 2)), 1)
        edges = np.unique(np.round(ROWS * np.sin(np.linspace(0, np.pi / 2, ring_count + 1))).astype(int))
        weights = np.add.reduceat(tracks_in_rows, edges[:-1]) ** _SECTORS_POWER
        sectors = np.round(number * weights / weights.sum()).clip(1, COLUMNS).astype(int)
        return cls(tuple(edges.tolist()), tuple(sectors.tolist()))

    def __len__(self) -> int:
        return sum(self.sectors)

    @cached_property
    def ring(self) -> Array:
        """The ring of each bin."""
        return np.repeat(np.arange(len(self.sectors)), self.sectors)

    @cached_property
    def _cell_edges(self) -> Array:
        """Each bin's first row, the row after its last, and the same for its columns."""
        rows = np.array(self.ring_edges)
        columns = [np.linspace(0, COLUMNS, count + 1).round().astype(int) for count in self.sectors]
        first, after = np.concatenate([[each[:-1], each[1:]] for each in columns], axis=1)
        return np.column_stack([rows[self.ring], rows[self.ring + 1], first, after])

    @cached_property
    def edges(self) -> Array:
        """Each bin's lowest and highest cos zenith, and its first and last bearing in degrees."""
        return np.c_[COS_ZENITH_EDGES[self._cell_edges[:, :2]], BEARING_EDGES_DEG[self._cell_edges[:, 2:]]]

    @cached_property
    def of_cell(self) -> Array:
        """The bin of each cell."""
        bins = np.empty((ROWS, COLUMNS), int)
        for index, (first_row, after_row, first_column, after_column) in enumerate(self._cell_edges):
            bins[first_row:after_row, first_column:after_column] = index
        return bins.ravel()

    @property
    def solid_angles_sr(self) -> Array:
        return np.bincount(self.of_cell) * CELL_SR

    @cached_property
    def summing(self) -> sparse.csr_array:
        """The matrix that sums values of the cells over each bin."""
        return sparse.csr_array((np.ones(CELLS), (self.of_cell, np.arange(CELLS))), (len(self), CELLS))

    @cached_property
    def interpolating(self) -> sparse.csr_array:
        """The matrix that interpolates values at the bins' centres to the cells, linearly in zenith and in bearing."""
        elevations = np.arcsin(COS_ZENITH_EDGES[list(self.ring_edges)])
        in_zenith = _linear_weights(np.arcsin(COSINES), (elevations[1:] + elevations[:-1]) / 2)
        blocks = []
        for ring in range(len(self.sectors)):
            in_bearing = _linear_weights(BEARINGS_DEG, self.edges[self.ring == ring, 2:].mean(axis=1), period=360)
            blocks.append(sparse.kron(in_zenith[:, [ring]], in_bearing, format="csr"))
        return sparse.csr_array(sparse.hstack(blocks))


def _linear_weights(places: Array, knots: Array, period: float | None = None) -> Array:
    """Return the weight of each knot, as a column, in the linear interpolation to these places."""
    return np.column_stack([np.interp(places, knots, one, period=period) for one in np.eye(len(knots))])
