"""Turn the plan of ``regress`` into jobs, and do those whose results are not in the cache."""

import functools
import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from recon.algorithms import METHODS, TRACKERS
from recon.base.cache import cache_entry, is_intact, seal
from recon.base.cores import available_cores
from recon.base.keys import key_of
from recon.base.machine import machine
from recon.base.parts import FileStamp
from recon.base.workers import Workers
from recon.hall import Hall
from recon.hall.description_files import values_of
from recon.hall.loading import loadable_name
from recon.likelihood.light_model.model_file import ModelFile
from recon.settings import ReconSettings, recon_values
from validation.comparison import reach, runner
from validation.comparison.runner import Job, note_of, refusal_of
from validation.comparison.sides import Side
from validation.frozen import FROZEN_EVENTS, WORN_EVENTS, WORN_TUNING_EVENTS
from validation.samples.plans import SamplePlan, Tracking
from validation.tuning.tuned import Tuned

_OUTPUTS = {"simulate": "table.parquet", "reconstruct": "table.parquet", "calibrate": "offsets.json", "tune": "tuning"}


class Setup(NamedTuple):
    """The two sides, what their events are simulated from, and where the work is done."""

    base: Side
    new: Side
    seed: int
    tuned: Tuned | None
    scratch: Path
    workers: Workers


class Run(NamedTuple):
    """One scenario's events and each side's output. It has a ``tracking``, or else a calibration ``method``."""

    plan: SamplePlan
    tracking: Tracking | None
    method: str | None
    events: Path
    base: Path
    new: Path

    def seconds(self) -> dict[str, float]:
        return {side: json.loads(note_of(getattr(self, side)).read_text()) for side in ("base", "new")}

    def plan_alone(self, events: int) -> SamplePlan:
        """Plan this scenario without the others of its sample, on so many events."""
        trackings, methods = ([self.tracking], []) if self.tracking else ([], [str(self.method)])
        return replace(self.plan, events=events, trackings=trackings, methods=methods)

    def refusal(self, side: str) -> str | None:
        """Return why that side refused the tracker, the switch or the method, if it did."""
        path = refusal_of(getattr(self, side))
        return str(json.loads(path.read_text())) if path.exists() else None


def run_plans(plans: Sequence[SamplePlan], setup: Setup) -> list[Run]:
    """Simulate each plan's events, and run both sides on them.

    The base revision makes the events if it can, so that a change to the halls cannot move them too. A twin is made by
    the installed code, since that is what the pool was tuned with.
    """
    base, new, seed, tuned, scratch, workers = setup
    by_base = base.source and base.source.tree.can_simulate and tuned is None
    maker = base if by_base else replace(base, source=None, tracker=None)
    simulations = [_simulation(plan, maker, seed, tuned, scratch) for plan in plans]
    _run(maker, _to_do([job for job in simulations if job]), workers)

    runs = []
    jobs: dict[str, list[Job]] = {base.name: [], new.name: []}
    for plan, simulation in zip(plans, simulations, strict=True):
        events = Path(simulation["output"]) if simulation else FROZEN_EVENTS
        content = key_of(events.read_bytes())
        for tracking, method in _tasks(plan):
            for side in (base, new):
                job = _job(side, plan, tracking, method) | {"events": str(events)}
                # A user's tracker may read anything, so only our own code's results are kept.
                keep = side is base and not side.has_users_tracker
                jobs[side.name].append(_with_output(job, content + _model_digest(side), side, keep, scratch))
            runs.append(Run(plan, tracking, method, events, *(Path(jobs[s.name][-1]["output"]) for s in (base, new))))
    _run_sides([(side, _to_do(jobs[side.name])) for side in (base, new)], workers)
    return runs


def run_tune(setup: Setup) -> tuple[Path, Path]:
    """Tune the worn pool on each side, and return their outputs. Sides that do not differ are tuned once."""
    base, new = setup.base, setup.new
    content = key_of(WORN_EVENTS.read_bytes())
    is_same = base.config == new.config and (base.source and base.source.tree) == (new.source and new.source.tree)
    work = []
    for side in (base,) if is_same else (base, new):
        config = side.config.changed(tune={"most_events": WORN_TUNING_EVENTS})
        settings = config.model_dump(exclude={"compare"}, exclude_unset=True)
        job = {"do": "tune", "events": str(WORN_EVENTS), "settings": settings}
        work.append((side, _with_output(job, content + _model_digest(side), side, side is base, setup.scratch)))
    _run_sides([(side, _to_do([job])) for side, job in work], setup.workers)
    return Path(work[0][1]["output"]), Path(work[-1][1]["output"])


def _model_digest(side: Side) -> str:
    """Digest a side's own light model, since a pool that is tuned again has another model under the same name."""
    settings = side.config.likelihood
    return key_of(ModelFile.of(settings).content) if settings.model_file else ""


