"""Angular distributions: the paper's Figs. 4, 6, 7 and 8."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from recon.base.arrays import Array
from recon.geometry.directions import wrapped_deg
from recon.hall import WATER_SURFACE_M, Hall
from recon.hall.shapes import WALL_NORMALS
from toymc.flux import BEARING_EDGES_DEG, COS_ZENITH_EDGES, TERRAINS, sky_map
from validation.plots.style import REFERENCE_COLOUR, Tables, coloured, counts_in, legend, panels, ratio

_AXES = ("cos theta", "phi (deg)")
_AZIMUTH_EDGES_DEG = BEARING_EDGES_DEG[::3]


def _edges(tables: Tables) -> tuple[Array, Array]:
    upward = any((table.filter(regex="^(true_)?theta_deg") > 90).any(axis=None) for table in tables.values())
    return np.linspace(-1 if upward else 0, 1, 21), np.linspace(-180, 180, 25)


def _counts(table: pd.DataFrame, rows: pd.Series, prefix: str, edges: tuple[Array, Array]) -> list[Array]:
    theta_deg, phi_deg = (table[prefix + name].to_numpy()[rows] for name in ("theta_deg", "phi_deg"))
    return [counts_in(np.cos(np.radians(theta_deg)), edges[0]), counts_in(phi_deg, edges[1])]


def efficiency_and_distortion(tables: Tables) -> Figure:
    figure, axes = panels(5, 2, 1.9, sharex="col")
    edges = _edges(tables)
    for table, style in coloured(tables):
        attempted = _counts(table, table["attempted"], "true_", edges)
        found, reconstructed = (_counts(table, table["found"], prefix, edges) for prefix in ("true_", ""))
        for side, (*spectra, efficiency, distortion) in enumerate(axes.T):
            for panel, counts in zip(spectra, (attempted, found, reconstructed), strict=True):
                panel.stairs(counts[side], edges[side], linewidth=1.3, **style)
            ratio(efficiency, edges[side], found[side], attempted[side], binomial=True, **style)
            ratio(distortion, edges[side], reconstructed[side], found[side], **style)
    for row, name in zip(axes, ("Attempted", "Found", "Reconstructed", "Efficiency", "Distortion"), strict=True):
        row[0].set_ylabel(name)
    for (*_, efficiency, distortion), name in zip(axes.T, _AXES, strict=True):
        efficiency.set_ylim(0, 1.03)
        distortion.axhline(1, color="grey", linewidth=0.8)
        distortion.set(xlabel=name, ylim=(0, min(4, max(2, distortion.get_ylim()[1]))))
    legend(axes[1, 0], loc="upper left")
    return figure


def both_zones_efficiency(tables: Tables) -> Figure:
    figure, axes = panels(1, 2)
    edges = _edges(tables)
    for table, style in coloured(tables):
        attempted = _counts(table, table["attempted"], "true_", edges)
        found = _counts(table, table["t0_iws_ns"].notna() & table["t0_ows_ns"].notna(), "true_", edges)
        for side, panel in enumerate(axes[0]):
            ratio(panel, edges[side], found[side], attempted[side], binomial=True, **style)
            panel.set(xlabel=f"true {_AXES[side]}", ylabel="Efficiency, both zones", ylim=(0, 1))
    legend(axes[0, 0])
    return figure


def _flux_by_azimuth(hall: Hall) -> Array:
    """The generator's flux, weighted by the area that the pool shows to each direction."""
    outer = hall.pool.outer
    cosine, bearing_deg = ((edges[1:] + edges[:-1]) / 2 for edges in (COS_ZENITH_EDGES, BEARING_EDGES_DEG))
    phi = np.radians(hall.azimuth_deg(bearing_deg))
    widths_m = np.linalg.norm(np.roll(outer.corners(), -1, axis=0) - outer.corners(), axis=1)
    sides_m2 = (np.c_[np.cos(phi), np.sin(phi)] @ WALL_NORMALS.T).clip(0) @ widths_m * (WATER_SURFACE_M - outer.floor_m)
    area_m2 = outer.area_m2() * cosine[:, None] + np.outer(np.sqrt(1 - cosine**2), sides_m2)
    rate = (sky_map(TERRAINS[hall.name], hall.overburden_mwe).share * area_m2).sum(axis=0).reshape(-1, 3).sum(axis=1)
    return np.asarray(rate / rate.sum())


def sky(tables: Tables, hall: Hall) -> Figure:
    figure, ((theta, phi, azimuth),) = panels(1, 3, 3.2)
    edges = _edges(tables)
    for table, style in coloured(tables):
        found = table["found"]
        for panel, counts, edge in zip((theta, phi), _counts(table, found, "", edges), edges, strict=True):
            panel.stairs(counts, edge, linewidth=1.3, **style)
        counts = counts_in(hall.azimuth_deg(table["phi_deg"].to_numpy()[found]), _AZIMUTH_EDGES_DEG)
        ratio(azimuth, _AZIMUTH_EDGES_DEG, counts, np.full(len(counts), found.sum()), color=style["color"])
    azimuth.stairs(
        _flux_by_azimuth(hall), _AZIMUTH_EDGES_DEG, color=REFERENCE_COLOUR, baseline=None, label="generated flux"
    )
    north_deg = float(wrapped_deg(hall.bearing_of_x_deg))
    arrow = {"arrowstyle": "->", "color": REFERENCE_COLOUR}
    phi.annotate("N", (north_deg, 0.02), (north_deg, 0.17), ("data", "axes fraction"), arrowprops=arrow, ha="center")
    theta.set(xlabel=_AXES[0], ylabel=f"Tracks in {hall.name}")
    phi.set(xlabel=_AXES[1])
    azimuth.set(xlabel="azimuth (deg)", ylabel="Share of tracks", ylim=(0, None), xticks=np.arange(0, 361, 90))
    legend(theta, loc="upper left")
    legend(azimuth, loc="lower center")
    return figure
