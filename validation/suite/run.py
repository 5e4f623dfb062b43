"""The main job: simulate the halls, reconstruct, and judge against the limits and the reference."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from recon.base.errors import InputError, require_choice
from recon.base.outputs import PathLike
from recon.base.workers import Workers
from recon.hall import HALL_NAMES, load_hall
from recon.trackers import load_tracker
from validation.config import LIGHTS, Config
from validation.measure.limits import Limits
from validation.offsets.recovery import recover
from validation.pages.result import Report, check_report_folder
from validation.reporting.tables import broken_limits
from validation.suite.page import detail_sections, write_validation
from validation.suite.plan import OFFSET_EVENTS, VALIDATE_EVENTS, main_plans
from validation.suite.reference import Reference, check_writable, holds_reference, write_reference
from validation.suite.results import Judgement, Measurements
from validation.suite.samples import run_sample

BUILT_IN_LIMITS = str(Path(__file__).with_name("limits.toml"))
DEFAULT_OUTPUT = "reports/validate"
DEFAULT_REFERENCE = "reports/reference"


@dataclass(frozen=True)
class _Request:
    """The arguments of ``validate`` that say what to run, once they are checked."""

    halls: list[str]
    lights: list[str]
    events: int
    seed: int
    tracker: str | None
    pmts: PathLike | None
    config: Config


def validate(
    output: PathLike = DEFAULT_OUTPUT,
    *,
    halls: Sequence[str] = HALL_NAMES,
    lights: Sequence[str] = LIGHTS,
    events: int = VALIDATE_EVENTS,
    seed: int = 1,
    tracker: str | None = None,
    pmts: PathLike | None = None,
    limits: PathLike = BUILT_IN_LIMITS,
    reference: PathLike | None = None,
    update_reference: bool = False,
    config: Config | None = None,
    workers: Workers | None = None,
) -> Report:
    """The main job: simulate, reconstruct, and check the limits and the reference.

    Args:
        output: The folder for index.html, metrics.json, summary.md and junit.xml.
        halls: The halls to run. The first also gets the smaller studies.
        lights: Any of "direct" and "realistic".
        events: Triggered events in each main sample.
        seed: The same seed gives the same events.
        tracker: Run only this one, in place of the built-in plan: a name that ``load_tracker`` knows.
        pmts: A PMT table as a CSV file; by default the design layout.
        limits: A TOML file of physics limits; by default the built-in ones.
        reference: The reference's folder; by default reports/reference, which is checked if it exists.
        update_reference: Store this run in that folder, in place of comparing with it.
        config: Settings for the simulation, the trackers and the judging.
        workers: Where the chunks run; by default on all cores.

    Returns:
        The report. It fails if a limit is broken, or a metric is worse than the reference beyond its tolerance.

    Raises:
        InputError: There is nothing to run, a choice is unknown, the limits, the table or the reference cannot be
            read, no limit applies, or a folder is not writable.
    """
    config = config or Config()
    rules = Limits.from_toml(limits)
    request = _checked(_Request(list(halls), list(lights), events, seed, tracker, pmts, config))
    check_report_folder(output, [pmts, limits])
    reference_folder = Path(reference or DEFAULT_REFERENCE)
    stored = _stored_reference(reference_folder, named=reference is not None, updating=update_reference)

    with tempfile.TemporaryDirectory(prefix="muonpool-") as scratch:
        measured = _measure(request, Path(scratch), workers or Workers())
        details = list(detail_sections(measured))

    judgement = _judge(measured, rules, limits, stored, config)
    notes = list(judgement.notes)
    if update_reference:
        write_reference(reference_folder, measured.scenarios, measured.generator)
        notes.append(f"The reference in {reference_folder} now holds this run.")
    if "direct" in request.lights:
        notes.append(f"Direct light: {config.for_light('direct').thresholds_note()}")
    return write_validation(output, measured, judgement, notes, details)


def _checked(request: _Request) -> _Request:
    """Refuse a bad choice before any work is done. A hall or a kind of light that is named twice runs once."""
    halls = [load_hall(name, request.pmts).name for name in request.halls]
    if request.events < 1 or not halls or not request.lights:
        raise InputError("nothing to validate; give at least one hall, one kind of light and one event")
    if request.tracker is not None:
        load_tracker(request.tracker, request.config)
    for light in request.lights:
        require_choice("light", light, LIGHTS)
    return replace(request, halls=list(dict.fromkeys(halls)), lights=list(dict.fromkeys(request.lights)))


def _stored_reference(folder: Path, *, named: bool, updating: bool) -> Reference | None:
    if updating:
        check_writable(folder)
        return None
    if holds_reference(folder):
        return Reference(folder)
    if named:
        raise InputError(f"{folder}: holds no reference; write one with --update-reference")
    return None


def _measure(request: _Request, scratch: Path, workers: Workers) -> Measurements:
    plans = main_plans(request.halls, request.lights, request.events, request.tracker)
    samples = [run_sample(plan, scratch, request.pmts, request.seed, request.config, workers) for plan in plans]
    recovery = None
    if request.tracker is None and "direct" in request.lights:
        direct = request.config.for_light("direct")
        recovery = recover(scratch, request.halls[0], request.pmts, OFFSET_EVENTS, request.seed, direct, workers)
    generator = {
        "seed": request.seed,
        "events": request.events,
        "pmts": request.pmts and Path(request.pmts).name,
        **request.config.simulation.model_dump(exclude={"light"}),
    }
    return Measurements(samples, recovery, generator)


def _judge(
    measured: Measurements, rules: Limits, rules_file: PathLike, stored: Reference | None, config: Config
) -> Judgement:
    # The built-in limits cover the whole plan, so it is no surprise that a part of it leaves some unused.
    checks = rules.check(measured.metrics(), rules_file, warn_of_unused=rules_file != BUILT_IN_LIMITS)
    if stored is None:
        return Judgement(checks, None, broken_limits(checks))
    verdict, remarks = stored.check(measured.scenarios, measured.generator, config.compare)
    return Judgement(checks, verdict, broken_limits(checks) + remarks)
