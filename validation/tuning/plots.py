"""The pictures of a tuned pool."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from recon.hall import DETECTORS, Hall
from recon.hall.pmts import SOUND, ZONES
from validation.plots.style import COLOURS, REFERENCE_COLOUR, coloured, counts_in, legend, log_scale, panels
from validation.plots.unfolded import draw_unfolded_pool, unfolded_positions
from validation.tuning.features import Light
from validation.tuning.findings import DEAD, ERRATIC, HOT, MASKED, SWAPPED, UNTIMED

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
    """``table`` is that of pmts.csv."""
    figure, (axes,) = panels(1, len(ZONES), 4.9)
    figure.set_layout_engine("constrained")
    table = table.assign(**dict(zip("xy", unfolded_positions(hall).T, strict=True))).set_index("pmt")
    scale = {"cmap": "PuOr", "norm": LogNorm(_RESPONSE_TICKS[0], _RESPONSE_TICKS[-1]), "edgecolor": "#555555"}
    handles = {}
    for panel, zone in zip(axes, ZONES, strict=True):
        draw_unfolded_pool(panel, hall)
        panel.set_title(DETECTORS[zone])
        mine = table[table["detector"] == DETECTORS[zone]]
        sound = mine[mine["status"] == SOUND]
        dots = panel.scatter(sound["x"], sound["y"], 42, sound["response"].fillna(1), linewidth=0.4, **scale)
        for status, faulty in mine[mine["status"] != SOUND].groupby("status"):
            marker, colour = _MARKS[status]
            handles[status] = panel.scatter(faulty["x"], faulty["y"], 70, colour, marker=marker, zorder=3)
            for pmt, x, y in faulty[["x", "y"]].itertuples():
                panel.annotate(str(pmt), (x, y), (4, 4), textcoords="offset points", fontsize=8, color=colour)
        for pmt, partner in mine["partner"].dropna().items():
            if partner in mine.index:
                panel.plot(*mine.loc[[pmt, partner], ["x", "y"]].to_numpy().T, color=_MARKS[SWAPPED][1], linewidth=0.8)
    bar = figure.colorbar(dots, ax=list(axes), label="response", shrink=0.7, extend="both")
    bar.set_ticks(_RESPONSE_TICKS, labels=[f"{tick:g}" for tick in _RESPONSE_TICKS])
    bar.minorticks_off()
    if handles:
        figure.legend(handles.values(), handles, loc="outside lower center", ncols=len(handles), frameon=False)
    return figure


def light_overlays(sides: Mapping[str, Mapping[str, Light]]) -> Figure:
    zones = list(next(iter(sides.values())))
    figure, axes = panels(len(zones), 4, 2.9)
    for row, zone in zip(axes, zones, strict=True):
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
                panel.stairs(counts_in(values, edges) / max(len(values), 1), edges, linewidth=1.3, **style)
        hits, total, charge, time = row
        hits.set(xlabel="hits", ylabel=f"{zone}: share of events")
        total.set(xlabel="total charge (pe)", ylabel="share of events", xscale="log")
        charge.set(xlabel="charge of a hit (pe)", ylabel="share of hits", xscale="log")
        time.set(xlabel="time after the brightest hit (ns)", ylabel="share of hits")
        log_scale(charge)
        log_scale(time)
    legend(axes[0, 2], loc="lower left")
    return figure
