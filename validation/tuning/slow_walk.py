"""Model the extra time walk of the slow make of PMT, as a centred interaction term: a linear nuisance parameter.

    extra delay = size x contrast x (walk - mean walk)

The fitted parameter is the size. The contrast is 1 for a slow PMT and 0 for a fast one, minus the mean of that, and the
walk is the common one at the hit's charge. Without this term a dim PMT's offset would absorb the difference. The term
is dropped after the fit. Since both factors are centred, that has little effect on the common walk or a typical hit.
"""

from typing import NamedTuple, Self

import numpy as np

from recon.base.arrays import Array
from recon.hits import time_walk_ns
from recon.likelihood.expectations import Expectations
from recon.offsets import EMI_DELAY_NS
from recon.settings import TimeWalkSettings
from validation.tuning.findings import Findings
from validation.tuning.tracking import Tracked, slot_rows


class SlowWalk(NamedTuple):
    """The extra walk of the slow PMTs. ``contrast`` has an element for each row of the PMT table."""

    contrast: Array
    walk: TimeWalkSettings
    mean_walk_ns: float
    size: float = 0.0

    @classmethod
    def of(cls, tracked: Tracked, found: Findings) -> Self:
        """Start with a size of zero. The slow PMTs are recognised by their larger offsets."""
        walk = found.config.time_walk

        def sums(expected: Expectations) -> tuple[float, float]:
            weight = expected.channels["time_information"].astype(float)
            return (weight * time_walk_ns(expected.channels["charge_pe"], walk)).sum(), weight.sum()

        weighted_ns, total_weight = np.sum(list(tracked.expected(sums, found)), axis=0)
        rows = slot_rows(found)
        offset_ns = found.channels["offset_ns"].iloc[rows]
        fastest_ns = offset_ns.groupby(found.pool.pmts.detector[rows]).transform("quantile", 0.25)
        is_slow = (offset_ns > fastest_ns + EMI_DELAY_NS / 2).to_numpy()
        contrast = np.zeros(len(found.channels))
        contrast[rows] = is_slow - is_slow.mean()
        return cls(contrast, walk, weighted_ns / max(total_weight, 1e-9))

    def derivative_ns(self, rows: Array, charge_pe: Array) -> Array:
        """Return the derivative of each hit's extra delay by ``size``."""
        return np.asarray(self.contrast[rows] * (time_walk_ns(charge_pe, self.walk) - self.mean_walk_ns))

    def delay_ns(self, rows: Array, charge_pe: Array) -> Array:
        return self.size * self.derivative_ns(rows, charge_pe)
