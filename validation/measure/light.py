"""Histogram the light of events with known tracks: the number of hits, the charge and the time residuals.

The bins are fixed, so the histograms of chunks can be added. Quantiles are interpolated linearly in the cumulative
histogram. The mean charge at a distance from the track is a profile: the summed charge in a bin of distance, over the
number of live PMTs in that bin.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import pandas as pd

from recon.base.arrays import Array, owners_of
from recon.events import EventBatch
from recon.hall import Hall
from recon.hall.pmts import MOST_PMTS
from recon.hits import first_hits, has_invalid_hit
from recon.offsets import Offsets
from recon.residuals import light_paths, time_residuals
from recon.settings import ReconSettings

TRIGGER_SHARE = "trigger share"
MULTIPLICITY_EDGES = np.arange(MOST_PMTS + 2) - 0.5
TOTAL_CHARGE_EDGES_PE = np.r_[0, np.geomspace(1, 1e6, 1201)]
DISTANCE_EDGES_M = np.array([0.25, 0.5, 1, 2, 4, 8, 16])
RESIDUAL_EDGES_NS = np.arange(-40, 201, 2.0)
PROMPT_NS = 4.0


@dataclass(frozen=True)
class ZoneCounts:
    """The histograms of one zone, over the events in which it triggered.

    In the sums by distance, a live PMT without a hit counts with zero charge. ``events`` counts untriggered events too.
    """

    events: int
    multiplicity: Array
    total_charge: Array
    charge_by_distance: Array
    pmts_by_distance: Array
    residuals: Array
    timed_hits: int

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))

    def metrics(self, quantiles: tuple[int, ...] = (25, 50, 75)) -> dict[str, float]:
        """Return the quantities that are compared between samples, by name."""
        with np.errstate(invalid="ignore", divide="ignore"):
            result = {TRIGGER_SHARE: self.multiplicity.sum() / np.float64(self.events)}
            for name, counts, edges in (
                ("hits", self.multiplicity, MULTIPLICITY_EDGES),
                ("charge (pe)", self.total_charge, TOTAL_CHARGE_EDGES_PE),
            ):
                cdf = np.r_[0, counts.cumsum()] / counts.sum()
                result |= {f"{name}, {level}% quantile": np.interp(level / 100, cdf, edges) for level in quantiles}
            mean_pe = self.charge_by_distance / self.pmts_by_distance
            for low, high, value in list(zip(DISTANCE_EDGES_M, DISTANCE_EDGES_M[1:], mean_pe, strict=False))[1:-1]:
                result[f"mean charge (pe) at {low:g}-{high:g} m"] = value
            prompt = self.residuals[abs(RESIDUAL_EDGES_NS[:-1] + 1) < PROMPT_NS].sum()
            result[f"share of hits within {PROMPT_NS:g} ns"] = prompt / np.float64(self.timed_hits)
        return {name: float(value) for name, value in result.items()}


def count_light(
    events: EventBatch, tracks: pd.DataFrame, hall: Hall, offsets: Offsets, settings: ReconSettings
) -> dict[str, ZoneCounts]:
    """Return the histograms of each zone, for events with these true tracks."""
    valid = ~has_invalid_hit(events, hall)
    events = first_hits(events.take(valid), hall)
    tracks = tracks[valid]
    event = owners_of(events.hit_start)
    rows = hall.pmts.rows(events.hit_pmt)
    residuals = time_residuals(events, tracks, hall, offsets, settings=settings)
    result = {}
    for zone, name in enumerate(hall.zone_names):
        in_zone = hall.pmts.detector[rows] == zone
        hits = np.bincount(event[in_zone], minlength=len(events))
        charge_pe = np.bincount(event[in_zone], events.hit_charge_pe[in_zone], len(events))
        triggered = np.flatnonzero(hits)
        live = np.flatnonzero(hall.pmts.live & (hall.pmts.detector == zone))
        all_pmts = light_paths(tracks, np.repeat(triggered, len(live)), np.tile(live, len(triggered)), hall, settings)
        distance_m = residuals.paths["d_cp_m"][in_zone]
        timed = in_zone & np.isfinite(residuals.residual_ns)
        result[name] = ZoneCounts(
            events=len(events),
            multiplicity=np.histogram(hits[triggered], MULTIPLICITY_EDGES)[0],
            total_charge=np.histogram(charge_pe[triggered].clip(0, 1e6), TOTAL_CHARGE_EDGES_PE)[0],
            charge_by_distance=np.histogram(distance_m, DISTANCE_EDGES_M, weights=events.hit_charge_pe[in_zone])[0],
            pmts_by_distance=np.histogram(all_pmts["d_cp_m"], DISTANCE_EDGES_M)[0],
            residuals=np.histogram(residuals.residual_ns[timed], RESIDUAL_EDGES_NS)[0],
            timed_hits=int(timed.sum()),
        )
    return result
