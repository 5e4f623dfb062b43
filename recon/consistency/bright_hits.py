"""Lay out one zone's hits as arrays of (events, hits), brightest first, for checks that need no track."""

from typing import NamedTuple, Self

import numpy as np

from recon.base.arrays import Array, owners_of
from recon.hall import Hall
from recon.hits import Hits

# In a muon's light, neighbouring hits lie on one wavefront. This is its slowness, for a group index of 1.38.
LIGHT_NS_PER_M = 4.6


class BrightHits(NamedTuple):
    """Each event's hits in falling order of charge. Where it has too few, the charge is zero and the time NaN."""

    row: Array
    position_m: Array
    charge_pe: Array
    time_ns: Array

    @classmethod
    def of(cls, hits: Hits, hall: Hall, zone: int) -> Self:
        count = max(int((hall.pmts.live & (hall.pmts.detector == zone)).sum()), 1)
        event = owners_of(hits.start)
        chosen = np.flatnonzero((hall.pmts.detector[hits.row] == zone) & (hits.charge_pe > 0))
        chosen = chosen[np.lexsort((-hits.charge_pe[chosen], event[chosen]))]
        rank = np.arange(len(chosen)) - np.searchsorted(event[chosen], event[chosen])

        def laid_out(values: Array, empty: float) -> Array:
            table = np.full((len(hits.origin_ns), count), empty, values.dtype)
            table[event[chosen], rank] = values[chosen]
            return table

        row = laid_out(hits.row, 0)
        return cls(row, hall.pmts.position_m[row], laid_out(hits.charge_pe, 0), laid_out(hits.time_ns, np.nan))

    @property
    def centroid_m(self) -> Array:
        """The mean position of each event's hits, weighted with the squared charge; NaN without any."""
        weight = self.charge_pe**2
        total = weight.sum(axis=1)
        return np.asarray(
            np.einsum("eh,ehk->ek", weight, self.position_m) / np.where(total > 0, total, np.nan)[:, None]
        )
