"""Approximate medians by linear interpolation in cumulative histograms.

Unlike exact medians, histograms can be added across chunks. The bins' edges are spaced as sinh, so they resolve small
residuals and still cover an offset that is microseconds wrong.
"""

import numpy as np

from recon.base.arrays import Array

# The bins are 0.025 wide near zero, and end at about 2,000: in ns, 2 microseconds.
_EDGES = 0.5 * np.sinh(np.linspace(-9, 9, 361))
# This puts a median that falls between two filled bins at the start of the upper one.
_TIE_BREAK = 1e-9
# The median absolute deviation of a unit Gaussian. Dividing a sample's by it estimates the standard deviation.
GAUSSIAN_MAD = 0.6745


def histograms(row: Array, values: Array, row_count: int) -> Array:
    """Histogram each finite value in its ``row``, and return the counts as (rows, bins)."""
    known = np.isfinite(values)
    bins = len(_EDGES) - 1
    column = np.clip(np.searchsorted(_EDGES, values[known]) - 1, 0, bins - 1)
    return np.bincount(row[known] * bins + column, minlength=row_count * bins).reshape(row_count, bins)


def histogram(values: Array) -> Array:
    """Return the counts of all the finite values in one histogram."""
    return np.asarray(histograms(np.zeros(len(values), np.int64), values, 1)[0])


def median(counts: Array) -> float:
    """Return the median of one histogram, or zero if it is empty."""
    below = np.r_[0.0, counts.cumsum()]
    return float(np.interp(below[-1] / 2 + _TIE_BREAK, below, _EDGES)) if counts.any() else 0.0


def medians(counts: Array) -> Array:
    """Return the median of each row of ``histograms``."""
    return np.array([median(row) for row in counts])
