"""Sum what each event says of each channel over the bins of a campaign, in one pass."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from recon.base.arrays import Array, owners_of, reduce_lists
from recon.base.periods import Periods, keys_of
from recon.base.workers import Workers
from recon.changes.noise import Noise, noise_of
from recon.constants import SteadyPart, steady_parts
from recon.events import EventBatch
from recon.files.chunk_jobs import ChunkJob, map_chunks
from recon.files.event_files import EventFiles
from recon.files.event_pass import Chunk
from recon.files.timestamps import from_unix_time
from recon.hall import Hall
from recon.hall.halls import zones_of
from recon.hits import Hits, prepare_hits
from recon.offsets import Offsets
from recon.settings import TimeWalkSettings

Sums = TypeVar("Sums", bound=tuple[Any, ...])
# The histograms of time residuals have bins that are 0.9 ns wide near zero, 7 ns at 30 ns, and end at 670 ns.
RESIDUAL_EDGES_NS = 4 * np.sinh(np.linspace(-5.8, 5.8, 52))
NO_TIME = np.iinfo(np.int64).max


class Binning(NamedTuple):
    """The bins that some events fall into, and for each event the index of its own among those."""

    bins: Array
    of_event: Array

    @classmethod
    def of(cls, events: EventBatch, periods: Periods) -> Self:
        return cls(*np.unique(periods.of_keys(keys_of(events.run, events.event_id)), return_inverse=True))

    def sum_of_events(self, values: Array, events: Array | slice = slice(None)) -> Array:
        """Sum values whose first axis runs over these events."""
        sums = np.zeros((len(self.bins), *values.shape[1:]))
        np.add.at(sums, self.of_event[events], values)
        return sums

    def sum_of_hits(self, event: Array, column: Array, columns: int, weights: Array | None = None) -> Array:
        """Sum a weight for each hit, or count the hits, as (bins, columns)."""
        cell = self.of_event[event] * columns + column
        return np.bincount(cell, weights, len(self.bins) * columns).reshape(-1, columns)

    def residual_histograms(
        self, event: Array, row: Array, rows: int, residual_ns: Array, weights: Array | None = None
    ) -> Array:
        """Histogram time residuals, as (bins, rows of the PMT table, residuals)."""
        width = len(RESIDUAL_EDGES_NS) - 1
        column = np.searchsorted(RESIDUAL_EDGES_NS, residual_ns).clip(1, width) - 1
        counts = self.sum_of_hits(event, row * width + column, rows * width, weights)
        return counts.reshape(-1, rows, width).astype(np.float32)

    def moments(self, values: Array) -> "Moments":
        """Sum values (events, columns), of which those that are NaN do not count."""
        known = np.nan_to_num(values)
        return Moments(*map(self.sum_of_events, (np.isfinite(values), known, known**2)))


class Moments(NamedTuple):
    """The number of some values, their sum, and the sum of their squares, each as (bins, columns)."""

    number: Array
    total: Array
    squares: Array


class Counts(NamedTuple):
    """What needs no track. The first axis of each array runs over bins.

    Attributes:
        events: The number of events.
        earliest: The earliest time stamp in ns since 1970, or NO_TIME.
        hits: Each channel's hits, whether or not it is live.
        noise: Its noise.
        zones_agree: Whether an event's light in the outer zone is nearer to its light in the inner one than that of the
            event before it is. Sound events give about 0.9, and zones that see different muons 0.5 or less.
    """

    events: Array
    earliest: Array
    hits: Array
    noise: Noise
    zones_agree: Moments

    @classmethod
    def of(cls, part: SteadyPart, binning: Binning, walk: TimeWalkSettings) -> Self:
        table = part.hall.pmts
        everyone = replace(part.hall, pmts=replace(table, live=table.in_pool))
        hits = prepare_hits(part.events, everyone, Offsets(table.pmt, np.nan_to_num(part.offsets.offset_ns)), walk)
        earliest = np.full(len(binning.bins), NO_TIME)
        times = _times_of(part.events)
        np.minimum.at(earliest, binning.of_event, np.where(np.isnat(times), NO_TIME, times.view(np.int64)))
        return cls(
            events=np.bincount(binning.of_event),
            earliest=earliest,
            hits=binning.sum_of_hits(owners_of(hits.start), hits.row, len(table), hits.charge_pe > 0),
            noise=noise_of(hits, part.hall, binning.of_event, len(binning.bins)),
            zones_agree=binning.moments(_zones_agree(hits, part.hall)[:, None]),
        )


def _times_of(events: EventBatch) -> Array:
    """Return the time stamps, or else the origins of hit times that count from 1970, or else NaT."""
    if events.timestamp is not None:
        return events.timestamp.astype("datetime64[ns]")
    return from_unix_time(np.zeros(len(events)) if events.time_origin_ns is None else events.time_origin_ns)


def _zones_agree(hits: Hits, hall: Hall) -> Array:
    agree = np.full(len(hits.origin_ns), np.nan)
    if len(hall.zone_names) == 1:
        return agree
    sums = []
    for zone in zones_of(hall):
        weight = hits.charge_pe**2 * (hall.pmts.live & (hall.pmts.detector == zone))[hits.row]
        terms = [weight, *(weight * hall.pmts.position_m[hits.row].T)]
        sums.append(np.column_stack([reduce_lists(np.add, each, hits.start, 0) for each in terms]))
    both = np.flatnonzero((sums[0][:, 0] > 0) & (sums[1][:, 0] > 0))
    inner_m, outer_m = (each[both, 1:] / each[both, :1] for each in sums)
    own_m, other_m = (np.linalg.norm(inner_m[1:] - each, axis=1) for each in (outer_m[1:], outer_m[:-1]))
    agree[both[1:]] = own_m < other_m
    return agree


class Campaign(NamedTuple):
    """The first ``event_count`` events of some files, and the workers to read them with."""

    events: EventFiles
    event_count: int
    workers: Workers

    def summed(
        self,
        job: Callable[[SteadyPart, Binning], Sums],
        bins: Periods,
        hall: Hall,
        offsets: Offsets,
        label: str,
        earlier: Sums | None = None,
    ) -> Sums:
        """Run a job on the events of each chunk and period, and add up its named tuples of arrays by bin.

        If the sums of the first bins are at hand from an ``earlier`` pass, their events are skipped.
        """
        total: Any = None
        first_bin = _bin_count(earlier) if earlier else 0
        if earlier:
            total = _empty_like(earlier, len(bins))
            _add(total, np.arange(first_bin), earlier)
        summing = ChunkJob(label, partial(_sums_of_chunk, job, bins, first_bin, hall, offsets), _as_they_are)
        for parts in map_chunks(summing, self.events, self.event_count, self.workers):
            for used, sums in parts:
                total = total or _empty_like(sums, len(bins))
                _add(total, used, sums)
        return total


def _sums_of_chunk(
    job: Callable[[SteadyPart, Binning], Sums],
    bins: Periods,
    first_bin: int,
    hall: Hall,
    offsets: Offsets,
    chunk: Chunk,
) -> list[tuple[Array, Sums]]:
    events = chunk.events
    if first_bin:
        events = events.take(np.flatnonzero(bins.of_keys(keys_of(events.run, events.event_id)) >= first_bin))
        if len(events) == 0:
            return []
    binned = ((part, Binning.of(part.events, bins)) for part in steady_parts(events, hall, offsets))
    return [(binning.bins, job(part, binning)) for part, binning in binned]


def first_bins(sums: Any, count: int) -> Any:
    """Return the sums of the first so many bins."""
    return type(sums)(*(first_bins(field, count) if isinstance(field, tuple) else field[:count] for field in sums))


def _bin_count(sums: Any) -> int:
    return _bin_count(sums[0]) if isinstance(sums, tuple) else len(sums)


def _as_they_are(results: Iterable[Any]) -> Iterable[Any]:
    return results


def _empty_like(sums: Any, bin_count: int) -> Any:
    def empty(name: str, field: Any) -> Any:
        if isinstance(field, tuple):
            return _empty_like(field, bin_count)
        return np.full((bin_count, *field.shape[1:]), NO_TIME if name == "earliest" else 0, field.dtype)

    return type(sums)(*map(empty, sums._fields, sums))


def _add(total: Any, used: Array, sums: Any) -> None:
    for name, whole, field in zip(sums._fields, total, sums, strict=True):
        if isinstance(field, tuple):
            _add(whole, used, field)
        else:
            whole[used] = (np.minimum if name == "earliest" else np.add)(whole[used], field)
