"""Judge measured changes together: which are real, which are for the worse, and which of those fail.

Holm's method holds the chance of any false verdict at the settings' rate. That rate is split evenly between the looks
at the data (Bonferroni), and in each look between two families: the tests of single scenarios, and the pooled ones.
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
# The half width of a 95% interval, in standard errors.
INTERVAL_ERRORS = 1.96
# A change may be real if its own p-value, not corrected for the number of tests, is under this: 5% in its direction.
MAY_BE_REAL = 0.1
# A change of less than this share of its tolerance is neither better nor worse, however certain it is.
_NEGLIGIBLE_SHARE = 0.1
# A metric has not moved if its change is negligible even with this many standard errors added.
_UNMOVED_ERRORS = 5
# A value that overshoots its ideal counts as mended only if it ends this many times nearer than it began.
_MENDED_FACTOR = 3


class Aim(Enum):
    HIGH = auto()
    LOW = auto()
    # Small in size, whatever its sign.
    SMALL = auto()
    # Near an ideal value.
    IDEAL = auto()
    # Nothing says which way is right, so any change is for the worse.
    STEADY = auto()


class Kind(NamedTuple):
    """How a kind of metric is judged, and the ``topic`` under which the page draws it.

    ``tolerance`` names its setting, which is a share of the base if ``relative``. Without one, nothing is tolerated.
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
    "time": Kind("beta and T0", Aim.STEADY, "t0_tolerance_ns"),
    "offset error": Kind("Offsets, channels", Aim.LOW, "offset_tolerance", relative=True),
    "pooled offset error": Kind("Offsets, channels", Aim.LOW, "resolution_tolerance", relative=True),
    "channels": Kind("Offsets, channels", Aim.HIGH, "efficiency_tolerance", relative=True),
    "constant": Kind("Fitted constants", Aim.STEADY, "constant_tolerance"),
    "generated": Kind("Generator", Aim.STEADY, "generator_tolerance", relative=True),
    "generated shape": Kind("Generator", Aim.STEADY, "generator_tolerance"),
}


@dataclass(frozen=True)
class Change:
    """One metric on both sides. ``error`` is the standard error of ``change``.

    ``base`` and ``new`` are the values that are compared, as a rule on the events that both sides found. ``base_all``
    and ``new_all`` are each side's own, on its whole sample. ``part`` is the tracker or the calibration that ran.
    ``tolerance_scale`` multiplies the setting's tolerance, and ``harm`` is how far the change goes for the worse.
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
        return self.scenario, str(self.metric.decided_by)

    @property
    def change(self) -> float:
        return difference(self.metric, self.base, self.new)

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of this change, taken on its own."""
        return self.change - INTERVAL_ERRORS * self.error, self.change + INTERVAL_ERRORS * self.error

    def to_json(self) -> dict[str, object]:
        derived = {"change": self.change, "interval_95": self.interval, "only_junk": self.verdict == ONLY_JUNK}
        return vars(self) | {"metric": self.metric.name} | derived


def kind_of(metric: Metric) -> Kind:
    return KINDS[str(metric.kind)]


def is_bias(metric: Metric) -> bool:
    return kind_of(metric).aim is Aim.SMALL


def difference(metric: Metric, base: float, new: float) -> float:
    """Return new minus base; for a bias, that of its size."""
    return abs(new) - abs(base) if is_bias(metric) else new - base


def holm(p_values: Sequence[float], rate: float) -> Array:
    """Return which are significant, with the chance of any false one held at ``rate``."""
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
    return [as_far_as(change, judged.get(change.decider_key)) for change in judged.values()]


def _with_tolerance_and_harm(change: Change, settings: CompareSettings) -> Change:
    kind = kind_of(change.metric)
    setting = change.tolerance_scale * getattr(settings, kind.tolerance) if kind.tolerance else 0.0
    tolerance = setting * (abs(change.base) if kind.relative else 1)
    return replace(change, tolerance=tolerance, harm=_harm(kind, change, setting))


def _significant_keys(changes: Sequence[Change], rate: float) -> set[tuple[str, str]]:
    """Where an efficiency has really moved, a further and smaller family of tests asks whether good tracks did."""
    moved = [change for change in changes if _has_moved(change)]
    families = [[change for change in moved if change.is_pooled == pooled] for pooled in {c.is_pooled for c in moved}]
    significant = [change for family in families for change in _rejected(family, rate / len(families))]
    asked = {change.decider_key for change in significant}
    significant += _rejected([change for change in moved if change.key in asked], rate)
    return {change.key for change in significant}


def _has_moved(change: Change) -> bool:
    """A metric that has not moved can give no verdict, and would only make the test of the others harder."""
    return abs(change.change) + _UNMOVED_ERRORS * change.error > _NEGLIGIBLE_SHARE * change.tolerance


def _rejected(family: Sequence[Change], rate: float) -> list[Change]:
    significant = holm([change.p_value for change in family], rate)
    return [change for change, is_real in zip(family, significant, strict=True) if is_real]


def _judged(change: Change, significant: bool) -> Change:
    size = abs(change.change)
    verdict = UNCHANGED
    if significant and size > _NEGLIGIBLE_SHARE * change.tolerance:
        verdict = WORSE if change.harm > 0 else BETTER
    elif change.p_value < MAY_BE_REAL and size > change.tolerance:
        verdict = MAY_BE_WORSE if change.harm > 0 else MAY_BE_BETTER
    return replace(change, verdict=verdict, fails=bool(verdict == WORSE and change.harm > change.tolerance))


def _harm(kind: Kind, change: Change, setting: float) -> float:
    if kind.aim is Aim.HIGH:
        return -change.change
    if kind.aim is Aim.STEADY:
        return abs(change.change)
    if kind.aim is Aim.IDEAL:
        return _harm_near_ideal(kind, change, setting)
    return change.change


def _harm_near_ideal(kind: Kind, change: Change, setting: float) -> float:
    """A chi2 that goes from 0.3 to 1.6 is nearer to 1, but has not been mended. One that goes to 1.1 has."""
    before, after = (value - kind.ideal for value in (change.base, change.new))
    if before * after >= 0 or abs(after) <= setting:
        return abs(after) - abs(before)
    if kind.relative:
        with np.errstate(divide="ignore"):
            before, after = np.log(np.maximum([change.base, change.new], 0) / kind.ideal)
    is_mended = _MENDED_FACTOR * abs(after) < abs(before)
    return -abs(change.change) if is_mended else abs(change.change)


def as_far_as(efficiency: Change, for_good_tracks: Change | None) -> Change:
    """Junk that comes or goes moves the efficiency too, so that counts only as far as the good tracks agree."""
    if for_good_tracks is None or efficiency.verdict == UNCHANGED:
        return efficiency
    if _DIRECTIONS.get(for_good_tracks.verdict) != _DIRECTIONS[efficiency.verdict]:
        return replace(efficiency, verdict=ONLY_JUNK, fails=False)
    verdict = for_good_tracks.verdict if efficiency.verdict in (BETTER, WORSE) else efficiency.verdict
    return replace(efficiency, verdict=verdict, fails=efficiency.fails and for_good_tracks.fails)
