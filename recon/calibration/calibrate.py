"""Run a calibration method pass by pass until it converges, resuming from a checkpoint if there is one."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from recon.algorithms import METHODS, load_code
from recon.base.blas import one_blas_thread
from recon.base.checkpoints import Checkpoint
from recon.base.errors import chosen, first_few
from recon.base.keys import key_of
from recon.base.outputs import PathLike, check_outputs
from recon.base.version import SOURCE_DIGEST
from recon.base.workers import Workers
from recon.calibration.passes import Pass, Run, passes_from_json, passes_to_json
from recon.calibration.steadiness import check_steadiness
from recon.changes.counts import Campaign
from recon.consistency.samples import check_files
from recon.files.event_files import EventFiles, for_many_passes
from recon.hall import Hall
from recon.hall.description_files import values_of
from recon.hits import as_if_steady
from recon.offsets import Offsets, centred, in_each_period, load_offsets, never_measured, read_offsets, stored_offsets
from recon.settings import ReconSettings


@dataclass(frozen=True)
class Calibration:
    """The result of ``calibrate``.

    Attributes:
        offsets: The offsets, with their standard errors and numbers of hits. Their mean is zero in each detector.
        converged: Whether the method met its convergence criterion.
        passes: The state after each pass over the events, beginning with the starting offsets.
        notes: Sentences that name the offsets that are unmeasured or poorly constrained.
        resumed_after: How many of the passes were taken from a checkpoint.
        warnings: The warnings that the events contradict the result, or that the detector changed during them.
    """

    offsets: Offsets
    converged: bool
    passes: list[Pass]
    notes: list[str]
    resumed_after: int
    warnings: list[str] = field(default_factory=list)


def measured_offsets(done: Pass, hall: Hall) -> Offsets:
    """Return a pass's offsets with a mean of zero in each detector, and NaN for those that are unmeasured."""
    offset_ns = centred(np.where(np.isnan(done.error_ns), np.nan, done.offset_ns), hall.pmts.detector)
    return Offsets(hall.pmts.pmt, offset_ns, done.error_ns, done.entries, done.statistical_error_ns)


@one_blas_thread()
def calibrate(
    events: EventFiles,
    output: PathLike | None = None,
    *,
    start: PathLike = "zero",
    method: str = "global",
    settings: ReconSettings | None = None,
    workers: Workers | None = None,
    first_events: int | None = None,
    on_pass: Callable[[Pass], None] | None = None,
    checks: bool = True,
) -> Calibration:
    """Find the pool PMTs' time offsets from muons.

    Args:
        events: The event files. Their truth and their stored offsets are never read.
        output: A CSV file for the offsets, which are written whether or not they converged. Until they do, each
            pass is saved beside it, and the same call resumes from there.
        start: The starting offsets: "zero", "default" or a CSV file. From an earlier result, "iterative" leaves out its
            charge-only pass. If the file has periods, their differences are kept, and the result has them too.
        method: "global" (quick), "likelihood" (the most precise; it needs a light model) or "iterative" (the paper's).
        settings: By default those of the hall's description, or else the paper's.
        workers: Where the chunks run; by default on all cores.
        first_events: Use only this many events; by default all.
        on_pass: Called with the state after each pass.
        checks: Test at the end that the events fit the result, and that the detector was steady.

    Returns:
        The offsets in ns, and how they were reached. A run that does not converge is no error.

    Raises:
        InputError: The method is unknown or lacks its light model, a file cannot be read, or the output is an input or
            not writable.
    """
    method = chosen("method", method, list(METHODS))
    declared = METHODS[method]
    hall = events.hall
    settings = hall.completed(settings or ReconSettings())
    event_count = len(events) if first_events is None else min(first_events, len(events))
    given = load_offsets(start, hall)
    # Only the steps between periods need error_ns, so a plain table may hold anything in that column.
    if given.history:
        given = read_offsets(start, hall, with_errors=True)
    start_ns = np.nan_to_num(given.offset_ns)
    prepare = partial(as_if_steady, hall=hall, offsets=given, steady_ns=start_ns)
    run = Run(for_many_passes(events), event_count, settings, workers or Workers(), prepare)
    passes = [Pass(0, "start", start_ns, np.full(len(start_ns), np.nan), np.zeros(len(start_ns), np.int64))]
    checkpoint = Checkpoint(Path(f"{output}.checkpoint.json"), _checkpoint_key(run, method, given))
    if output is not None:
        check_outputs([output, checkpoint.path], [*events.inputs, start])
        passes = checkpoint.load(passes_from_json, []) or passes
    resumed_after = passes[-1].number

    next_pass, rules = load_code(declared.code), settings.section(declared.sections[0])
    while not _finished(passes, rules.max_passes, rules.extra_passes):
        passes.append(next_pass(run, passes[-1]))
        if output is not None:
            checkpoint.save(passes_to_json(passes))
        if on_pass:
            on_pass(passes[-1])

    if declared.last_step:
        passes[-1] = load_code(declared.last_step)(run, passes[-1])
    found = measured_offsets(passes[-1], hall)
    offsets = _in_periods_of(given, found)
    converged = _converged_at(passes) is not None
    if output is not None:
        offsets.write(output)
        if converged:
            checkpoint.path.unlink(missing_ok=True)
    warnings = _checked(run, passes[-1], given, offsets) if checks else []
    return Calibration(offsets, converged, passes, _notes(run, passes[-1], found, converged), resumed_after, warnings)


