"""Hypothesis tests for the change of one metric between two sides.

A share of events gets McNemar's exact test, which is a sign test on the events where the sides disagree. A mean, an RMS
or a quantile gets a paired bootstrap: both sides are resampled with the same events, and the standard deviation of
their difference over the replicas is the standard error in a t test. Samples that share no events get a t test with
their two errors added in quadrature.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from recon.base.arrays import Array
from recon.base.blas import one_blas_thread
from validation.comparison.judging import Change, difference, is_bias
from validation.measure.estimates import QUANTILE_LEVELS, Estimate, estimate
from validation.measure.metrics import Metric

# A metric that rests on fewer events than this is not compared.
FEWEST_ENTRIES = 10
_REPLICAS = 400
_WEIGHTS_AT_ONCE = 1_000_000
# More events than this are dealt at random into as many groups, and those are resampled. The variance is the same.
MOST_RESAMPLED = 50_000
# A resampled quantile stays within this many times the root of the count from its rank: ten standard deviations.
_QUANTILE_WINDOW = 5
# A smaller change is rounding.
_NEGLIGIBLE = 1e-12

# A statistic under each row of weights, which has a column for each group of events.
_Resampler = Callable[[Array], Array]


def t_test(
    scenario: str, metric: Metric, base: float, new: float, error: float, degrees_of_freedom: float = np.inf
) -> Change:
    """Test a change with this standard error by a two-sided t test. With no error at all, any change is certain."""
    size = abs(difference(metric, base, new))
    p_value = 1.0
    if np.isfinite(size + error) and size > _NEGLIGIBLE:
        p_value = 2 * float(special.stdtr(degrees_of_freedom, -size / error)) if error > 0 else 0.0
    return Change(scenario, metric, base, new, error, p_value, base, new)


def bias_signs(metric: Metric, base: float, new: float) -> tuple[float, float]:
    """Return the factor that turns each side's value into its absolute value, if the metric is a bias.

    The replicas keep these signs, since their own absolute values would understate the error of a bias near zero.
    """
    return (np.copysign(1, base), np.copysign(1, new)) if is_bias(metric) else (1.0, 1.0)


def sign_test(ups: int, downs: int) -> float:
    """Return the exact two-sided binomial p-value of these counts, if the two outcomes are equally likely."""
    return min(1.0, 2 * float(special.bdtr(min(ups, downs), ups + downs, 0.5)))


def mcnemar(scenario: str, metric: Metric, base: Array, new: Array) -> Iterator[Change]:
    """Test the change of a share by McNemar's exact test. The arrays hold 0, 1, or NaN for an event left out."""
    counted = np.isfinite(base) & np.isfinite(new)
    if not counted.any():
        return
    base, new = base[counted], new[counted]
    gained, lost = int((new > base).sum()), int((new < base).sum())
    error = float(np.sqrt(gained + lost - (gained - lost) ** 2 / len(base)) / len(base))
    before, after = float(base.mean()), float(new.mean())
    yield Change(scenario, metric, before, after, error, sign_test(gained, lost), before, after)


def unpaired_tests(
    scenario: str, metrics: Iterable[Metric], base: Mapping[str, Estimate], new: Mapping[str, Estimate]
) -> Iterator[Change]:
    """Test the metrics of two samples that share no events, from each one's own values and errors."""
    for metric in metrics:
        if metric.name in base and metric.name in new:
            before, after = base[metric.name], new[metric.name]
            error = float(np.hypot(before.error, after.error))
            yield t_test(scenario, metric, before.value, after.value, error, max(after.entries - 1, 1))


