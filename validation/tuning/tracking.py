"""Fit likelihood tracks to the data or the twin, and predict each channel's charge and time under those tracks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.base.workers import Workers
from recon.events import EventBatch, Points
from recon.likelihood.cost.reading import slots_of
from recon.likelihood.expectations import Expectations, expectations_of
from recon.likelihood.hypotheses.rpc_choice import fits_of
from recon.likelihood.hypotheses.setups import fitter_of, setup_of
from recon.likelihood.search.bank import Bank, build_bank
from recon.likelihood.uncertainty import direction_errors_deg
from validation.tuning.features import LIT_HITS
from validation.tuning.findings import WELL_MEASURED_DEG, Findings

Result = TypeVar("Result")
Sums = TypeVar("Sums", bound=tuple[Any, ...])
TRACKED_SHARE = f"share of events of {2 * LIT_HITS} hits or more that have a track"
_CHUNK_EVENTS = 250
# In a tank with few PMTs, the cut on well-measured tracks is loosened until it keeps this share of them.
_MIN_WELL_MEASURED_SHARE = 0.4


@dataclass(frozen=True)
class Tracked:
    """Events and the FIT records of their tracks, chunk by chunk.

    ``extra_delay_ns`` maps hits' rows in the PMT table and their charges to a delay that is subtracted besides the
    offsets and the time walk.
    """

    chunks: list[EventBatch]
    chunk_fits: list[Array]
    workers: Workers
    extra_delay_ns: Callable[[Array, Array], Array] | None = None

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
            if self.extra_delay_ns:
                hits = hits._replace(time_ns=hits.time_ns - self.extra_delay_ns(hits.row, hits.charge_pe))
            expected = expectations_of(hits, fitter, fits)
            good = is_well_measured(fits, found)
            return job(Expectations(*(values[good] for values in expected)))

        return self.workers.map(run, range(len(self.chunks)), "channels", len(self.chunks))

    def summed(self, job: Callable[[Expectations], Sums], found: Findings) -> Sums:
        """Add up the job's named tuples of sums over the chunks."""
        chunks = list(self.expected(job, found))
        return type(chunks[0])(*(np.sum(parts, axis=0) for parts in zip(*chunks, strict=True)))


def errors_deg(fits: Array, found: Findings) -> Array:
    """Return the tracks' direction errors before the settings' scales are applied, or NaN without a track."""
    return direction_errors_deg(fits, found.model.error_weights)


def is_well_measured(fits: Array, found: Findings) -> Array:
    return errors_deg(fits, found) < found.well_measured_deg


def with_track_cut(found: Findings, fits: Array) -> Findings:
    """Set the cut on the direction error of well-measured tracks, so that enough of these pass it."""
    error_deg = pd.Series(errors_deg(with_enough_hits(fits), found))
    loosened_deg = min(error_deg.quantile(_MIN_WELL_MEASURED_SHARE), found.config.likelihood.max_direction_error_deg)
    return replace(found, well_measured_deg=float(np.fmax(WELL_MEASURED_DEG, loosened_deg)))


def with_enough_hits(fits: Array) -> Array:
    return np.asarray(fits[fits["hit_count"] >= 2 * LIT_HITS])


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


def slot_rows(found: Findings) -> Array:
    """Return the PMT table's row for each column of the expectations, which are of the live pool PMTs."""
    slot_of_row = slots_of(found.hall).of_row
    return np.argsort(slot_of_row)[(slot_of_row < 0).sum() :]


def without_rpc(events: EventBatch) -> EventBatch:
    return replace(events, rpc=Points.none(len(events)))
