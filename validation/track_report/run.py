"""Write the report on one set of events and their tracks."""

from recon.base.outputs import PathLike
from recon.files.event_files import EventFiles
from recon.files.folders import Paths
from recon.files.track_files import TrackFiles
from recon.hall.daya_bay import is_daya_bay
from validation.display.pictures import typical_and_worst
from validation.measure.event_summary import summarise_events
from validation.measure.limits import Checks, Limits
from validation.measure.outcomes import load_outcomes
from validation.measure.scenario import Scenario, measure_scenario
from validation.measure.scenario_names import UNKNOWN_WORD, scenario_name
from validation.reporting import sections, tables
from validation.reporting.page import Page, Section
from validation.reporting.result import Report, check_report_folder, write_report


def _name_from_metadata(events: EventFiles, tracks: TrackFiles) -> str:
    """Name the scenario from the files' metadata, with "unknown" for each part that they do not give."""
    light = events.metadata.get("settings", {}).get("simulation", {}).get("light", UNKNOWN_WORD)
    made_with = next(iter(tracks.metadata.values()))
    tracker, rpc = (made_with.get(key, UNKNOWN_WORD) for key in ("tracker", "rpc"))
    return scenario_name(events.hall.name, light, tracker, rpc)


def report(events: EventFiles, tracks: Paths, output: PathLike, *, limits: PathLike | None = None) -> Report:
    """Measure and plot how good some tracks are.

    Args:
        events: The event files. Without truth, the metrics that need it are left out. A hall or offsets that they
            lack are taken from the track files.
        tracks: Track files of those events, from any program, named one by one, by pattern or by folder.
        output: The folder for index.html and metrics.json.
        limits: A TOML file of physics limits; by default none apply.

    Returns:
        The report, which fails only on a broken limit.

    Raises:
        InputError: A file cannot be read, the tracks are not those of these events, a limit can never match, none
            applies, or the folder is not writable.
    """
    files = TrackFiles(tracks, events.settings)
    rules = None if limits is None else Limits.from_toml(limits)
    check_report_folder(output, [*events.inputs, *files.paths, limits])
    events = events.fall_back_on(files.metadata)
    name = _name_from_metadata(events, files)
    if rules:
        rules.refuse_impossible(str(limits), [name], [events.hall])
    scenario = measure_scenario(name, load_outcomes(summarise_events(events), files))
    checks = rules.check({name: scenario.metrics}, str(limits), halls={name: events.hall}) if rules else None

    notes = checks.broken if checks else []
    if not scenario.outcomes.events.has_truth:
        notes.append("The events have no true tracks, so the metrics and plots that need them are left out.")
    named = {"These tracks": scenario}
    has_paper = is_daya_bay(events.hall)
    parts = [
        *([Section("Beside the paper", [tables.paper_table(named, scenario.name)], folded=False)] if has_paper else []),
        *([Section("Limits", [tables.checks_table(checks)])] if checks else []),
        Section("Metrics", [tables.metrics_table(named), tables.reasons_table(named)], folded=has_paper),
        Section("Distributions", [*sections.track_pictures(named), *sections.extra_pictures(named)]),
        Section("Events", typical_and_worst(scenario) or ["No event has a track."]),
    ]
    passed = checks.passed if checks else None
    title = f"muonpool report: {files} on {events}"
    failures = tables.failures_table(tables.broken_rows(checks)) if checks else None
    broken = checks.broken if checks else []
    page = Page(title, _verdict(scenario, checks), passed, notes, parts, failures, tabled_notes=broken)
    content = {"scenarios": {name: scenario.to_json()}} | (checks or Checks([], [])).to_json()
    return write_report(output, page, tables.metrics_table(named), content)


def _verdict(scenario: Scenario, checks: Checks | None) -> str:
    """Return the verdict: the number of tracks, their median direction error, and whether the limits are met."""
    found = f"{scenario.table['found'].sum():,} tracks in {scenario.table['attempted'].sum():,} triggered events"
    if "direction_median_deg" in scenario.metrics:
        found += f", median direction error {scenario.metrics['direction_median_deg']} degrees"
    if not checks:
        return f"{found}; no limits given"
    return f"{'PASSED' if checks.passed else 'FAILED'}: {checks}; {found}"
