"""Fit likelihood tracks to the data or the twin, and predict each channel's charge and time under those tracks."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.base.workers import Workers
from recon.calibration.passes import added
from recon.calibration.slow_walk import SlowWalk
from recon.calibration.track_cut import ENOUGH_HITS, error_counts, track_cut_deg, with_enough_hits
from recon.events import EventBatch, Points
from recon.likelihood.expectations import Expectations, expectations_of
from recon.likelihood.hypotheses.rpc_choice import fits_of
from recon.likelihood.hypotheses.setups import fitter_of, setup_of
from recon.likelihood.search.bank import Bank, build_bank
from recon.likelihood.uncertainty import direction_errors_deg
from validation.tuning.findings import Findings

Result = TypeVar("Result")
Sums = TypeVar("Sums", bound=tuple[Any, ...])
TRACKED_SHARE = f"share of events of {ENOUGH_HITS} hits or more that have a track"
_CHUNK_EVENTS = 250


@dataclass(frozen=True)
class Tracked:
    """Events and the FIT records of their tracks, chunk by chunk.

    The delay of a ``slow_walk`` is subtracted from the hits besides the offsets and the time walk.
    """

    chunks: list[EventBatch]
    chunk_fits: list[Array]
    workers: Workers
    slow_walk: SlowWalk | None = None

    @classmethod
    def of(cls, events: EventBatch, found: Findings, workers: Workers, bank: Bank | None = None) -> Self:
        """Track the events. A ``bank`` of starting tracks for this hall and light model saves building one."""
        hall = found.hall
        bank = bank or build_bank(hall, found.model)
        chunks = list(map(events.take, np.array_split(np.arange(len(events)), -(-len(events) // _CHUNK_EVENTS))))

        def fit(chunk: EventBatch) -> Array:
            return fits_of(found.hits_of(chunk), setup_of(hall, found.model, bank, found.config.likelihood))

        return cls(chunks, list(workers.map(fit, chunks, "tracks", len(chunks))), workers)

    @property
    def fits(self) -> Array:
        return np.concatenate(self.chunk_fits)

    def copy(self) -> Self:
        return replace(self, chunk_fits=[fits.copy() for fits in self.chunk_fits])

    def refitted(self, found: Findings) -> Self:
        """Return a copy whose tracks are refitted with these findings."""
        refitted = self.copy()
        list(refitted.expected(lambda _: None, found))
        return refitted

    def expected(self, job: Callable[[Expectations], Result], found: Findings) -> Iterator[Result]:
        """Refit the tracks in place with these findings, and run the job on each chunk's well-measured events."""
        hall = found.hall

        def run(index: int) -> Result:
            fits = self.chunk_fits[index]
            fitter = fitter_of(hall, found.model, found.config.likelihood)
            hits = found.hits_of(self.chunks[index])
            expected = expectations_of(self.slow_walk.corrected(hits) if self.slow_walk else hits, fitter, fits)
            return job(expected.of_events(is_well_measured(fits, found)))

        return self.workers.map(run, range(len(self.chunks)), "channels", len(self.chunks))

    def summed(self, job: Callable[[Expectations], Sums], found: Findings) -> Sums:
        """Add up the job's named tuples of sums over the chunks."""
        return functools.reduce(added, self.expected(job, found))


def errors_deg(fits: Array, found: Findings) -> Array:
    """Return the tracks' direction errors before the settings' scales are applied, or NaN without a track."""
    return direction_errors_deg(fits, found.model.error_weights)


def is_well_measured(fits: Array, found: Findings) -> Array:
    return errors_deg(fits, found) < found.well_measured_deg


def with_track_cut(found: Findings, fits: Array) -> Findings:
    """Set the cut on the direction error of well-measured tracks, so that enough of these pass it."""
    counts = error_counts(fits, errors_deg(fits, found))
    return replace(found, well_measured_deg=track_cut_deg(counts, found.config.likelihood))


def tracking_metrics(fits: Array, found: Findings) -> dict[str, float]:
    """Return the share of events with a track, and the median direction error, of fits made without the RPC."""
    error_deg = pd.Series(errors_deg(with_enough_hits(fits), found))
    certain = error_deg < found.config.likelihood.max_direction_error_deg
    return {
        TRACKED_SHARE: float(certain.mean()),
        "median stated direction error (deg)": float(error_deg[certain].median()),
    }


def median_log_scale(fits: Array, found: Findings) -> float:
    """Return the median log of the zones' fitted light scales under well-measured tracks, or NaN without any."""
    return float(pd.Series(fits["log_scale"][is_well_measured(fits, found)].ravel()).median())


def without_rpc(events: EventBatch) -> EventBatch:
    return replace(events, rpc=Points.none(len(events)))
