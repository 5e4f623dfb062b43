"""Run ``validate``: simulate the halls, reconstruct, and check the results against the limits and the reference."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from recon.base.checkout import require_current_install
from recon.base.errors import InputError, chosen
from recon.base.outputs import PathLike, refuse_url
from recon.base.scratch import scratch_folder
from recon.base.workers import Workers
from recon.declarations import LIGHTS
from recon.hall import HALL_NAMES, load_hall
from recon.trackers import listed_name, load_tracker
from validation.frozen import FROZEN_HALL, FROZEN_LIGHT
from validation.measure.limits import Limits
from validation.measure.scenario_names import planned_name
from validation.reporting.result import Report, check_report_folder
from validation.settings import Config
from validation.suite.entries import entries_of
from validation.suite.measuring import Request, measure
from validation.suite.page import Judgement, write_validation
from validation.suite.plan import VALIDATE_EVENTS
from validation.suite.reference import reference_to_check, reference_to_update

BUILT_IN_LIMITS = str(Path(__file__).with_name("limits.toml"))
DEFAULT_OUTPUT = "reports/validate"
DEFAULT_REFERENCE = "reports/reference"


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
    """Simulate, reconstruct, and check the limits and the reference.

    Args:
        output: The folder for index.html, metrics.json, summary.md and junit.xml.
        halls: The halls to run. The first also gets the smaller studies.
        lights: Any of "direct", "realistic" and "geant4". The last means the stored Geant4 events of EH1, which also
            run with "realistic".
        events: Triggered events in each main sample.
        seed: The same seed gives the same events.
        tracker: Run only this one, in place of the built-in plan: a name that ``load_tracker`` knows.
        pmts: A PMT table as a CSV file; by default the design layout.
        limits: A TOML file of physics limits; by default the built-in ones.
        reference: The reference's folder; by default reports/reference, which is checked if it exists.
        update_reference: Store this run's scenarios in that folder, in place of comparing with them. Its other
            scenarios stay, and nothing is stored if a limit is broken.
        config: Settings for the simulation, the trackers and the judging.
        workers: Where the chunks run; by default on all cores.

    Returns:
        The report. It fails if a limit is broken, or a metric is worse than the reference beyond its tolerance.

    Raises:
        InputError: The working folder is a checkout whose source is not what is running; there is nothing to run; a
            choice is unknown; the limits, the table or the reference cannot be read; a limit can never match, or none
            applies; or a folder is not writable.
    """
    require_current_install()
    config = config or Config()
    rules = Limits.from_toml(limits).migrated(limits)
    request = _checked(Request(list(halls), list(lights), events, seed, tracker and listed_name(tracker), pmts, config))
    planned = [planned_name(plan, tracking) for plan in request.plans() for tracking in plan.trackings]
    rules.refuse_impossible(limits, planned)
    check_report_folder(output, [pmts, limits])
    folder = Path(reference or DEFAULT_REFERENCE)
    refuse_url(folder)
    stored = (
        reference_to_update(folder) if update_reference else reference_to_check(folder, named=reference is not None)
    )

    with scratch_folder() as scratch:
        measured = measure(request, scratch, workers or Workers())
        entries = dict(entries_of(measured)) if stored else {}

    # The built-in limits cover the whole plan, so it is no surprise that a part of it leaves some unused.
    checks = rules.check(measured.metrics(), limits, warn_of_unused=limits != BUILT_IN_LIMITS)
    against = stored.check(entries, config.compare) if stored and not update_reference else None
    notes = checks.broken + (against.notes if against else [])
    if stored is None:
        notes.append(f"There is no reference in {folder}, so only the limits were checked.")
    elif update_reference and checks.passed:
        notes.append(stored.update(entries))
    elif update_reference:
        notes.append(f"The reference in {folder} was NOT updated, since a limit is broken.")
    if "direct" in request.lights:
        notes.append(f"Direct light: {config.for_light('direct').thresholds_note()}")
    return write_validation(output, measured, Judgement(checks, against, config.compare, notes))


def _checked(request: Request) -> Request:
    """Refuse a bad choice before any work is done. A hall or a kind of light that is named twice runs once."""
    halls = [load_hall(name, request.pmts).name for name in request.halls]
    if request.events < 1 or not halls or not request.lights:
        raise InputError("nothing to validate; give at least one hall, one kind of light and one event")
    if request.tracker is not None:
        load_tracker(request.tracker, request.config)
    lights = [chosen("light", light, (*LIGHTS, FROZEN_LIGHT)) for light in request.lights]
    if FROZEN_LIGHT in lights and FROZEN_HALL not in halls:
        raise InputError(f"the {FROZEN_LIGHT} events are in {FROZEN_HALL}; add that hall")
    return replace(request, halls=list(dict.fromkeys(halls)), lights=list(dict.fromkeys(lights)))
