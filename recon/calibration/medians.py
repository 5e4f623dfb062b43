"""Medians from histograms, which add across chunks. They find an offset however far off it is."""

import numpy as np

from recon.base.arrays import Array

# Fine near zero and coarse far out, to 2 microseconds.
_EDGES = 0.5 * np.sinh(np.linspace(-9, 9, 361))
# Puts a median that falls between two filled bins at the start of the upper one.
_NUDGE = 1e-9


def histograms(row: Array, values: Array, row_count: int) -> Array:
    """(rows, bins), leaving out NaN."""
    known = np.isfinite(values)
    bins = len(_EDGES) - 1
    column = np.clip(np.searchsorted(_EDGES, values[known]) - 1, 0, bins - 1)
    return np.bincount(row[known] * bins + column, minlength=row_count * bins).reshape(row_count, bins)


def histogram(values: Array) -> Array:
    """(bins,), of all the values."""
    return np.asarray(histograms(np.zeros(len(values), np.int64), values, 1)[0])


def median(counts: Array) -> float:
    """Of one histogram; zero if it is empty."""
    below = np.r_[0.0, counts.cumsum()]
    return float(np.interp(below[-1] / 2 + _NUDGE, below, _EDGES)) if counts.any() else 0.0


def medians(counts: Array) -> Array:
    """For each row of ``histograms``."""
    return np.array([median(row) for row in counts])
