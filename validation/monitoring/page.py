"""The page, the metrics and the CI files of a monitored campaign."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from recon.changes.records import DEAD, ERRATIC, HOT, LIGHT, OFFSET, RESPONSE, RETURNED, RPC, ZONES
from recon.constants import periods_of
from recon.monitoring.follow import Followed
from recon.monitoring.sums import AGREES
from validation.monitoring import plots
from validation.monitoring.listing import changes_table
from validation.reporting.ci_files import JunitCase, junit, markdown
from validation.reporting.page import Page, Section, Table, picture
from validation.reporting.result import Report, write_report

_KINDS = (OFFSET, RESPONSE, DEAD, HOT, ERRATIC, RETURNED, LIGHT, RPC, ZONES)
# A scan needs a step of this many errors, and one in the middle of a campaign has twice the error of the mean.
_SEEN_ERRORS = 12
_ADVICE = {
    RPC: "No table corrects the RPC: where it disagrees, reconstruct with --rpc off.",
    ZONES: "Where the zones disagree, the channels were not followed, and no track can be trusted.",
    LIGHT: "pmts.csv has the change of the light in its responses. If that is large, run `muonpool tune` again.",
}


def _verdict(table: Table, rows: pd.DataFrame, problems: Sequence[str], events: int) -> str:
    if table.rows:
        kinds = ", ".join(rows["kind"].unique())
        return f"CHANGED: {len(table.rows)} change{'s' * (len(table.rows) > 1)} in {events:,} events ({kinds})"
    if problems:
        return f"FAILED: the {events:,} events contradict their constants throughout"
    return f"STEADY: nothing changed in {events:,} events"


def _smallest_seen_ns(followed: Followed) -> float:
    """Estimate the smallest step that a typical channel could show in the middle of the campaign."""
    information = followed.findings.measured[OFFSET].information.sum(axis=0)
    return float(_SEEN_ERRORS / np.sqrt(np.median(information[information > 0]))) if information.any() else np.nan


def _notes(followed: Followed, rows: pd.DataFrame, problems: Sequence[str]) -> list[str]:
    bins, hall, period_count = followed.bins, followed.constants.hall, len(periods_of(*followed.constants))
    runs, tracks = int(bins.begins_run.sum()), int(followed.sums.tracks.sum())
    span = f"From event {bins.first_event(0)} to {bins.first_event(bins.count)} in {hall.name}"
    notes = [
        *(f"{problem}." for problem in problems),
        f"{span}{f', in {runs} runs' * (runs > 1)}; {tracks:,} tracks were used.",
        f"offsets.csv and pmts.csv have {period_count} period{'s' * (period_count > 1)}, for --offsets and --pmts.",
        f"Statistics allow a step of about {_smallest_seen_ns(followed):.2g} ns to be seen in one typical channel.",
        *(advice for kind, advice in _ADVICE.items() if (rows["kind"] == kind).any()),
    ]
    if hall.has_rpc and not followed.sums.rpc.number[:, AGREES].any():
        notes.append("No track has an RPC hit, so the RPC was not checked.")
    if not bins.is_stored_in_order:
        notes.append("The files do not hold the events in order of run and event_id; they were taken in that order.")
    return notes


def _junit_cases(table: Table, problems: Sequence[str]) -> list[JunitCase]:
    """Make one case for each kind of change, so that a CI system sees the same cases every night."""
    cases = [JunitCase("monitor", "events fit their constants", "; ".join(problems) or None)]
    for kind in _KINDS:
        found = [", ".join(filter(None, map(str, row[1:]))) for row in table.rows if row[0] == kind]
        cases.append(JunitCase("monitor", f"no change: {kind}", "; ".join(found) or None))
    return cases


def write_monitoring(
    folder: Path, name: str, followed: Followed, rows: pd.DataFrame, problems: Sequence[str], tables: Mapping[str, str]
) -> Report:
    """Write the report and these further files. ``rows`` is changes.csv, and ``problems`` the checks' warnings."""
    events = int(followed.sums.counts.events.sum())
    table = changes_table(followed, rows)
    verdict, notes = _verdict(table, rows, problems, events), _notes(followed, rows, problems)
    caption = "What each channel and the whole pool measure, against the constants given. A dashed line is a change."
    each = Table(list(rows.columns), rows.round(3).astype(object).where(rows.notna(), "").to_numpy().tolist())
    page = Page(
        f"muonpool monitor: {name}",
        verdict,
        not table.rows and not problems,
        notes,
        [Section("Every channel's change", [each])] if table.rows else [],
        failures=table,
        headline=picture(plots.campaign(followed), caption),
    )
    metrics = {
        "events": events,
        "tracks": int(followed.sums.tracks.sum()),
        "passes": followed.passes,
        "periods": len(periods_of(*followed.constants)),
        "changes": rows.astype(object).where(rows.notna(), None),
        "problems": problems,
    }
    for_ci = {
        "summary.md": markdown(verdict, notes, [table], [each]),
        "junit.xml": junit(_junit_cases(table, problems)),
    }
    return write_report(folder, page, table, metrics, {**tables, **for_ci})
