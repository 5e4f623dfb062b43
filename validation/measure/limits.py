"""Physics limits, from a TOML file."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
from pydantic import NonNegativeFloat, model_validator

from recon.base.errors import InputError, nearest, warn
from recon.base.outputs import PathLike
from recon.base.settings import Settings
from validation.measure.estimates import UNKNOWN, Estimate
from validation.measure.offsets import OFFSET_LABELS
from validation.measure.scenario import ALL_LABELS
from validation.measure.scenario_names import can_match, matches

_LABELS = ALL_LABELS | OFFSET_LABELS

# The first release recovered offsets in direct light alone, so these limits of its built-in file said nothing of light.
_FIRST_OFFSET_LIMITS = {
    ("* offsets global", "The target of 0.05 ns from 100,000 events, scaled to 10,000."),
    ("* offsets global", "The stated errors must be honest."),
}
_FIRST_OFFSET_SCENARIO = "* direct offsets global"


class Limit(Settings):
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

    @property
    def label(self) -> str:
        return _LABELS[self.metric]


class Check(NamedTuple):
    scenario: str
    limit: Limit
    measured: Estimate
    passed: bool

    def __str__(self) -> str:
        return f"{self.scenario}: {self.limit.label} is {self.measured}; the limit is {self.limit.bounds}"

    def to_json(self) -> dict[str, object]:
        return self.limit.model_dump() | {"scenario": self.scenario, "measured": self.measured, "passed": self.passed}


class Checks(NamedTuple):
    """``unused`` are the limits that matched no scenario of this run."""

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
        text = f"all {count} limits met" if self.passed else f"{len(self.broken)} of {count} limits broken"
        return f"{text}, {len(self.unused)} did not apply" if self.unused else text

    def to_json(self) -> dict[str, object]:
        return {
            "limits": [check.to_json() for check in self.applied],
            "limits_not_applied": [limit.model_dump() for limit in self.unused],
        }


class Limits(Settings):
    """A limit is broken when the value lies beyond it by more than ``allowed_errors`` statistical errors."""

    allowed_errors: NonNegativeFloat = 0.0
    limit: list[Limit]

    def migrated(self, origin: PathLike) -> Self:
        """In a user's copy of the first release's file, the limits that were set for direct light keep to it."""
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

    def refuse_impossible(self, origin: PathLike, known: Sequence[str] = ()) -> None:
        """``known`` are scenarios of this run, which may have a tracker that nothing else could tell of."""
        for limit in self.limit:
            if not can_match(limit.scenario, known):
                raise InputError(
                    f"{origin}: no scenario can ever match {limit.scenario!r}, so no limit applies there; write "
                    "HALL LIGHT TRACKER rpc-MODE or HALL LIGHT offsets METHOD, with * for any part"
                )

    def check(
        self, measured: Mapping[str, Mapping[str, Estimate]], origin: PathLike, *, warn_of_unused: bool = True
    ) -> Checks:
        """A metric that could not be measured breaks its limit."""
        checks = Checks([], [])
        for limit in self.limit:
            names = [name for name in measured if matches(name, limit.scenario)]
            checks.applied.extend(
                self._checked(limit, name, measured[name].get(limit.metric, UNKNOWN)) for name in names
            )
            if not names:
                checks.unused.append(limit)
                if warn_of_unused:
                    unchecked = f"its limit on {limit.metric} is not checked"
                    warn(f"{origin}: no scenario matches {limit.scenario!r}, so {unchecked}")
        if not checks.applied:
            raise InputError(f"{origin}: no limit applies to {', '.join(list(measured)[:3])}; correct the scenarios")
        return checks

    def _checked(self, limit: Limit, scenario: str, value: Estimate) -> Check:
        slack = self.allowed_errors * float(np.nan_to_num(value.error))
        above = limit.min is None or value.value + slack >= limit.min
        below = limit.max is None or value.value - slack <= limit.max
        return Check(scenario, limit, value, bool(above and below))
