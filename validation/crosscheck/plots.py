"""A foreign sample and the toy, overlaid."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from recon.base.arrays import Array
from validation.measure import light
from validation.measure.light import ZoneCounts
from validation.plots.style import coloured, legend, log_scale, panels


def _shares(counts: Array, merge: int) -> Array:
    return np.asarray(counts[: len(counts) // merge * merge].reshape(-1, merge).sum(axis=1) / max(counts.sum(), 1))


def light_overlays(sides: Mapping[str, Mapping[str, ZoneCounts]]) -> Figure:
    """``sides`` maps a label, and then a zone, to its counts."""
    zones = list(next(iter(sides.values())))
    figure, axes = panels(len(zones), 4, 2.9)
    for (hits, charge, distance, time), zone in zip(axes, zones, strict=True):
        for side, style in coloured(sides):
            counts = side[zone]
            hits.stairs(_shares(counts.multiplicity, 8), light.MULTIPLICITY_EDGES[::8], **style)
            charge.stairs(_shares(counts.total_charge[1:], 20), light.TOTAL_CHARGE_EDGES_PE[1::20], **style)
            mean_pe = counts.charge_by_distance / np.maximum(counts.pmts_by_distance, 1)
            distance.stairs(mean_pe, light.DISTANCE_EDGES_M, baseline=None, **style)
            time.stairs(counts.residuals / max(counts.timed_hits, 1), light.RESIDUAL_EDGES_NS, **style)
        most_hits = max(np.flatnonzero(side[zone].multiplicity).max(initial=0) for side in sides.values())
        hits.set(xlabel="hits", ylabel=f"{zone}: share of events", xlim=(0, most_hits + 16))
        charge.set(xlabel="total charge (pe)", ylabel="share of events", xlim=(10, 2e4), xscale="log")
        distance.set(xlabel="distance from the track (m)", ylabel="mean charge (pe)", xscale="log")
        time.set(xlabel="time after direct light (ns)", ylabel="share of hits", xlim=(-20, 200))
        log_scale(distance)
        log_scale(time)
    legend(axes[0, 0], loc="upper left")
    return figure
