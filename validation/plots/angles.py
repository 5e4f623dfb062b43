"""Plot histograms and efficiencies in cos theta and phi: the paper's Figs. 4, 6, 7 and 8.

In each bin of angle,

    efficiency = found / attempted        with Wilson's interval
    distortion = reconstructed / found    with the Poisson error of the numerator

"Attempted" counts the triggered events and "found" those with a track, both by the true angle. "Reconstructed" counts
the same tracks by their fitted angle, so the distortion shows their migration between bins.
"""

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.geometry.directions import wrapped_deg
from recon.hall import Hall
from recon.hall.tank import edges_of
from toymc.flux import BEARING_EDGES_DEG, BEARINGS_DEG, COSINES, sky_over
from validation.plots.axis import Axis
from validation.plots.chart import Chart
from validation.plots.panel import Panel, Style
from validation.plots.style import GUIDE, REFERENCE_COLOUR, Tables, coloured, counts_in, efficiency, ratio

_AZIMUTH_EDGES_DEG = BEARING_EDGES_DEG[::3]
# The top of the distortion's axis lies in this range, so that a bin of few events cannot stretch it.
_DISTORTION_TOP = (2, 4)


def _edges(tables: Tables) -> tuple[Array, Array]:
    """Return the bin edges in cos theta and in phi. The first reach -1 only if a track or a muon goes upward."""
    thetas = (table[name] for table in tables.values() for name in ("theta_deg", "true_theta_deg") if name in table)
    upward = any(theta_deg.max() > 90 for theta_deg in thetas)
    return np.linspace(-1 if upward else 0, 1, 21), np.linspace(-180, 180, 25)


def _counts(table: pd.DataFrame, rows: pd.Series, prefix: str, edges: tuple[Array, Array]) -> list[Array]:
    """Histogram cos theta and phi of some rows: the true angles with the ``prefix`` "true_", else the fitted ones."""
    theta_deg, phi_deg = (table[prefix + name].to_numpy()[rows] for name in ("theta_deg", "phi_deg"))
    return [counts_in(np.cos(np.radians(theta_deg)), edges[0]), counts_in(phi_deg, edges[1])]


def _angle_panels(y_label: str, high: float | None = None, prefix: str | None = None) -> list[Panel]:
    """Return empty panels for cos theta and phi, whose x axes have labels only if a ``prefix`` is given."""
    theta, phi = ("" if prefix is None else prefix + name for name in ("cos theta", "phi (deg)"))
    return [Panel(Axis(theta), Axis(y_label, 0, high)), Panel(Axis(phi, step=90), Axis("", 0, high))]


def efficiency_and_distortion(tables: Tables) -> Chart:
    rows = [_angle_panels(name) for name in ("Attempted", "Found", "Reconstructed")]
    rows += [_angle_panels("Efficiency", 1), _angle_panels("Distortion", prefix="")]
    edges = _edges(tables)
    for panel in rows[-1]:
        panel.level(1, GUIDE)
    for table, style in coloured(tables):
        attempted = _counts(table, table["attempted"], "true_", edges)
        found, reconstructed = (_counts(table, table["found"], prefix, edges) for prefix in ("true_", ""))
        total = max(table["attempted"].sum(), 1)
        for side, (*spectra, found_share, distortion) in enumerate(zip(*rows, strict=True)):
            for panel, counts in zip(spectra, (attempted, found, reconstructed), strict=True):
                panel.steps(edges[side], counts[side] / total, style)
            efficiency(found_share, edges[side], found[side], attempted[side], style)
            ratio(distortion, edges[side], reconstructed[side], found[side], style)
    for panel in rows[-1]:
        panel.y.high = float(np.clip(panel.y.ends()[1], *_DISTORTION_TOP))
    return Chart(rows, 140)


def both_zones_efficiency(tables: Tables) -> Chart:
    """Plot the efficiency for tracks that have a T0 in both zones."""
    panels = _angle_panels("Efficiency, both zones", 1, "true ")
    edges = _edges(tables)
    for table, style in coloured(tables):
        attempted = _counts(table, table["attempted"], "true_", edges)
        found = _counts(table, table["t0_iws_ns"].notna() & table["t0_ows_ns"].notna(), "true_", edges)
        for side, panel in enumerate(panels):
            efficiency(panel, edges[side], found[side], attempted[side], style)
    return Chart([panels])


def _flux_by_azimuth(hall: Hall) -> Array:
    """Return the expected share of muons in each bin of azimuth: the generator's flux times the projected area."""
    outer = hall.tank.outer
    phi = np.radians(hall.azimuth_deg(BEARINGS_DEG))
    widths_m = np.linalg.norm(edges_of(outer.corners()), axis=1)
    facing = (np.c_[np.cos(phi), np.sin(phi)] @ outer.wall_normals().T).clip(0)
    sides_m2 = facing @ widths_m * (outer.top_m - outer.floor_m)
    area_m2 = outer.area_m2() * COSINES[:, None] + np.outer(np.sqrt(1 - COSINES**2), sides_m2)
    rate = (sky_over(hall).share * area_m2).sum(axis=0).reshape(-1, 3).sum(axis=1)
    return np.asarray(rate / rate.sum())


def sky(tables: Tables, hall: Hall) -> Chart:
    """Plot the reconstructed angles, and the azimuth beside that of the generator's flux."""
    theta, phi = _angle_panels(f"Share of tracks in {hall.name}", prefix="")
    azimuth = Panel(Axis("azimuth (deg)", step=90), Axis(low=0))
    edges = _edges(tables)
    for table, style in coloured(tables):
        found = table["found"]
        for panel, counts, edge in zip((theta, phi), _counts(table, found, "", edges), edges, strict=True):
            panel.steps(edge, counts / max(found.sum(), 1), style)
        counts = counts_in(hall.azimuth_deg(table["phi_deg"].to_numpy()[found]), _AZIMUTH_EDGES_DEG)
        ratio(azimuth, _AZIMUTH_EDGES_DEG, counts, found.sum(), style)
    north_deg = float(wrapped_deg(hall.bearing_of_x_deg))
    phi.line([north_deg, north_deg], [-np.inf, np.inf], Style(REFERENCE_COLOUR, "north", dashed=True))
    azimuth.steps(_AZIMUTH_EDGES_DEG, _flux_by_azimuth(hall), Style(REFERENCE_COLOUR, "generated flux"))
    return Chart([[theta, phi, azimuth]], 240)
