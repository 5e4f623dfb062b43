"""Overlay the distributions of light in another program's sample and in the toy."""

from collections.abc import Mapping

import numpy as np

from recon.base.arrays import Array
from validation.measure import light
from validation.measure.light import ZoneCounts
from validation.plots.axis import Axis
from validation.plots.chart import Chart
from validation.plots.panel import Panel
from validation.plots.style import coloured


def _rebinned_shares(counts: Array, merge: int) -> Array:
    """Merge each ``merge`` neighbouring bins of a histogram, and divide by its total."""
    return np.asarray(counts[: len(counts) // merge * merge].reshape(-1, merge).sum(axis=1) / max(counts.sum(), 1))


def light_overlays(sides: Mapping[str, Mapping[str, ZoneCounts]]) -> Chart:
    """Plot the hits, charge and times of each zone, from counts that are keyed by legend label and then by zone."""
    rows = []
    for zone in next(iter(sides.values())):
        max_hits = max(np.flatnonzero(side[zone].multiplicity).max(initial=0) for side in sides.values())
        hits = Panel(Axis("hits", 0, max_hits + 16), Axis(f"{zone}: share of events", 0))
        charge = Panel(Axis("total charge (pe)", 10, 2e4, log=True), Axis("share of events", 0))
        distance = Panel(Axis("distance from the track (m)", log=True), Axis("mean charge (pe)", log=True))
        time = Panel(Axis("time after direct light (ns)", -20, 200), Axis("share of hits", log=True))
        for side, style in coloured(sides):
            counts = side[zone]
            hits.steps(light.MULTIPLICITY_EDGES[::8], _rebinned_shares(counts.multiplicity, 8), style)
            charge.steps(light.TOTAL_CHARGE_EDGES_PE[1::20], _rebinned_shares(counts.total_charge[1:], 20), style)
            mean_pe = counts.charge_by_distance / np.maximum(counts.pmts_by_distance, 1)
            distance.steps(light.DISTANCE_EDGES_M, mean_pe, style)
            time.steps(light.RESIDUAL_EDGES_NS, counts.residuals / max(counts.timed_hits, 1), style)
        rows.append([hits, charge, distance, time])
    return Chart(rows, 185)
