"""Model the extra time walk of the slow make of PMT, as a centred interaction term: a linear nuisance parameter.

    extra delay = size x contrast x (walk - mean walk)

The fitted parameter is the size. The contrast is 1 for a slow PMT and 0 for a fast one, minus the mean of that, and the
walk is the common one at the hit's charge. Without this term a dim PMT's offset would absorb the difference. The term
is dropped after the fit. Since both factors are centred, that has little effect on the common walk or a typical hit.
"""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.hall import Hall
from recon.hits import Hits, time_walk_ns
from recon.offsets import EMI_DELAY_NS
from recon.settings import TimeWalkSettings


class SlowWalk(NamedTuple):
    """The extra walk of the slow PMTs. ``contrast`` has an element for each row of the PMT table."""

    contrast: Array
    walk: TimeWalkSettings
    mean_walk_ns: float
    size: float = 0.0

    @classmethod
    def of(cls, offset_ns: Array, hall: Hall, walk: TimeWalkSettings, mean_walk_ns: float) -> Self:
        """Start with a size of zero. The slow PMTs are recognised by their larger offsets."""
        rows = np.flatnonzero(hall.pmts.live & hall.pmts.in_pool)
        fastest_ns = pd.Series(offset_ns[rows]).groupby(hall.pmts.detector[rows]).transform("quantile", 0.25)
        is_slow = offset_ns[rows] > fastest_ns.to_numpy() + EMI_DELAY_NS / 2
        contrast = np.zeros(len(hall.pmts))
        contrast[rows] = is_slow - is_slow.sum() / max(len(rows), 1)
        return cls(contrast, walk, mean_walk_ns)

    def derivative_ns(self, rows: Array, charge_pe: Array) -> Array:
        """Return the derivative of each hit's extra delay by ``size``."""
        return np.asarray(self.contrast[rows] * (time_walk_ns(charge_pe, self.walk) - self.mean_walk_ns))

    def corrected(self, hits: Hits) -> Hits:
        """Subtract the extra delay from the hits' times."""
        return hits._replace(time_ns=hits.time_ns - self.size * self.derivative_ns(hits.row, hits.charge_pe))
