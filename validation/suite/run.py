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
from recon.hall import HALL_NAMES
from recon.hall.daya_bay import is_daya_bay
from recon.hall.loading import hall_files
from recon.trackers import listed_name, load_tracker
from validation.frozen import FROZEN_HALL, FROZEN_LIGHT, is_frozen_hall
from validation.measure.limits import Checks, Limits
from validation.measure.scenario_names import planned_name
from validation.reporting.result import Report, check_report_folder
from validation.samples.halls import checked_halls
from validation.settings import Config, config_in
from validation.suite.entries import entries_of
from validation.suite.measuring import Request, measure
from validation.suite.page import Judgement, write_validation
from validation.suite.plan import VALIDATE_EVENTS
from validation.suite.reference import reference_to_check, reference_to_update
from validation.suite.results import Measurements
from validation.tuning.tuned import Tuned

BUILT_IN_LIMITS = str(Path(__file__).with_name("limits.toml"))
DEFAULT_OUTPUT = "reports/validate"
DEFAULT_REFERENCE = "reports/reference"
# A twin has the scenarios' names of its hall, but other events.
_TUNED_REFERENCE = "reports/tuned-reference"


def validate(
    output: PathLike = DEFAULT_OUTPUT,
    *,
    halls: Sequence[PathLike] | None = None,
    lights: Sequence[str] | None = None,
    events: int = VALIDATE_EVENTS,
    seed: int = 1,
    tracker: str | None = None,
    pmts: PathLike | None = None,
    limits: PathLike = BUILT_IN_LIMITS,
    reference: PathLike | None = None,
    update_reference: bool = False,
    config: Config | None = None,
    workers: Workers | None = None,
    tuned: Tuned | None = None,
) -> Report:
    """Simulate, reconstruct, and check the limits and the reference.

    Args:
        output: The folder for index.html, metrics.json, summary.md and junit.xml.
        halls: "EH1", "EH2", "EH3", or the TOML files of descriptions; by default those three. The first also gets the
            smaller studies. Where there is no light model, "likelihood" is skipped.
        lights: Any of "direct", "realistic" and "geant4". The last means the stored Geant4 events of EH1, which also
            run with "realistic". By default all, or "realistic" with ``tuned``.
        events: Triggered events in each main sample.
        seed: The same seed gives the same events.
        tracker: Run only this one, in place of the built-in plan: a name that ``load_tracker`` knows.
        pmts: A PMT table as a CSV file; by default each description's own.
        limits: A TOML file of physics limits; by default the built-in ones, for Daya Bay's halls as designed.
        reference: The reference's folder; by default reports/reference, or with ``tuned`` reports/tuned-reference.
            The default one is checked if it exists.
        update_reference: Store this run's scenarios in that folder, in place of comparing with them. Its other
            scenarios stay, and nothing is stored if a limit is broken.
        config: Settings for the simulation, the trackers and the judging; by default those of ``tuned``.
        workers: Where the chunks run; by default on all cores.
        tuned: Run on a twin of this pool: in its hall, with its PMTs, offsets and light model.

    Returns:
        The report. It fails if a limit is broken, or a metric is worse than the reference beyond its tolerance.

    Raises:
        InputError: The working folder is a checkout whose source is not what is running; there is nothing to run; a
            choice is unknown; the limits, the table or the reference cannot be read; a limit can never match, or none
            applies; or a folder is not writable.
    """
    require_current_install()
    config = config or (tuned.config if tuned else Config())
    rules = Limits.from_toml(limits).migrated(limits)
    described = checked_halls(halls if halls is not None or tuned else HALL_NAMES, pmts, tuned)
    lights = (["realistic"] if tuned else LIGHTS) if lights is None else lights
    request = _checked(
        Request(described, list(lights), events, seed, tracker and listed_name(tracker), pmts, config, tuned)
    )
    plans, skipped = request.plans()
    planned = [planned_name(plan, tracking) for plan in plans for tracking in plan.trackings]
    rules.refuse_impossible(limits, planned, request.halls)
    check_report_folder(output, [pmts, limits, *(file for name in halls or () for file in hall_files(name))])
    folder = Path(reference or (_TUNED_REFERENCE if tuned else DEFAULT_REFERENCE))
    refuse_url(folder)
    stored = (
        reference_to_update(folder) if update_reference else reference_to_check(folder, named=reference is not None)
    )
    # The default folder may be the one that holds Daya Bay's reference.
    is_optional = reference is None and not update_reference and not any(map(is_daya_bay, request.halls))
    if stored and is_optional and stored.entries.keys().isdisjoint(planned):
        stored = None

    with scratch_folder() as scratch:
        measured = measure(request, scratch, workers or Workers())
        entries = dict(entries_of(measured)) if stored else {}

    checks, unlimited = _checked_limits(rules, limits, measured, is_twin=tuned is not None)
    against = stored.check(entries, config.compare) if stored and not update_reference else None
    notes = checks.broken + (against.notes if against else []) + skipped + unlimited
    if stored is None and checks.applied:
        notes.append(f"There is no reference in {folder}, so only the limits were checked.")
    elif stored is None:
        notes.append(f"There is no reference for these scenarios in {folder}; store one with --update-reference.")
    elif update_reference and checks.passed:
        notes.append(stored.update(entries))
    elif update_reference:
        notes.append(f"The reference in {folder} was NOT updated, since a limit is broken.")
    if "direct" in request.lights:
        notes.append(f"Direct light: {config_in(request.halls[0], config).for_light('direct').thresholds_note()}")
    return write_validation(output, measured, Judgement(checks, against, config.compare, notes))


def _checked(request: Request) -> Request:
    """Refuse a bad choice before any work is done. A kind of light that is named twice runs once."""
    if request.events < 1 or not request.halls or not request.lights:
        raise InputError("nothing to validate; give at least one hall, one kind of light and one event")
    if request.tracker is not None:
        load_tracker(request.tracker, request.config)
    lights = [chosen("light", light, (*LIGHTS, FROZEN_LIGHT)) for light in request.lights]
    if FROZEN_LIGHT in lights and (request.tuned or not any(map(is_frozen_hall, request.halls))):
        cure = "leave out --tuned" if request.tuned else "add that hall"
        raise InputError(f"the {FROZEN_LIGHT} events are in {FROZEN_HALL}; {cure}")
    return replace(request, lights=list(dict.fromkeys(lights)))


def _checked_limits(
    rules: Limits, path: PathLike, measured: Measurements, *, is_twin: bool
) -> tuple[Checks, list[str]]:
    """Check the limits, and return a note on the halls for which the built-in ones do not hold."""
    metrics, halls = measured.metrics(), measured.halls()
    if path != BUILT_IN_LIMITS:
        return rules.check(metrics, path, halls=halls), []
    others = {name: hall.name for name, hall in halls.items() if is_twin or not is_daya_bay(hall)}
    ours = {name: values for name, values in metrics.items() if name not in others}
    subject = f"{'a twin of ' * is_twin}{' or '.join(dict.fromkeys(others.values()))}"
    note = f"The built-in limits are for Daya Bay's halls as designed, and not for {subject}; give yours in --limits."
    # They cover the whole plan, so it is no surprise that a part of it leaves some unused.
    return rules.check(ours, path, warn_of_unused=False) if ours else Checks([], []), [note] if others else []