def _in_periods_of(given: Offsets, found: Offsets) -> Offsets:
    """Give offsets that were found for the first of the given periods each other period's difference from that.

    A difference is not measured again, so it keeps the error by which the two given errors differ in quadrature.
    """
    first_ns, is_new = np.nan_to_num(given.offset_ns), never_measured(given)

    def in_period(own: Offsets) -> Offsets:
        step_ns = np.where(is_new, 0, own.offset_ns - first_ns)
        error_ns = found.error_ns
        if error_ns is not None and own.error_ns is not None and given.error_ns is not None:
            step_variance = abs(np.nan_to_num(own.error_ns**2 - given.error_ns**2)) * (step_ns != 0)
            error_ns = np.where(np.isnan(step_ns), np.nan, np.sqrt(error_ns**2 + step_variance))
        return replace(found, offset_ns=found.offset_ns + step_ns, error_ns=error_ns)

    return in_each_period(in_period, given)


def _checked(run: Run, last: Pass, given: Offsets, offsets: Offsets) -> list[str]:
    """Warn if the events contradict the offsets, if some repeat, or if the detector changed during them."""
    hall = run.events.hall
    warnings = check_files(run.events, offsets, run.settings, run.event_count)
    campaign = Campaign(run.events, run.event_count, run.workers)
    of_all = _in_periods_of(given, Offsets(hall.pmts.pmt, last.offset_ns))
    return warnings + check_steadiness(campaign, hall, of_all, last, run.settings)


def _converged_at(passes: list[Pass]) -> int | None:
    """Return the number of the first pass that met the convergence criterion, if any did."""
    return next((done.number for done in passes if done.converged), None)


def _finished(passes: list[Pass], max_passes: int, extra_passes: int) -> bool:
    """Tell whether to stop: ``extra_passes`` after convergence, or else at ``max_passes`` or without any track."""
    last = passes[-1]
    converged_at = _converged_at(passes)
    if converged_at is not None:
        return last.number >= converged_at + extra_passes
    return last.number >= max_passes or (last.number > 0 and last.tracks == 0)


def _stamp(path: Path) -> tuple[str, int, int]:
    return path.name, path.stat().st_size, path.stat().st_mtime_ns


def _checkpoint_key(run: Run, method: str, start: Offsets) -> str:
    """Digest all that the passes depend on, but for their number, so that a run can be continued with more."""
    sections = map(run.settings.section, METHODS[method].sections)
    settings = [section.model_dump(exclude={"max_passes", "extra_passes"}) for section in sections]
    files = list(map(_stamp, run.events.paths))
    hall = run.events.hall
    if METHODS[method].needs_light_model and (model_file := run.settings.likelihood.model_file):
        files.append(_stamp(Path(model_file)))
    events = files, run.events.settings.model_dump(), run.event_count
    return key_of(SOURCE_DIGEST, method, settings, events, values_of(hall), hall.pmts.digest, stored_offsets(start))


def _notes(run: Run, last: Pass, offsets: Offsets, converged: bool) -> list[str]:
    """Return sentences for the user on the PMTs that are unmeasured, and on a failure to converge."""
    table = run.events.hall.pmts
    notes = list(last.notes)
    misfit = np.isin(table.pmt, last.misfits)
    for unmeasured, why in [
        (~table.live, "dead, or not live"),
        (misfit, "their hits fit no track, as with swapped cables; see `muonpool tune`"),
        (table.live & table.in_pool & np.isnan(offsets.offset_ns) & ~misfit, "too few hits"),
        (table.live & ~table.in_pool, "in an AD"),
    ]:
        if unmeasured.any():
            notes.append(f"{unmeasured.sum()} unmeasured ({why}): PMT {first_few(table.pmt[unmeasured], 20)}")
    if last.tracks == 0:
        notes.append("NOT CONVERGED: no usable track; check the events and the charge thresholds")
    elif not converged:
        notes.append(f"NOT CONVERGED after {last.number} passes; give more events, or raise the setting max_passes")
    return notes
