"""Count each channel's noise in a window before the muon's light arrives.

A channel records only its first hit, so its rate is the maximum-likelihood estimate for censored exponential waiting
times,

    rate = hits in the window / exposure,

where the exposure is the time in the window before that first hit, summed over the triggers.
"""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, owners_of
from recon.hall import Hall
from recon.hall.pmts import ZONE_COUNT
from recon.hits import Hits

# A zone is lit from this many hits on. That is above any likely trigger threshold, so the threshold does not matter.
LIT_HITS = 13
KHZ_PER_GHZ = 1e6
# A channel is judged against the typical rate, or against this if that is lower.
MIN_TYPICAL_KHZ = 10.0
# A zone's light has begun by its sixth hit. Unlike the first, that is not moved by noise in a few channels.
_STARTING_RANK = 6
# Noise is counted between these times, relative to that hit.
_WINDOW_NS = (-100.0, -40.0)
# In a large tank the first light can come earlier than that, so the window ends sooner, down to this length.
_LEAD_NS_PER_RADIUS_M = 3.5
_SHORTEST_WINDOW_NS = 20.0


class Noise(NamedTuple):
    """The counts of each group of events and each row of the PMT table, in the triggers that light its zone.

    ``counts`` are a channel's hits in the window, and ``exposure_ns`` its time there before its first hit. ``fired``
    are all its hits, and ``early`` those before the window's end.
    """

    triggers: Array
    counts: Array
    exposure_ns: Array
    fired: Array
    early: Array


def window_ns(hall: Hall) -> tuple[float, float]:
    begin_ns, latest_ns = _WINDOW_NS
    lead_ns = _LEAD_NS_PER_RADIUS_M * hall.tank.radius_m
    return begin_ns, float(np.clip(-lead_ns, begin_ns + _SHORTEST_WINDOW_NS, latest_ns))


def noise_of(hits: Hits, hall: Hall, group: Array, group_count: int) -> Noise:
    """Count the noise, given each event's group. The hits may include channels that are not live, which set no time."""
    table = hall.pmts
    in_pool = table.in_pool[hits.row]
    row, time_ns, event = hits.row[in_pool], hits.time_ns[in_pool], owners_of(hits.start)[in_pool]
    trigger = ZONE_COUNT * event + table.detector[row]
    timing = np.flatnonzero(table.live[row] & np.isfinite(time_ns))
    # Two sorts, the second a stable one of small integers, are faster than np.lexsort.
    timing = timing[np.argsort(time_ns[timing])]
    timing = timing[np.argsort(trigger[timing].astype(np.min_scalar_type(ZONE_COUNT * len(group))), kind="stable")]
    lit = np.flatnonzero(np.bincount(trigger[timing]) >= LIT_HITS)
    start_ns = np.full(ZONE_COUNT * len(group), np.nan)
    start_ns[lit] = time_ns[timing[np.searchsorted(trigger[timing], lit) + _STARTING_RANK - 1]]
    counted = np.isfinite(time_ns - start_ns[trigger])
    time_ns = (time_ns - start_ns[trigger])[counted]
    cell = (group[event] * len(table) + row)[counted]

    def total(values: Array | None) -> Array:
        return np.bincount(cell, values, group_count * len(table)).reshape(group_count, len(table))

    of_zones = np.zeros((group_count, max(table.detector.max() + 1, ZONE_COUNT)))
    np.add.at(of_zones, (group[lit // ZONE_COUNT], lit % ZONE_COUNT), 1)
    triggers = of_zones[:, table.detector]
    begin_ns, end_ns = window_ns(hall)
    return Noise(
        triggers=triggers,
        counts=total((time_ns >= begin_ns) & (time_ns < end_ns)),
        exposure_ns=triggers * (end_ns - begin_ns) - total(end_ns - np.clip(time_ns, begin_ns, end_ns)),
        fired=total(None),
        early=total(time_ns < end_ns),
    )
