"""Run ``muonpool offset-study``, and build its report."""

from dataclasses import replace
from functools import partial

import numpy as np

from recon.algorithms import METHODS
from recon.base.errors import InputError
from recon.base.outputs import PathLike
from recon.base.scratch import scratch_folder
from recon.base.workers import Workers
from recon.constants import require_steady
from recon.hall import load_hall
from recon.hall.daya_bay import DEFAULT_HALL
from recon.hall.loading import hall_files
from recon.offsets import load_offsets
from validation.measure.estimates import UNKNOWN, Estimate
from validation.measure.metrics import LABELS
from validation.measure.offsets import OFFSET_LABELS
from validation.measure.scenario import known_metrics
from validation.offsets import plots
from validation.offsets.recovery import Recovery, on_geant4, precision_scan, recover, residual_stages
from validation.offsets.sensitivity import events_to_see, sensitivity_table
from validation.reporting.page import Item, Page, Plot, Section, Table, picture
from validation.reporting.result import Report, check_report_folder, write_report
from validation.samples.plans import has_model, no_model_note
from validation.samples.production import simulate_file
from validation.settings import Config, config_in

STUDY_EVENTS = 100_000
_MAX_FRESH_EVENTS = 20_000
# The study of shifts has one event before its shift for every so many of the calibration, within this range.
_EVENTS_PER_SHIFTED, _EVENTS_AROUND_SHIFT = 25, (200, 4000)
_TRACKING = known_metrics("efficiency", "direction_median_deg", "direction_mean_deg")


def methods_table(recovery: Recovery) -> Table:
    """Return the offsets' metrics, with a column for each method."""
    metrics = [recovery.metrics(method) for method in recovery.calibrations]
    rows = [[label, *(values[name] for values in metrics)] for name, label in OFFSET_LABELS.items()]
    return Table(["", *recovery.calibrations], rows)


def overview(recovery: Recovery) -> list[Item]:
    """Return the main tables and plots of a recovery, which the report of ``validate`` shows too."""
    rows = [
        [name, *(metrics.get(metric, UNKNOWN) for metric in _TRACKING)] for name, metrics in recovery.tracking.items()
    ]
    columns = ["Offsets", *(LABELS[name] for name in _TRACKING)]
    return [
        methods_table(recovery),
        Table(columns, rows, f"Tracking on fresh events with lms{', RPC required' * recovery.hall.has_rpc}."),
        Plot(
            plots.against_true(recovery),
            "Recovered against true offsets. A pull is their difference over the stated error.",
        ),
        Plot(plots.convergence(recovery), "Fig. 14 for each method, with the tracks used and the error of each pass."),
    ]


