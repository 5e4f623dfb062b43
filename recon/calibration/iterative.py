"""The paper's calibration (sections 6 and 7): alternate between fitting the tracks and updating the offsets.

A pass finds the tracks with the current offsets, and then keeps them fixed during a fixed-point iteration:

- Each track's T0 in each zone becomes the charge-weighted mean delay of its Use Set, the hits that it was fitted to.
- Each PMT's offset moves by the mean time residual of its Select Set hits: the bright ones near the track (Eq. 5.3).
- The mean change in each zone is subtracted, since T0 would absorb it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from recon.base.arrays import Array, owners_of
from recon.calibration.passes import Pass, Run, relaxed_on_plateau, root_mean_square
from recon.events import EventBatch
from recon.geometry.t0 import t0_by_group
from recon.hall import IWS, Hall
from recon.hall.daya_bay import daya_bay_pool
from recon.hall.pmts import ZONE_COUNT, ZONES
from recon.hits import prepare_hits
from recon.lms.state import OK
from recon.lms.tracker import run_lms, tracked_zones, tracks_table
from recon.offsets import Offsets, centred
from recon.residuals import light_paths
from recon.settings import IterativeSettings, ReconSettings

# Once a change is over this share of the last one, IterativeSettings.noise_floor_errors is relaxed by this factor.
_PLATEAU_RATIO = 0.8
_PLATEAU_FACTOR = 2.5
_TINY_NS = 1e-9
# A result needs at least this many measured PMTs.
MIN_PMTS = 10


class EventList(NamedTuple):
    """The minimal event list: the Use Set hits of the chosen tracks. An ``entry`` is one track in one detector.

    ``delay_ns`` is tau - walk - t_0p, so it does not depend on the offsets.
    """

    entry: Array
    row: Array
    delay_ns: Array
    weight: Array
    selected: Array

    @property
    def entry_count(self) -> int:
        return int(self.entry.max(initial=-1)) + 1

    def residuals_ns(self, offset_ns: Array) -> Array:
        """Return each hit's residual, delta t, after renewing each entry's T0 by Eq. 3.9 (the paper's step 1)."""
        corrected = self.delay_ns - offset_ns[self.row]
        t0_ns = t0_by_group(self.entry, corrected, self.weight, self.entry_count)
        return np.asarray(corrected - t0_ns[self.entry])


class ListSums(NamedTuple):
    """The sufficient statistics of an event list, which add across chunks.

    The residuals are linear in the offsets, so each PMT's sum of U in Eq. 5.3 is ``u_at_zero + coupling @ offsets``.
    ``residuals`` and ``squares`` are its sums of the residuals and of their squares, for the standard error.
    """

    tracks: int
    entries: Array
    u_at_zero: Array
    coupling: Array
    residuals: Array
    squares: Array


def event_list(
    events: EventBatch, hall: Hall, offset_ns: Array, settings: ReconSettings, use_times: bool
) -> tuple[EventList, int]:
    """Find tracks, and return the event list of those that have enough Select Set hits, and their number."""
    rules = settings.iterative
    zones = tracked_zones(settings.lms, hall)
    lms = settings.lms.changed(upward=False, max_tracks=1, use_ads=False)
    if len(zones) > 1:
        lms = lms.changed(zones="both")
    if rules.require_rpc and hall.has_rpc:
        events = events.take(events.rpc.counts == 1)
    hits = prepare_hits(events, hall, Offsets(hall.pmts.pmt, offset_ns), settings.time_walk)
    found, owner = run_lms(hits, hall, lms, use_times)
    used = owner == 0
    event = owners_of(hits.start)[used]
    row = hits.row[used]
    charge_pe = hits.charge_pe[used]
    paths = light_paths(tracks_table(found[:, 0]), event, row, hall, settings)

    detector = hall.pmts.detector[row]
    max_distance_m = np.where(detector == IWS, rules.select_max_distance_iws_m, rules.select_max_distance_ows_m)
    selected = (charge_pe > rules.select_min_charge_pe) & (paths["d_cp_m"] < max_distance_m)
    counts = np.array([np.bincount(event[selected & (detector == zone)], minlength=len(events)) for zone in zones])
    min_hits = rules.min_select_hits_eh3 if daya_bay_pool(hall) == "far" else rules.min_select_hits
    chosen = (found["reason"][:, 0] == OK) & (counts.min(axis=0) >= 1) & (counts.sum(axis=0) >= min_hits)

    kept = chosen[event]
    entry = np.unique(ZONE_COUNT * event[kept] + detector[kept], return_inverse=True)[1]
    delay_ns = hits.time_ns[used] + offset_ns[row] - paths["t_0p_ns"]
    weight = charge_pe**lms.charge_weight_power
    return EventList(entry, row[kept], delay_ns[kept], weight[kept], selected[kept]), int(chosen.sum())


def linear_sums(listed: EventList, tracks: int, offset_ns: Array) -> ListSums:
    """Reduce an event list to the sums from which ``iterate`` gets each PMT's mean residual for any offsets."""
    size = len(offset_ns)
    entry = listed.entry
    row = listed.row
    selected = listed.selected
    shape = listed.entry_count, size
    # This is the derivative of each entry's T0 by each PMT's delay.
    t0_shares = sparse.csr_array((listed.weight / np.bincount(entry, listed.weight)[entry], (entry, row)), shape)
    membership = sparse.csr_array((selected.astype(float), (entry, row)), shape)

    def total(values: Array) -> Array:
        return np.bincount(row[selected], values[selected], size)

    residual_ns = listed.residuals_ns(offset_ns)
    return ListSums(
        tracks=tracks,
        entries=np.bincount(row[selected], minlength=size),
        u_at_zero=total(listed.residuals_ns(np.zeros(size))),
        coupling=(membership.T @ t0_shares).toarray(),
        residuals=total(residual_ns),
        squares=total(residual_ns**2),
    )


def iterate(sums: ListSums, offset_ns: Array, detector: Array, rules: IterativeSettings) -> Array:
    """Iterate each zone's offsets to their fixed point, keeping the mean change, weighted by entries, at zero."""
    offset_ns = offset_ns.copy()
    for zone in np.unique(detector[sums.entries > 0]):
        rows = np.flatnonzero((detector == zone) & (sums.entries > 0))
        coupling = sums.coupling[rows]
        entries = sums.entries[rows]
        for _ in range(rules.max_inner_iterations):
            change_ns = (sums.u_at_zero[rows] + coupling @ offset_ns) / entries - offset_ns[rows]  # Eq. 5.3
            change_ns -= np.average(change_ns, weights=entries)
            offset_ns[rows] += change_ns
            if abs(change_ns).mean() < rules.inner_change_ns:
                break
    return offset_ns


@dataclass(frozen=True)
class _EventListJob:
    hall: Hall
    offset_ns: Array
    settings: ReconSettings
    use_times: bool

    def __call__(self, events: EventBatch) -> ListSums:
        return linear_sums(
            *event_list(events, self.hall, self.offset_ns, self.settings, self.use_times), self.offset_ns
        )


def next_pass(run: Run, last: Pass) -> Pass:
    """Make one pass: find the tracks, and then iterate the offsets over their event lists.

    Its errors are only the standard errors of the PMTs' mean residuals; ``iterative_errors`` completes them at the end.
    """
    hall = run.events.hall
    rules = run.settings.iterative
    use_times = last.number > 0 or not _is_uncalibrated(last.offset_ns, hall)
    sums = run.summed(_EventListJob(hall, last.offset_ns, run.settings, use_times), f"pass {last.number + 1}")
    offset_ns = iterate(sums, last.offset_ns, hall.pmts.detector, rules)
    measured = sums.entries >= rules.min_entries
    change_ns = centred(np.where(measured, offset_ns - last.offset_ns, np.nan), hall.pmts.detector)[measured]
    count = np.where(measured, sums.entries, np.nan)
    variance = (sums.squares - sums.residuals**2 / count) / np.maximum(count - 1, 1)
    error_ns = np.sqrt(np.maximum(variance, 0) / count)
    return Pass(
        number=last.number + 1,
        stage="times" if use_times else "charge only",
        offset_ns=offset_ns,
        error_ns=error_ns,
        entries=sums.entries,
        tracks=sums.tracks,
        change_ns=root_mean_square(change_ns),
        converged=bool(use_times and _has_converged(change_ns, error_ns[measured], last, rules)),
    )


def _is_uncalibrated(offset_ns: Array, hall: Hall) -> bool:
    """Tell whether these offsets are zeros or the defaults, which have at most two values in a zone."""
    in_zones = (offset_ns[hall.pmts.live & (hall.pmts.detector == zone)] for zone in ZONES)
    return all(len(np.unique(values)) <= 2 for values in in_zones)


def _has_converged(change_ns: Array, error_ns: Array, last: Pass, rules: IterativeSettings) -> bool:
    """Tell whether the changes meet the paper's criterion, or have reached the sample's noise floor.

    Hits join and leave the Select Set in every pass, so a small sample may never meet the paper's criterion.
    """
    if len(change_ns) < MIN_PMTS:
        return False
    if abs(change_ns).max() < rules.converged_change_ns:
        return True
    in_errors = root_mean_square(change_ns) / max(root_mean_square(error_ns), _TINY_NS)
    return in_errors < relaxed_on_plateau(rules.noise_floor_errors, change_ns, last, _PLATEAU_RATIO, _PLATEAU_FACTOR)
