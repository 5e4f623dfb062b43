"""Physics limits, from a TOML file."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import NamedTuple, Self

import numpy as np
from pydantic import NonNegativeFloat, model_validator

from recon.base.errors import InputError, nearest, warn
from recon.base.outputs import PathLike
from recon.base.settings import Settings
from validation.measure.estimates import UNKNOWN, Estimate
from validation.measure.offsets import OFFSET_LABELS
from validation.measure.scenario import ALL_LABELS

_LABELS = ALL_LABELS | OFFSET_LABELS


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


class Check(NamedTuple):
    scenario: str
    limit: Limit
    measured: Estimate
    passed: bool

    @property
    def bounds(self) -> str:
        low, high = self.limit.min, self.limit.max
        if low is None:
            return f"at most {high:g}"
        return f"at least {low:g}" if high is None else f"{low:g} to {high:g}"

    @property
    def label(self) -> str:
        return _LABELS[self.limit.metric]

    def __str__(self) -> str:
        return f"{self.scenario}: {self.label} is {self.measured}; the limit is {self.bounds}"

    def to_json(self) -> dict[str, object]:
        return self.limit.model_dump() | {"scenario": self.scenario, "measured": self.measured, "passed": self.passed}


class Limits(Settings):
    """A limit is broken when the value lies beyond it by more than ``allowed_errors`` statistical errors."""

    allowed_errors: NonNegativeFloat = 0.0
    limit: list[Limit]

    def check(
        self, measured: Mapping[str, Mapping[str, Estimate]], origin: PathLike, *, warn_of_unused: bool = True
    ) -> list[Check]:
        """A metric that could not be measured breaks its limit."""
        checks = []
        for limit in self.limit:
            names = [name for name in measured if fnmatchcase(name, limit.scenario)]
            if not names and warn_of_unused:
                warn(f"{origin}: no scenario matches {limit.scenario!r}, so its limit on {limit.metric} is not checked")
            for name in names:
                value = measured[name].get(limit.metric, UNKNOWN)
                slack = self.allowed_errors * float(np.nan_to_num(value.error))
                above = limit.min is None or value.value + slack >= limit.min
                below = limit.max is None or value.value - slack <= limit.max
                checks.append(Check(name, limit, value, above and below))
        if not checks:
            raise InputError(f"{origin}: no limit applies to {', '.join(list(measured)[:3])}; correct the scenarios")
        return checks
