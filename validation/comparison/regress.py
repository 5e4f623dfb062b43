"""Simulate once, reconstruct twice, and compare."""

import json
import tempfile
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from recon.base.errors import InputError, as_listed, chosen, first_few
from recon.base.outputs import PathLike
from recon.base.source import PACKAGES
from recon.base.workers import Workers
from recon.files.event_files import EventFiles
from recon.files.track_files import TrackFiles
from recon.hall import load_hall
from recon.likelihood.model_file import MODEL_FILE
from recon.offsets import Offsets
from recon.reconstruction import RPC_MODES
from recon.trackers import BUILT_IN
from validation.comparison import reach
from validation.comparison.jobs import Run, run_plans
from validation.comparison.page import Pair, write_comparison
from validation.comparison.plan import PARTS, REGRESS_EVENTS, Scope, one_tracker_plans, whole_plans
from validation.comparison.records import Record, offsets_record
from validation.comparison.revision import Repository
from validation.comparison.scenarios import Comparison, compare_offsets
from validation.comparison.sides import Side, Source, side_config, tracker_path
from validation.comparison.verdict import verdict_of
from validation.config import LIGHTS, Config
from validation.measure.event_summary import summarise_events
from validation.measure.outcomes import load_outcomes
from validation.pages.result import REPORT_FILES, Report, check_report_folder
from validation.plans import SamplePlan
from validation.tuned import Tuned


class _Edits(NamedTuple):
    """The files that differ from the base revision, and those of them that may also do something else."""

    changed: list[PurePosixPath]
    altered: set[PurePosixPath]


def regress(
    output: PathLike,
    *,
    base: str | None = None,
    base_config: PathLike | None = None,
    new_config: PathLike | None = None,
    base_tracker: str | None = None,
    new_tracker: str | None = None,
    tracker: str | None = None,
    halls: Sequence[str] | None = None,
    lights: Sequence[str] | None = None,
    rpc_modes: Sequence[str] | None = None,
    events: int = REGRESS_EVENTS,
    seed: int = 1,
    tuned: Tuned | None = None,
    config: Config | None = None,
    workers: Workers | None = None,
) -> Report:
    """Simulate once, reconstruct twice, and compare: two revisions, two settings files, or two trackers.

    Unless a tracker is named, it runs every tracker, switch and calibration that the difference can reach.

    Args:
        output: The folder for index.html, summary.md, junit.xml and metrics.json.
        base: A git revision, whose ``recon`` is set against that of the working tree around the working folder.
            Without it, the installed code runs on both sides.
        base_config: A settings file for the base side alone, on top of ``config``.
        new_config: The same for the new side.
        base_tracker: The base side's tracker, in place of ``tracker``; "lms" if only the new side has one.
        new_tracker: The same for the new side.
        tracker: Run only this one, on both sides: a name that ``load_tracker`` knows.
        halls: The halls to simulate; by default one of each pool shape, or EH1 for a named tracker.
        lights: Any of "direct" and "realistic"; by default both.
        rpc_modes: Any of "require", "off" and "auto"; by default the first two.
        events: Triggered events in the largest samples. Slower work runs on a part of them.
        seed: The same seed gives the same events.
        tuned: Run on a twin of this pool: in its hall, with its PMTs and offsets, and by default in realistic light.
        config: Settings for both sides, the simulation and the judging; by default those of ``tuned``.
        workers: Where the chunks run; by default on all cores.

    Returns:
        The report. It fails if a metric is worse beyond its tolerance, or the sides cannot be compared. Its verdict
        says what ran, and names the changed files that nothing exercised.

    Raises:
        InputError: Nothing tells the sides apart, a choice or the revision is unknown, a side does not run, or the
            folder is not writable.
    """
    config = config or (tuned.config if tuned else Config())
    if not any((base, base_config, new_config, base_tracker, new_tracker)):
        raise InputError(
            "nothing to compare; give --base GIT_REF, --base-config/--new-config or --base-tracker/--new-tracker"
        )
    scope = _checked_scope(halls, lights, rpc_modes, events, tuned)
    check_report_folder(output, [base_config, new_config])
    tracker, base_tracker, new_tracker = (as_listed(name, BUILT_IN) for name in (tracker, base_tracker, new_tracker))
    shared = tracker or ("lms" if base_tracker or new_tracker else None)
    sides, edits = _sides(base, (base_tracker or shared, new_tracker or shared), (base_config, new_config), config)
    reached = [] if shared else [part for part in PARTS if _is_reached(part, sides, edits)]
    if shared:
        plans = one_tracker_plans(shared, scope, on_both_sides=all(side.tracker == shared for side in sides))
    else:
        plans = whole_plans([*reached, "lms"] if halls or lights or rpc_modes else reached, scope)

    with tempfile.TemporaryDirectory(prefix="muonpool-") as scratch:
        runs = _named(run_plans(plans, *sides, seed, tuned, Path(scratch), workers or Workers()))
        runs, lacking = _without_refused(runs)
        comparisons, pairs = _compared(runs)
        parts = _parts_of(plans)
        unexercised = _unexercised(edits, sides, parts, Path(output))
        left_out = [part for part in reached if part not in parts]
        whole = not left_out and not lacking and not any(_may_matter(file, sides) for file in unexercised)
        verdict = verdict_of(comparisons, config.compare, whole=whole)
        ran = list(dict.fromkeys(str(side.tracker) for side in sides)) if shared else parts
        skipped = [] if shared else [part for part in PARTS if part not in parts]
        notes = _notes(sides, list(runs.values()), scope, seed, skipped, unexercised)
        if lacking:
            notes.append(f"Not compared, since the base side lacks the switch: {', '.join(lacking)}.")
        if tuned:
            notes.append(f"On a twin of the pool in {tuned.folder}, simulated by the installed code.")
        more = {
            "ran": ran,
            "skipped": skipped,
            "not_compared": lacking,
            "not_exercised": list(map(str, unexercised)),
            "microseconds_per_event": {name: _microseconds_per_event(run) for name, run in runs.items()},
        }
        summary = _scope_sentence(ran, len(runs), [*left_out, *lacking, *map(str, unexercised)])
        return write_comparison(output, verdict, pairs, config.compare, notes, summary, more)


