"""Measure the comparison's false-alarm rate and its power, by Monte Carlo trials.

Each trial draws events from a population of tracks, gives both sides independent noise, and judges them as ``regress``
does: once as they are, and once with each injected fault on the new side.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from recon.algorithms import TRACKERS
from recon.base.arrays import Array
from recon.base.errors import InputError, chosen, warn
from recon.base.outputs import PathLike
from recon.base.scratch import scratch_folder
from recon.base.workers import Workers
from recon.declarations import LIGHTS
from recon.files.event_files import EventFiles
from recon.files.track_files import TrackFiles
from recon.hall import Hall
from recon.hall.loading import loadable_name
from recon.reconstruction import reconstruct_files
from recon.tracks import PARAMETERS
from validation.comparison.faults import FAULTS, Fault, with_noise
from validation.comparison.follow_up import two_stage_verdict
from validation.comparison.plan import REGRESS_EVENTS, Scope, whole_plans
from validation.comparison.scenarios import Comparison, compare_outcomes
from validation.measure.event_summary import summarise_events
from validation.measure.outcomes import join
from validation.samples.halls import checked_halls
from validation.samples.plans import SamplePlan, without_missing_models
from validation.samples.production import simulate_file
from validation.settings import CompareSettings, Config

# Each trial draws its events from a population this many times larger. The rest serve as its further events,
# of which regress may take more.
_POPULATION_FACTOR = 5


class _Population(NamedTuple):
    """The events that one scenario's trials draw from, their tracks, and how many a trial takes."""

    hall: Hall
    events: pd.DataFrame
    tracks: pd.DataFrame
    size: int


class _Sides(NamedTuple):
    """A sample of events, the base's outcomes, and an equally good new side. ``uniform`` picks a fault's events."""

    events: pd.DataFrame
    base: pd.DataFrame
    tracks: pd.DataFrame
    outcomes: pd.DataFrame
    uniform: Array


def trust_study(
    trials: int = 300,
    events: int = REGRESS_EVENTS,
    light: str = "realistic",
    seed: int = 1,
    config: Config | None = None,
    workers: Workers | None = None,
    *,
    trackers: Sequence[str] = ("lms",),
    halls: Sequence[PathLike] | None = None,
) -> pd.DataFrame:
    """Measure the false alarms and the power of ``regress``, with its pooling and its further events.

    A tracker runs in each hall, with the RPC and without, on as many events as ``regress`` gives it. Both sides are
    those tracks with independent noise; a fault then goes on the new side.

    Args:
        trials: Comparisons for each kind of new side.
        events: Events in the largest sample, as in ``regress``.
        light: "direct" or "realistic". The first leaves "likelihood" out, which does not suit it.
        seed: The same seed gives the same result.
        config: Settings for the simulation, the trackers and the judging.
        workers: Where the trials run; by default on all cores.
        trackers: Any of "lms", "charge" and "likelihood".
        halls: "EH1", "EH2", "EH3", or the TOML files of descriptions; by default EH1 and EH3. Where there is no light
            model, "likelihood" is skipped, with a warning.

    Returns:
        A row for each tracker and kind of new side, with how many comparisons were made, how many failed, that share,
        and how many passed with something open.

    Raises:
        InputError: A tracker, a hall or the kind of light is unknown, or there is nothing to study.
    """
    if trials < 1 or events < 1:
        raise InputError(f"a study of {trials} trials on {events} events; give at least one of each")
    config = config or Config()
    workers = workers or Workers()
    scope = Scope(checked_halls(halls, None, None), [chosen("light", light, LIGHTS)], None, events, frozen=False)
    studies = []
    for tracker in dict.fromkeys(chosen("tracker", name, list(TRACKERS)) for name in trackers):
        plans = [plan for plan in whole_plans([tracker], scope) if not any(each.tag for each in plan.trackings)]
        plans, skipped = without_missing_models(plans, [config])
        for note in skipped:
            warn(note)
        if populations := {name: each for plan in plans for name, each in _populations(plan, seed, config, workers)}:
            trial = partial(_trial, populations, config.compare, seed)
            studies.append(_counted(tracker, pd.concat(workers.map(trial, range(trials), tracker, trials))))
    if not studies:
        raise InputError(f"no tracker to study in {light} light; give lms, or realistic light")
    return pd.concat(studies, ignore_index=True)


