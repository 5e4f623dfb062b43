"""Draw the whole event display: four views, the text block and the key to the symbols."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from recon.events import EventKey
from recon.hall.halls import zones_of
from recon.hall.tank import ads_of
from recon.tracks import RUN, t0_column
from validation.display import symbols, views
from validation.display.layout import FAINT_TEXT_COLOUR, TEXT_COLOUR, new_page
from validation.display.scene import Scene
from validation.measure.lines import separation_deg, separation_m

_FIT_TEXTS = {
    "chi2_per_dof": "\N{GREEK SMALL LETTER CHI}\N{SUPERSCRIPT TWO}/dof = {:.2f}",
    "hits_used": "{:.0f} hits used",
    "iterations": "{:.0f} iterations",
    "beta": "\N{GREEK SMALL LETTER BETA} = {:.2f}",
    "direction_error_deg": "68% error {:.1f}\N{DEGREE SIGN}",
}


def _track_text(track: Any) -> str:
    return (
        f"x0 = {track['x0_m']:.2f} m   y0 = {track['y0_m']:.2f} m   "
        f"\N{GREEK SMALL LETTER THETA} = {track['theta_deg']:.1f}\N{DEGREE SIGN}   "
        f"\N{GREEK SMALL LETTER PHI} = {track['phi_deg']:.1f}\N{DEGREE SIGN}"
    )


def _evidence_texts(scene: Scene) -> list[str]:
    """Say how many RPC hits and ADs the tracks used, if the tracker tells."""
    found = scene.found
    texts = []
    if "rpc_used" in found and len(scene.event.rpc_m):
        texts.append(f"{found['rpc_used'].eq(True).sum()} of {len(scene.event.rpc_m)} RPC hits used")
    if "ads_used" in found and (count := int(pd.to_numeric(found["ads_used"], errors="coerce").sum())):
        texts.append(f"{count} AD{'s' * (count > 1)} used")
    return texts


def text_block(scene: Scene) -> list[tuple[str, str]]:
    """Return the lines that describe the track, the charge and the true muon, each with its colour."""
    track = scene.track
    detector = scene.hall.pmts.detector[scene.rows]
    charge_pe = scene.event.hit_charge_pe
    names = scene.hall.detector_names
    charges = [
        f"{names[d]} {charge_pe[detector == d].sum():,.0f} pe in {(detector == d).sum()} hits"
        for d in np.unique(detector)
    ]
    charges += [f"no {names[zone]} trigger" for zone in zones_of(scene.hall) if zone not in detector]
    lines = [f"No track: {str(track['status'])[:60]}"]
    if not scene.found.empty:
        known = {name: value for name, value in track.items() if isinstance(value, int | float) and pd.notna(value)}
        t0s = [f"{name} {known[t0_column(name)]:.1f}" for name in names.values() if t0_column(name) in known]
        fit = [text.format(known[name]) for name, text in _FIT_TEXTS.items() if name in known]
        fit += _evidence_texts(scene)
        lines = [
            f"{_track_text(track)}   azimuth {scene.hall.azimuth_deg(track['phi_deg']):.0f}\N{DEGREE SIGN}",
            "   ".join([*fit, f"Q = {charge_pe[scene.used].sum():,.0f} pe on the track{'s' * (len(scene.found) > 1)}"]),
            *([f"T0 (ns): {', '.join(t0s)}"] if t0s else []),
            *(f"Further track: {_track_text(row)}" for _, row in scene.found[1:3].iterrows()),
        ]
    block = [(line, TEXT_COLOUR) for line in lines] + [(",  ".join(charges), FAINT_TEXT_COLOUR)]
    if not scene.truth.empty:
        muon = scene.truth[:1]
        apart = ""
        if not scene.found.empty:
            muon = scene.truth.iloc[[np.argmin(separation_m(scene.truth, scene.found[:1], scene.hall.tank))]]
            apart = f"   ({separation_deg(scene.found[:1], muon)[0]:.1f}\N{DEGREE SIGN} apart)"
        of_several = f", 1 of {len(scene.truth)}" if len(scene.truth) > 1 else ""
        line = f"True{of_several}: {_track_text(muon.iloc[0])}{apart}"
        block.append((line, symbols.TRUE_COLOUR))
    return block


def _draw_key(axes: Axes, scene: Scene) -> None:
    def dot(label: str, face: Any, edge: str = "none", size: float = 9, marker: str = "o") -> Line2D:
        return Line2D(
            [],
            [],
            label=label,
            linestyle="",
            marker=marker,
            markersize=size,
            markerfacecolor=face,
            markeredgecolor=edge,
        )

    def line(label: str, colour: str, width: float = 1.5, dashes: Any = "-") -> Line2D:
        return Line2D([], [], label=label, color=colour, linewidth=width, linestyle=dashes)

    def scale(name: str, members: np.ndarray, size: float) -> Line2D:
        if not members.any():
            return dot(f"no {name} hit", "none")
        largest = np.flatnonzero(members)[np.argmax(scene.event.hit_charge_pe[members])]
        colour = symbols.TIME_COLOURS(symbols.TIME_NORM(np.nan_to_num(scene.time_ns[largest]).clip(0)))
        return dot(f"largest {name} hit: {scene.event.hit_charge_pe[largest]:,.0f} pe", colour, size=size)

    def cube(name: str, points: np.ndarray, faces: tuple[str, str, str]) -> Line2D:
        return dot(f"{name} hit", faces[2], faces[0], marker="s") if len(points) else dot(f"no {name} hit", "none")

    hall = scene.hall
    in_pool = hall.pmts.in_pool[scene.rows]
    borders = {"out": symbols.OUTWARD_COLOUR, "in": symbols.INWARD_COLOUR}
    handles = [
        scale("pool", in_pool, 18),
        *([scale("AD", ~in_pool, 8)] if ads_of(hall.tank) else []),
        dot("first hit on the track", "white", "black"),
        dot("earlier than that", "white", symbols.BEFORE_ZERO_COLOUR),
        *(dot(f"{name}, facing {way}", "#e8ecef", borders[way]) for name in hall.zone_names[1:] for way in borders),
        *([cube("RPC", scene.event.rpc_m, symbols.RPC_FACES)] if hall.has_rpc else []),
        *([cube("telescope", scene.event.telescope_m, symbols.TELESCOPE_FACES)] if hall.telescope_y_m else []),
        line("track, top", symbols.TRACK_TOP, 2.2),
        line("track, bottom", symbols.TRACK_BOTTOM, 2.2),
        *([] if scene.truth.empty else [line("true track", symbols.TRUE_COLOUR, dashes="--")]),
        dot("surface crossing", "none", symbols.CROSSING_COLOUR),
        line("light path (Use Set)", symbols.LIGHT_COLOUR, 0.9),
        line("residual, late", symbols.LATE_COLOUR),
        line("residual, early", symbols.EARLY_COLOUR),
    ]
    axes.legend(
        handles=handles,
        ncols=2,
        loc="upper left",
        frameon=False,
        fontsize=8.5,
        labelspacing=1.15,
        columnspacing=0.8,
        borderaxespad=0,
    )


def draw_scene(scene: Scene) -> Figure:
    key = EventKey(scene.event.event_id, scene.track.get(RUN))
    subtitle = "Circle area is charge and colour is time. Darker edges of the pool are nearer."
    page = new_page(scene.hall, f"event {key}", subtitle, text_block(scene))
    for view, axes in page.views.items():
        views.draw_projection(axes, scene, view)
    views.draw_unfolded(page.unfolded, scene)
    _draw_key(page.key, scene)
    bar = page.figure.add_axes((0.953, 0.13, 0.011, 0.56))
    time_scale = ScalarMappable(symbols.TIME_NORM, symbols.TIME_COLOURS)
    page.figure.colorbar(time_scale, bar, extend="max", ticks=symbols.TIME_EDGES_NS)
    bar.set_ylabel("time after the detector's first hit (ns)", fontsize=9, labelpad=2)
    bar.tick_params(labelsize=8)
    return page.figure
