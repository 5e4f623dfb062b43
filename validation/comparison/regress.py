"""Run the command ``regress``: simulate once, reconstruct on both sides, and compare."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from recon.base.errors import InputError, chosen
from recon.base.outputs import PathLike
from recon.base.scratch import scratch_folder
from recon.base.workers import Workers
from recon.declarations import LIGHTS
from recon.hall.daya_bay import is_as_shipped, is_daya_bay
from recon.hall.loading import hall_files
from recon.reconstruction import RPC_MODES, rpc_mode_in
from recon.trackers import listed_name
from validation.comparison import reach
from validation.comparison.edits import Edits
from validation.comparison.extent import Extent
from validation.comparison.follow_up import two_stage_verdict
from validation.comparison.jobs import Setup, run_tune
from validation.comparison.page import write_comparison
from validation.comparison.plan import (
    PARTS,
    REGRESS_EVENTS,
    TUNE,
    Scope,
    one_tracker_plans,
    part_of_method,
    whole_plans,
)
from validation.comparison.revision import Repository
from validation.comparison.runs import Scenarios
from validation.comparison.sides import Side, Source, find_users_code, side_config
from validation.comparison.tuned_pool import compare_tunings, rests_on_moved_results
from validation.comparison.verdict import verdict_of
from validation.reporting.result import Report, check_report_folder
from validation.samples.halls import checked_halls
from validation.samples.plans import SamplePlan, without_missing_models
from validation.settings import Config
from validation.tuning.tuned import Tuned


def regress(
    output: PathLike,
    *,
    base: str | None = None,
    base_config: PathLike | None = None,
    new_config: PathLike | None = None,
    base_tracker: str | None = None,
    new_tracker: str | None = None,
    tracker: str | None = None,
    halls: Sequence[PathLike] | None = None,
    lights: Sequence[str] | None = None,
    rpc_modes: Sequence[str] | None = None,
    events: int = REGRESS_EVENTS,
    seed: int = 1,
    tuned: Tuned | None = None,
    config: Config | None = None,
    workers: Workers | None = None,
    strict: bool = False,
    tune: bool | None = None,
    all_parts: bool = False,
) -> Report:
    """Simulate once, reconstruct twice, and compare: two revisions, two settings files, or two trackers.

    Unless a tracker is named, it runs every tracker, switch and calibration that the difference can reach. A metric
    that may be worse is tested again on further events.

    Args:
        output: The folder for index.html, summary.md, junit.xml and metrics.json.
        base: A git revision, whose ``recon`` is set against that of the working tree around the working folder.
            Without it, the installed code runs on both sides.
        base_config: A settings file for the base side alone, on top of ``config``.
        new_config: The same for the new side.
        base_tracker: The base side's tracker, in place of ``tracker``; "lms" if only the new side has one.
        new_tracker: The same for the new side.
        tracker: Run only this one, on both sides: a name that ``load_tracker`` knows.
        halls: "EH1", "EH2", "EH3", or the TOML files of descriptions; by default EH1 and EH3, or EH1 for a named
            tracker. Where there is no light model, "likelihood" is skipped.
        lights: Any of "direct" and "realistic"; by default both.
        rpc_modes: Any of "require", "off" and "auto"; by default the first two, or "off" without an RPC.
        events: Triggered events in the largest samples. Slower work runs on a part of them.
        seed: The same seed gives the same events.
        tuned: Run on a twin of this pool: in its hall, with its PMTs and offsets, and by default in realistic light.
        config: Settings for both sides, the simulation and the judging; by default those of ``tuned``.
        workers: Where the chunks run; by default on all cores.
        strict: Also fail on what stays open: a metric that is worse beyond its tolerance, but not significantly.
        tune: Whether to run ``tune`` on the frozen events of a worn pool, which takes minutes. By default it runs if
            its own code has changed, or the tracks that it rests on have moved.
        all_parts: Run every tracker, switch and calibration, also those that the difference cannot reach.

    Returns:
        The report. It fails if tracks were ruined, a metric is worse beyond its tolerance, or the sides cannot be
        compared. Its verdict says what ran and what stays open, and names the changes that nothing exercised.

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
    check_report_folder(output, [base_config, new_config, *(file for name in halls or () for file in hall_files(name))])
    tracker, base_tracker, new_tracker = (name and listed_name(name) for name in (tracker, base_tracker, new_tracker))
    shared = tracker or ("lms" if base_tracker or new_tracker else None)
    edits = _edits(base, (base_tracker or shared, new_tracker or shared), (base_config, new_config), config)
    sides = edits.base, edits.new
    _require_descriptions(sides, scope, tuned)
    if tune:
        _require_tunable(sides, shared, tuned)
    skipped: list[str] = []
    reached = [] if shared else [part for part in PARTS if all_parts or edits.reaches(part)]
    if shared:
        plans = one_tracker_plans(shared, scope, on_both_sides=all(side.tracker == shared for side in sides))
    else:
        reached += edits.trackers_of_packages
        scope = scope._replace(other_starts=all_parts or not edits.are_within_trackers)
        plans = whole_plans([*reached, "lms"] if halls or lights or rpc_modes else reached, scope)
        plans, skipped = without_missing_models(plans, [side.config for side in sides])

    with scratch_folder() as scratch:
        scenarios = Scenarios(Setup(*sides, seed, tuned, scratch, workers or Workers()))
        scenarios.run(plans)
        parts = _parts_of(plans)
        if not shared and not tuned and _reaches_tune(edits, scenarios, parts, config):
            reached.append(TUNE)
        if tune is None:
            tune = TUNE in reached and scope.has_frozen_events and all(side.can_tune for side in sides)
        figures = {}
        if tune:
            pools = compare_tunings(*run_tune(scenarios.setup))
            scenarios.comparisons += pools.comparisons
            scenarios.pairs |= pools.pairs
            figures["The tuned pool"] = pools.figures
            parts.append(TUNE)

        verdict = two_stage_verdict(scenarios.comparisons, scenarios.sizes, scenarios.compare_further, config.compare)
        extent = Extent.of(edits, scenarios, parts, reached, Path(output), skipped)
        verdict = replace(verdict, whole=extent.is_whole, strict=strict)
        return write_comparison(output, verdict, scenarios.pairs, config.compare, extent.context(scope, figures))


