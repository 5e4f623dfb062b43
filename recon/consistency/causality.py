"""Test whether the corrected times can be those of light: two bright hits differ by at most its time between them.

    |t1 - t2| <= distance x 4.6 ns/m + 3 ns

That holds for any direct wavefront, so it needs no track. Reflections and faulty channels break it in a few pairs, and
wrong offsets in many.
"""

import math
from collections.abc import Sequence

import numpy as np

from recon.base.arrays import Array
from recon.consistency.bright_hits import LIGHT_NS_PER_M, BrightHits

# The pairs are among this many of a zone's brightest hits, with more than this charge and within this distance.
_HITS = 5
_LEAST_CHARGE_PE = 4.0
_MOST_DISTANCE_M = 3.5
_RESOLUTION_NS = 3.0
_FEWEST_EVENTS = 40
# In toy tanks and in the Geant4 pools, under 0.1 of the pairs break the limit. Offsets that are 7 ns off make it 0.28.
_MOST_SHARE = 0.18
_SIGNIFICANCE = 3.0


def _pair_counts(zone: BrightHits) -> Array:
    """Count each event's pairs, and those of them that break the limit, as (2, events)."""
    first, second = np.triu_indices(min(_HITS, zone.row.shape[1]), 1)
    distance_m = np.linalg.norm(zone.position_m[:, first] - zone.position_m[:, second], axis=2)
    apart_ns = abs(zone.time_ns[:, first] - zone.time_ns[:, second])
    counted = (zone.charge_pe[:, second] > _LEAST_CHARGE_PE) & (distance_m < _MOST_DISTANCE_M) & np.isfinite(apart_ns)
    return np.array([counted, counted & (apart_ns > LIGHT_NS_PER_M * distance_m + _RESOLUTION_NS)]).sum(axis=2)


def times_problem(zones: Sequence[BrightHits]) -> str:
    """Return a warning if too many pairs of hits break the limit, and otherwise an empty text."""
    pairs, broken = np.sum([_pair_counts(zone) for zone in zones], axis=0)
    if np.count_nonzero(pairs) < _FEWEST_EVENTS:
        return ""
    share = broken.sum() / pairs.sum()
    # An event's pairs share their hits, so the error comes from the scatter of the events.
    error = math.sqrt(((broken - share * pairs) ** 2).sum()) / pairs.sum()
    if share - _SIGNIFICANCE * error < _MOST_SHARE:
        return ""
    return (
        f"the times do not fit the offsets: {share:.0%} of the pairs of bright neighbouring hits are further apart in "
        "time than light needs, where usually under 10% are. Likely causes: the offsets have the other sign (they are "
        "subtracted), were taken out of the times already, or are of another period or PMT table. "
        "`muonpool calibrate` measures them"
    )
