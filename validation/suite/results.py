"""What a run of the main job measured, and how that was judged."""

from dataclasses import dataclass
from typing import Any

from recon.calibration.calibrate import METHODS
from validation.comparison.verdict import Verdict
from validation.measure.estimates import Estimate
from validation.measure.limits import Check
from validation.measure.scenario import Scenario
from validation.offsets.recovery import Recovery
from validation.suite.samples import SampleResult, scenarios_of


@dataclass(frozen=True)
class Measurements:
    """``generator`` is all that decides the events: the seed, their number and the simulation's settings."""

    samples: list[SampleResult]
    recovery: Recovery | None
    generator: dict[str, Any]

    @property
    def scenarios(self) -> list[Scenario]:
        return scenarios_of(self.samples)

    def metrics(self) -> dict[str, dict[str, Estimate]]:
        """By the name of the scenario. Each method of recovering offsets counts as one."""
        metrics = {scenario.name: scenario.metrics for scenario in self.scenarios}
        if self.recovery is not None:
            for method in METHODS:
                metrics[f"{self.recovery.hall.name} direct offsets {method}"] = self.recovery.metrics(method)
        return metrics


@dataclass(frozen=True)
class Judgement:
    """``against_reference`` is None without a reference."""

    checks: list[Check]
    against_reference: Verdict | None
    notes: list[str]

    @property
    def limits_met(self) -> bool:
        return all(check.passed for check in self.checks)

    @property
    def passed(self) -> bool:
        return self.limits_met and (self.against_reference is None or self.against_reference.passed)
