"""Hold what a run of ``validate`` measured."""

from dataclasses import dataclass
from typing import Any

from recon.hall import Hall
from validation.measure.estimates import Estimate
from validation.measure.scenario import Scenario
from validation.measure.scenario_names import offsets_scenario_name
from validation.offsets.recovery import Recovery
from validation.suite.closure import Closure
from validation.suite.samples import SampleResult, scenarios_of


@dataclass(frozen=True)
class Measurements:
    """The results of all the samples and offset studies of a run.

    ``recoveries`` is keyed by the kind of light. ``generator`` is all that decides the simulated events: the seed,
    their number and the simulation's settings.
    """

    samples: list[SampleResult]
    recoveries: dict[str, Recovery]
    generator: dict[str, Any]

    @property
    def scenarios(self) -> list[Scenario]:
        return scenarios_of(self.samples)

    @property
    def closures(self) -> list[Closure]:
        return [result.closure for result in self.samples if result.closure]

    def metrics(self) -> dict[str, dict[str, Estimate]]:
        """Return the metrics that limits apply to, by scenario. Each recovery of offsets or of the sky is one."""
        metrics = {scenario.name: scenario.metrics for scenario in self.scenarios}
        for light, recovery in self.recoveries.items():
            for method in recovery.calibrations:
                metrics[offsets_scenario_name(recovery.hall.name, light, method)] = recovery.metrics(method)
        return metrics | {closure.name: closure.metrics() for closure in self.closures}

    def halls(self) -> dict[str, Hall]:
        """Return the hall of each scenario that ``metrics`` has."""
        halls = {scenario.name: result.plan.hall for result in self.samples for scenario in result.scenarios}
        for light, recovery in self.recoveries.items():
            names = (offsets_scenario_name(recovery.hall.name, light, method) for method in recovery.calibrations)
            halls |= dict.fromkeys(names, recovery.hall)
        return halls | {closure.name: closure.hall for closure in self.closures}

    def generated(self) -> dict[str, dict[str, Estimate]]:
        """Return the metrics of the generator's output, by sample."""
        return {result.plan.generator_name: dict(result.generated) for result in self.samples if result.generated}
