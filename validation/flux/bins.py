"""Divide the upper sky into bins of whole cells: rings of zenith, each cut into sectors of bearing from North on."""

import itertools
import math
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
# A count that is low by chance gets too small an error, which matters unless about this many are expected.
_FEWEST_TRACKS_IN_BIN = 20


@dataclass(frozen=True)
class Bins:
    """The rows of cells at which the rings meet, from the horizon up, and in each ring the columns of its sectors."""

    ring_edges: tuple[int, ...]
    sector_edges: tuple[tuple[int, ...], ...]

    @classmethod
    def regular(cls, rings: int, sectors: int) -> Self:
        """Make a grid that is even in cos zenith and in bearing."""
        return cls(_even_edges(ROWS, rings), (_even_edges(COLUMNS, sectors),) * rings)

    @classmethod
    def for_tracks(cls, expected_tracks: Array, number: float) -> Self:
        """Make about this many bins, in rings of about equal width in zenith angle, with more where the tracks are."""
        ring_count = math.ceil(math.sqrt(number / 2))
        edges = np.unique(np.round(ROWS * np.sin(np.linspace(0, np.pi / 2, ring_count + 1))).astype(int))
        in_rings = np.add.reduceat(expected_tracks.reshape(ROWS, COLUMNS), edges[:-1])
        weights = in_rings.sum(axis=1) ** _SECTORS_POWER
        counts = np.round(number * weights / weights.sum()).clip(1, COLUMNS).astype(int)
        return cls(tuple(edges.tolist()), tuple(map(_filled_sectors, in_rings, counts)))

    def __len__(self) -> int:
        return len(self.ring)

    @cached_property
    def ring(self) -> Array:
        """The ring of each bin."""
        return np.repeat(np.arange(len(self.sector_edges)), [len(each) - 1 for each in self.sector_edges])

    @cached_property
    def _cell_edges(self) -> Array:
        """Each bin's first row, the row after its last, and the same for its columns."""
        rows = np.array(self.ring_edges)
        columns = [pair for each in self.sector_edges for pair in itertools.pairwise(each)]
        return np.column_stack([rows[self.ring], rows[self.ring + 1], columns])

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
        for ring in range(len(self.sector_edges)):
            in_bearing = _linear_weights(BEARINGS_DEG, self.edges[self.ring == ring, 2:].mean(axis=1), period=360)
            blocks.append(sparse.kron(in_zenith[:, [ring]], in_bearing, format="csr"))
        return sparse.csr_array(sparse.hstack(blocks))


def _even_edges(cells: int, parts: int) -> tuple[int, ...]:
    return tuple(np.linspace(0, cells, parts + 1).round().astype(int).tolist())


def _filled_sectors(tracks_in_columns: Array, count: int) -> tuple[int, ...]:
    """Cut a ring evenly, and merge each sector of too few tracks with the poorer of its neighbours."""
    edges = list(_even_edges(COLUMNS, count))
    while len(edges) > 2 and (tracks := np.add.reduceat(tracks_in_columns, edges[:-1])).min() < _FEWEST_TRACKS_IN_BIN:
        poorest = int(tracks.argmin())
        before, after = np.r_[np.inf, tracks, np.inf][[poorest, poorest + 2]]
        del edges[poorest if before < after else poorest + 1]
    return tuple(edges)


def _linear_weights(places: Array, knots: Array, period: float | None = None) -> Array:
    """Return the weight of each knot, as a column, in the linear interpolation to these places."""
    return np.column_stack([np.interp(places, knots, one, period=period) for one in np.eye(len(knots))])
