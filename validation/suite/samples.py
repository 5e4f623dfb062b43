"""Carry out a sample's plan: simulate it, track it in each way, and measure the tracks."""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from recon.base.outputs import PathLike
from recon.base.workers import Workers
from recon.files.event_files import EventFiles
from recon.files.track_files import TrackFiles
from recon.reconstruction import reconstruct_files
from validation.config import Config
from validation.measure.event_summary import summarise_events
from validation.measure.outcomes import load_outcomes
from validation.measure.scenario import Scenario, measure_scenario, scenario_name
from validation.production import Production, simulate_file
from validation.suite.plan import SamplePlan


class SampleResult(NamedTuple):
    """``scenarios`` are in the order of the plan's trackings."""

    plan: SamplePlan
    production: Production
    scenarios: list[Scenario]


def run_sample(
    plan: SamplePlan, scratch: Path, pmts: PathLike | None, seed: int, config: Config, workers: Workers
) -> SampleResult:
    """The files stay in ``scratch``, where the event display looks for them."""
    folder = Path(tempfile.mkdtemp(dir=scratch))
    config = config.for_light(plan.light).changed(simulation=plan.simulation)
    events_file = folder / "events.parquet"
    production = simulate_file(
        events_file, plan.hall, plan.events, seed, pmts=pmts, settings=config.simulation, workers=workers
    )
    events = summarise_events(EventFiles(events_file))
    scenarios = []
    for index, (tracker, rpc, tag, switches) in enumerate(plan.trackings):
        tracks_file = folder / f"tracks-{index}.parquet"
        settings = config.changed(lms=switches)
        reconstruct_files(events.files, tracks_file, tracker=tracker, rpc=rpc, settings=settings, workers=workers)
        name = scenario_name(events.files.hall.name, plan.light + plan.tag, tracker + tag, rpc)
        scenarios.append(measure_scenario(name, load_outcomes(events, TrackFiles(tracks_file))))
    return SampleResult(plan, production, scenarios)


def scenarios_of(results: Iterable[SampleResult]) -> list[Scenario]:
    return [scenario for result in results for scenario in result.scenarios]
