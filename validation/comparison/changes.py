"""Measure each headline metric's change on the same events, and judge all the changes together."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from recon.base.arrays import Array
from validation.config import CompareSettings
from validation.measure.estimates import QUANTILE_LEVELS, estimate
from validation.measure.metrics import HEADLINE, Metric

BETTER, WORSE, UNCHANGED = "better", "worse", "unchanged"
# With fewer tracks in common, resolution is not compared, and the comparison does not pass.
FEWEST_TRACKS = 10
_REPLICAS = 400
_WEIGHTS_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Change:
    """``change`` is new minus base; for a bias, that of its magnitude. ``error`` is its standard error."""

    scenario: str
    metric: Metric
    base: float
    new: float
    error: float
    p_value: float
    verdict: str = UNCHANGED
    tolerance: float = np.nan
    fails: bool = False

    @property
    def change(self) -> float:
        return difference(self.metric, self.base, self.new)

    @property
    def interval(self) -> tuple[float, float]:
        """95%, of this change on its own."""
        return self.change - 1.96 * self.error, self.change + 1.96 * self.error

    def to_json(self) -> dict[str, object]:
        return vars(self) | {"metric": self.metric.name, "change": self.change, "interval_95": self.interval}


def is_bias(metric: Metric) -> bool:
    return "bias" in str(metric.kind)


def difference(metric: Metric, base: float, new: float) -> float:
    return abs(new) - abs(base) if is_bias(metric) else new - base


def signs(metric: Metric, base: float, new: float) -> tuple[float, float]:
    """What turns each side into its magnitude. Fixing the signs keeps the error honest for a bias near zero."""
    return (np.copysign(1, base), np.copysign(1, new)) if is_bias(metric) else (1.0, 1.0)


def tested(scenario: str, metric: Metric, base: float, new: float, error: float, freedom: float = np.inf) -> Change:
    change = difference(metric, base, new)
    if not np.isfinite(change + error) or abs(change) < 1e-12:
        return Change(scenario, metric, base, new, error, 1.0)
    return Change(scenario, metric, base, new, error, 2 * float(stats.t.sf(abs(change) / max(error, 1e-300), freedom)))


def mcnemar(scenario: str, metric: Metric, base: Array, new: Array) -> Change:
    """The exact test on the events that only one side found. Both arrays hold 0 and 1."""
    gained = int((new > base).sum())
    lost = int((new < base).sum())
    count = len(base)
    p_value = stats.binomtest(gained, gained + lost).pvalue if gained + lost else 1.0
    error = np.sqrt(gained + lost - (gained - lost) ** 2 / count) / count
    return Change(scenario, metric, float(base.mean()), float(new.mean()), float(error), float(p_value))


def _resampler(values: Array, statistic: str) -> Callable[[Array], Array]:
    """The statistic under each row of event weights."""
    known = np.isfinite(values)
    if statistic in QUANTILE_LEVELS:
        order = np.argsort(values)[: known.sum()]

        def quantile(weights: Array) -> Array:
            below = weights[:, order].cumsum(axis=1)
            return np.asarray(values[order[(below < QUANTILE_LEVELS[statistic] * below[:, -1:]).sum(axis=1)]])

        return quantile
    power = 2 if statistic == "rms" else 1
    terms = np.column_stack([np.where(known, values, 0) ** power, known])
    return lambda weights: np.divide(*(weights @ terms).T) ** (1 / power)


def _bootstrap(scenario: str, base: pd.DataFrame, new: pd.DataFrame) -> list[Change]:
    """Both sides are resampled with the same events, so what they share cancels."""
    sides = {m: (m.of(base), m.of(new)) for m in HEADLINE if m.kind != "efficiency"}
    sides = {m: values for m, values in sides.items() if min(np.isfinite(v).sum() for v in values) >= FEWEST_TRACKS}
    resamplers = [_resampler(values, metric.statistic) for metric, pair in sides.items() for values in pair]
    rng = np.random.default_rng(0)
    count = len(base)
    replicas = []
    at_once = int(np.clip(_WEIGHTS_AT_ONCE // count, 1, _REPLICAS))
    for _ in range(-(-_REPLICAS // at_once)):
        weights = np.array(
            [np.bincount(rng.integers(count, size=count), minlength=count) for _ in range(at_once)], float
        )
        with np.errstate(invalid="ignore"):
            replicas.append([resample(weights) for resample in resamplers])
    changes = []
    resampled = np.hstack(replicas).reshape(len(sides), 2, -1)
    for (metric, pair), (replicas_before, replicas_after) in zip(sides.items(), resampled, strict=True):
        before, after = (estimate(values, metric.statistic).value for values in pair)
        before_sign, after_sign = signs(metric, before, after)
        error = float(np.nanstd(after_sign * replicas_after - before_sign * replicas_before, ddof=1))
        changes.append(tested(scenario, metric, before, after, error))
    return changes


def paired_changes(scenario: str, base: pd.DataFrame, new: pd.DataFrame) -> list[Change]:
    """Of two outcome tables of the same events: efficiency on all of them, the rest on those that both found."""
    changes = []
    for metric in (metric for metric in HEADLINE if metric.kind == "efficiency"):
        before, after = metric.of(base), metric.of(new)
        if (counted := np.isfinite(before)).any():
            changes.append(mcnemar(scenario, metric, before[counted], after[counted]))
    both = base["found"] & new["found"]
    columns = ["miss_deg", "d_x0_m", "d_y0_m", "d_theta_deg", "d_phi_deg"]
    return changes + (
        _bootstrap(scenario, base.loc[both, columns], new.loc[both, columns]) if both.sum() >= FEWEST_TRACKS else []
    )


def holm(p_values: Sequence[float], rate: float) -> Array:
    """Which are significant, with the chance of any false one held at ``rate``."""
    order = np.argsort(p_values)
    significant = np.zeros(len(p_values), bool)
    significant[order] = np.logical_and.accumulate(np.array(p_values)[order] <= rate / np.arange(len(order), 0, -1))
    return significant


def _tolerance(change: Change, settings: CompareSettings) -> float:
    return {
        "efficiency": settings.efficiency_tolerance * change.base,
        "resolution": settings.resolution_tolerance * change.base,
        "tail": settings.tail_tolerance,
        "angle bias": settings.angle_bias_tolerance_deg,
        "position bias": settings.position_bias_tolerance_m,
    }[str(change.metric.kind)]


def judge(changes: Iterable[Change], settings: CompareSettings) -> list[Change]:
    """A change fails only if it is significant, for the worse, and beyond its tolerance."""
    changes = list(changes)
    judged = []
    for change, significant in zip(changes, holm([c.p_value for c in changes], settings.false_alarm_rate), strict=True):
        harm = -change.change if change.metric.kind == "efficiency" else change.change
        verdict = UNCHANGED
        if significant:
            verdict = WORSE if harm > 0 else BETTER
        tolerance = _tolerance(change, settings)
        judged.append(
            replace(change, verdict=verdict, tolerance=tolerance, fails=verdict == WORSE and harm > tolerance)
        )
    return judged
