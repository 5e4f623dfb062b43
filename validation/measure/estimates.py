"""Estimate proportions, means, widths and quantiles, each with its standard error.

For n values with the sample standard deviation s:

    share         k / n, a binomial proportion. The error is half the width of the 68.27% Wilson score interval.
    mean          The error is s / sqrt(n).
    rms, spread   sqrt(m), where m is the mean square. By the delta method, the error is error(m) / (2 sqrt(m)).
    quantile      Q(p), interpolated linearly between order statistics. The error is a quarter of the width of the
                  distribution-free interval from Q(p - 2 e) to Q(p + 2 e), with the binomial e = sqrt(p (1 - p) / n).

Values that are not finite are left out. Without any values, the estimate is NaN.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from recon.base.arrays import Array

QUANTILE_LEVELS = {"median": 0.5, "68%": 0.68}
# The probability within one standard deviation of a Gaussian's mean.
_ONE_SIGMA = 0.6827


class Estimate(NamedTuple):
    """A value with its standard error, and the number of entries that it was estimated from."""

    value: float
    error: float
    entries: int

    def __str__(self) -> str:
        if not np.isfinite(self.value):
            return "-"
        if not 0 < self.error < np.inf:
            return f"{self.value:.4g}"
        # The error gets two significant digits if it begins with 1, 2 or 3, and otherwise one.
        decimals = int(np.clip(1 - np.floor(np.log10(self.error * 2.5)), 0, 6))
        return f"{self.value:.{decimals}f} \N{PLUS-MINUS SIGN} {self.error:.{decimals}f}"


UNKNOWN = Estimate(np.nan, np.nan, 0)


def wilson_interval(passed: ArrayLike, total: ArrayLike) -> tuple[Array, Array]:
    """Return the ends of the Wilson score interval for a binomial proportion, at one standard deviation."""
    z = special.ndtri(0.5 + 0.5 * _ONE_SIGMA)
    value, total = np.divide(passed, total), np.asarray(total)
    denominator = 2 * (total + z**2)
    centre = (2 * total * value + z**2) / denominator
    half = z / denominator * np.sqrt(4 * total * value * (1 - value) + z**2)
    return np.where(value == 0, 0, centre - half), np.where(value == 1, 1, centre + half)


def share(passed: int, total: int) -> Estimate:
    """Estimate a binomial proportion. Its error is half of Wilson's interval, and so is not zero at 0 or 1."""
    if total == 0:
        return UNKNOWN
    low, high = wilson_interval(passed, total)
    return Estimate(passed / total, float(high - low) / 2, int(total))


def _quantile(ordered: Array, level: float) -> float:
    """Return a quantile of sorted values, equal to that of ``np.quantile`` to the last bit but much faster."""
    place, fraction = divmod((len(ordered) - 1) * min(max(level, 0), 1), 1)
    below, above = ordered[int(place)], ordered[min(int(place) + 1, len(ordered) - 1)]
    return float(below + (above - below) * fraction if fraction < 0.5 else above - (above - below) * (1 - fraction))


def estimate(values: Array, statistic: str) -> Estimate:
    """Estimate a statistic of the finite values, with its standard error.

    ``statistic`` is "share", "mean", "rms" (about zero), "spread" (the RMS about the mean), "median" or "68%".
    """
    values = np.asarray(values, float)
    values = values[np.isfinite(values)]
    count = len(values)
    if count == 0 or statistic == "share":
        return share(int(values.sum()), count)
    if statistic in QUANTILE_LEVELS:
        level = QUANTILE_LEVELS[statistic]
        level_error = math.sqrt(level * (1 - level) / count)
        values.sort()
        low, value, high = (_quantile(values, at) for at in (level - 2 * level_error, level, level + 2 * level_error))
        return Estimate(value, (high - low) / 4 if count > 1 else np.nan, count)
    if statistic == "mean":
        error = float(values.std(ddof=1) / np.sqrt(count)) if count > 1 else np.nan
        return Estimate(float(values.mean()), error, count)
    centre = values.mean() if statistic == "spread" else 0.0
    square = estimate((values - centre) ** 2, "mean")
    root = float(np.sqrt(square.value))
    return Estimate(root, square.error / (2 * root) if root > 0 else square.error, count)
