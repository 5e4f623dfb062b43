"""Plots of a comparison."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from validation.measure.estimates import estimate
from validation.measure.metrics import PHI_EDGES_DEG, theta_edges
from validation.plots.quality import DIFFERENCES
from validation.plots.style import (
    COLOURS,
    REFERENCE_COLOUR,
    coloured,
    counts_in,
    histogram,
    legend,
    log_scale,
    panels,
    points,
    ratio,
)

_POSITION_EDGES_M = np.linspace(-15, 15, 11)


def error_overlays(base: pd.DataFrame, new: pd.DataFrame) -> Figure:
    figure, axes = panels(2, len(DIFFERENCES), 2.0, sharex="col", height_ratios=(2, 1))
    both = base["found"] & new["found"]
    for (top, bottom), (column, (label, edges)) in zip(axes.T, DIFFERENCES.items(), strict=True):
        edges = edges[::2]
        # A tracker that is far off must not vanish from the plot.
        before, after = (table[column].clip(edges[0], edges[-1]) for table in (base, new))
        for errors, style in coloured({"base": before, "new": after}):
            histogram(top, errors[both], edges, **style)
        for name, errors, colour in (("lost", before, REFERENCE_COLOUR), ("gained", after, COLOURS[3])):
            if (only := errors.notna() & ~both).any():
                histogram(top, errors[only], edges, label=name, color=colour, linestyle="--")
        ratio(bottom, edges, *(counts_in(errors[both], edges) for errors in (after, before)), color=COLOURS[1])
        bottom.axhline(1, color="grey", linewidth=0.8)
        bottom.set(xlabel=label, ylim=(0, 2.5))
        log_scale(top)
    axes[0, 0].set_ylabel("Tracks")
    axes[1, 0].set_ylabel("new / base")
    legend(axes[0, 2])
    return figure


def whereabouts(base: pd.DataFrame, new: pd.DataFrame) -> Figure:
    """The paired change, in bins of each true parameter."""
    binnings = {
        "true_theta_deg": ("true theta (deg)", theta_edges(base)),
        "true_phi_deg": ("true phi (deg)", PHI_EDGES_DEG),
        "true_x0_m": ("true x0 (m)", _POSITION_EDGES_M),
        "true_y0_m": ("true y0 (m)", _POSITION_EDGES_M),
    }
    changes = {
        "efficiency": (new["found"].astype(float) - base["found"]).where(base["attempted"]),
        "mean error (deg)": new["miss_deg"] - base["miss_deg"],
    }
    figure, axes = panels(2, len(binnings), 2.3, sharex="col", sharey="row")
    for row, (name, change) in zip(axes, changes.items(), strict=True):
        for panel, (column, (_, edges)) in zip(row, binnings.items(), strict=True):
            index = np.digitize(base[column], edges)
            value, error, _ = np.array([estimate(change[index == i], "mean") for i in range(1, len(edges))]).T
            points(panel, edges, value, error, color=COLOURS[1])
            panel.axhline(0, color="grey", linewidth=0.8)
        if not change.abs().max() > 0:
            row[0].set_ylim(-1, 1)
        row[0].set_ylabel(f"new - base\n{name}")
    for panel, (label, _) in zip(axes[1], binnings.values(), strict=True):
        panel.set_xlabel(label)
    return figure
