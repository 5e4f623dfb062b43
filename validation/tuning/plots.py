"""Plots for the page of a tuned pool."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from recon.changes.records import DEAD, ERRATIC, HOT
from recon.hall import Hall
from recon.hall.pmts import MASKED, SOUND
from validation.plots.axis import Axis
from validation.plots.chart import Chart
from validation.plots.labels import Labels
from validation.plots.panel import Panel
from validation.plots.style import COLOURS, REFERENCE_COLOUR, coloured, shares_in
from validation.plots.unfolded import unfolded_positions, unfolded_zones
from validation.tuning.features import Light
from validation.tuning.findings import SWAPPED, UNTIMED

_MARKS = {
    DEAD: ("X", COLOURS[0]),
    HOT: ("*", REFERENCE_COLOUR),
    SWAPPED: ("D", COLOURS[3]),
    ERRATIC: ("^", COLOURS[2]),
    UNTIMED: ("v", COLOURS[5]),
    MASKED: ("s", "#999999"),
}
_RESPONSE_TICKS = (0.5, 0.7, 1.0, 1.4, 2.0)


def channel_map(hall: Hall, table: pd.DataFrame) -> Figure:
    """Draw each channel's response and status on the unfolded pool. ``table`` is the content of pmts.csv."""
    figure, axes, bar_axes = unfolded_zones(hall)
    table = table.assign(**dict(zip("xy", unfolded_positions(hall).T, strict=True))).set_index("pmt")
    norm = LogNorm(_RESPONSE_TICKS[0], _RESPONSE_TICKS[-1])
    style: dict[str, Any] = {"cmap": "PuOr", "norm": norm, "edgecolor": "#555555", "linewidth": 0.4}
    handles = {}
    for panel, zone in zip(axes, hall.zone_names, strict=True):
        labels = Labels(panel)
        mine = table[table["detector"] == zone]
        good = mine[mine["status"] == SOUND]
        dots = panel.scatter(good["x"], good["y"], 42, good["response"].fillna(1), **style)
        for status, faulty in mine[mine["status"] != SOUND].groupby("status"):
            marker, colour = _MARKS[status]
            handles[status] = panel.scatter(faulty["x"], faulty["y"], 70, colour, marker=marker, zorder=3)
            for pmt, x, y in faulty[["x", "y"]].itertuples():
                labels.add(str(pmt), np.array([x, y]), clearance_pt=3, font_size=8, colour=colour)
        for pmt, partner in mine["partner"].dropna().items():
            if partner in mine.index:
                panel.plot(*mine.loc[[pmt, partner], ["x", "y"]].to_numpy().T, color=_MARKS[SWAPPED][1], linewidth=0.8)
    bar = figure.colorbar(dots, bar_axes, label="response", extend="both")
    bar.set_ticks(_RESPONSE_TICKS, labels=[f"{tick:g}" for tick in _RESPONSE_TICKS])
    bar.minorticks_off()
    if handles:
        figure.legend(handles.values(), handles, loc="lower center", ncols=len(handles), frameon=False)
    return figure


def light_overlays(sides: Mapping[str, Mapping[str, Light]]) -> Chart:
    """Overlay the distributions of hits, charges and times of the data and of each toy, with a row for each zone."""
    rows = []
    for zone in next(iter(sides.values())):
        row = [
            Panel(Axis("hits"), Axis(f"{zone}: share of events", 0)),
            Panel(Axis("total charge (pe)", log=True), Axis("share of events", 0)),
            Panel(Axis("charge of a hit (pe)", log=True), Axis("share of hits", log=True)),
            Panel(Axis("time after the brightest hit (ns)"), Axis("share of hits", log=True)),
        ]
        for side, style in coloured(sides):
            light = side[zone]
            fired = light.charge_pe > 0
            spectra = [
                (light.hit_counts, np.arange(0.5, light.charge_pe.shape[1] + 6, 6)),
                (light.charge_pe.sum(axis=1), np.geomspace(10, 2e4, 34)),
                (light.charge_pe[fired], np.geomspace(0.25, 1000, 34)),
                (light.time_ns[fired], np.arange(-40, 201, 5.0)),
            ]
            for panel, (values, edges) in zip(row, spectra, strict=True):
                panel.steps(edges, shares_in(values, edges), style)
        rows.append(row)
    return Chart(rows, 220)
