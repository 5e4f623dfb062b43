"""The page and the metrics of a measured sky."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from toymc.flux import LEAST_DEPTH_MWE
from validation.flux import plots
from validation.flux.depth import ASSUMPTIONS
from validation.flux.expectation import SIGNIFICANCE, Agreement, Expectation
from validation.flux.measurement import Measurement
from validation.flux.table import flux_table, table_texts
from validation.flux.unfolding import Unfolded
from validation.reporting.page import Item, Page, Plot, Section, Table
from validation.reporting.result import Report, write_report

_UNIT = "Hz/m2"
# From this factor on, the measured bins show what the expectation's bins average over.
_MUCH_FINER = 1.5


def _verdict(measured: Measurement, expected: Expectation, agreement: Agreement) -> str:
    total = measured.total_hz_m2
    flux = f"The flux is {total} {_UNIT}" if total else "There is no total flux without a live time"
    if measured.match.mismatches:
        return f"FAILED: the twin does not match the data, so the result is not to be trusted. {flux}"
    if agreement.degrees_of_freedom == 0:
        return f"{flux}; with one bin, the sky has no shape"
    if measured.sky.is_limited_by_mismatch and not agreement.differs:
        return f"{flux}; the twin's mismatch is too large to tell the sky's shape from {expected.name} ({agreement})"
    relation = "differs from" if agreement.differs else "agrees with"
    return f"{flux}; the sky's shape {relation} {expected.name} ({agreement})"


def _notes(measured: Measurement, expected: Expectation) -> Iterator[str]:
    bin_count, total = len(measured.sky.bins), measured.total_hz_m2
    if bin_count > 1:
        error = measured.flux.errors.sum() / measured.flux.values.sum()
        yield f"flux.csv has {bin_count} bins, with a mean error of {error:.1%}"
    if expected.bin_count and _MUCH_FINER * expected.bin_count < bin_count:
        yield f"{expected.name} has much coarser bins, so a chi2 also counts the structure within those"
    yield "The flux is through a sphere. Each lit event counts as one muon from above, be it a bundle or an upward one"
    if total is None:
        yield "For the total flux, and for depths that need no overburden, give --live-time-s"
        return
    yield f"The live time is {measured.live_time_s:.6g} s"
    if wanted := expected.flux_hz_m2:
        yield f"The total is {total.value / wanted:#.3g} times the expected {wanted:.3g} {_UNIT}"


def _depth_notes(measured: Measurement) -> list[str]:
    scaled = (
        "The scaled depths do not trust the model's total: they take the highest ring of bins to lie under flat rock "
        f"of the hall's overburden, {max(measured.hall.overburden_mwe, LEAST_DEPTH_MWE):g} m.w.e."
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
    shares = [[each.having, each.data, each.twin] for each in measured.match.compared]
    explanation = (
        "The twin lacks showers and, unless its settings have them, second muons. Its share of events with a track "
        "differs from the data's accordingly. What is not statistical of that difference counts as the mismatch, and "
        "for the total so does an excess or a lack of events with few hits."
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
        "events": counts.events,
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


def write_flux(folder: Path, name: str, measured: Measurement, expected: Expectation, notes: Sequence[str]) -> Report:
    """Write the report and the tables. ``notes`` are sentences without their full stops."""
    views = {"Sky": measured.sky, "Zenith": measured.in_zenith, "Bearing": measured.in_bearing}
    agreements = {view: Agreement.between(found, expected) for view, found in views.items()}
    rows = [
        [view, len(views[view].bins), f"{each.chi2:.1f}", each.degrees_of_freedom, f"{each.p_value:.2g}"]
        for view, each in agreements.items()
        if each.degrees_of_freedom
    ]
    caption = f"The shape against {expected.name}. It differs if the p-value is under {SIGNIFICANCE:g}."
    summary = Table(["Shape", "Bins", "chi2", "Degrees of freedom", "p-value"], rows, caption)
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
        _verdict(measured, expected, agreements["Sky"]),
        False if measured.match.mismatches else None,
        [f"{text}." for text in (*measured.match.mismatches, *notes, *_notes(measured, expected))],
        sections,
        headline=Plot(plots.flux_and_rock(measured), f"{plots.HOW_TO_READ} Grey bins have no depth."),
    )
    return write_report(folder, page, summary, _metrics(measured, expected), table_texts(measured))