def _populations(plan: SamplePlan, seed: int, config: Config, workers: Workers) -> Iterator[tuple[str, _Population]]:
    settings = plan.settings(config)
    with scratch_folder() as scratch:
        events_file, tracks_file = scratch / "events.parquet", scratch / "tracks.parquet"
        count = _POPULATION_FACTOR * plan.events
        hall = loadable_name(plan.hall, scratch)
        simulate_file(events_file, hall, count, seed, settings=settings.simulation, workers=workers)
        files = EventFiles(events_file)
        events = summarise_events(files).table
        for tracker, rpc, _, _ in plan.trackings:
            reconstruct_files(files, tracks_file, tracker=tracker, rpc=rpc, settings=settings, workers=workers)
            tracks = TrackFiles(tracks_file).read([])[["event_id", "status", *PARAMETERS]]
            yield f"{plan.hall.name} rpc-{rpc}", _Population(plan.hall, events, tracks, plan.events)


class _Draw:
    """One trial's events and noise, which all its kinds of new side share."""

    def __init__(self, populations: Mapping[str, _Population], rng: np.random.Generator) -> None:
        self._populations, self._rng = populations, rng
        counts = {population.hall: len(population.events) for population in populations.values()}
        self._orders = {hall: rng.permutation(count) for hall, count in counts.items()}
        self._uniform = {hall: rng.random(count) for hall, count in counts.items()}
        self.sizes = {name: population.size for name, population in populations.items()}
        self._first = {name: self._sides(name, slice(size)) for name, size in self.sizes.items()}

    def _sides(self, scenario: str, part: slice) -> _Sides:
        population = self._populations[scenario]
        rows = self._orders[population.hall][part]
        events, tracks = (table.iloc[rows].reset_index(drop=True) for table in (population.events, population.tracks))
        base, new = with_noise(tracks, self._rng), with_noise(tracks, self._rng)
        hall = population.hall
        return _Sides(events, join(events, base, hall), new, join(events, new, hall), self._uniform[hall][rows])

    def first(self, fault: Fault | None) -> list[Comparison]:
        return [self._compared(name, sides, fault) for name, sides in self._first.items()]

    def further(self, fault: Fault | None, counts: Mapping[str, int]) -> list[Comparison]:
        parts = {name: slice(self.sizes[name], self.sizes[name] + count) for name, count in counts.items()}
        return [self._compared(name, self._sides(name, part), fault) for name, part in parts.items()]

    def _compared(self, scenario: str, sides: _Sides, fault: Fault | None) -> Comparison:
        hall = self._populations[scenario].hall
        new = join(sides.events, fault(sides.tracks, sides.outcomes, sides.uniform), hall) if fault else sides.outcomes
        return replace(compare_outcomes(scenario, sides.base, new), sample=hall.name)


def _trial(populations: Mapping[str, _Population], settings: CompareSettings, seed: int, index: int) -> pd.DataFrame:
    draw = _Draw(populations, np.random.default_rng([seed, index]))
    intolerant = settings.changed(**{name: 0 for name in CompareSettings.model_fields if "tolerance" in name})
    alike = draw.first(None)
    cases = [("equally good", alike, None, settings), ("equally good, tolerances at zero", alike, None, intolerant)]
    rows = []
    for name, first, fault, rules in [*cases, *((name, draw.first(f), f, settings) for name, f in FAULTS.items())]:
        verdict = two_stage_verdict(first, draw.sizes, partial(draw.further, fault), rules)
        rows.append((name, not verdict.passed, verdict.passed and bool(verdict.open)))
    return pd.DataFrame(rows, columns=["new side", "failed", "open"])


def _counted(tracker: str, trials: pd.DataFrame) -> pd.DataFrame:
    counts = trials.groupby("new side", sort=False).agg(
        comparisons=("failed", "size"), failed=("failed", "sum"), share=("failed", "mean"), open=("open", "sum")
    )
    return counts.reset_index().assign(tracker=tracker)
