"""Carry out a sample's plan: simulate it, track it in each way, and measure the tracks."""

import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from recon.base.outputs import PathLike
from recon.base.workers import Workers
from recon.files.event_files import EventFiles
from recon.files.track_files import TrackFiles
from recon.reconstruction import reconstruct_files
from toymc.generator import BLOCK_EVENTS
from validation.config import Config
from validation.frozen import FROZEN_EVENTS
from validation.measure.estimates import Estimate
from validation.measure.event_summary import summarise_events
from validation.measure.generated import measure_generated
from validation.measure.outcomes import load_outcomes
from validation.measure.scenario import Scenario, measure_scenario
from validation.measure.scenario_names import planned_name
from validation.plans import SamplePlan
from validation.production import simulate_file


class SampleResult(NamedTuple):
    """``scenarios`` are in the order of the plan's trackings.

    The frozen events have no trigger ``rate``. ``generated`` has the generator's own metrics, where they were taken.
    """

    plan: SamplePlan
    rate: Estimate | None
    scenarios: list[Scenario]
    generated: Mapping[str, Estimate] = {}

    @property
    def generator_name(self) -> str:
        return f"{self.plan.hall} {self.plan.light}{self.plan.tag} generator"


def run_sample(
    plan: SamplePlan,
    scratch: Path,
    pmts: PathLike | None,
    seed: int,
    config: Config,
    workers: Workers,
    six_ads: bool = False,
) -> SampleResult:
    """The files stay in ``scratch``, where the event display looks for them."""
    folder = Path(tempfile.mkdtemp(dir=scratch))
    config = plan.settings(config)
    events_file = FROZEN_EVENTS if plan.is_frozen else folder / "events.parquet"
    rate = None
    if not plan.is_frozen:
        made = simulate_file(
            events_file,
            plan.hall,
            plan.events,
            seed,
            pmts=pmts,
            six_ads=six_ads,
            settings=config.simulation,
            workers=workers,
        )
        rate = Estimate(made.rate_hz, made.rate_error_hz, BLOCK_EVENTS)
    events = summarise_events(EventFiles(events_file))
    scenarios = []
    for index, tracking in enumerate(plan.trackings):
        tracks_file = folder / f"tracks-{index}.parquet"
        settings = config.changed(lms=tracking.switches)
        reconstruct_files(
            events.files, tracks_file, tracker=tracking.tracker, rpc=tracking.rpc, settings=settings, workers=workers
        )
        scenarios.append(measure_scenario(planned_name(plan, tracking), load_outcomes(events, TrackFiles(tracks_file))))
    return SampleResult(plan, rate, scenarios)


def with_generated(results: Iterable[SampleResult]) -> Iterator[SampleResult]:
    """Measure the generator's output on the first sample of each kind; any later one repeats its first events."""
    seen = set()
    for result in results:
        if result.rate is None or result.generator_name in seen:
            yield result
        else:
            seen.add(result.generator_name)
            yield result._replace(generated=measure_generated(result.scenarios[0].outcomes.events.files, result.rate))


def scenarios_of(results: Iterable[SampleResult]) -> list[Scenario]:
    return [scenario for result in results for scenario in result.scenarios]
