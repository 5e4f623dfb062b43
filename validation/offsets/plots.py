"""Plots of an offset study, among them the paper's Figs. 9 to 14."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import stats

from recon.base.arrays import Array
from recon.hall import DETECTORS, IWS, OWS, Hall
from recon.offsets import centred
from validation.measure.estimates import estimate
from validation.measure.offsets import offset_errors_ns
from validation.offsets.recovery import RESIDUAL_EDGES_NS, Recovery
from validation.plots.spectra import typical_rows
from validation.plots.style import COLOURS, REFERENCE_COLOUR, coloured, histogram, legend, log_scale, panels
from validation.plots.unfolded import draw_unfolded_pool, unfolded_positions


def residuals_by_stage(stages: Mapping[str, Array], hall: Hall) -> Figure:
    rows = typical_rows(hall)
    centres = (RESIDUAL_EDGES_NS[1:] + RESIDUAL_EDGES_NS[:-1]) / 2
    figure, axes = panels(len(stages), max(len(rows), 1), 1.7, sharex=True)
    for line, (name, counts) in zip(axes, stages.items(), strict=True):
        for panel, row in zip(line, rows, strict=False):
            panel.stairs(counts[row], RESIDUAL_EDGES_NS, color=COLOURS[1], fill=True)
            values = np.repeat(centres, counts[row].astype(int))
            text = f"N {len(values)}" + (f"\nmean {values.mean():.2f}\nRMS {values.std():.2f}" if len(values) else "")
            panel.text(0.02, 0.96, text, transform=panel.transAxes, va="top", fontsize=8)
        line[0].set_ylabel(name, fontsize=9)
    for column, row in zip(axes.T, rows, strict=False):
        column[0].set_title(f"PMT {hall.pmts.pmt[row]}", fontsize=10)
        column[-1].set_xlabel("residual (ns)")
    return figure


def course(recovery: Recovery) -> Figure:
    """Fig. 14, with the tracks found and the RMS error by pass."""
    figure, ((*by_method,), (tracks, rms)) = panels(2, 2, 3)
    hall = recovery.hall
    true = recovery.true
    for panel, (result, style) in zip(by_method, coloured(recovery.calibrations), strict=True):
        history = np.array(
            [centred(np.where(hall.pmts.live, p.offset_ns, np.nan), hall.pmts.detector) for p in result.passes]
        )
        for row, colour in zip(typical_rows(hall), COLOURS[2:], strict=False):
            panel.plot(history[:, row], "o-", markersize=3, color=colour, label=f"PMT {hall.pmts.pmt[row]}")
            panel.axhline(true.offset_ns[row], color=colour, linewidth=0.7, linestyle=":")
        panel.set(title=style["label"], ylabel="offset (ns); dotted: true")
        tracks.plot(range(1, len(history)), [done.tracks for done in result.passes[1:]], "o-", markersize=3, **style)
        measured = np.where(np.isnan(result.offsets.offset_ns), np.nan, history)
        rms.plot(
            [estimate(offset_errors_ns(values, true, hall), "rms").value for values in measured],
            "o-",
            markersize=3,
            **style,
        )
    tracks.set(ylabel="tracks used", ylim=(0, None))
    rms.set(ylabel="RMS error (ns)")
    log_scale(rms)
    for panel in (*by_method, tracks, rms):
        panel.set_xlabel("pass")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        legend(panel)
    return figure


def against_true(recovery: Recovery) -> Figure:
    figure, ((scatter, errors, pulls),) = panels(1, 3, 3.3)
    true = recovery.true
    pull_edges = np.linspace(-6, 6, 37)
    misses = {
        name: offset_errors_ns(c.offsets.offset_ns, true, recovery.hall) for name, c in recovery.calibrations.items()
    }
    reach_ns = max(3 * np.nan_to_num([estimate(miss, "rms").value for miss in misses.values()]).max(), 0.05)
    for (result, style), miss in zip(coloured(recovery.calibrations), misses.values(), strict=True):
        scatter.plot(
            true.offset_ns, result.offsets.offset_ns, ".", markersize=3, zorder=3 - len(scatter.lines), **style
        )
        histogram(errors, miss, np.linspace(-reach_ns, reach_ns, 61), **style)
        histogram(pulls, (miss / result.offsets.error_ns).clip(-6, 6), pull_edges, **style)
    scatter.axline((0, 0), slope=1, color=REFERENCE_COLOUR, linewidth=0.6)
    count = np.isfinite(next(iter(misses.values()))).sum()
    pulls.plot(
        pull_edges,
        count * np.diff(pull_edges)[0] * stats.norm.pdf(pull_edges),
        color=REFERENCE_COLOUR,
        label="unit Gaussian",
    )
    scatter.set(xlabel="true offset (ns)", ylabel="recovered offset (ns)")
    errors.set(xlabel="recovered - true (ns)", ylabel="PMTs")
    pulls.set(xlabel="pull (the outer bins hold all beyond)", ylabel="PMTs")
    legend(scatter)
    legend(pulls)
    return figure


def error_map(recovery: Recovery, method: str) -> Figure:
    figure = Figure(figsize=(11.5, 5), layout="constrained")
    hall = recovery.hall
    axes = figure.subplots(1, 2)
    miss = offset_errors_ns(recovery.calibrations[method].offsets.offset_ns, recovery.true, hall)
    places = unfolded_positions(hall)
    reach_ns = max(2.5 * float(np.nan_to_num(estimate(miss, "rms").value)), 0.01)
    for panel, zone in zip(axes, (IWS, OWS), strict=True):
        draw_unfolded_pool(panel, hall)
        mine = hall.pmts.detector == zone
        dots = panel.scatter(
            *places[mine].T,
            c=miss[mine],
            s=38,
            cmap="RdBu_r",
            vmin=-reach_ns,
            vmax=reach_ns,
            edgecolors="#55616e",
            linewidths=0.4,
        )
        panel.plot(*places[mine & np.isnan(miss)].T, "x", color="black", markersize=4)
        panel.set_title(f"{method}, {DETECTORS[zone]}", fontsize=11)
    figure.colorbar(dots, ax=axes, label="recovered - true (ns)", shrink=0.8, extend="both")
    return figure


def precision(scan: pd.DataFrame) -> Figure:
    figure, ((rms, unmeasured),) = panels(1, 2, 3.3, sharex=True)
    for rows, style in coloured(dict(list(scan.groupby("method")))):
        rms.plot(rows["events"], rows["offset_rms_ns"], "o-", **style)
        rms.plot(rows["events"], rows["stated_ns"], ":", color=style["color"], label=f"{style['label']}, stated error")
        unmeasured.plot(rows["events"], rows["unmeasured_pmts"], "o-", **style)
    rms.set(xlabel="events", ylabel="RMS error (ns)", xscale="symlog")
    unmeasured.set(xlabel="events", ylabel="unmeasured PMTs")
    log_scale(rms)
    legend(rms)
    return figure