def _checked_scope(
    halls: Sequence[str] | None,
    lights: Sequence[str] | None,
    rpc_modes: Sequence[str] | None,
    events: int,
    tuned: Tuned | None,
) -> Scope:
    rpc_modes = [chosen("rpc mode", mode, RPC_MODES) for mode in rpc_modes or ()]
    lights = [chosen("light", light, LIGHTS) for light in lights or ()]
    if events < 1:
        raise InputError(f"nothing to compare on {events} events; give some thousands")
    names = list(dict.fromkeys(load_hall(hall).name for hall in halls or ()))
    if tuned:
        names, lights = [tuned.only_hall(names)], lights or ["realistic"]
    modes = list(dict.fromkeys(rpc_modes))
    return Scope(names, list(dict.fromkeys(lights or LIGHTS)), modes, events, frozen=tuned is None)


def _sides(
    base: str | None,
    trackers: tuple[str | None, str | None],
    files: tuple[PathLike | None, PathLike | None],
    config: Config,
) -> tuple[tuple[Side, Side], _Edits]:
    versions = "the installed code", "the installed code"
    sources: tuple[Source | None, Source | None] = None, None
    edits = _Edits([], set())
    if base is not None:
        repository = Repository()
        commit = repository.commit_of(base)
        paths = [tracker_path(name, repository) for name in trackers if name and name not in BUILT_IN]
        data_folders = [path.parent for path in paths if path]
        trees = repository.export_revision(commit, data_folders), repository.export_working_tree(data_folders)
        versions = f"{base} ({commit[:10]})", "the working tree"
        sources = Source(repository, trees[0]), Source(repository, trees[1])
        edits = _Edits(repository.changed_since(commit), reach.altered_files(*trees))
    base_side, new_side = (
        Side(name, version, tracker, side_config(config, file), file, source)
        for name, version, tracker, file, source in zip(
            ("base", "new"), versions, trackers, files, sources, strict=True
        )
    )
    return (base_side, new_side), edits


def _is_reached(part: str, sides: tuple[Side, Side], edits: _Edits) -> bool:
    base, new = sides
    by_code = any(side.files_run([part]) & edits.altered for side in sides)
    return by_code or reach.reads_other_settings(part, base.config, new.config)


def _parts_of(plans: Sequence[SamplePlan]) -> list[str]:
    planned = {part for plan in plans for part in (*plan.methods, *(tracking.tracker for tracking in plan.trackings))}
    return [part for part in PARTS if part in planned]


def _unexercised(edits: _Edits, sides: tuple[Side, Side], parts: list[str], output: Path) -> list[PurePosixPath]:
    """Code first. A file in which only comments changed needs no run, and an earlier report is no change."""
    _, new = sides
    if new.source is None:
        return []
    run = {file for side in sides for file in side.files_run(parts)}
    if all(side.config.likelihood.model_file for side in sides):
        run = {file for file in run if file.name != MODEL_FILE.name}
    harmless = set(new.source.tree.files) - edits.altered
    report = new.source.repository.path_of(output)
    reports = {report / name for name in REPORT_FILES} if report else set()
    left = [file for file in edits.changed if file not in run | harmless | reports and "__pycache__" not in file.parts]
    return sorted(left, key=lambda file: not set(file.parts) & set(PACKAGES))


