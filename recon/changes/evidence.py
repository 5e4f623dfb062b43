"""What the bins say of a level in each channel, as a score and its variance, for the fit of steps and drifts.

All arrays are (bins, columns). At a trial level, the score is minus the derivative of -log likelihood, and the
information its variance. The weight turns a score into a step of iteratively reweighted least squares.
"""

from typing import NamedTuple, Protocol, Self

import numpy as np

from recon.base.arrays import Array
from recon.changes.counts import RESIDUAL_EDGES_NS, Moments

_CENTRES_NS = (RESIDUAL_EDGES_NS[1:] + RESIDUAL_EDGES_NS[:-1]) / 2
# Huber's estimator treats residuals beyond this as if they were at it.
_HUBER_NS = 5.0
# The prompt peak is taken to reach this far, plus this share of its place, as the histograms' bins grow with that.
_PEAK_NS = 4.0
_PEAK_SHARE = 0.15
_TINY = 1e-12


class Evidence(Protocol):
    @property
    def information(self) -> Array: ...

    def terms(self, levels: Array, columns: Array) -> tuple[Array, Array]:
        """Return the score and the weight of these columns, at these levels of them."""
        ...


class Means(NamedTuple):
    """Measured values with Gaussian errors. ``information`` is 1 / variance, and zero where nothing was measured."""

    values: Array
    information: Array

    @classmethod
    def of(cls, moments: Moments, least_variance: float = 0.0) -> Self:
        """Take each bin's mean, with the variance of the values within the bins."""
        means = moments.total / np.maximum(moments.number, 1)
        freedom = np.maximum(moments.number - 1, 0).sum(axis=0)
        variance = (moments.squares - means * moments.total).sum(axis=0) / np.maximum(freedom, 1)
        return cls(means, moments.number * (freedom > 0) / np.maximum(variance, least_variance + _TINY))

    def terms(self, levels: Array, columns: Array) -> tuple[Array, Array]:
        weight = self.information[:, columns]
        return weight * (self.values[:, columns] - levels), weight

    def only(self, counted: Array) -> Self:
        return self._replace(information=self.information * counted)


class Residuals(NamedTuple):
    """Histograms of time residuals, judged with Huber's estimator, which finds a shift of any size despite late light.

    The first four arrays have an element for each filled cell of the histograms. ``time_ns`` is the residual plus the
    shift that had been applied. ``scale`` gives the score the variance that ``information`` states.
    """

    bin: Array
    column: Array
    time_ns: Array
    count_of: Array
    applied_ns: Array
    information: Array
    scale: float

    @classmethod
    def of(cls, histograms: Array, applied_ns: Array, counted: Array) -> Self:
        """Take the histograms (bins, columns, residuals) of the cells that are ``counted``."""
        index, column, residual = np.nonzero(histograms * counted[..., None])
        count = histograms[index, column, residual].astype(float)
        # The variance of Huber's score and its slope are those of a typical channel, about its median.
        of_channels = histograms.sum(axis=0, dtype=float)
        of_channels = of_channels[of_channels.any(axis=1)]
        about_median = _CENTRES_NS - np.array([median_ns(each) for each in of_channels]).reshape(-1, 1)
        shares = of_channels / of_channels.sum(axis=1, keepdims=True)
        slope, variance = (
            float(np.median((shares * values).sum(axis=1))) if len(shares) else 1.0
            for values in (abs(about_median) < _HUBER_NS, about_median.clip(-_HUBER_NS, _HUBER_NS) ** 2)
        )
        scale = slope / max(variance, 1.0)
        information = scale * slope * histograms.sum(axis=2, dtype=float) * counted
        return cls(
            index, column, _CENTRES_NS[residual] + applied_ns[index, column], count, applied_ns, information, scale
        )

    def terms(self, levels: Array, columns: Array) -> tuple[Array, Array]:
        place = np.full(self.information.shape[1], -1)
        place[columns] = np.arange(len(columns))
        mine = slice(None) if len(columns) == len(place) else np.flatnonzero(place[self.column] >= 0)
        cell = self.bin[mine] * len(columns) + place[self.column[mine]]
        residual_ns = self.time_ns[mine] - levels.ravel()[cell]
        weight = self.scale * self.count_of[mine] * _HUBER_NS / np.maximum(abs(residual_ns), _HUBER_NS)
        score, total = (np.bincount(cell, each, levels.size) for each in (weight * residual_ns, weight))
        return score.reshape(levels.shape), total.reshape(levels.shape)

    def in_time(self, levels: Array) -> tuple[Array, Array]:
        """Count the hits of each cell that lie in a peak at these levels, and all its hits."""
        cell = self.bin * levels.shape[1] + self.column
        reach_ns = _PEAK_NS + _PEAK_SHARE * abs(levels - self.applied_ns).ravel()[cell]
        is_in_time = abs(self.time_ns - levels.ravel()[cell]) < reach_ns
        in_time, total = (np.bincount(cell, self.count_of * each, levels.size) for each in (is_in_time, 1))
        return in_time.reshape(levels.shape), total.reshape(levels.shape)


def median_ns(histogram: Array) -> float:
    """Return the median of one histogram of residuals, which must not be empty."""
    below = np.r_[0, histogram.cumsum()]
    return float(np.interp(below[-1] / 2, below, RESIDUAL_EDGES_NS))


def peak_share(histogram: Array) -> float:
    """Return the share of one histogram's residuals that lie in a peak at their median."""
    peak_ns = median_ns(histogram)
    return float(histogram[abs(_CENTRES_NS - peak_ns) < _PEAK_NS + _PEAK_SHARE * abs(peak_ns)].sum() / histogram.sum())
