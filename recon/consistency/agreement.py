"""Test whether two parts of a detector see the same muon, by the rank correlation (Spearman's) of where they put it.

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

FEWEST_EVENTS = 40
SIGNIFICANCE = 3.0
# Along an axis on which the muons spread by less than this, as with one track repeated, a correlation says nothing.
_LEAST_SPREAD_M = 0.5
# In toy tanks of many shapes and in the Geant4 pools, the mean of the two correlations is over 0.6.
_LEAST_CORRELATION = 0.45
_USUAL = "usually both are 0.5 to 0.9"


class Correlation(NamedTuple):
    """The correlations in x and in y, and the error of each, which is infinite if the events cannot tell."""

    values: Array
    error: float

    @classmethod
    def between(cls, first_m: Array, second_m: Array) -> Self:
        both_m = np.hstack([first_m[:, :2], second_m[:, :2]])
        both_m = both_m[np.isfinite(both_m).all(axis=1)]
        if len(both_m) < FEWEST_EVENTS or both_m.std(axis=0).min() < _LEAST_SPREAD_M:
            return cls(np.zeros(2), math.inf)
        return cls(np.diag(np.corrcoef(pd.DataFrame(both_m).rank().T), 2), 1 / math.sqrt(len(both_m)))

    @property
    def margin(self) -> float:
        return SIGNIFICANCE * self.error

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


def disagrees(main: Correlation, others: Sequence[Correlation] = ()) -> bool:
    """Tell whether the main estimate is too weak or mirrored, and no other one finds agreement."""
    return (main.is_too_weak or bool(main.mirrored_axes)) and not any(each.is_positive for each in (main, *others))


def zones_problem(zones: Sequence[BrightHits], hall: Hall) -> str:
    """Return a warning if the two zones' light lies in unrelated places, and otherwise an empty text."""
    if len(zones) == 1 or not disagrees(found := Correlation.between(*(zone.centroid_m for zone in zones))):
        return ""
    return (
        f"the zones do not see the same muon: the places of the light in the {' and the '.join(hall.zone_names)} "
        f"{found}. Likely causes: one zone's hits belong to other events, as when triggers are joined out of step, or "
        "the PMT table has one zone mirrored or wrongly numbered"
    )
