"""The page and the metrics of a measured sky."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from validation.flux import plots
from validation.flux.depth import ASSUMPTIONS
from validation.flux.expectation import SIGNIFICANCE, Agreement, Expectation
from validation.flux.measurement import Measurement
from validation.flux.table import flux_table, table_texts
from validation.flux.unfolding import Unfolded
from validation.reporting.page import Item, Page, Plot, Section, Table
from validation.reporting.result import Report, write_report

# The twin's shares may differ from the data's by this many standard errors, besides the tolerance.
_ALLOWED_ERRORS = 3
_UNIT = "Hz/m2"


def _mismatches(measured: Measurement, tolerance: float) -> list[str]:
    return [
        f"{data.value:.0%} of the data's lit events have {what}, but {twin.value:.0%} of the twin's"
        for what, (data, twin) in measured.twin_shares.items()
        if abs(data.value - twin.value) > tolerance * twin.value + _ALLOWED_ERRORS * math.hypot(data.error, twin.error)
    ]


def _verdict(measured: Measurement, expected: Expectation, agreement: Agreement, mismatches: Sequence[str]) -> str:
    total = measured.total_hz_m2
    flux = f"The flux is {total} {_UNIT}" if total else "Without a live time, the flux is known only in shape"
    if mismatches:
        return f"FAILED: the twin does not match the data, so the result is not to be trusted. {flux}"
    if agreement.degrees_of_freedom == 0:
        return f"{flux}; the tracks are too few for more than one bin"
    return f"{flux}; the sky {'differs from' if agreement.differs else 'agrees with'} {expected.name} ({agreement})"


def _notes(measured: Measurement, expected: Expectation, method: str) -> list[str]:
    counts, total = measured.counts, measured.total_hz_m2
    notes = [
        f"{counts.statuses.total():,} events in {measured.hall.name}, of which {counts.lit:,} are lit and "
        f"{counts.tracks:,} have a track from {method}.",
        f"flux.csv has {len(measured.sky.bins)} bins, with a mean error of "
        f"{measured.flux.errors.sum() / measured.flux.values.sum():.1%}.",
    ]
    if total is None:
        return [*notes, "For the total flux, and for depths that need no overburden, give --live-time-s."]
    notes.append(f"The live time is {measured.live_time_s:.6g} s. The flux is through a sphere; a bundle counts once.")
    if wanted := expected.flux_hz_m2:
        notes.append(f"The total is {total.value / wanted:.3g} times the expected {wanted:.3g} {_UNIT}.")
    return notes


def _depth_notes(measured: Measurement) -> list[str]:
    scaled = (
        "The scaled depths do not trust the model's total: they take the highest ring of bins to lie under flat rock "
        f"of the hall's overburden, {measured.hall.overburden_mwe:g} m.w.e."
    )
    if measured.depths and np.isfinite(ratios := measured.depths.mwe / measured.scaled_depths.mwe).any():
        scaled += f" The unscaled ones are {np.nanmedian(ratios):.3f} times as large."
    return [ASSUMPTIONS, scaled]


def _relative_errors(measured: Measurement) -> dict[str, dict[str, float]]:
    """Return each source's error of the total, and its mean error of a bin, as shares of the flux."""
    total = measured.sky.per_m2.sum()
    return {
        source: {
            "total": math.sqrt(max(matrix.sum(), 0)) / total,
            "bin": np.sqrt(np.diag(matrix).clip(0)).sum() / total,
        }
        for source, matrix in measured.sky.covariances._asdict().items()
    }


def _errors_section(measured: Measurement) -> Section:
    sources = [
        [source.replace("_", " ").capitalize(), f"{errors['total']:.2%}", f"{errors['bin']:.2%}"]
        for source, errors in _relative_errors(measured).items()
    ]
    shares = [[what, *pair] for what, pair in measured.twin_shares.items()]
    explanation = (
        "The twin lacks showers and, unless its settings have them, second muons. Its share of events with a track "
        "differs from the data's accordingly. What is not statistical of that difference counts as the mismatch."
    )
    items: list[Item] = [
        Table(["Source", "Error of the total", "Mean error of a bin"], sources),
        explanation,
        Table(["Share of lit events with", "Data", "Twin"], shares),
    ]
    return Section("Errors", items, folded=False)


def _bins_table(measured: Measurement) -> Table:
    table = flux_table(measured)
    cells = [["" if np.isnan(value) else f"{value:.5g}" for value in row] for row in table.to_numpy(float)]
    return Table([name.replace("_", " ") for name in table], cells, "flux.csv")


def _metrics(measured: Measurement, expected: Expectation) -> dict[str, Any]:
    def projection(found: Unfolded) -> dict[str, Any]:
        return {
            "edges": found.bins.edges,
            "tracks": found.tracks,
            "share": found.shares.values,
            "error": found.shares.errors,
            "expected_share": expected.in_bins(found.bins).values,
            "agreement": Agreement.between(found, expected),
        }

    counts = measured.counts
    return {
        "events": counts.statuses.total(),
        "lit_events": counts.lit,
        "tracks": counts.tracks,
        "live_time_s": measured.live_time_s,
        "flux_hz_m2": measured.total_hz_m2,
        "expected_flux_hz_m2": expected.flux_hz_m2,
        "agreement": Agreement.between(measured.sky, expected),
        "tracked_ratio": measured.sky.tracked_ratio,
        "relative_errors": _relative_errors(measured),
        "bins": flux_table(measured),
        "zenith": projection(measured.in_zenith),
        "bearing": projection(measured.in_bearing),
    }


def write_flux(
    folder: Path,
    name: str,
    measured: Measurement,
    expected: Expectation,
    method: str,
    problems: Sequence[str],
    tolerance: float,
) -> Report:
    """Write the report and the tables. ``method`` names the tracker and the twin, and ``problems`` are warnings."""
    views = {"Sky": measured.sky, "Zenith": measured.in_zenith, "Bearing": measured.in_bearing}
    agreements = {view: Agreement.between(found, expected) for view, found in views.items()}
    rows = [
        [view, len(views[view].bins), f"{each.chi2:.1f}", each.degrees_of_freedom, f"{each.p_value:.2g}"]
        for view, each in agreements.items()
    ]
    caption = f"The shape against {expected.name}. It differs if the p-value is under {SIGNIFICANCE:g}."
    summary = Table(["Shape", "Bins", "chi2", "Degrees of freedom", "p-value"], rows, caption)
    mismatches = _mismatches(measured, tolerance)
    advice = "Run `muonpool tune` on these events and give --tuned; for toy events, give the --config that made them."
    notes = [
        *(f"{text}." for text in (*mismatches, *problems)),
        *[advice] * bool(mismatches),
        *_notes(measured, expected, method),
    ]
    comparison: list[Item] = [
        Plot(plots.projections(measured, expected), "Raw tracks have the detector's acceptance, losses and smearing."),
        Plot(
            plots.beside_expectation(measured.sky, expected, ("Expected", "Measured")), "The shape in the map's bins."
        ),
        summary,
    ]
    sections = [
        Section(f"Against {expected.name}", comparison, folded=False),
        _errors_section(measured),
        Section("What the slant depths assume", _depth_notes(measured), folded=False),
        Section("Every bin", [_bins_table(measured)]),
    ]
    page = Page(
        f"muonpool flux: {name}",
        _verdict(measured, expected, agreements["Sky"], mismatches),
        False if mismatches else None,
        notes,
        sections,
        headline=Plot(plots.flux_and_rock(measured), plots.HOW_TO_READ),
    )
    return write_report(folder, page, summary, _metrics(measured, expected), table_texts(measured))
