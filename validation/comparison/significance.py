"""Statistical tests of one metric's change."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from recon.base.arrays import Array
from validation.comparison.judging import Change, difference, is_bias
from validation.measure.estimates import QUANTILE_LEVELS, Estimate, estimate
from validation.measure.metrics import Metric

# A metric that rests on fewer events than this is not compared.
FEWEST_ENTRIES = 10
_REPLICAS = 400
_WEIGHTS_AT_ONCE = 1_000_000
# A smaller change is rounding.
_NEGLIGIBLE = 1e-12


def tested(scenario: str, metric: Metric, base: float, new: float, error: float, freedom: float = np.inf) -> Change:
    """By Student's test. With no error at all, any change is certain."""
    size = abs(difference(metric, base, new))
    p_value = 1.0
    if np.isfinite(size + error) and size > _NEGLIGIBLE:
        p_value = 2 * float(stats.t.sf(size / error, freedom)) if error > 0 else 0.0
    return Change(scenario, metric, base, new, error, p_value, base, new)


def signs(metric: Metric, base: float, new: float) -> tuple[float, float]:
    """What turns each side into its magnitude. Fixing the signs keeps the error honest for a bias near zero."""
    return (np.copysign(1, base), np.copysign(1, new)) if is_bias(metric) else (1.0, 1.0)


def mcnemar(scenario: str, metric: Metric, base: Array, new: Array) -> Iterator[Change]:
    """The exact test on the events that only one side passes. The arrays hold 0, 1, or NaN where one does not count."""
    counted = np.isfinite(base) & np.isfinite(new)
    if not counted.any():
        return
    base, new = base[counted], new[counted]
    gained, lost = int((new > base).sum()), int((new < base).sum())
    p_value = float(stats.binomtest(gained, gained + lost).pvalue) if gained + lost else 1.0
    error = float(np.sqrt(gained + lost - (gained - lost) ** 2 / len(base)) / len(base))
    before, after = float(base.mean()), float(new.mean())
    yield Change(scenario, metric, before, after, error, p_value, before, after)


def independent(
    scenario: str, metrics: Iterable[Metric], base: Mapping[str, Estimate], new: Mapping[str, Estimate]
) -> Iterator[Change]:
    """For two samples that share no events, from each one's own value and error."""
    for metric in metrics:
        if metric.name in base and metric.name in new:
            before, after = base[metric.name], new[metric.name]
            error = float(np.hypot(before.error, after.error))
            yield tested(scenario, metric, before.value, after.value, error, max(after.entries - 1, 1))


def bootstrap(
    scenario: str, metrics: Iterable[Metric], base: pd.DataFrame, new: pd.DataFrame, both: Array
) -> Iterator[Change]:
    """On the rows ``both``. The sides are resampled with the same rows, so what they share cancels."""
    compared = {}
    whole = {}
    for metric in metrics:
        before, after = metric.of(base), metric.of(new)
        if min(np.isfinite(values[both]).sum() for values in (before, after)) >= FEWEST_ENTRIES:
            compared[metric] = before[both], after[both]
            whole[metric] = [estimate(values, metric.statistic).value for values in (before, after)]
    replicas = _replicas({m: pair for m, pair in compared.items() if not np.array_equal(*pair, equal_nan=True)})
    for metric, pair in compared.items():
        before_value, after_value = (estimate(values, metric.statistic).value for values in pair)
        error = 0.0
        if metric in replicas:
            before_sign, after_sign = signs(metric, before_value, after_value)
            before, after = replicas[metric]
            error = float(np.nanstd(after_sign * after - before_sign * before, ddof=1))
        base_all, new_all = whole[metric]
        yield replace(tested(scenario, metric, before_value, after_value, error), base_all=base_all, new_all=new_all)


def _replicas(pairs: Mapping[Metric, tuple[Array, Array]]) -> dict[Metric, Array]:
    """For each metric, (2, replicas): its value on both sides under each resampling."""
    if not pairs:
        return {}
    resamplers = [_resampler(values, metric.statistic) for metric, pair in pairs.items() for values in pair]
    (count,) = {len(before) for before, _ in pairs.values()}
    rng = np.random.default_rng(0)
    at_once = int(np.clip(_WEIGHTS_AT_ONCE // count, 1, _REPLICAS))
    parts = []
    for _ in range(-(-_REPLICAS // at_once)):
        draws = [np.bincount(rng.integers(count, size=count), minlength=count) for _ in range(at_once)]
        weights = np.array(draws, float)
        with np.errstate(invalid="ignore"):
            parts.append([resample(weights) for resample in resamplers])
    return dict(zip(pairs, np.hstack(parts).reshape(len(pairs), 2, -1), strict=True))


def _resampler(values: Array, statistic: str) -> Callable[[Array], Array]:
    """The statistic under each row of event weights."""
    known = np.isfinite(values)
    if statistic in QUANTILE_LEVELS:
        order = np.flatnonzero(known)[np.argsort(values[known])]

        def quantile(weights: Array) -> Array:
            below = weights[:, order].cumsum(axis=1)
            return np.asarray(values[order[(below < QUANTILE_LEVELS[statistic] * below[:, -1:]).sum(axis=1)]])

        return quantile
    power = 2 if statistic == "rms" else 1
    terms = np.column_stack([np.where(known, values, 0) ** power, known])
    return lambda weights: np.divide(*(weights @ terms).T) ** (1 / power)
