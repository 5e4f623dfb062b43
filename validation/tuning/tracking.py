"""Likelihood tracks of the data or of the twin, and what each channel should have read under them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.base.workers import Workers
from recon.events import EventBatch, Points
from recon.hall.pmts import ZONES
from recon.likelihood.expectations import Expectations, expectations_of
from recon.likelihood.hypotheses.rpc_choice import fits_of
from recon.likelihood.hypotheses.setups import fitter_of, setup_of
from recon.likelihood.light_model.model import live_rows
from recon.likelihood.search.bank import build_bank
from recon.likelihood.uncertainty import direction_errors_deg
from validation.tuning.features import LIT_HITS
from validation.tuning.findings import Findings

Result = TypeVar("Result")
Sums = TypeVar("Sums", bound=tuple[Any, ...])
TRACKED_SHARE = f"share of events of {2 * LIT_HITS} hits or more that have a track"
_CHUNK_EVENTS = 250
# A track that is less certain than this says little of the channels, and is often of a shower or of two muons.
_MOST_ERROR_DEG = 4.0


@dataclass(frozen=True)
class Tracked:
    """Events and their FIT records, chunk by chunk.

    ``further_delay_ns`` gives a delay that the findings do not hold, from hits' rows in the PMT table and charges.
    """

    chunks: list[EventBatch]
    chunk_fits: list[Array]
    workers: Workers
    further_delay_ns: Callable[[Array, Array], Array] | None = None

    @classmethod
    def of(cls, events: EventBatch, found: Findings, workers: Workers) -> Self:
        hall = found.hall
        bank = build_bank(hall, found.model)
        chunks = list(map(events.take, np.array_split(np.arange(len(events)), -(-len(events) // _CHUNK_EVENTS))))

        def fit(chunk: EventBatch) -> Array:
            return fits_of(found.hits_of(chunk), setup_of(hall, found.model, bank, found.config.likelihood))

        return cls(chunks, list(workers.map(fit, chunks, "tracks", len(chunks))), workers)

    @property
    def fits(self) -> Array:
        return np.concatenate(self.chunk_fits)

    def well_measured(self, found: Findings) -> Array:
        return _is_well_measured(self.fits, found)

    def copy(self) -> Self:
        return replace(self, chunk_fits=[fits.copy() for fits in self.chunk_fits])

    def refitted(self, found: Findings) -> Self:
        """Return a copy whose tracks have followed these findings."""
        refitted = self.copy()
        list(refitted.expected(lambda _: None, found))
        return refitted

    def expected(self, job: Callable[[Expectations], Result], found: Findings) -> Iterator[Result]:
        """The job's result for each chunk's well-measured events, whose tracks first follow the new findings."""
        hall = found.hall

        def run(index: int) -> Result:
            fits = self.chunk_fits[index]
            fitter = fitter_of(hall, found.model, found.config.likelihood)
            hits = found.hits_of(self.chunks[index])
            if self.further_delay_ns:
                hits = hits._replace(time_ns=hits.time_ns - self.further_delay_ns(hits.row, hits.charge_pe))
            expected = expectations_of(hits, fitter, fits)
            good = _is_well_measured(fits, found)
            return job(Expectations(*(values[good] for values in expected)))

        return self.workers.map(run, range(len(self.chunks)), "channels", len(self.chunks))

    def summed(self, job: Callable[[Expectations], Sums], found: Findings) -> Sums:
        """Add up the job's named tuples of sums over the chunks."""
        chunks = list(self.expected(job, found))
        return type(chunks[0])(*(np.sum(parts, axis=0) for parts in zip(*chunks, strict=True)))


def errors_deg(fits: Array, found: Findings) -> Array:
    """The stated direction errors, before the settings' scales; NaN without a track."""
    return direction_errors_deg(fits, found.model.error_weights)


def _is_well_measured(fits: Array, found: Findings) -> Array:
    return errors_deg(fits, found) < _MOST_ERROR_DEG


def with_enough_hits(fits: Array) -> Array:
    return np.asarray(fits[fits["hit_count"] >= 2 * LIT_HITS])


def tracking_figures(fits: Array, found: Findings) -> dict[str, float]:
    """Of fits without the RPC."""
    error_deg = pd.Series(errors_deg(with_enough_hits(fits), found))
    certain = error_deg < found.config.likelihood.max_direction_error_deg
    return {
        TRACKED_SHARE: float(certain.mean()),
        "median stated direction error (deg)": float(error_deg[certain].median()),
    }


def median_log_scale(fits: Array, found: Findings) -> float:
    """Of the zones' light scales under well-measured tracks; NaN without any."""
    return float(pd.Series(fits["log_scale"][_is_well_measured(fits, found)].ravel()).median())


def slot_rows(found: Findings) -> Array:
    """The PMT table's row for each column of the expectations."""
    return np.concatenate([live_rows(found.hall, zone) for zone in ZONES])


def without_rpc(events: EventBatch) -> EventBatch:
    return replace(events, rpc=Points.none(len(events)))
