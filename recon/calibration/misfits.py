"""Find the channels whose hits fit no track, as after a swap of cables, by a one-sided binomial test.

Such a channel is bright when the muon is somewhere else. Of the n events in which a channel is among the brightest of
its zone, the track explains k. The channel is a misfit if k is significantly below n p, where p is half of the zone's
median k / n.
"""

from dataclasses import replace

import numpy as np
from scipy.special import bdtr

from recon.base.arrays import Array, owners_of
from recon.base.jit import entry_kernel
from recon.hall import Hall, PmtTable
from recon.hall.pmts import ZONE_COUNT, ZONES, without
from recon.hits import Hits
from recon.lms.tracker import tracks_table
from recon.residuals import light_paths
from recon.settings import ReconSettings

# The track explains one of a zone's brightest hits if it passes near, or if the hit is in time with its direct light.
_BRIGHTEST = 5
_NEAR_M = 2.5
_IN_TIME_PULL = 2.5
# Tracks explain nine in ten of those hits at a typical PMT, and six in ten at the worst placed one. The test's null
# hypothesis is that a channel's share is at least this fraction of the typical one.
_MIN_RELATIVE_SHARE = 0.5
_SIGNIFICANCE = 0.01


def count_bright_hits(
    hits: Hits, seeds: Array, pull: Array, hall: Hall, settings: ReconSettings
) -> tuple[Array, Array]:
    """Count each PMT's bright hits in the events that were fitted, and how many of those the track explains."""
    table = hall.pmts
    event = owners_of(hits.start)
    tracked = np.bincount(event, np.isfinite(pull), len(seeds)) > 0
    chosen = np.flatnonzero(tracked[event] & table.in_pool[hits.row])
    zone_of_event = ZONE_COUNT * event[chosen] + table.detector[hits.row[chosen]]
    bright = chosen[_are_brightest(zone_of_event, hits.charge_pe[chosen], ZONE_COUNT * len(seeds))]
    row = hits.row[bright]
    radial_m = light_paths(tracks_table(seeds), event[bright], row, hall, settings)["d_cp_m"]
    explained = (radial_m < _NEAR_M) | (abs(pull[bright]) < _IN_TIME_PULL)
    return np.bincount(row, minlength=len(table)), np.bincount(row[explained], minlength=len(table))


@entry_kernel
def _are_brightest(group: Array, charge_pe: Array, group_count: int) -> Array:
    """Tell for each hit whether it is among the _BRIGHTEST of its group. Hits that tie across that limit are not."""
    largest = np.full((group_count, _BRIGHTEST + 1), -np.inf)
    for hit, charge in enumerate(charge_pe):
        for place in range(_BRIGHTEST + 1):
            if charge > largest[group[hit], place]:
                largest[group[hit], place], charge = charge, largest[group[hit], place]
    is_bright = np.empty(len(group), np.bool_)
    for hit, charge in enumerate(charge_pe):
        is_bright[hit] = charge > largest[group[hit], _BRIGHTEST]
    return is_bright


def find_misfits(bright: Array, explained: Array, table: PmtTable) -> list[int]:
    """Return the ids of the channels that fail the binomial test, given the sums of ``count_bright_hits``."""
    misfits = []
    for zone in ZONES:
        rows = np.flatnonzero((table.detector == zone) & (bright > 0))
        if len(rows):
            min_share = _MIN_RELATIVE_SHARE * np.median(explained[rows] / bright[rows])
            misfits += table.pmt[rows[bdtr(explained[rows], bright[rows], min_share) < _SIGNIFICANCE]].tolist()
    return misfits


def hall_without(misfits: list[int], hall: Hall) -> Hall:
    """Return the hall with these channels marked as not live."""
    return replace(hall, pmts=without(np.isin(hall.pmts.pmt, misfits), hall.pmts)) if misfits else hall
