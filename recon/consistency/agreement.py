"""Test whether the RPC and each zone see the same muon, by the rank correlation (Spearman's) of where they place it.

Each part gives an x and a y for every event. Those of one muon correlate, those of two muons do not, and a mirrored
axis correlates negatively. Without any correlation, one estimate of it from n events has an error of 1 / sqrt(n).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.consistency.bright_hits import BrightHits
from recon.hall import Hall
from recon.hits import Hits
from recon.lms.tracker import run_lms
from recon.settings import LmsSettings

_FEWEST_EVENTS = 40
_SIGNIFICANCE = 3.0
# Along an axis on which the muons spread by less than this, as with one track repeated, a correlation says nothing.
_LEAST_SPREAD_M = 0.5
# In toy tanks of many shapes and in the Geant4 pools, the mean of the two correlations is over 0.6.
_LEAST_CORRELATION = 0.45
_USUAL = "usually both are 0.5 to 0.9"
# These tracks only say roughly where a muon passed, so the cuts are loose and they need not converge.
_ROUGH_TRACKS = {"zones": "inner", "min_total_charge_pe": 0, "min_hit_charge_pe": 1, "min_use_hits": 5}
_FEW_ITERATIONS = 40


class Correlation(NamedTuple):
    """The correlations in x and in y, and the error of each, which is infinite if the events cannot tell."""

    values: Array
    error: float

    @classmethod
    def between(cls, first_m: Array, second_m: Array) -> Self:
        both_m = np.hstack([first_m[:, :2], second_m[:, :2]])
        both_m = both_m[np.isfinite(both_m).all(axis=1)]
        if len(both_m) < _FEWEST_EVENTS or both_m.std(axis=0).min() < _LEAST_SPREAD_M:
            return cls(np.zeros(2), math.inf)
        return cls(np.diag(np.corrcoef(pd.DataFrame(both_m).rank().T), 2), 1 / math.sqrt(len(both_m)))

    @property
    def margin(self) -> float:
        return _SIGNIFICANCE * self.error

    @property
    def is_too_weak(self) -> bool:
        return bool(self.values.mean() + self.margin / math.sqrt(2) < _LEAST_CORRELATION)

    @property
    def is_positive(self) -> bool:
        return bool(self.values.mean() > self.margin / math.sqrt(2) and self.values.min() > 0)

    @property
    def mirrored_axes(self) -> list[str]:
        return [axis for axis, value in zip("xy", self.values, strict=True) if value < -self.margin]

    def __str__(self) -> str:
        return f"correlate by {self.values[0]:.2f} in x and {self.values[1]:.2f} in y, where {_USUAL}"


def _disagrees(main: Correlation, others: Sequence[Correlation] = ()) -> bool:
    """Tell whether the main estimate is too weak or mirrored, and no other one finds agreement."""
    return (main.is_too_weak or bool(main.mirrored_axes)) and not any(each.is_positive for each in (main, *others))


def rpc_problem(hits: Hits, zones: Sequence[BrightHits], hall: Hall, settings: LmsSettings) -> str:
    """Return a warning if the RPC's hits are not where the pool has the muons, and otherwise an empty text.

    The pool's estimate is an lms track made without the RPC. That assumes a downward muon, so the zones' centroids of
    charge are asked too.
    """
    if hall.rpc_z_m is None or np.isfinite(hits.rpc_m[:, 0]).sum() < _FEWEST_EVENTS:
        return ""
    light = hits._replace(rpc_m=np.full_like(hits.rpc_m, np.nan))
    tracks = run_lms(light, hall, settings.changed(**_ROUGH_TRACKS, max_iterations=_FEW_ITERATIONS), True).tracks[:, 0]
    crossing_m = np.column_stack([tracks[f"{axis}0"] + hall.rpc_z_m * tracks[f"{axis}_slope"] for axis in "xy"])
    found = Correlation.between(hits.rpc_m, crossing_m)
    if not _disagrees(found, [Correlation.between(hits.rpc_m, zone.centroid_m) for zone in zones]):
        return ""
    slip = "the RPC's hits belong to other events, as when its readout slips"
    frame = "the RPC and the PMT table have different frames, with an axis mirrored or x and y exchanged"
    if found.mirrored_axes:
        frame = f"{' and '.join(found.mirrored_axes)} is mirrored, in the RPC's hits or in the PMT table's frame"
    causes = ", or ".join([frame, slip] if found.mirrored_axes else [slip, frame])
    return (
        f"the RPC does not agree with the pool: its hits and the pool's tracks {found}. Likely causes: {causes}. "
        "Until that is settled, give --rpc off"
    )


def zones_problem(zones: Sequence[BrightHits], hall: Hall) -> str:
    """Return a warning if the two zones' light lies in unrelated places, and otherwise an empty text."""
    if len(zones) == 1 or not _disagrees(found := Correlation.between(*(zone.centroid_m for zone in zones))):
        return ""
    return (
        f"the zones do not see the same muon: the places of the light in the {' and the '.join(hall.zone_names)} "
        f"{found}. Likely causes: one zone's hits belong to other events, as when triggers are joined out of step, or "
        "the PMT table has one zone mirrored or wrongly numbered"
    )
