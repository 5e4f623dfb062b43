"""Carry out a sample's plan: simulate it, track it in each way, and measure the tracks."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from recon.files.event_files import EventFiles, for_many_passes
from recon.files.track_files import TrackFiles
from recon.reconstruction import reconstruct_files
from validation.measure.estimates import Estimate
from validation.measure.event_summary import summarise_events
from validation.measure.generated import events_digest, measure_generated
from validation.measure.outcomes import load_outcomes
from validation.measure.scenario import Scenario, measure_scenario
from validation.measure.scenario_names import planned_name
from validation.measure.truth import all_truth
from validation.reporting.page import Picture
from validation.samples.plans import SamplePlan
from validation.suite.closure import Closure
from validation.suite.events import PlannedEvents


class SampleResult(NamedTuple):
    """What was measured on one sample.

    Attributes:
        rate: The trigger rate, which the frozen events lack.
        scenarios: In the order of the plan's trackings.
        generated, digest: The generator's own metrics, and the digest of the events, where they were taken.
        displays: A typical event and the worst, if any were drawn.
        closure: The sky that its tracks give back, if that was unfolded.
    """

    plan: SamplePlan
    rate: Estimate | None
    scenarios: list[Scenario]
    generated: Mapping[str, Estimate] = {}
    digest: str = ""
    displays: Sequence[Picture] = ()
    closure: Closure | None = None


def run_sample(plan: SamplePlan, source: PlannedEvents, *, whole_job: Sequence[SamplePlan] = ()) -> SampleResult:
    """Track a sample in each planned way. Given the plans of the ``whole_job``, also measure the generator."""
    events_file, rate = source.of(plan)
    on_disk = EventFiles(events_file)
    files = for_many_passes(on_disk, list(filter(on_disk.has_column, all_truth(on_disk.hall))))
    # The result outlives this sample's turn, and must not hold its events in memory.
    events = replace(summarise_events(files), files=on_disk)
    config, workers = plan.settings(source.config), source.workers
    scenarios = []
    for tracking in plan.trackings:
        tracks_file = source.new_folder() / "tracks.parquet"
        settings = config.changed(**tracking.settings)
        reconstruct_files(
            files, tracks_file, tracker=tracking.tracker, rpc=tracking.rpc, settings=settings, workers=workers
        )
        scenarios.append(measure_scenario(planned_name(plan, tracking), load_outcomes(events, TrackFiles(tracks_file))))
    if not whole_job:
        return SampleResult(plan, rate, scenarios)
    # The generator's output is measured on the first plan of each kind; any later one repeats its first events.
    first = next(other for other in whole_job if other.generator_name == plan.generator_name)
    generated = measure_generated(files, rate) if rate and first is plan else {}
    return SampleResult(plan, rate, scenarios, generated, events_digest(files))


def scenarios_of(results: Iterable[SampleResult]) -> list[Scenario]:
    return [scenario for result in results for scenario in result.scenarios]
