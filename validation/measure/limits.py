"""Check the metrics against physics limits from a TOML file.

A metric with the value x and the standard error s meets a limit if

    min - k s <= x <= max + k s,

where k is the file's ``allowed_errors``, and either bound may be absent.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
from pydantic import NonNegativeFloat, model_validator

from recon.base.errors import InputError, nearest, warn
from recon.base.outputs import PathLike
from recon.base.settings import Settings
from recon.hall import Hall
from recon.hall.octagons import DAYA_BAY_ZONES
from validation.measure.estimates import UNKNOWN, Estimate
from validation.measure.flux import FLUX_LABELS, TOTAL_RATIO
from validation.measure.offsets import OFFSET_LABELS
from validation.measure.scenario import ALL_LABELS
from validation.measure.scenario_names import can_match, matches
from validation.measure.zones import named

_LABELS = ALL_LABELS | OFFSET_LABELS | FLUX_LABELS

# These limits of the first release's built-in file name no light, but were set for direct light alone.
_FIRST_OFFSET_LIMITS = {
    ("* offsets global", "The target of 0.05 ns from 100,000 events, scaled to 10,000."),
    ("* offsets global", "The stated errors must be honest."),
}
_FIRST_OFFSET_SCENARIO = "* direct offsets global"


class Limit(Settings):
    """A lower bound, an upper bound or both on one metric, in the scenarios that match a pattern."""

    scenario: str = "*"
    metric: str
    min: float | None = None
    max: float | None = None
    why: str = ""

    @model_validator(mode="after")
    def _can_fail(self) -> Self:
        if self.metric not in _LABELS:
            raise ValueError(f"unknown metric {self.metric}; did you mean {nearest(self.metric, _LABELS)}?")
        if self.min is None and self.max is None:
            raise ValueError("give a min, a max or both")
        return self

    @property
    def bounds(self) -> str:
        if self.min is None:
            return f"at most {self.max:g}"
        return f"at least {self.min:g}" if self.max is None else f"{self.min:g} to {self.max:g}"

    def applies_to(self, scenario: str, metrics: Mapping[str, Estimate]) -> bool:
        """Match a scenario. The flux's scenarios and metrics go only with each other, whatever the pattern."""
        return matches(scenario, self.scenario) and (self.metric in FLUX_LABELS) == (TOTAL_RATIO in metrics)

    def label_in(self, zone_names: Sequence[str]) -> str:
        return named(_LABELS[self.metric], zone_names)


class Check(NamedTuple):
    """The result of one limit in one scenario."""

    scenario: str
    limit: Limit
    measured: Estimate
    passed: bool
    label: str

    def __str__(self) -> str:
        return f"{self.scenario}: {self.label} is {self.measured}; the limit is {self.limit.bounds}"

    def to_json(self) -> dict[str, object]:
        return self.limit.model_dump() | {"scenario": self.scenario, "measured": self.measured, "passed": self.passed}


class Checks(NamedTuple):
    """The results of all the limits. Those that matched no scenario of this run are ``unused``."""

    applied: list[Check]
    unused: list[Limit]

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.applied)

    @property
    def broken(self) -> list[str]:
        return [str(check) for check in self.applied if not check.passed]

    def __str__(self) -> str:
        count = len(self.applied)
        if count == 0:
            return "no limits apply"
        text = f"all {count} limits met" if self.passed else f"{len(self.broken)} of {count} limits broken"
        return f"{text}, {len(self.unused)} did not apply" if self.unused else text

    def to_json(self) -> dict[str, object]:
        return {
            "limits": [check.to_json() for check in self.applied],
            "limits_not_applied": [limit.model_dump() for limit in self.unused],
        }


class Limits(Settings):
    """A file of limits, each of which is broken by a value more than ``allowed_errors`` standard errors beyond it."""

    allowed_errors: NonNegativeFloat = 0.0
    limit: list[Limit]

    def migrated(self, origin: PathLike) -> Self:
        """Restrict the offset limits in a user's copy of the first release's file to direct light, with a warning."""
        limits = []
        for limit in self.limit:
            is_first = (limit.scenario, limit.why) in _FIRST_OFFSET_LIMITS
            if is_first:
                warn(
                    f"{origin}: the limit on {limit.metric} for {limit.scenario!r} was set for direct light, and is "
                    f"read as {_FIRST_OFFSET_SCENARIO!r}; write that, or 'EH? * offsets global' for all light"
                )
            limits.append(limit.changed(scenario=_FIRST_OFFSET_SCENARIO) if is_first else limit)
        return self.model_copy(update={"limit": limits})

    def refuse_impossible(self, origin: PathLike, known: Sequence[str] = (), halls: Sequence[Hall] = ()) -> None:
        """Raise InputError for a limit whose pattern can match no scenario of any run.

        ``known`` and ``halls`` are this run's, since the scenarios of a user's tracker or tank cannot be foreseen.
        """
        for limit in self.limit:
            if not can_match(limit.scenario, known, halls):
                raise InputError(
                    f"{origin}: no scenario can ever match {limit.scenario!r}, so no limit applies there; write "
                    "HALL LIGHT TRACKER rpc-MODE, HALL LIGHT offsets METHOD or HALL LIGHT flux, with * for any part"
                )

    def check(
        self,
        measured: Mapping[str, Mapping[str, Estimate]],
        origin: PathLike,
        *,
        halls: Mapping[str, Hall] | None = None,
        warn_of_unused: bool = True,
    ) -> Checks:
        """Apply each limit to the scenarios that it matches. A metric that could not be measured breaks its limit.

        ``halls`` gives the hall of each scenario, for the names of its zones.
        """
        checks = Checks([], [])
        for limit in self.limit:
            names = [name for name, metrics in measured.items() if limit.applies_to(name, metrics)]
            for name in names:
                value = measured[name].get(limit.metric, UNKNOWN)
                label = limit.label_in(halls[name].zone_names if halls else DAYA_BAY_ZONES)
                checks.applied.append(Check(name, limit, value, self._is_met(limit, value), label))
            if not names:
                checks.unused.append(limit)
                if warn_of_unused:
                    unchecked = f"its limit on {limit.metric} is not checked"
                    warn(f"{origin}: no scenario matches {limit.scenario!r}, so {unchecked}")
        if not checks.applied:
            raise InputError(f"{origin}: no limit applies to {', '.join(list(measured)[:3])}; correct the scenarios")
        return checks

    def _is_met(self, limit: Limit, value: Estimate) -> bool:
        margin = self.allowed_errors * float(np.nan_to_num(value.error))
        above = limit.min is None or value.value + margin >= limit.min
        below = limit.max is None or value.value - margin <= limit.max
        return bool(above and below)
