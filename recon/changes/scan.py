"""Scan all channels for the most significant step, with windows of every size on each side of every place.

    z^2 = (mean after - mean before)^2 / (variance of that difference + floor^2)

The floor keeps a very small step from ever being significant. Channels with consecutive ids are also pooled, as a
board's are, since a step that they share shows in their sum long before it does in any of them.
"""

from typing import NamedTuple, Self

import numpy as np

from recon.base.arrays import Array, plain, record_type
from recon.base.jit import entry_kernel

_POOLED_WIDTHS = (8, 16, 32)
_STARTS_PER_WIDTH = 4
# A few events may hold a shower, so a window has at least this many bins.
_FEWEST_BINS = 4
# A long window moves on in larger strides.
_PLACES_PER_WINDOW = 8
_LEAST_INFORMATION = 1e-6
# The given constants' errors are partly common to neighbours, so pooling them gains at most this factor in variance.
_MOST_PRIOR_GAIN = 2.0
# The squared pull of the difference between neighbouring bins counts up to this, so that real steps hardly add to it.
_MOST_SQUARED_PULL = 16.0
_TINY = 1e-12
_STEP = record_type(squared_z=float, begin=np.int64, end=np.int64)


def dispersions(score: Array, information: Array) -> Array:
    """Return by what factor each column scatters more from bin to bin than its information says; at least 1."""
    first, second = information[:-1], information[1:]
    both = first * second > 0
    squared = (score[1:] * first - score[:-1] * second) ** 2 / (first * second * (first + second) + _TINY)
    mean_square = (both * squared.clip(max=_MOST_SQUARED_PULL)).sum(axis=0) / both.sum(axis=0).clip(1)
    return np.asarray(np.maximum(mean_square, 1))


def pooled_prior(information: Array) -> float:
    """Return the information of several channels' given constants together."""
    return float(min(information.sum(), _MOST_PRIOR_GAIN * information.max()))


class Step(NamedTuple):
    """The scan's best step: in which series, in which window of rows, and how significant."""

    series: int
    rows: slice
    squared_z: float


class Scan(NamedTuple):
    """The series that are scanned, each a range of columns, with their cumulative information as (series, rows + 1).

    Row 0 stands for the given constants, and row i for bin i - 1.
    """

    ranges: Array
    information: Array
    dispersion: Array

    @classmethod
    def of(cls, score: Array, information: Array, *, pools: bool) -> Self:
        count = information.shape[1]
        ranges = [(column, column + 1) for column in range(count)]
        for width in _POOLED_WIDTHS if pools else ():
            ranges += [(first, min(first + width, count)) for first in range(0, count, width // _STARTS_PER_WIDTH)]
        bounds = np.array(ranges)
        pooled = _pooled(information, bounds)
        pooled[0] = [pooled_prior(information[0, begin:end]) for begin, end in ranges]
        return cls(bounds, _cumulative(pooled), dispersions(_pooled(score, bounds)[1:], pooled[1:]))

    def best(self, score: Array, information: Array, floor: float, is_open: Array) -> Step:
        """Return the most significant step among the series that are open."""
        pooled = _pooled(score, self.ranges)
        pooled[0] *= self.information[:, 1] / (_pooled(information[:1], self.ranges)[0] + _TINY)
        steps = np.zeros(len(self.ranges), _STEP)
        _best_steps(_cumulative(pooled), self.information, self.dispersion, floor, steps)
        series = int(np.argmax(steps["squared_z"] * is_open))
        squared_z, begin, end = steps[series].tolist()
        return Step(series, slice(begin, end), squared_z * is_open[series])


def _pooled(values: Array, ranges: Array) -> Array:
    """Sum (rows, columns) over each range of columns."""
    totals = np.pad(values.cumsum(axis=1), [(0, 0), (1, 0)])
    return np.asarray(totals[:, ranges[:, 1]] - totals[:, ranges[:, 0]])


def _cumulative(values: Array) -> Array:
    return plain(np.pad(values.cumsum(axis=0), [(1, 0), (0, 0)]).T, float)


@entry_kernel
def _best_steps(scores: Array, informations: Array, dispersion: Array, floor: float, steps: Array) -> None:
    """Find each series' best step. A window has the same length on both sides, or on one side reaches to the end."""
    rows = scores.shape[1] - 1
    for series, best in enumerate(steps):
        score, information = scores[series], informations[series]
        length = _FEWEST_BINS
        while length < 2 * rows:
            for place in range(1, rows - _FEWEST_BINS + 1, max(length // _PLACES_PER_WINDOW, 1)):
                near, far = max(place - length, 0), min(place + length, rows)
                for begin, end in ((near, far), (0, far), (near, rows)):
                    before, after = information[place] - information[begin], information[end] - information[place]
                    if before > _LEAST_INFORMATION and after > _LEAST_INFORMATION and not 1 < place <= _FEWEST_BINS:
                        step = (score[end] - score[place]) / after - (score[place] - score[begin]) / before
                        squared_z = step**2 / (dispersion[series] * (1 / before + 1 / after) + floor**2)
                        if squared_z > best.squared_z:
                            best.squared_z, best.begin, best.end = squared_z, begin, end
            length *= 2
