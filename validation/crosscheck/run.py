"""Simulate the true tracks of another program's sample again with the toy, and report how the two differ."""

from collections.abc import Sequence

import numpy as np

from recon.base.errors import InputError
from recon.base.outputs import PathLike
from recon.base.workers import Workers
from recon.files.event_files import EventFiles
from recon.hall.daya_bay import daya_bay_pool
from validation.crosscheck.agreement import Agreement, agreements
from validation.crosscheck.plots import light_overlays
from validation.crosscheck.sides import Sides, observe_sides
from validation.measure.truth import require_truth
from validation.reporting.page import Page, Plot, Section, Table
from validation.reporting.result import Report, check_report_folder, write_report
from validation.settings import Config, config_in

# The relative difference allowed in the light. It is wider in Daya Bay's far pool, to which
# nothing in the toy was fitted.
_LIGHT_TOLERANCE = 0.15
_FAR_POOL_TOLERANCE = 0.2
# The toy repeats a small sample's tracks up to this many events, so that its statistical error is small.
_TOY_EVENTS = 9000
_MAX_REPEATS = 10


def crosscheck_sample(
    events: EventFiles,
    output: PathLike,
    *,
    tolerance: float | None = None,
    seed: int = 1,
    config: Config | None = None,
    workers: Workers | None = None,
) -> Report:
    """Compare the toy with a sample that another program simulated.

    Args:
        events: Event files with truth, a hall and offsets.
        output: The folder for index.html and metrics.json.
        tolerance: The relative difference allowed in hits, charge and times; by default 0.15, or 0.2 in EH3.
        seed: The same seed gives the same toy events.
        config: Settings for the simulation and for ``lms``. The light is realistic unless they set it.
        workers: Where the chunks run; by default on all cores.

    Returns:
        The report. It fails if the light differs by more than ``tolerance``, or ``lms`` performs differently on them.

    Raises:
        InputError: The files cannot be read, are empty, or lack truth or offsets; or the folder is not writable.
    """
    config = config_in(events.hall, config)
    if "light" not in config.simulation.model_fields_set:
        config = config.for_light("realistic")
    check_report_folder(output, events.inputs)
    require_truth(events, "a crosscheck")
    if len(events) == 0:
        raise InputError(f"{events}: holds no events; give a sample to check against")
    if tolerance is None:
        tolerance = _FAR_POOL_TOLERANCE if daya_bay_pool(events.hall) == "far" else _LIGHT_TOLERANCE

    repeats = int(np.clip(_TOY_EVENTS // len(events), 1, _MAX_REPEATS))
    sides = observe_sides(events, repeats, seed, config, workers or Workers())
    simulated = f"each simulated {repeats} times with {config.simulation.light} light"
    note = f"{len(events):,} events in {events.hall.name}, {simulated}."
    return _write_crosscheck(output, str(events), note, sides, list(agreements(sides, tolerance)))


def _write_crosscheck(output: PathLike, name: str, note: str, sides: Sides, compared: Sequence[Agreement]) -> Report:
    failed = [agreement for agreement in compared if not agreement.passed]
    verdict = f"PASSED: all {len(compared)} quantities agree"
    if failed:
        verdict = f"FAILED: {len(failed)} of {len(compared)} quantities differ too much"
    differences = [f"Differs: {agreement.quantity}" for agreement in failed]
    table = _agreement_table(compared)
    overlays = light_overlays({"sample": sides.sample.zones, "toy": sides.toy.zones})
    page = Page(
        f"muonpool crosscheck: {name}",
        verdict,
        not failed,
        [note, *differences],
        [Section("Every quantity", [table])],
        failures=_agreement_table(failed),
        headline=Plot(overlays, "The light in each zone, over the events in which that zone triggered."),
        tabled_notes=differences,
    )
    quantities = [agreement._asdict() | {"passed": agreement.passed} for agreement in compared]
    return write_report(output, page, table, {"quantities": quantities})


def _agreement_table(compared: Sequence[Agreement]) -> Table:
    rows = []
    for quantity, sample, toy, difference, tolerance, absolute in compared:
        unit = " points" if absolute else "%"
        allowed = f"{100 * tolerance:.1f}{unit}"
        rows.append([quantity, f"{sample:.4g}", f"{toy:.4g}", f"{100 * difference:+.1f}{unit}", allowed])
    marks = ["" if agreement.passed else "bad" for agreement in compared]
    return Table(["Quantity", "Sample", "Toy", "Difference", "Allowed"], rows, marks=marks)
