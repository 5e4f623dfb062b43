"""The report on one events-plus-tracks pair."""

from muonpool_base.outputs import PathLike
from recon.files.event_files import EventFiles
from recon.files.table_file import Paths
from recon.files.track_files import TrackFiles
from validation.limits import Limits
from validation.measure.facts import gather_facts
from validation.measure.outcomes import load_outcomes
from validation.measure.scenario import measure_scenario, scenario_name
from validation.pages import sections, tables
from validation.pages.page import Page, Section
from validation.pages.result import Report, check_report_folder, write_report


def name_from_metadata(events: EventFiles, tracks: TrackFiles) -> str:
    """What a file does not say is "unknown"."""
    light = events.metadata.get("settings", {}).get("simulation", {}).get("light", "unknown")
    made_with = next(iter(tracks.metadata.values()))
    return scenario_name(events.hall.name, light, made_with.get("tracker", "unknown"), made_with.get("rpc", "unknown"))


def report(events: EventFiles, tracks: Paths, output: PathLike, *, limits: PathLike | None = None) -> Report:
    """Write index.html and metrics.json into the folder ``output``. It fails only on a broken limit of ``limits``."""
    files, rules = TrackFiles(tracks), None if limits is None else Limits.from_toml(limits)
    check_report_folder(output, [*events.inputs, *files.paths, limits])
    events.fall_back_on(files.metadata)
    facts = gather_facts(events)
    scenario = measure_scenario(name_from_metadata(events, files), load_outcomes(facts, files))
    checks = rules.check({scenario.name: scenario.metrics}, str(limits)) if rules else []
    passed = all(check.passed for check in checks) if checks else None

    verdict = f"{scenario.table['found'].sum():,} tracks in {scenario.table['attempted'].sum():,} triggered events"
    if "direction_median_deg" in scenario.metrics:
        verdict += f", median direction error {scenario.metrics['direction_median_deg']} degrees"
    verdict = (
        f"{'PASSED' if passed else 'FAILED'}: {tables.limits_verdict(checks)}; {verdict}"
        if checks
        else f"{verdict}; no limits given"
    )
    notes = tables.broken_limits(checks) + ["The events have no truth, so only what needs none is shown."] * (
        not facts.has_truth
    )
    named = {"These tracks": scenario}
    parts = [
        Section("Beside the paper", [tables.paper_table(named, scenario.name)]),
        *([Section("Limits", [tables.checks_table(checks)])] if checks else []),
        Section("Metrics", [tables.metrics_table(named), tables.reasons_table(named)]),
        Section("Distributions", [*sections.track_pictures(named), *sections.extra_pictures(named)]),
        Section("Events", sections.typical_and_worst(scenario) or ["No event has a track."]),
    ]
    page = Page(f"muonpool report: {files} on {events}", verdict, passed, notes, parts)
    content = {"scenarios": {scenario.name: scenario.to_json()}, "limits": [check.to_json() for check in checks]}
    return write_report(output, page, tables.metrics_table(named), content)
