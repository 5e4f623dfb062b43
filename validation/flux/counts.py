"""Track events, and count them by the cell of the sky that their track points to.

Only *lit* events count, which have a set number of hits in some zone, so that a trigger's lower threshold does not
matter. The data and the twin go through the same code.
"""

import functools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from recon.base.arrays import Array, owners_of
from recon.base.tallies import hand_in
from recon.base.workers import Workers
from recon.calibration.passes import added
from recon.consistency.repeats import RepeatedEvents
from recon.constants import periods_of, steady_parts
from recon.events import EventBatch
from recon.files.chunk_jobs import ChunkJob, map_chunks
from recon.files.event_files import EventFiles
from recon.files.event_pass import Chunk
from recon.hall import Hall
from recon.hall.halls import zones_of
from recon.hits import first_hits
from recon.offsets import Offsets
from recon.reconstruction import tracks_of
from recon.tracks import Tracker, first_tracks
from validation.flux.cells import CELLS, cells_of

# An event's outcome is the cell of its track, or this if it has no downward track.
NO_TRACK = CELLS
OUTCOMES = CELLS + 1
FEWEST_TRACKS = 30
# Events are also counted by their hits, and those with more go into the last of this many bins.
HIT_BINS = 1000


@dataclass(frozen=True)
class Tracking:
    """A tracker with its RPC mode, the constants that it is given, and the hits that make an event lit."""

    hall: Hall
    offsets: Offsets
    tracker: Tracker
    rpc: str
    lit_hits: int

    @property
    def thread_safe(self) -> bool:
        return getattr(self.tracker, "thread_safe", False)

    def tracks(self, events: EventBatch) -> pd.DataFrame:
        """Return each event's first track."""
        return first_tracks(
            tracks_of(events, self.hall, self.offsets, tracker=self.tracker, rpc=self.rpc, settings=None)
        )

    def hits_if_lit(self, events: EventBatch) -> Array:
        """Count each event's hits on the pool's live PMTs, up to the last of HIT_BINS; 0 if it is not lit."""
        in_zones = np.zeros((len(zones_of(self.hall)), len(events)), int)
        for part in steady_parts(events, self.hall, self.offsets):
            hits = first_hits(part.events, part.hall)
            detector = self.hall.pmts.detector[self.hall.pmts.rows(hits.hit_pmt)]
            for zone in zones_of(self.hall):
                in_zones[zone, part.indices] = np.bincount(
                    owners_of(hits.hit_start)[detector == zone], minlength=len(hits)
                )
        return np.where(in_zones.max(axis=0) >= self.lit_hits, in_zones.sum(axis=0).clip(max=HIT_BINS - 1), 0)


def outcomes_of(tracks: pd.DataFrame, hall: Hall) -> Array:
    has_track = ((tracks["status"] == "ok") & (tracks["theta_deg"] < 90)).to_numpy(bool)
    outcomes = np.full(len(tracks), NO_TRACK)
    outcomes[has_track] = cells_of(tracks["theta_deg"][has_track], tracks["phi_deg"][has_track], hall)
    return outcomes


def has_enough_tracks(by_outcome: Array) -> bool:
    return bool(by_outcome[:NO_TRACK].sum() >= FEWEST_TRACKS)


class Counts(NamedTuple):
    """The number of events, and the lit ones by outcome, by hits, with an RPC hit, by period and by status."""

    events: int
    by_outcome: Array
    by_hits: Array
    with_rpc_hit: int
    by_period: Array
    statuses: Counter[str]

    @classmethod
    def of(cls, events: EventBatch, tracks: pd.DataFrame, tracking: Tracking) -> Self:
        hits, periods = tracking.hits_if_lit(events), periods_of(tracking.hall, tracking.offsets)
        lit = hits > 0
        return cls(
            len(events),
            np.bincount(outcomes_of(tracks, tracking.hall)[lit], minlength=OUTCOMES),
            np.bincount(hits[lit], minlength=HIT_BINS),
            int(np.count_nonzero(events.rpc.counts[lit])),
            np.bincount(periods.of(events.run, events.event_id)[lit], minlength=len(periods)),
            Counter(tracks["status"][lit].tolist()),
        )

    @property
    def lit(self) -> int:
        return int(self.by_outcome.sum())

    @property
    def tracks(self) -> int:
        return int(self.by_outcome[:NO_TRACK].sum())


def count_events(events: EventFiles, tracking: Tracking, workers: Workers) -> Counts:
    """Track and count the events of some files, of which there is at least one."""
    count = functools.partial(_count_chunk, str(events), tracking)
    job = ChunkJob("tracks", count, _summed, thread_safe=tracking.thread_safe)
    return functools.reduce(added, map_chunks(job, events, len(events), workers))


def _count_chunk(files: str, tracking: Tracking, chunk: Chunk) -> Counts:
    hand_in(RepeatedEvents.of(files, chunk.events))
    return Counts.of(chunk.events, tracking.tracks(chunk.events), tracking)


def _summed(counts: Iterator[Counts]) -> list[Counts]:
    return [functools.reduce(added, counts)]
