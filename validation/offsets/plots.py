"""Plots of an offset study, among them the paper's Figs. 9 to 14."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from recon.base.arrays import Array
from recon.hall import Hall
from recon.offsets import centred
from validation.measure.estimates import estimate
from validation.measure.offsets import offset_errors_ns
from validation.offsets.recovery import RESIDUAL_EDGES_NS, Recovery
from validation.plots.axis import Axis
from validation.plots.chart import Chart
from validation.plots.panel import Panel, Style
from validation.plots.spectra import typical_rows
from validation.plots.style import COLOURS, REFERENCE_COLOUR, coloured, counts_in
from validation.plots.unfolded import unfolded_positions, unfolded_zones

_PULL_EDGES = np.linspace(-6, 6, 37)
# The methods, which share their legend, take the first three colours.
_PMT_COLOURS = (*COLOURS[3:], "#8c8c8c")


def _residuals_panel(counts: Array) -> Panel:
    values = np.repeat((RESIDUAL_EDGES_NS[1:] + RESIDUAL_EDGES_NS[:-1]) / 2, counts.astype(int))
    panel = Panel(Axis(), Axis(low=0, whole=True), remarks=[f"N {len(values)}"])
    if len(values):
        panel.remarks += [f"mean {values.mean():.2f}", f"RMS {values.std():.2f}"]
    panel.steps(RESIDUAL_EDGES_NS, counts, Style(COLOURS[1]))
    return panel


def residuals_by_stage(stages: Mapping[str, Array], hall: Hall) -> Chart:
    """Draw Figs. 9 to 13: the time residuals of typical PMTs, with a row for each stage of the paper's method."""
    pmt_rows = typical_rows(hall)
    rows = [[_residuals_panel(counts[row]) for row in pmt_rows] for counts in stages.values()]
    for panels, name in zip(rows, stages, strict=True):
        for panel in panels[:1]:
            panel.y.label = name
    for top, bottom, row in zip(rows[0], rows[-1], pmt_rows, strict=True):
        top.title = f"PMT {hall.pmts.pmt[row]}"
        bottom.x.label = "residual (ns)"
    return Chart(rows, 150)


def convergence(recovery: Recovery) -> Chart:
    """Draw Fig. 14, the offsets of typical PMTs after each pass, with the tracks used and the RMS error."""
    hall = recovery.hall
    true = recovery.true
    by_method = []
    tracks = Panel(Axis("pass", whole=True), Axis("tracks used", 0))
    rms = Panel(Axis("pass", whole=True), Axis("RMS error (ns)", log=True))
    for result, style in coloured(recovery.calibrations):
        of_live_ns = (np.where(hall.pmts.live, done.offset_ns, np.nan) for done in result.passes)
        history = np.array([centred(offset_ns, hall.pmts.detector) for offset_ns in of_live_ns])
        passes = np.arange(len(history))
        panel = Panel(Axis("pass", whole=True), Axis("offset (ns); dashed: true"), style.label)
        for row, colour in zip(typical_rows(hall), _PMT_COLOURS, strict=False):
            panel.dotted_line(passes, history[:, row], Style(colour, f"PMT {hall.pmts.pmt[row]}"))
            panel.level(true.offset_ns[row], Style(colour, dashed=True))
        by_method.append(panel)
        tracks.dotted_line(passes[1:], [done.tracks for done in result.passes[1:]], style)
        measured = np.where(np.isnan(result.offsets.offset_ns), np.nan, history)
        rms.dotted_line(passes, [estimate(offset_errors_ns(ns, true, hall), "rms").value for ns in measured], style)
    return Chart([by_method, [tracks, rms]], 220)


def against_true(recovery: Recovery) -> Chart:
    """Draw the recovered against the true offsets, and the distributions of their differences and pulls."""
    scatter = Panel(Axis("true offset (ns)"), Axis("recovered offset (ns)"))
    errors = Panel(Axis("recovered - true (ns)"), Axis("PMTs", 0))
    pulls = Panel(Axis("pull (overflows in the outer bins)"), Axis("PMTs", 0))
    true = recovery.true
    residuals_ns = [offset_errors_ns(c.offsets.offset_ns, true, recovery.hall) for c in recovery.calibrations.values()]
    limit_ns = max(3 * np.nan_to_num([estimate(each, "rms").value for each in residuals_ns]).max(), 0.05)
    edges_ns = np.linspace(-limit_ns, limit_ns, 61)
    for (result, style), residual_ns in zip(coloured(recovery.calibrations), residuals_ns, strict=True):
        scatter.dots(true.offset_ns, result.offsets.offset_ns, style, size_px=3)
        errors.steps(edges_ns, counts_in(residual_ns, edges_ns), style)
        pull = (residual_ns / result.offsets.error_ns).clip(_PULL_EDGES[0], _PULL_EDGES[-1])
        pulls.steps(_PULL_EDGES, counts_in(pull, _PULL_EDGES), style)
    scatter.line(scatter.x.ends(), scatter.x.ends(), Style(REFERENCE_COLOUR))
    gaussian = np.exp(-(_PULL_EDGES**2) / 2) / np.sqrt(2 * np.pi)
    expected = np.isfinite(residuals_ns[0]).sum() * np.diff(_PULL_EDGES)[0] * gaussian
    pulls.line(_PULL_EDGES, expected, Style(REFERENCE_COLOUR, "ideal"))
    return Chart([[scatter, errors, pulls]], 240)


def error_map(recovery: Recovery, method: str) -> Figure:
    """Draw one method's recovered minus true offsets on the unfolded pool."""
    hall = recovery.hall
    figure, axes, bar_axes = unfolded_zones(hall)
    error_ns = offset_errors_ns(recovery.calibrations[method].offsets.offset_ns, recovery.true, hall)
    places = unfolded_positions(hall)
    limit_ns = max(2.5 * float(np.nan_to_num(estimate(error_ns, "rms").value)), 0.01)
    for zone, panel in enumerate(axes):
        mine = hall.pmts.detector == zone
        dots = panel.scatter(
            places[mine, 0],
            places[mine, 1],
            c=error_ns[mine],
            s=38,
            cmap="RdBu_r",
            vmin=-limit_ns,
            vmax=limit_ns,
            edgecolors="#55616e",
            linewidths=0.4,
        )
        panel.plot(*places[mine & np.isnan(error_ns)].T, "x", color="black", markersize=4)
    figure.colorbar(dots, bar_axes, label=f"{method}: recovered - true (ns)", extend="both")
    return figure


def precision(scan: pd.DataFrame) -> Chart:
    """Draw the RMS error and the number of unmeasured PMTs against the number of events."""
    events = Axis("events", log=True)
    rms = Panel(events, Axis("RMS error (ns)", log=True))
    unmeasured = Panel(events, Axis("unmeasured PMTs", 0, whole=True))
    for rows, style in coloured(dict(list(scan.groupby("method", sort=False)))):
        rms.dotted_line(rows["events"], rows["offset_rms_ns"], style)
        rms.line(rows["events"], rows["stated_ns"], Style(style.colour, f"{style.label}, stated", dashed=True))
        unmeasured.dotted_line(rows["events"], rows["unmeasured_pmts"], style)
    return Chart([[rms, unmeasured]], 240)
