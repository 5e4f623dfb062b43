"""Medians by PMT from histograms, which add across chunks. They find an offset however far off it is."""

import numpy as np

from muonpool_base.arrays import Array

# Fine near zero and coarse far out, to 2 microseconds.
_EDGES = 0.5 * np.sinh(np.linspace(-9, 9, 361))


def histograms(row: Array, values: Array, row_count: int) -> Array:
    """(rows, bins), leaving out NaN."""
    known = np.isfinite(values)
    bins = len(_EDGES) - 1
    column = np.clip(np.searchsorted(_EDGES, values[known]) - 1, 0, bins - 1)
    return np.bincount(row[known] * bins + column, minlength=row_count * bins).reshape(row_count, bins)


def quantiles(counts: Array, level: float) -> Array:
    """For each row; zero for an empty one."""
    below = np.column_stack([np.zeros(len(counts)), counts.cumsum(axis=1)])
    return np.array([np.interp(level * row[-1] + 1e-9, row, _EDGES) if row[-1] else 0.0 for row in below])
