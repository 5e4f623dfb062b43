"""Test whether the detector stayed the same during a calibration's events, with tracks that need no light model.

A pass sums each channel's time residuals, hits, noise and charge in bins of events, and ``recon.changes`` looks for
steps in them. `muonpool monitor` finds smaller ones, and measures them.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from recon.base.arrays import Array, owners_of
from recon.base.errors import warn
from recon.base.periods import Periods
from recon.base.tallies import hand_in, one_run
from recon.calibration.passes import Pass
from recon.calibration.seeds import seed_tracks
from recon.changes.bins import Bins
from recon.changes.counts import Binning, Campaign, Counts, Moments
from recon.changes.evidence import Means
from recon.changes.health import health_changes
from recon.changes.large import LEAST_OFFSET_NS, Given, LargeChanges, large_changes
from recon.changes.noise import LIT_HITS
from recon.changes.records import LIGHT, RESPONSE, Change, in_words
from recon.changes.segmentation import Rules, segmentation_of
from recon.consistency.repeats import RepeatedEvents
from recon.constants import SteadyPart, constants_at, known_statuses, periods_of
from recon.hall import Hall
from recon.hall.pmts import SOUND, ZONE_COUNT
from recon.hits import Hits
from recon.lms.tracker import tracks_table
from recon.offsets import Offsets, changing_offsets
from recon.residuals import light_paths
from recon.settings import ReconSettings

_FEWEST_EVENTS = 100
# One wrong track moves the residuals of many neighbouring channels at once, as a board's shift would.
_IN_TIME_NS, _LEAST_SHARE_IN_TIME = 6.0, 2 / 3
_LEAST_RESPONSE = 0.2
_LEAST_LIGHT = 0.15
_FEWEST_CHARGE_EVENTS = 50
# A channel that is seldom hit has a small variance, beside which its few bright hits would look like a change.
_LEAST_LOG_VARIANCE = 0.25
# The few hits of a channel that direct light seldom reaches are often late ones.
_FEWEST_HITS, _NEIGHBOUR_IDS = 30, 2
# A smaller shift may only be the tracks' answer to a large one, and correcting it would keep it there.
_LEAST_CORRECTED_NS = 4.0
_MOST_PASSES = 3
_MOST_LISTED = 8


class _Sums(NamedTuple):
    """``log_charges`` are of each channel's 1 + charge in the events that light its zone; ``light`` of their sum."""

    counts: Counts
    histograms: Array
    log_charges: Moments
    light: Moments


def _sums(name: str, last: Pass, settings: ReconSettings, part: SteadyPart, binning: Binning) -> _Sums:
    _, events, hall, offsets = part
    hand_in(RepeatedEvents.of(name, events))
    at_period = Pass(
        last.number, last.stage, offsets.offset_ns, last.error_ns, last.entries, time_model=last.time_model
    )
    hits, seeds = seed_tracks(events, hall, at_period, settings, use_times=True)
    event = owners_of(hits.start)
    paths = light_paths(tracks_table(seeds.tracks[:, 0]), event, hits.row, hall, settings)
    delay_ns = pd.Series(hits.time_ns - paths["t_0p_ns"])
    t0_ns = (
        delay_ns.where(seeds.owner == 0).groupby(ZONE_COUNT * event + hall.pmts.detector[hits.row]).transform("median")
    )
    residual_ns = (delay_ns - t0_ns).to_numpy()
    is_direct = (paths["obstruction_m"] <= 0) & (paths["facing"] <= 0) & np.isfinite(residual_ns)
    is_direct &= hits.charge_pe > settings.lms.min_hit_charge_pe
    is_direct &= _shares_in_time(event, residual_ns, is_direct)[event] >= _LEAST_SHARE_IN_TIME
    histograms = binning.residual_histograms(
        event[is_direct], hits.row[is_direct], len(hall.pmts), residual_ns[is_direct]
    )
    log_charges, light = _log_charges(hits, hall)
    return _Sums(Counts.of(part, binning, settings.time_walk), histograms, *map(binning.moments, (log_charges, light)))


def _shares_in_time(event: Array, residual_ns: Array, is_direct: Array) -> Array:
    """Return for each event the share of its direct hits that are in time with its track."""
    in_time, direct = (np.bincount(event, each) for each in (is_direct & (abs(residual_ns) < _IN_TIME_NS), is_direct))
    return np.asarray(in_time / np.maximum(direct, 1))


def _log_charges(hits: Hits, hall: Hall) -> tuple[Array, Array]:
    """Return log(1 + charge) as (events, channels), NaN in a zone that is not lit, and the log of each event's sum."""
    table = hall.pmts
    charge_pe = np.zeros((len(hits.origin_ns), len(table)))
    charge_pe[owners_of(hits.start), hits.row] = hits.charge_pe.clip(0)
    is_lit = np.zeros(charge_pe.shape, bool)
    for zone in range(ZONE_COUNT):
        mine = table.live & (table.detector == zone)
        is_lit[:, mine] = np.count_nonzero(charge_pe[:, mine], axis=1, keepdims=True) >= LIT_HITS
    total_pe = (charge_pe * is_lit).sum(axis=1, keepdims=True)
    return np.where(is_lit, np.log1p(charge_pe), np.nan), np.log(np.where(total_pe > 0, total_pe, np.nan))


