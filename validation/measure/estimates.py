"""Statistics with their errors. NaN values are left out; no values give NaN."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from recon.base.arrays import Array

QUANTILE_LEVELS = {"median": 0.5, "68%": 0.68}
_ONE_SIGMA = 0.6827


class Estimate(NamedTuple):
    """``entries`` is how many events it rests on."""

    value: float
    error: float
    entries: int

    def __str__(self) -> str:
        if not np.isfinite(self.value):
            return "-"
        if not 0 < self.error < np.inf:
            return f"{self.value:.4g}"
        decimals = int(np.clip(1 - np.floor(np.log10(self.error * 2.5)), 0, 6))
        return f"{self.value:.{decimals}f} \N{PLUS-MINUS SIGN} {self.error:.{decimals}f}"


UNKNOWN = Estimate(np.nan, np.nan, 0)


def share_interval(passed: ArrayLike, total: ArrayLike) -> tuple[Array, Array]:
    """Wilson's interval, at one standard deviation."""
    z = special.ndtri(0.5 + 0.5 * _ONE_SIGMA)
    value, total = np.divide(passed, total), np.asarray(total)
    denominator = 2 * (total + z**2)
    centre = (2 * total * value + z**2) / denominator
    half = z / denominator * np.sqrt(4 * total * value * (1 - value) + z**2)
    return np.where(value == 0, 0, centre - half), np.where(value == 1, 1, centre + half)


def share(passed: int, total: int) -> Estimate:
    """The error is half of Wilson's interval, so it is not zero for none or all."""
    if total == 0:
        return UNKNOWN
    low, high = share_interval(passed, total)
    return Estimate(passed / total, float(high - low) / 2, int(total))


def _quantile(ordered: Array, level: float) -> float:
    """As ``np.quantile`` gives it, to the last bit, in a small part of its time."""
    place, fraction = divmod((len(ordered) - 1) * min(max(level, 0), 1), 1)
    below, above = ordered[int(place)], ordered[min(int(place) + 1, len(ordered) - 1)]
    return float(below + (above - below) * fraction if fraction < 0.5 else above - (above - below) * (1 - fraction))


def estimate(values: Array, statistic: str) -> Estimate:
    """``statistic`` is "share", "mean", "rms" (about zero), "spread" (about the mean), "median" or "68%"."""
    values = np.asarray(values, float)
    values = values[np.isfinite(values)]
    count = len(values)
    if count == 0 or statistic == "share":
        return share(int(values.sum()), count)
    if statistic in QUANTILE_LEVELS:
        level = QUANTILE_LEVELS[statistic]
        step = math.sqrt(level * (1 - level) / count)
        values.sort()
        low, value, high = (_quantile(values, at) for at in (level - 2 * step, level, level + 2 * step))
        return Estimate(value, (high - low) / 4 if count > 1 else np.nan, count)
    if statistic == "mean":
        return Estimate(
            float(values.mean()), float(values.std(ddof=1) / np.sqrt(count)) if count > 1 else np.nan, count
        )
    centre = values.mean() if statistic == "spread" else 0.0
    square = estimate((values - centre) ** 2, "mean")
    root = float(np.sqrt(square.value))
    return Estimate(root, square.error / (2 * root) if root > 0 else square.error, count)
