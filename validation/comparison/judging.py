"""Turn measured changes into verdicts, with the Holm-Bonferroni correction for multiple tests.

Of m p-values in rising order, the k-th is significant if it and all before it are at most rate / (m - k + 1). That
holds the family-wise error rate, the chance of any false verdict, at the settings' false-alarm rate. The rate is
divided evenly among the looks at the data, and in each look between two families: the tests of single scenarios, and
the pooled ones. A change fails if it is significant, for the worse, and larger than its tolerance.

Changes that are plainly negligible are left out of the families. A significant change in an efficiency counts only if
that of the good tracks confirms it. Those tests are a third family, which is tested only then (serial gatekeeping).
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.likelihood.uncertainty import COVERAGE
from validation.measure.metrics import Metric
from validation.settings import CompareSettings

BETTER, WORSE, UNCHANGED = "better", "worse", "unchanged"
MAY_BE_BETTER, MAY_BE_WORSE = "may be better", "may be worse"
ONLY_JUNK = "not for good tracks"
_DIRECTIONS = {BETTER: BETTER, MAY_BE_BETTER: BETTER, WORSE: WORSE, MAY_BE_WORSE: WORSE}
# The half width of a 95% confidence interval, in standard errors.
Z_95 = 1.96
# Under this uncorrected two-sided p-value, which is 5% one-sided, a change "may be" better or worse.
SUGGESTIVE_P_VALUE = 0.1
# A change of less than this share of its tolerance is neither better nor worse, however certain it is.
_NEGLIGIBLE_SHARE = 0.1
# A change is left out of the tests if it is negligible even with this many standard errors added.
_NEGLIGIBLE_MARGIN = 5
# A value that crosses its ideal is better only if its distance from the ideal shrinks by this factor.
_OVERSHOOT_FACTOR = 3


class Aim(Enum):
    """Which values of a metric are better."""

    HIGH = auto()
    LOW = auto()
    # Small in size, whatever its sign.
    SMALL = auto()
    # Near an ideal value.
    IDEAL = auto()
    # Nothing says which way is right, so any change is for the worse.
    UNCHANGED = auto()


class Kind(NamedTuple):
    """The rule by which a kind of metric is judged.

    Attributes:
        topic: The row of the overview picture in which it is drawn.
        aim: Which values are better.
        tolerance: The name of the setting that holds its tolerance. Without one, no change for the worse is tolerated.
        relative: Whether that setting is a share of the base's value.
        ideal: The best value, where there is one.
    """

    topic: str
    aim: Aim
    tolerance: str | None
    relative: bool = False
    ideal: float = np.nan


RUIN = "ruin"
KINDS = {
    RUIN: Kind("Ruined", Aim.LOW, None),
    "efficiency": Kind("Efficiency", Aim.HIGH, "efficiency_tolerance", relative=True),
    "resolution": Kind("Resolution", Aim.LOW, "resolution_tolerance", relative=True),
    "tail": Kind("Tails and junk", Aim.LOW, "tail_tolerance"),
    "angle bias": Kind("Bias", Aim.SMALL, "angle_bias_tolerance_deg"),
    "position bias": Kind("Bias", Aim.SMALL, "position_bias_tolerance_m"),
    "coverage": Kind("Stated errors, chi2", Aim.IDEAL, "coverage_tolerance", ideal=COVERAGE),
    "goodness": Kind("Stated errors, chi2", Aim.IDEAL, "fit_quality_tolerance", relative=True, ideal=1.0),
    "spread": Kind("beta and T0", Aim.LOW, "fit_quality_tolerance", relative=True),
    "speed": Kind("beta and T0", Aim.IDEAL, "beta_tolerance", ideal=1.0),
    "time bias": Kind("beta and T0", Aim.IDEAL, "t0_tolerance_ns", ideal=0.0),
    "time": Kind("beta and T0", Aim.UNCHANGED, "t0_tolerance_ns"),
    "offset error": Kind("Offsets, channels", Aim.LOW, "offset_tolerance", relative=True),
    "pooled offset error": Kind("Offsets, channels", Aim.LOW, "resolution_tolerance", relative=True),
    "channels": Kind("Offsets, channels", Aim.HIGH, "efficiency_tolerance", relative=True),
    "constant": Kind("Fitted constants", Aim.UNCHANGED, "constant_tolerance"),
    "generated": Kind("Generator", Aim.UNCHANGED, "generator_tolerance", relative=True),
    "generated shape": Kind("Generator", Aim.UNCHANGED, "generator_tolerance"),
}


@dataclass(frozen=True)
class Change:
    """The change of one metric between the base side and the new side, with its test and its verdict.

    Attributes:
        base, new: The values that are compared, as a rule on the events that both sides found.
        error: The standard error of their difference.
        base_all, new_all: Each side's value on its whole sample.
        part: The tracker or the calibration method that ran.
        tolerance_scale: A factor on the setting's tolerance.
        harm: The size of the change, positive if it is for the worse and negative if for the better.
    """

    scenario: str
    metric: Metric
    base: float
    new: float
    error: float
    p_value: float
    base_all: float
    new_all: float
    part: str = ""
    is_pooled: bool = False
    on_further_events: bool = False
    tolerance_scale: float = 1.0
    verdict: str = UNCHANGED
    tolerance: float = np.nan
    harm: float = np.nan
    fails: bool = False

    @property
    def key(self) -> tuple[str, str]:
        return self.scenario, self.metric.name

    @property
    def decider_key(self) -> tuple[str, str]:
        """The key of the efficiency for good tracks, where this is an efficiency that junk can move too."""
        return self.scenario, str(self.metric.decided_by)

    @property
    def change(self) -> float:
        return difference(self.metric, self.base, self.new)

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% confidence interval of this change, not corrected for multiple tests."""
        return self.change - Z_95 * self.error, self.change + Z_95 * self.error

    def to_json(self) -> dict[str, object]:
        derived = {"change": self.change, "interval_95": self.interval, "only_junk": self.verdict == ONLY_JUNK}
        return vars(self) | {"metric": self.metric.name} | derived