def _charge_changes(sums: _Sums, is_usable: Array, hall: Hall, begins_run: Array) -> Iterator[Change]:
    """Find the changes of the responses and of the light, in bins that are merged until no one muon dominates them."""
    events = sums.counts.events
    firsts = np.arange(0, len(events), math.ceil(_FEWEST_CHARGE_EVENTS / events.mean()))

    def means(moments: Moments) -> Means:
        return Means.of(Moments(*(np.add.reduceat(each, firsts) for each in moments)), _LEAST_LOG_VARIANCE)

    charges = means(Moments(*(each * is_usable for each in sums.log_charges)))
    usual = (charges.values * charges.information).sum(axis=0) / charges.information.sum(axis=0).clip(1e-9)
    relative = Means(charges.values / usual.clip(1e-9) - 1, charges.information * usual**2)
    unknown = np.full(len(hall.pmts), np.inf)
    levels = [
        (relative, Rules(RESPONSE, _LEAST_RESPONSE, unknown, hall.pmts.detector)),
        (means(sums.light), Rules(LIGHT, _LEAST_LIGHT, unknown[:1])),
    ]
    for level in levels:
        for change in segmentation_of(*level, np.add.reduceat(events, firsts), begins_run[firsts]).changes:
            yield change._replace(first=int(firsts[change.first]), last=int(np.r_[firsts, len(events)][change.last]))


def _shifted(offsets: Offsets, hall: Hall, shifts_ns: Array, bins: Bins) -> Offsets:
    """Add each bin's shifts to the offsets that hold for it."""
    starts = bins.periods.starts
    values = np.array([constants_at(start, hall, offsets)[1].offset_ns for start in starts]) + shifts_ns
    firsts = np.flatnonzero(np.diff(values, axis=0, prepend=np.inf).any(axis=1))
    periods = Periods(starts[firsts]) if len(firsts) > 1 else None
    return changing_offsets(periods, [Offsets(offsets.pmt, values[first]) for first in firsts])


def _settled(
    campaign: Campaign, bins: Bins, hall: Hall, offsets: Offsets, job: Callable[[SteadyPart, Binning], _Sums]
) -> tuple[_Sums, LargeChanges]:
    """Return the last pass's sums and changes. A shift biases the tracks, so further passes correct what was found."""
    nothing_given = Given(None, np.full(len(hall.pmts), np.inf))
    used, applied_ns = offsets, np.zeros((bins.count, len(hall.pmts)))
    for number in range(_MOST_PASSES):
        with one_run(concludes=number == 0):
            sums = campaign.summed(job, bins.periods, hall, used, "steadiness")
        large = large_changes(sums.counts, sums.histograms, applied_ns, hall, nothing_given, bins.begins_run)
        shifts_ns = large.offsets.levels * (np.ptp(large.offsets.levels, axis=0) > _LEAST_CORRECTED_NS)
        if abs(shifts_ns - applied_ns).max() < LEAST_OFFSET_NS:
            break
        applied_ns = shifts_ns
        used = _shifted(offsets, hall, applied_ns, bins)
    return sums, large


def _without_strays(change: Change, hits: Array) -> Change:
    """Keep a channel that has few hits in a change only if it is a close neighbour of one that has many."""
    sure = change.columns[hits[change.columns] >= _FEWEST_HITS]
    is_kept = (abs(change.columns[:, None] - sure) <= _NEIGHBOUR_IDS).any(axis=1)
    return change._replace(columns=change.columns[is_kept], sizes=change.sizes[is_kept], errors=change.errors[is_kept])


def _changes(sums: _Sums, large: LargeChanges, hall: Hall, bins: Bins) -> list[Change]:
    known = known_statuses(bins.periods, hall)
    # A channel that the table leaves out at any time may do what it likes.
    status = np.where((known == SOUND).all(axis=0), large.health.status, "")
    shifts = [_without_strays(change, sums.histograms.sum(axis=(0, 2))) for change in large.offsets.changes]
    changes = [
        *(change for change in shifts if len(change.columns)),
        *large.zones.changes,
        *_charge_changes(sums, large.is_usable, hall, bins.begins_run),
        *health_changes(status, None, sums.counts.noise),
    ]
    return sorted(changes, key=lambda change: change.first)


def check_steadiness(
    campaign: Campaign, hall: Hall, offsets: Offsets, last: Pass, settings: ReconSettings
) -> list[str]:
    """Warn if something changes during the events, or if events repeat. Return the warning of a change, if any.

    ``offsets`` have a value for every channel, and ``last`` is the pass that they come from.
    """
    if campaign.event_count < _FEWEST_EVENTS:
        return []
    name = str(campaign.events)
    bins = Bins.of(campaign.events, campaign.event_count, periods_of(hall, offsets))
    sums, large = _settled(campaign, bins, hall, offsets, partial(_sums, name, last, settings))
    changes = _changes(sums, large, hall, bins)
    if not changes:
        return []
    found = [f"from event {bins.first_event(change.first)} on, {in_words(change, hall)}" for change in changes]
    more = f"; and {len(found) - _MOST_LISTED} more" if len(found) > _MOST_LISTED else ""
    text = (
        f"{name}: the detector is not steady, so no one set of constants suits all these events: "
        f"{'; '.join(found[:_MOST_LISTED])}{more}. Tune on a steady part, and follow the rest with `muonpool monitor`"
    )
    warn(text)
    return [text]
