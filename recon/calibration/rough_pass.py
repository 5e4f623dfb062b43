"""A rough pass: find tracks by charge alone, and move each offset by its median residual."""

from dataclasses import dataclass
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
_MOST_EVENTS = 20_000
# Charge alone gives a fair track only with an RPC hit. Other events serve too, unless over one in so many has one.
_RPC_IN_ONE_OF = 5
# A zone's median delay stands for its T0 if it rests on this many hits.
_FEWEST_IN_ZONE = 6
# Keeps the mean change defined without any hit.
_TINY_WEIGHT = 1e-9


class _RoughSums(NamedTuple):
    tracks: int
    residuals_by_pmt: Array


@dataclass(frozen=True)
class _RoughJob:
    hall: Hall
    last: Pass
    settings: ReconSettings

    def __call__(self, events: EventBatch) -> _RoughSums:
        with_rpc = events.rpc.counts == 1
        if _RPC_IN_ONE_OF * with_rpc.sum() > len(events):
            events = events.take(with_rpc)
        hits, seeds = seed_tracks(events, self.hall, self.last, self.settings, use_times=False)
        used = seeds.owner == 0
        event = owners_of(hits.start)[used]
        row = hits.row[used]
        paths = light_paths(tracks_table(seeds.tracks[:, 0]), event, row, self.hall, self.settings)
        delay_ns = pd.Series(hits.time_ns[used] - paths["t_0p_ns"])
        by_zone = delay_ns.groupby(ZONE_COUNT * event + self.hall.pmts.detector[row])
        residual_ns = (delay_ns - by_zone.transform("median")).where(by_zone.transform("size") >= _FEWEST_IN_ZONE)
        return _RoughSums(len(np.unique(event)), medians.histograms(row, residual_ns.to_numpy(), len(self.hall.pmts)))


def rough_pass(run: Run, last: Pass) -> Pass:
    sums = run.summed(_RoughJob(run.events.hall, last, run.settings), f"pass {last.number + 1}", _MOST_EVENTS)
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
