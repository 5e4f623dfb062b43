"""The built-in scenarios: which events are simulated, and how they are reconstructed."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from muonpool_base.outputs import PathLike
from muonpool_base.workers import Workers
from recon.files.event_files import EventFiles
from recon.files.track_files import TrackFiles
from recon.reconstruction import reconstruct_files
from validation.config import Config
from validation.measure.facts import gather_facts
from validation.measure.outcomes import load_outcomes
from validation.measure.scenario import Scenario, measure_scenario, scenario_name
from validation.production import Production, simulate_file


class Tracking(NamedTuple):
    """``switches`` are settings of [lms]; ``tag`` tells the scenario from the one without them."""

    tracker: str
    rpc: str
    tag: str = ""
    switches: Mapping[str, Any] = {}


@dataclass(frozen=True)
class Sample:
    """``simulation`` holds settings of [simulation]; ``tag`` names them in the scenario."""

    hall: str
    light: str
    events: int
    trackings: Sequence[Tracking]
    tag: str = ""
    simulation: Mapping[str, Any] = field(default_factory=dict)


class SampleResult(NamedTuple):
    """``scenarios`` are in the order of the sample's trackings."""

    sample: Sample
    production: Production
    scenarios: list[Scenario]


def both_rpc_modes(tracker: str) -> list[Tracking]:
    return [Tracking(tracker, "off"), Tracking(tracker, "require")]


def extension_samples(hall: str, events: int, downward_events: int) -> Iterator[Sample]:
    """Tracking with the ADs, upward muons and bundles, with realistic light."""
    with_ads = [
        Tracking("lms", rpc, *switch)
        for rpc in ("off", "require")
        for switch in (("", {}), ("+ads", {"use_ads": True}))
    ]
    upward, several = (
        Tracking("lms", "auto", "+upward", {"upward": True}),
        Tracking("lms", "auto", "+several", {"max_tracks": 2}),
    )
    yield Sample(hall, "realistic", events, with_ads, "-ads", {"ad_light": True})
    yield Sample(hall, "realistic", events, [upward], "-upward", {"muons": {"upward_share": 1.0}})
    yield Sample(hall, "realistic", downward_events, [upward], "-downward")
    yield Sample(hall, "realistic", events, [several], "-bundles", {"muons": {"bundle_size": 2}})
    yield Sample(hall, "direct", events, [several], "-bundles", {"muons": {"bundle_size": 2}})


def run_sample(
    sample: Sample, scratch: Path, pmts: PathLike | None, seed: int, config: Config, workers: Workers
) -> SampleResult:
    folder, config = (
        Path(tempfile.mkdtemp(dir=scratch)),
        config.for_light(sample.light).changed(simulation=sample.simulation),
    )
    production = simulate_file(
        folder / "events.parquet",
        sample.hall,
        sample.events,
        seed,
        pmts=pmts,
        settings=config.simulation,
        workers=workers,
    )
    facts, scenarios = gather_facts(EventFiles(folder / "events.parquet")), []
    for index, (tracker, rpc, tag, switches) in enumerate(sample.trackings):
        path = folder / f"tracks-{index}.parquet"
        reconstruct_files(
            facts.files, path, tracker=tracker, rpc=rpc, settings=config.changed(lms=switches), workers=workers
        )
        name = scenario_name(facts.files.hall.name, sample.light + sample.tag, tracker + tag, rpc)
        scenarios.append(measure_scenario(name, load_outcomes(facts, TrackFiles(path))))
    return SampleResult(sample, production, scenarios)
