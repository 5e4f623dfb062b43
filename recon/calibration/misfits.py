"""Find the channels that fit no track, as after a swap of cables: they are bright when the muon is somewhere else."""

from dataclasses import replace

import numpy as np
from scipy.special import bdtr

from recon.base.arrays import Array, owners_of
from recon.base.jit import entry_kernel
from recon.hall import Hall, PmtTable
from recon.hall.pmts import ZONE_COUNT, ZONES
from recon.hits import Hits
from recon.lms.tracker import tracks_table
from recon.residuals import light_paths
from recon.settings import ReconSettings

# The track explains one of a zone's brightest hits if it passes near, or if the hit is in time with its direct light.
_BRIGHTEST = 5
_NEAR_M = 2.5
_IN_TIME_PULL = 2.5
# That holds for nine in ten at a typical PMT, and for six in ten at the worst placed one. A channel fits no track if
# its share is under this part of the typical one, beyond this chance.
_LEAST_PART = 0.5
_CHANCE = 0.01


def count_bright_hits(
    hits: Hits, seeds: Array, pull: Array, hall: Hall, settings: ReconSettings
) -> tuple[Array, Array]:
    """For each PMT, its bright hits in the events that have a pull, and how many of those the track explains."""
    table = hall.pmts
    event = owners_of(hits.start)
    tracked = np.bincount(event, np.isfinite(pull), len(seeds)) > 0
    chosen = np.flatnonzero(tracked[event] & table.in_pool[hits.row])
    zone_of_event = ZONE_COUNT * event[chosen] + table.detector[hits.row[chosen]]
    bright = chosen[_are_brightest(zone_of_event, hits.charge_pe[chosen], ZONE_COUNT * len(seeds))]
    row = hits.row[bright]
    off_m = light_paths(tracks_table(seeds), event[bright], row, hall, settings)["d_cp_m"]
    explained = (off_m < _NEAR_M) | (abs(pull[bright]) < _IN_TIME_PULL)
    return np.bincount(row, minlength=len(table)), np.bincount(row[explained], minlength=len(table))


@entry_kernel
def _are_brightest(group: Array, charge_pe: Array, group_count: int) -> Array:
    """Whether each hit has more charge than the first in its group that is not among the _BRIGHTEST."""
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
    """Their ids, from the sums of ``count_bright_hits``."""
    misfits = []
    for zone in ZONES:
        rows = np.flatnonzero((table.detector == zone) & (bright > 0))
        if len(rows):
            least_share = _LEAST_PART * np.median(explained[rows] / bright[rows])
            misfits += table.pmt[rows[bdtr(explained[rows], bright[rows], least_share) < _CHANCE]].tolist()
    return misfits


def without(misfits: list[int], hall: Hall) -> Hall:
    table = hall.pmts
    return replace(hall, pmts=replace(table, live=table.live & ~np.isin(table.pmt, misfits))) if misfits else hall
