"""The page and the metrics of a tuned pool."""

import math
from typing import Any, NamedTuple

import pandas as pd

from recon.base.errors import first_few
from recon.changes.records import DEAD, ERRATIC, HOT
from recon.hall.daya_bay import is_daya_bay
from recon.hall.pmts import MASKED, SOUND
from validation.reporting.page import Page, Plot, Section, Table, picture
from validation.settings import Config
from validation.tuning import plots, tuned
from validation.tuning.constants import Constant, constants_of, degeneracies
from validation.tuning.data import Data
from validation.tuning.findings import SWAPPED, UNTIMED, Findings
from validation.tuning.match import AFTER, BEFORE, DATA, Match

_MEANINGS = {
    DEAD: "gives almost no hits",
    HOT: "is noisy",
    SWAPPED: "carries another PMT's signal",
    ERRATIC: "its bright hits fit no track",
    UNTIMED: "too few of its hits are in time to give an offset",
    MASKED: "not live in the PMT table that was given",
}
_MAX_LISTED = 8
_ADVICE = "Check --hall and --pmts, the units of time, charge and the RPC's hits, and that the events are muons."


class ReportParts(NamedTuple):
    """The page, the table for the terminal, and the content of metrics.json."""

    page: Page
    summary: Table
    metrics: dict[str, Any]


def report_parts(found: Findings, untuned: Config, match: Match, data: Data) -> ReportParts:
    """Build the report of a tuning. It passes if ``match`` has no differences."""
    table = found.pmt_table
    faulty = table[table["status"] != SOUND]
    constants = constants_of(found, untuned)
    summary = _constants_table(constants)
    offset_error_ns = pd.Series(found.measured_offsets.error_ns).pow(2).mean() ** 0.5
    notes = [
        *(f"Warning: {warning}." for warning in found.warnings),
        f"Tuned on {len(data.events):,} of {len(data.files):,} events in {found.pool.name}.",
        *(f"{status.title()}: {_listed(rows)}." for status, rows in faulty.groupby("status")),
        *([] if math.isnan(offset_error_ns) else [f"The time offsets' errors are {offset_error_ns:.2f} ns RMS."]),
        *_unchecked_notes(found),
        *_degeneracy_notes(found, constants),
        *_difference_notes(match),
    ]
    verdict = f"PASSED: the toy matches the data; {len(faulty)} of {found.pool.pmts.in_pool.sum()} channels left out"
    if match.differences:
        more = f" (the first of {len(match.differences)} differences)" if len(match.differences) > 1 else ""
        verdict = f"FAILED: the toy does not match the data{more}: {match.differences[0]}"
    channels = picture(plots.channel_map(found.pool, table), "Each channel's response and status on the unfolded pool.")
    overlays = Plot(plots.light_overlays(match.light), "The good channels' hits, in the events that light the zone.")
    sections = [
        *([Section("Faulty channels", [_faults_table(faulty)])] if len(faulty) else []),
        Section("Constants", [summary, *_degeneracy_table(found, constants)]),
        Section("Data and toy", [overlays, *([_tracking_table(found)] if found.tracking else [])]),
        Section("Summary statistics of the light", [_features_table(match.features)]),
    ]
    metrics = {
        tuned.TUNED_KEY: {
            "format_version": 1 if is_daya_bay(found.pool) else tuned.FORMAT_VERSION,
            "hall": found.pool.name,
            "six_ads": found.pool.six_ads,
        },
        "events": len(data.events),
        "channels": {status: rows["pmt"].tolist() for status, rows in faulty.groupby("status")},
        "offset_error_rms_ns": offset_error_ns,
        "constants": constants,
        "correlations": found.correlations,
        "degenerate": degeneracies(found),
        "tracking": {name: dict(zip((DATA, AFTER), values, strict=True)) for name, values in found.tracking.items()},
        "features": match.features,
        "differences": match.differences,
        "warnings": found.warnings,
    }
    failures = _features_table(match.features[~match.features["agrees"]])
    page = Page(f"muonpool tune: {data.files}", verdict, not match.differences, notes, sections, failures, channels)
    return ReportParts(page, summary, metrics)


def _listed(rows: pd.DataFrame) -> str:
    """List these channels' PMTs, naming each swapped pair once."""
    pairs = zip(rows["pmt"], rows["partner"], strict=True)
    words = [
        f"{pmt}" if pd.isna(other) else f"{pmt} with {other}" for pmt, other in pairs if pd.isna(other) or pmt < other
    ]
    return f"PMT {first_few(words, 30)}"


def _unchecked_notes(found: Findings) -> list[str]:
    notes = []
    if "error_scale_without_rpc" not in found.errors and not found.failure:
        cause = "Too few events have an RPC hit" if found.pool.has_rpc else "There is no RPC"
        notes.append(f"{cause}, so the tracks' direction errors were checked on the toy alone.")
    if not found.pool.pmts.in_pool.all():
        notes.append("The health and the response of the ADs' PMTs are not checked.")
    return notes


def _degeneracy_notes(found: Findings, constants: dict[str, Constant]) -> list[str]:
    """Return a note on the most strongly correlated pair of constants, if any pair is degenerate."""
    return [
        f"{constants[a].label} and {constants[b].label} are correlated by {value:+.2f}, so only their combination is "
        "known well. The report's section Constants lists all such pairs."
        for a, b, value in degeneracies(found)[:1]
    ]


def _degeneracy_table(found: Findings, constants: dict[str, Constant]) -> list[Table]:
    rows = [[constants[a].label, constants[b].label, f"{value:+.2f}"] for a, b, value in degeneracies(found)]
    caption = "For each of these pairs, the data determine a combination far better than either constant."
    return [Table(["Constant", "Constant", "Correlation"], rows, caption)] if rows else []


def _difference_notes(match: Match) -> list[str]:
    notes = [f"Differs: {difference}." for difference in match.differences[:_MAX_LISTED]]
    return [*notes, _ADVICE] if notes else []


def _constants_table(constants: dict[str, Constant]) -> Table:
    rows = [
        [label, f"{before:g}", f"{value:.3g}", "not fitted" if math.isnan(error) else f"{error:.2g}"]
        for label, before, value, error in constants.values()
    ]
    return Table(["Constant", "Before", "Tuned", "Error"], rows, "Most errors include a systematic part.")


def _faults_table(faulty: pd.DataFrame) -> Table:
    def remark(row: Any) -> str:
        if row.status == HOT:
            return f"{_MEANINGS[HOT]}, at {row.noise_khz:,.0f} kHz"
        return _MEANINGS[row.status] if pd.isna(row.partner) else f"swapped with PMT {row.partner}"

    rows = [[row.pmt, row.detector, row.status, remark(row)] for row in faulty.itertuples()]
    caption = "pmts.csv marks these as not live, so no tracker uses them."
    return Table(["PMT", "Detector", "Status", "Symptom"], rows, caption)


def _tracking_table(found: Findings) -> Table:
    rows = [[name, *(f"{value:.2f}" for value in values)] for name, values in found.tracking.items()]
    return Table(["likelihood --rpc off", "Data", "Toy after"], rows, "The direction errors are not yet scaled.")


def _features_table(features: pd.DataFrame) -> Table:
    rows = [
        [row["feature"], *(f"{row[side]:.3g}" for side in (DATA, BEFORE, AFTER)), f"{row[AFTER] / row[DATA] - 1:+.0%}"]
        for _, row in features.iterrows()
    ]
    marks = ["" if agrees else "bad" for agrees in features["agrees"]]
    return Table(["Statistic", "Data", "Toy before", "Toy after", "Difference"], rows, marks=marks)
