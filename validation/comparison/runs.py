"""Run the scenarios of ``regress`` on both sides, and compare what they put out."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path

import numpy as np

from recon.base.errors import InputError
from recon.files.event_files import EventFiles
from recon.files.track_files import TrackFiles
from recon.offsets import Offsets
from validation.comparison.jobs import Run, Setup, run_plans
from validation.comparison.pairs import Pair
from validation.comparison.plan import part_of_method
from validation.comparison.records import Record, offsets_record
from validation.comparison.scenarios import Comparison, compare_offsets
from validation.comparison.verdict import further_name
from validation.measure.event_summary import summarise_events
from validation.measure.offsets import as_judged_on_toy
from validation.measure.outcomes import load_outcomes
from validation.samples.plans import SamplePlan

# Further events come from a seed this far from the user's.
_FURTHER_SEED = 1_000_003


@dataclass
class Scenarios:
    """The scenarios that have run so far. ``lacking`` names those that the base side cannot run yet."""

    setup: Setup
    runs: dict[str, Run] = field(default_factory=dict)
    lacking: list[str] = field(default_factory=list)
    comparisons: list[Comparison] = field(default_factory=list)
    pairs: dict[str, Pair] = field(default_factory=dict)

    def run(self, plans: Sequence[SamplePlan]) -> None:
        """Run and compare the plans. A switch may be newer than the base side, but the new side must not lose one."""
        for name, run in _named(run_plans(plans, self.setup)).items():
            if run.refusal("base"):
                self.lacking.append(name)
            elif reason := run.refusal("new"):
                raise InputError(f"the new side does not run {name}, which the base side does: {reason}")
            else:
                self.runs[name] = run
        self.comparisons, self.pairs = self._compared(self.runs)

    @property
    def sizes(self) -> dict[str, int]:
        """The number of events in each scenario of which more can be simulated."""
        return {name: run.plan.events for name, run in self.runs.items() if not run.plan.is_frozen}

    def compare_further(self, counts: Mapping[str, int]) -> list[Comparison]:
        """Compare these scenarios on so many events that are independent of the first ones."""
        plans = [self.runs[name].plan_alone(count) for name, count in counts.items()]
        runs = run_plans(plans, self.setup._replace(seed=self.setup.seed + _FURTHER_SEED))
        comparisons, pairs = self._compared(dict(zip(counts, runs, strict=True)))
        self.pairs |= {further_name(name): pair for name, pair in pairs.items()}
        return comparisons

    def _compared(self, runs: Mapping[str, Run]) -> tuple[list[Comparison], dict[str, Pair]]:
        tracked = {run.events for run in runs.values() if run.tracking}
        summaries = {events: summarise_events(EventFiles(events)) for events in tracked}
        comparisons = []
        pairs = {}
        for name, run in runs.items():
            if run.tracking:
                pairs[name] = Pair(*(load_outcomes(summaries[run.events], TrackFiles(f)) for f in (run.base, run.new)))
                trackers = self.setup.base.tracker, self.setup.new.tracker
                comparison = pairs[name].compared(name, trackers)
                part, sample = self.setup.new.tracker or run.tracking.tracker, run.plan.muon_source
            else:
                events = EventFiles(run.events)
                comparison = compare_offsets(name, *(_recovered(f, events, run.plan) for f in (run.base, run.new)))
                part, sample = part_of_method(str(run.method)), f"{run.plan.hall.name} {run.plan.light}"
            comparisons.append(replace(comparison, part=part, sample=sample))
        return comparisons, pairs

    def microseconds_per_event(self) -> dict[str, dict[str, float]]:
        return {
            name: {side: 1e6 * seconds / len(EventFiles(run.events)) for side, seconds in run.seconds().items()}
            for name, run in self.runs.items()
        }


def _named(runs: Sequence[Run]) -> dict[str, Run]:
    """Name the runs. A lone tracker is left out of the names, since the two sides may not share it."""
    several = len({run.tracking.tracker if run.tracking else run.method for run in runs}) > 1
    named = {}
    for run in runs:
        words = [run.plan.hall.name, run.plan.light + run.plan.tag]
        if run.tracking is None:
            words += ["offsets", str(run.method)]
            words += [] if run.plan.start == "zero" else ["from", run.plan.start]
        else:
            words += [run.tracking.tracker + run.tracking.tag] if several or run.tracking.tag else []
            words += [f"rpc-{run.tracking.rpc}"]
        named[" ".join(words)] = run
    return named


def _recovered(output: Path, events: EventFiles, plan: SamplePlan) -> Record:
    result = json.loads(output.read_text())
    names = [field.name for field in fields(Offsets) if field.name in result["offsets"]]
    found = Offsets(**{name: np.array(result["offsets"][name]) for name in names})  # type: ignore[arg-type]
    found = found if plan.is_frozen else as_judged_on_toy(found)
    return offsets_record(found, result["converged"], events.offsets, events.hall, np.array(result["start_ns"]))