def offset_study(
    output: PathLike,
    hall: PathLike = DEFAULT_HALL,
    events: int = STUDY_EVENTS,
    *,
    pmts: PathLike | None = None,
    offsets: PathLike | None = None,
    six_ads: bool = False,
    seed: int = 1,
    config: Config | None = None,
    workers: Workers | None = None,
) -> Report:
    """Simulate events with known time offsets, and recover those from zero with each method.

    The study also shifts offsets in the course of some events, and counts the events until ``monitor`` sees that.

    Args:
        output: The folder for index.html and metrics.json.
        hall: "EH1", "EH2", "EH3", or the TOML file of a description.
        events: Triggered events to calibrate on.
        pmts: A PMT table as a CSV file; by default the description's own.
        offsets: The true offsets: a CSV file, "zero" or "default". Otherwise they are drawn from the seed.
        six_ads: The early period, in which EH2 lacked AD2 and EH3 lacked AD4.
        seed: The same seed gives the same offsets and events.
        config: Settings for the simulation, which say what light it has, and for each method.
        workers: Where the chunks run; by default on all cores.

    Returns:
        The report, with errors in ns. It fails if the global fit does not converge.

    Raises:
        InputError: There are no events, the hall or a table is faulty or has periods, or the folder is not writable.
    """
    described = load_hall(hall, pmts, six_ads=six_ads)
    require_steady(described, None if offsets is None else load_offsets(offsets, described), "offset-study")
    config = config_in(described, config)
    workers = workers or Workers()
    light = config.simulation.light
    check_report_folder(output, [*hall_files(hall), pmts, offsets])
    if events < 1:
        raise InputError(f"an offset study of {events} events; give some thousands or more")
    with scratch_folder() as scratch:
        hidden, fresh = scratch / "hidden.parquet", scratch / "fresh.parquet"
        config = config.for_light(light)
        simulate = partial(
            simulate_file, pmts=pmts, offsets=offsets, six_ads=six_ads, settings=config.simulation, workers=workers
        )
        simulate(hidden, hall, events, seed)
        simulate(fresh, hall, min(events, _MAX_FRESH_EVENTS), seed, first_id=events)
        is_modelled = has_model(described, config)
        methods = [name for name, declared in METHODS.items() if is_modelled or not declared.needs_light_model]
        recovery = recover(hidden, fresh, config, methods, workers)
        scan = precision_scan(recovery, workers)
        stages = residual_stages(recovery, workers)
        around_shift = int(np.clip(events // _EVENTS_PER_SHIFTED, *_EVENTS_AROUND_SHIFT))
        trials = events_to_see(described, around_shift, seed, config, scratch, workers) if is_modelled else None
    geant4 = {name: on_geant4(name, workers) for name in recovery.calibrations if METHODS[name].needs_light_model}
    metrics = {method: recovery.metrics(method) for method in recovery.calibrations}
    passed = recovery.calibrations["global"].converged
    results = [
        f"{method} {'reaches' if done.converged else 'did not converge, at'} {metrics[method]['offset_rms_ns']} ns RMS"
        for method, done in recovery.calibrations.items()
    ]
    notes = [
        f"{events:,} events of {light} light in {recovery.hall.name}, seed {seed}, starting from zero offsets.",
        recovery.config.thresholds_note(),
    ]
    notes += [
        f"{method} ({recovery.seconds[method]:.0f} s): {'; '.join(result.notes) or 'no remarks'}."
        for method, result in recovery.calibrations.items()
    ]
    notes += [_geant4_note(method, *result) for method, result in geant4.items()]
    if not is_modelled:
        notes.append(no_model_note("the method likelihood and the study of shifts", [described]))
    elif not geant4:
        notes.append("The method likelihood suits realistic light only; give --light realistic.")
    shifts = [] if trials is None else [sensitivity_table(trials, around_shift)]
    map_caption = "Errors of {} on the unfolded pool. A cross is an unmeasured PMT."
    maps = [picture(plots.error_map(recovery, method), map_caption.format(method)) for method in recovery.calibrations]
    precision = Plot(plots.precision(scan), "Each point is a calibration from zero offsets on that many events.")
    caption = f"Figs. 9 to 13: the Select Set of four {recovery.hall.zone_names[0]} PMTs."
    residuals = Plot(plots.residuals_by_stage(stages, recovery.hall), caption)
    sections = [
        Section("Recovery", overview(recovery), folded=False),
        *([Section("Events needed to see a shift", shifts, folded=False)] if shifts else []),
        Section("Where the errors are", maps),
        Section("Precision against the number of events", [precision]),
        Section("Residuals of the paper's method", [residuals]),
    ]
    verdict = f"{'PASSED' if passed else 'FAILED'}: {'; '.join(results)}"
    page = Page("muonpool offset study", verdict, passed, notes, sections)
    content = {"methods": metrics, "seconds": recovery.seconds, "tracking": recovery.tracking, "precision": scan}
    content |= {"geant4": {name: of_method for name, (_, of_method) in geant4.items()}, "events_to_see": trials}
    report = write_report(output, page, methods_table(recovery), content)
    return replace(report, summaries=[report.summary, *shifts])


def _geant4_note(method: str, events: int, metrics: dict[str, Estimate]) -> str:
    return (
        f"{method} shares the toy's light, so its pulls here are by the statistical error alone. On {events:,} Geant4 "
        f"events in EH1 it reaches {metrics['offset_rms_ns']} ns RMS, and its pulls by the whole error have a width of "
        f"{metrics['offset_pull_width']}."
    )