def _may_matter(unexercised: PurePosixPath, sides: tuple[Side, Side]) -> bool:
    """Whether the sides cannot be called identical for it: muonpool's code, or what a named tracker may read."""
    _, new = sides
    if new.tracker is None:
        return bool(set(unexercised.parts) & set(PACKAGES))
    path = new.source and tracker_path(new.tracker, new.source.repository)
    return bool(path and unexercised.is_relative_to(path.parent) and unexercised.suffix not in (".py", ".md"))


def _named(runs: Sequence[Run]) -> dict[str, Run]:
    """The tracker is left out of the names if there is only one, which the two sides may not share."""
    several = len({run.tracking.tracker if run.tracking else run.method for run in runs}) > 1
    named = {}
    for run in runs:
        words = [run.plan.hall, run.plan.light + run.plan.tag]
        if run.tracking is None:
            words += ["offsets", str(run.method)]
        else:
            words += [run.tracking.tracker + run.tracking.tag] if several or run.tracking.tag else []
            words += [f"rpc-{run.tracking.rpc}"]
        named[" ".join(words)] = run
    return named


def _without_refused(runs: dict[str, Run]) -> tuple[dict[str, Run], list[str]]:
    """Also the names of the others. A switch may be newer than the base side, but the new side must not lose one."""
    kept = {name: run for name, run in runs.items() if run.refusal("base") is None}
    for name, run in kept.items():
        if reason := run.refusal("new"):
            raise InputError(f"the new side does not run {name}, which the base side does: {reason}")
    return kept, [name for name in runs if name not in kept]


def _compared(runs: dict[str, Run]) -> tuple[list[Comparison], dict[str, Pair]]:
    tracked = {run.events for run in runs.values() if run.tracking}
    summaries = {events: summarise_events(EventFiles(events)) for events in tracked}
    comparisons = []
    pairs = {}
    for name, run in runs.items():
        if run.tracking:
            pairs[name] = Pair(*(load_outcomes(summaries[run.events], TrackFiles(f)) for f in (run.base, run.new)))
            comparisons.append(pairs[name].compared(name))
        else:
            events = EventFiles(run.events)
            comparisons.append(compare_offsets(name, _recovered(run.base, events), _recovered(run.new, events)))
    return comparisons, pairs


def _recovered(output: Path, events: EventFiles) -> Record:
    result = json.loads(output.read_text())
    found = Offsets(**{name: np.array(result["offsets"][name]) for name in ("pmt", "offset_ns", "error_ns", "entries")})
    return offsets_record(found, result["converged"], events.offsets, events.hall)


def _microseconds_per_event(run: Run) -> dict[str, float]:
    count = len(EventFiles(run.events))
    return {side: 1e6 * seconds / count for side, seconds in run.seconds().items()}


def _scope_sentence(ran: Sequence[str], scenario_count: int, unexercised: Sequence[str]) -> str:
    sentence = "nothing ran, since no difference reaches a tracker or a calibration"
    if scenario_count:
        sentence = f"ran {', '.join(ran)} in {scenario_count} scenario{'s' if scenario_count > 1 else ''}"
    return f"{sentence}; NOT EXERCISED: {first_few(unexercised)}" if unexercised else sentence


def _notes(
    sides: tuple[Side, Side],
    runs: Sequence[Run],
    scope: Scope,
    seed: int,
    skipped: Sequence[str],
    unexercised: Sequence[PurePosixPath],
) -> list[str]:
    notes = [f"{side.name.title()}: {side}." for side in sides]
    if skipped:
        notes.append(f"Skipped, as out of reach of the change, or of the options given: {', '.join(skipped)}.")
    if unexercised:
        cure = "`muonpool validate` holds the generator and the halls' layouts, and the tests hold the rest"
        notes.append(f"Changed, but exercised by nothing here: {first_few(unexercised, 200)}. {cure}.")
    if runs:
        notes.append("A file counts as exercised if a part that ran imports it, though some of its lines may not run.")
        base, new = (sum(run.seconds()[side.name] for run in runs) for side in sides)
        notes.append(f"Up to {scope.events:,} events in a sample, seed {seed}.")
        notes.append(
            f"Seconds of processor time, for information: {base:.1f} on the base side, and {new:.1f} on the new."
        )
    return notes