def _require_descriptions(sides: Sequence[Side], scope: Scope, tuned: Tuned | None) -> None:
    is_named = is_daya_bay if tuned else is_as_shipped
    for hall, side in itertools.product(scope.halls or (), sides):
        if not is_named(hall) and side.source and not side.source.tree.reads_descriptions:
            raise InputError(f"{side} cannot read the description of {hall.name}; choose a later revision")


def _require_tunable(sides: Sequence[Side], tracker: str | None, tuned: Tuned | None) -> None:
    if tracker or tuned:
        raise InputError("--tune runs the likelihood tracker in a pool of its own; leave out --tuned and the trackers")
    for side in sides:
        if not side.can_tune:
            raise InputError(f"{side} has no tune; leave out --tune, or choose another revision")


def _reaches_tune(edits: Edits, scenarios: Scenarios, parts: Sequence[str], config: Config) -> bool:
    if edits.alters_tune(edits.definitions_not_run(parts)):
        return True
    return rests_on_moved_results(verdict_of(scenarios.comparisons, config.compare), scenarios.pairs)


def _checked_scope(
    halls: Sequence[PathLike] | None,
    lights: Sequence[str] | None,
    rpc_modes: Sequence[str] | None,
    events: int,
    tuned: Tuned | None,
) -> Scope:
    rpc_modes = [chosen("rpc mode", mode, RPC_MODES) for mode in rpc_modes or ()]
    lights = [chosen("light", light, LIGHTS) for light in lights or ()]
    if events < 1:
        raise InputError(f"nothing to compare on {events} events; give some thousands")
    described = checked_halls(halls, None, tuned)
    for hall, mode in itertools.product(described, rpc_modes):
        rpc_mode_in(hall, mode)
    lights = lights or (["realistic"] if tuned else LIGHTS)
    return Scope(described, list(dict.fromkeys(lights)), list(dict.fromkeys(rpc_modes)), events, frozen=tuned is None)


def _edits(
    base: str | None,
    trackers: tuple[str | None, str | None],
    files: tuple[PathLike | None, PathLike | None],
    config: Config,
) -> Edits:
    base_side, new_side = (
        Side(name, "the installed code", tracker, side_config(config, file), file, None)
        for name, tracker, file in zip(("base", "new"), trackers, files, strict=True)
    )
    if base is None:
        return Edits(base_side, new_side)
    repository = Repository()
    commit = repository.commit_of(base)
    base_code, new_code = (find_users_code(name, repository) for name in trackers)
    data_folders = [own.file.parent for own in (base_code, new_code) if own and own.file]
    base_tree, new_tree = repository.export_revision(commit, data_folders), repository.export_working_tree(data_folders)
    return Edits(
        replace(base_side, version=f"{base} ({commit[:10]})", source=Source(repository, base_tree, base_code)),
        replace(new_side, version="the working tree", source=Source(repository, new_tree, new_code), is_traced=True),
        repository.changed_since(commit),
        reach.altered_files(base_tree, new_tree),
    )


def _parts_of(plans: Sequence[SamplePlan]) -> list[str]:
    planned = {tracking.tracker for plan in plans for tracking in plan.trackings}
    planned |= {part_of_method(name) for plan in plans for name in plan.methods}
    return [part for part in PARTS if part in planned]
