"""Judge measured changes together: which are real, which are for the worse, and which of those fail."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.likelihood.uncertainty import COVERAGE
from validation.config import CompareSettings
from validation.measure.metrics import Metric

BETTER, WORSE, UNCHANGED = "better", "worse", "unchanged"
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
    """How a kind of metric is judged. ``tolerance`` names its setting, which is a share of the base if ``relative``."""

    aim: Aim
    tolerance: str
    relative: bool = False
    ideal: float = np.nan


KINDS = {
    "efficiency": Kind(Aim.HIGH, "efficiency_tolerance", relative=True),
    "resolution": Kind(Aim.LOW, "resolution_tolerance", relative=True),
    "tail": Kind(Aim.LOW, "tail_tolerance"),
    "angle bias": Kind(Aim.SMALL, "angle_bias_tolerance_deg"),
    "position bias": Kind(Aim.SMALL, "position_bias_tolerance_m"),
    "coverage": Kind(Aim.IDEAL, "coverage_tolerance", ideal=COVERAGE),
    "goodness": Kind(Aim.IDEAL, "fit_quality_tolerance", relative=True, ideal=1.0),
    "spread": Kind(Aim.LOW, "fit_quality_tolerance", relative=True),
    "speed": Kind(Aim.IDEAL, "beta_tolerance", ideal=1.0),
    "time bias": Kind(Aim.IDEAL, "t0_tolerance_ns", ideal=0.0),
    "time": Kind(Aim.STEADY, "t0_tolerance_ns"),
    "offset error": Kind(Aim.LOW, "offset_tolerance", relative=True),
    "generated": Kind(Aim.STEADY, "generator_tolerance", relative=True),
    "generated shape": Kind(Aim.STEADY, "generator_tolerance"),
}


@dataclass(frozen=True)
class Change:
    """One metric on both sides. ``error`` is the standard error of ``change``.

    ``base`` and ``new`` are the values that are compared, as a rule on the events that both sides found. ``base_all``
    and ``new_all`` are each side's own, on its whole sample. ``only_junk`` marks an efficiency that changed while
    that for good tracks did not, or not significantly.
    """

    scenario: str
    metric: Metric
    base: float
    new: float
    error: float
    p_value: float
    base_all: float
    new_all: float
    verdict: str = UNCHANGED
    tolerance: float = np.nan
    fails: bool = False
    only_junk: bool = False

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
    return KINDS[str(metric.kind)].aim is Aim.SMALL


def difference(metric: Metric, base: float, new: float) -> float:
    """New minus base; for a bias, that of its size."""
    return abs(new) - abs(base) if is_bias(metric) else new - base


def holm(p_values: Sequence[float], rate: float) -> Array:
    """Which are significant, with the chance of any false one held at ``rate``."""
    order = np.argsort(p_values)
    significant = np.zeros(len(p_values), bool)
    significant[order] = np.logical_and.accumulate(np.array(p_values)[order] <= rate / np.arange(len(order), 0, -1))
    return significant


def judge(changes: Iterable[Change], settings: CompareSettings) -> list[Change]:
    """A change fails only if it is significant, for the worse, and beyond its tolerance."""
    changes = list(changes)
    significant = holm([change.p_value for change in changes], settings.false_alarm_rate)
    significant |= _significant_deciders(changes, significant, settings.false_alarm_rate)
    judged = [_judged(change, real, settings) for change, real in zip(changes, significant, strict=True)]
    by_name = {(change.scenario, change.metric.name): change for change in judged}
    return [_as_far_as(change, by_name.get((change.scenario, str(change.metric.decided_by)))) for change in judged]


def _significant_deciders(changes: Sequence[Change], significant: Array, rate: float) -> Array:
    """Where an efficiency has really moved, a second and smaller family of tests asks whether good tracks did."""
    asked = {(c.scenario, c.metric.decided_by) for c, real in zip(changes, significant, strict=True) if real}
    places = [place for place, change in enumerate(changes) if (change.scenario, change.metric.name) in asked]
    deciders = np.zeros(len(changes), bool)
    deciders[places] = holm([changes[place].p_value for place in places], rate)
    return deciders


def _judged(change: Change, significant: bool, settings: CompareSettings) -> Change:
    kind = KINDS[str(change.metric.kind)]
    setting = getattr(settings, kind.tolerance)
    tolerance = setting * (abs(change.base) if kind.relative else 1)
    harm = _harm(kind, change, setting)
    verdict = UNCHANGED
    if significant:
        verdict = WORSE if harm > 0 else BETTER
    return replace(change, verdict=verdict, tolerance=tolerance, fails=bool(verdict == WORSE and harm > tolerance))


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


def _as_far_as(efficiency: Change, for_good_tracks: Change | None) -> Change:
    """Junk that comes or goes moves the efficiency too, so that counts only as far as the good tracks agree."""
    if for_good_tracks is None or efficiency.verdict == UNCHANGED:
        return efficiency
    if for_good_tracks.verdict != efficiency.verdict:
        return replace(efficiency, verdict=UNCHANGED, fails=False, only_junk=True)
    return replace(efficiency, fails=efficiency.fails and for_good_tracks.fails)
