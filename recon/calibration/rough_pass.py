"""A rough pass of the calibration: find tracks from the charges alone, and move each offset by its median residual.

A hit's delay is its time minus the light's expected travel time. Its residual is that delay minus the median delay of
its zone in that event, which stands for T0. This is one sweep of a median polish. It needs no starting offsets, and
tolerates outliers of any size.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from recon.base.arrays import Array, owners_of
from recon.calibration import medians
from recon.calibration.passes import Pass, Run
from recon.calibration.seeds import seed_tracks
from recon.events import EventBatch
from recon.hall import Hall
from recon.hall.pmts import ZONE_COUNT
from recon.lms.tracker import tracks_table
from recon.residuals import light_paths
from recon.settings import ReconSettings

# The tracks' errors, not statistics, limit such a pass, so more events would not help.
_MAX_EVENTS = 20_000
# Charges alone give a fair track only with an RPC hit. So if over one event in this many has one, only those are used.
_MAX_EVENTS_PER_RPC_HIT = 5
# A zone's median delay stands for its T0 if it rests on this many hits.
_MIN_IN_ZONE = 6
# This keeps the mean change defined when there is no hit.
_TINY_WEIGHT = 1e-9


class _RoughSums(NamedTuple):
    tracks: int
    residuals_by_pmt: Array


def _rough_sums(hall: Hall, last: Pass, settings: ReconSettings, events: EventBatch) -> _RoughSums:
    """Do a rough pass's work on one chunk: histogram each PMT's residuals."""
    with_rpc = events.rpc.counts == 1
    if _MAX_EVENTS_PER_RPC_HIT * with_rpc.sum() > len(events):
        events = events.take(with_rpc)
    hits, seeds = seed_tracks(events, hall, last, settings, use_times=False)
    used = seeds.owner == 0
    event = owners_of(hits.start)[used]
    row = hits.row[used]
    paths = light_paths(tracks_table(seeds.tracks[:, 0]), event, row, hall, settings)
    delay_ns = pd.Series(hits.time_ns[used] - paths["t_0p_ns"])
    by_zone = delay_ns.groupby(ZONE_COUNT * event + hall.pmts.detector[row])
    residual_ns = (delay_ns - by_zone.transform("median")).where(by_zone.transform("size") >= _MIN_IN_ZONE)
    return _RoughSums(len(np.unique(event)), medians.histograms(row, residual_ns.to_numpy(), len(hall.pmts)))


def rough_pass(run: Run, last: Pass) -> Pass:
    """Move each offset of ``last`` by its median residual. The result has no standard errors."""
    job = partial(_rough_sums, run.events.hall, last, run.settings)
    sums = run.summed(job, f"pass {last.number + 1}", _MAX_EVENTS)
    entries = sums.residuals_by_pmt.sum(axis=1)
    step_ns = medians.medians(sums.residuals_by_pmt)
    return Pass(
        number=last.number + 1,
        stage="charge only",
        offset_ns=last.offset_ns + step_ns,
        error_ns=np.full(len(entries), np.nan),
        entries=entries,
        tracks=sums.tracks,
        change_ns=float(np.sqrt(np.average(step_ns**2, weights=entries + _TINY_WEIGHT))),
    )