def bootstrap(
    scenario: str, metrics: Iterable[Metric], base: pd.DataFrame, new: pd.DataFrame, both: Array
) -> Iterator[Change]:
    """Test the metrics by a paired bootstrap of the rows ``both``, so that what the sides share cancels."""
    count = int(both.sum())
    group_count = min(count, MOST_RESAMPLED)
    group = np.arange(count) if count == group_count else np.random.default_rng(1).integers(group_count, size=count)
    measured = {}
    resamplers = {}
    for metric in metrics:
        sides = [_side(metric, table, both) for table in (base, new)]
        if min(side.on_both.entries for side in sides) < FEWEST_ENTRIES:
            continue
        measured[metric] = [(side.on_both.value, side.on_all.value) for side in sides]
        if not np.array_equal(sides[0].values, sides[1].values, equal_nan=True):
            resamplers[metric] = [_resampler(side.values, metric.statistic, group, group_count) for side in sides]
    replicas = _replicas(resamplers, group_count)
    for metric, ((before_value, base_all), (after_value, new_all)) in measured.items():
        error = 0.0
        if metric in replicas:
            before_sign, after_sign = bias_signs(metric, before_value, after_value)
            before, after = replicas[metric]
            error = float(np.nanstd(after_sign * after - before_sign * before, ddof=1))
        yield replace(t_test(scenario, metric, before_value, after_value, error), base_all=base_all, new_all=new_all)


class _Side(NamedTuple):
    """One side's values of a metric in the rows that are compared, and its estimates from those and from all rows."""

    values: Array
    on_both: Estimate
    on_all: Estimate


def _side(metric: Metric, table: pd.DataFrame, both: Array) -> _Side:
    values = metric.of(table)
    on_all = estimate(values, metric.statistic)
    values = values[both]
    is_all = np.count_nonzero(np.isfinite(values)) == on_all.entries
    return _Side(values, on_all if is_all else estimate(values, metric.statistic), on_all)


@one_blas_thread()
def _replicas(resamplers: Mapping[Metric, list[_Resampler]], group_count: int) -> dict[Metric, Array]:
    """Return each metric's value on both sides in each bootstrap replica, with the shape (2, replicas)."""
    if not resamplers:
        return {}
    rng = np.random.default_rng(0)
    at_once = int(np.clip(_WEIGHTS_AT_ONCE // group_count, 1, _REPLICAS))
    weights = np.empty((at_once, group_count))
    parts = []
    for _ in range(-(-_REPLICAS // at_once)):
        for replica in weights:
            replica[:] = np.bincount(rng.integers(group_count, size=group_count), minlength=group_count)
        with np.errstate(invalid="ignore"):
            parts.append([resample(weights) for pair in resamplers.values() for resample in pair])
    return dict(zip(resamplers, np.hstack(parts).reshape(len(resamplers), 2, -1), strict=True))


def _resampler(values: Array, statistic: str, group: Array, group_count: int) -> _Resampler:
    """Return the statistic as a function of the groups' bootstrap weights. It keeps sums, and not the events."""
    known = np.isfinite(values)
    values, group = values[known], group[known]
    if statistic in QUANTILE_LEVELS:
        return _quantile_resampler(values, QUANTILE_LEVELS[statistic], group, group_count)
    power = 2 if statistic == "rms" else 1
    terms = np.column_stack([np.bincount(group, term, group_count) for term in (values**power, None)])
    return lambda weights: np.divide(*(weights @ terms).T) ** (1 / power)


def _quantile_resampler(values: Array, level: float, group: Array, group_count: int) -> _Resampler:
    """Return a weighted quantile as a function of the groups' bootstrap weights.

    Only the values near the quantile are kept. Of the others, it only matters how many lie below those.
    """
    rank, window = int(level * len(values)), math.ceil(_QUANTILE_WINDOW * math.sqrt(len(values)))
    first, last = max(rank - window, 0), min(rank + window, len(values) - 1)
    order = np.argpartition(values, [first, last])
    near = order[first : last + 1]
    near = near[np.argsort(values[near])]
    near_values, near_groups = values[near], group[near]
    counts = np.array([np.bincount(rows, minlength=group_count) for rows in (group[order[:first]], group)], float)

    def quantile(weights: Array) -> Array:
        below_near, total = counts @ weights.T
        is_below = weights.take(near_groups, axis=1).cumsum(axis=1) < (level * total - below_near)[:, None]
        return np.asarray(near_values.take(is_below.sum(axis=1), mode="clip"))

    return quantile