def _tasks(plan: SamplePlan) -> Iterator[tuple[Tracking | None, str | None]]:
    yield from ((tracking, None) for tracking in plan.trackings)
    yield from ((None, method) for method in plan.methods)


def _simulation(plan: SamplePlan, maker: Side, seed: int, tuned: Tuned | None, scratch: Path) -> Job | None:
    if plan.is_frozen:
        return None
    settings = plan.settings(maker.config).simulation
    hall = tuned.hall if tuned else loadable_name(plan.hall, _folder_for(plan.hall))
    job = {"do": "simulate", "hall": hall, "count": plan.events, "seed": seed}
    job["settings"] = settings.model_dump(exclude_unset=True)
    if tuned:
        job["detector"] = {"pmts": str(tuned.pmts), "offsets": str(tuned.offsets), "six_ads": tuned.six_ads}
    return _with_output(job, "", maker, settings.muons.directions_file is None, scratch)


def _folder_for(hall: Hall) -> Path:
    """Return a folder of the cache that is named by a hall's content, so that a job's key changes with that."""
    return cache_entry("halls", key_of(values_of(hall), hall.pmts.digest))


def _job(side: Side, plan: SamplePlan, tracking: Tracking | None, method: str | None) -> Job:
    config = plan.settings(side.config)
    if tracking is None:
        job = {"do": "calibrate", "method": method, "start": plan.start}
        declared = METHODS[str(method)]
        return job | {"settings": _settings_for(config, declared.sections), "may_refuse": side.lacks_code_of(declared)}
    config = config.changed(**tracking.settings)
    job = {"do": "reconstruct", "tracker": side.tracker_to_load(tracking.tracker), "rpc": tracking.rpc}
    if side.has_users_tracker:
        return job | {"settings": recon_values(config, only_set=True), "may_refuse": bool(tracking.settings)}
    tracker = TRACKERS[side.tracker or tracking.tracker]
    # A revision may be older than a tracker, or than a switch that the plan or the user's settings turn on.
    may_lack = side.tracker is None and (config.switches.model_fields_set or side.lacks_code_of(tracker))
    return job | {
        "settings": _settings_for(config, tracker.sections),
        "may_refuse": bool(tracking.settings or may_lack),
    }


def _settings_for(config: ReconSettings, sections: Sequence[str]) -> dict[str, Any]:
    """Return only what was set, so that each revision keeps its defaults, and none refuses another part's settings."""
    return recon_values(ReconSettings.from_values(reach.values_set(config, sections)), only_set=True)


def _with_output(job: Job, input_digest: str, side: Side, keep: bool, scratch: Path) -> Job:
    """Give a job its output's path. A result that is to be kept lies in the cache, under all that it depends on."""
    tree = side.source.tree.folder.name if side.source else None
    key = key_of(job | {"events": input_digest}, side.name, tree, _runner_digest(), machine())
    folder = cache_entry("results", key) if keep and tree else scratch / key
    return job | {"output": str(folder / _OUTPUTS[job["do"]])}


@functools.cache
def _runner_digest() -> str:
    return key_of(Path(runner.__file__).read_bytes())


def _to_do(jobs: Sequence[Job]) -> list[Job]:
    distinct = {job["output"]: job for job in jobs}
    return [job for output, job in distinct.items() if not _is_done(Path(output))]


def _is_done(output: Path) -> bool:
    return output.exists() and is_intact(output.parent)


def _run(side: Side, jobs: Sequence[Job], workers: Workers) -> None:
    """Run a side's jobs, and seal the result of each one that ends, also if a later one does not."""
    before = {job["output"]: _note_stamp(job["output"]) for job in jobs}
    try:
        side.run(jobs, workers)
    finally:
        for output, stamp in before.items():
            if _note_stamp(output) != stamp:
                seal(Path(output).parent)


def _note_stamp(output: str) -> FileStamp | None:
    """Return the size and time of a job's note, which the job writes afresh as its last act."""
    return FileStamp.of(note_of(output)) if note_of(output).exists() else None


def _run_sides(work: Sequence[tuple[Side, list[Job]]], workers: Workers) -> None:
    """Run each side's jobs. Two revisions run at the same time, so that both compile at once."""
    cores = workers.count or available_cores()
    busy = [(side, jobs) for side, jobs in work if jobs]
    if len(busy) < 2 or any(side.source is None for side, _ in busy):
        for side, jobs in busy:
            _run(side, jobs, workers)
        return

    def run(share: tuple[Side, list[Job]]) -> None:
        side, jobs = share
        _run(side, jobs, Workers(max(1, cores // 2)))

    list(Workers(min(2, cores)).map(run, busy, "base and new", len(busy)))