def kind_of(metric: Metric) -> Kind:
    return KINDS[str(metric.kind)]


def is_bias(metric: Metric) -> bool:
    return kind_of(metric).aim is Aim.SMALL


def difference(metric: Metric, base: float, new: float) -> float:
    """Return new minus base, or for a bias the difference of the absolute values."""
    return abs(new) - abs(base) if is_bias(metric) else new - base


def holm(p_values: Sequence[float], rate: float) -> Array:
    """Return which p-values are significant by the Holm-Bonferroni method, at this family-wise error rate."""
    order = np.argsort(p_values)
    significant = np.zeros(len(p_values), bool)
    significant[order] = np.logical_and.accumulate(np.array(p_values)[order] <= rate / np.arange(len(order), 0, -1))
    return significant


def judge(changes: Iterable[Change], settings: CompareSettings, looks: int = 1) -> list[Change]:
    """Give each change its verdict. It fails only if it is significant, for the worse, and beyond its tolerance.

    ``looks`` is how many times the comparison may be judged in all.
    """
    changes = [_with_tolerance_and_harm(change, settings) for change in changes]
    significant = _significant_keys(changes, settings.false_alarm_rate / looks)
    judged = {change.key: _judged(change, change.key in significant) for change in changes}
    return [limited_by_good_tracks(change, judged.get(change.decider_key)) for change in judged.values()]


def _with_tolerance_and_harm(change: Change, settings: CompareSettings) -> Change:
    kind = kind_of(change.metric)
    setting = change.tolerance_scale * getattr(settings, kind.tolerance) if kind.tolerance else 0.0
    tolerance = setting * (abs(change.base) if kind.relative else 1)
    return replace(change, tolerance=tolerance, harm=_harm(kind, change, setting))


def _significant_keys(changes: Sequence[Change], rate: float) -> set[tuple[str, str]]:
    """Return the keys of the significant changes.

    Where an efficiency has changed significantly, a further and smaller family of tests asks whether that of the good
    tracks has.
    """
    moved = [change for change in changes if _may_have_changed(change)]
    families = [[change for change in moved if change.is_pooled == pooled] for pooled in {c.is_pooled for c in moved}]
    significant = [change for family in families for change in _rejected(family, rate / len(families))]
    asked = {change.decider_key for change in significant}
    significant += _rejected([change for change in moved if change.key in asked], rate)
    return {change.key for change in significant}


def _may_have_changed(change: Change) -> bool:
    """Tell whether a change could be more than negligible, given its error.

    The others can get no verdict, and would only make the correction for multiple tests stricter.
    """
    return abs(change.change) + _NEGLIGIBLE_MARGIN * change.error > _NEGLIGIBLE_SHARE * change.tolerance


def _rejected(family: Sequence[Change], rate: float) -> list[Change]:
    significant = holm([change.p_value for change in family], rate)
    return [change for change, is_real in zip(family, significant, strict=True) if is_real]


def _judged(change: Change, significant: bool) -> Change:
    size = abs(change.change)
    verdict = UNCHANGED
    if significant and size > _NEGLIGIBLE_SHARE * change.tolerance:
        verdict = WORSE if change.harm > 0 else BETTER
    elif change.p_value < SUGGESTIVE_P_VALUE and size > change.tolerance:
        verdict = MAY_BE_WORSE if change.harm > 0 else MAY_BE_BETTER
    return replace(change, verdict=verdict, fails=bool(verdict == WORSE and change.harm > change.tolerance))


def _harm(kind: Kind, change: Change, setting: float) -> float:
    if kind.aim is Aim.HIGH:
        return -change.change
    if kind.aim is Aim.UNCHANGED:
        return abs(change.change)
    if kind.aim is Aim.IDEAL:
        return _harm_near_ideal(kind, change, setting)
    return change.change


def _harm_near_ideal(kind: Kind, change: Change, setting: float) -> float:
    """Return the harm of a change in a metric that has an ideal value.

    As a rule that is the growth of the distance from the ideal. But a value that crosses the ideal, and ends beyond the
    tolerance, is better only if it ends at under a third of its first distance; for a ratio, distances are logarithmic.
    So a chi2 per degree of freedom that goes from 0.3 to 1.6 is worse, and one that goes to 1.3 is better.
    """
    before, after = (value - kind.ideal for value in (change.base, change.new))
    if before * after >= 0 or abs(after) <= setting:
        return abs(after) - abs(before)
    if kind.relative:
        with np.errstate(divide="ignore"):
            before, after = np.log(np.maximum([change.base, change.new], 0) / kind.ideal)
    is_better = _OVERSHOOT_FACTOR * abs(after) < abs(before)
    return -abs(change.change) if is_better else abs(change.change)


def limited_by_good_tracks(efficiency: Change, for_good_tracks: Change | None) -> Change:
    """Limit the verdict on an efficiency to the verdict on its good tracks.

    Junk that is lost or gained moves the efficiency too, and losing junk is no fault.
    """
    if for_good_tracks is None or efficiency.verdict == UNCHANGED:
        return efficiency
    if _DIRECTIONS.get(for_good_tracks.verdict) != _DIRECTIONS[efficiency.verdict]:
        return replace(efficiency, verdict=ONLY_JUNK, fails=False)
    verdict = for_good_tracks.verdict if efficiency.verdict in (BETTER, WORSE) else efficiency.verdict
    return replace(efficiency, verdict=verdict, fails=efficiency.fails and for_good_tracks.fails)
