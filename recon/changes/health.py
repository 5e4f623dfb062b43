"""Follow which channels are dead, hot or erratic, and list where that changes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.changes.counts import Counts
from recon.changes.evidence import Residuals, median_ns, peak_share
from recon.changes.noise import KHZ_PER_GHZ, MIN_TYPICAL_KHZ, Noise, window_ns
from recon.changes.records import DEAD, ERRATIC, HOT, RETURNED, Change
from recon.changes.states import Rates, faulty_bins
from recon.hall import Hall
from recon.hall.pmts import SOUND

# Occupancy is measured against that of a zone's busy channels, at this quantile. A dead channel may still pick up
# noise, while the worst placed sound one has a third of their hits.
BUSY_QUANTILE = 0.9
_OCCUPANCIES = Rates((0.002, 0.02, 0.07, 0.25, 0.6, 1.0), (1, 1, np.nan, 0, 0, 0))
# If a whole zone is dead, its channels are measured against this share of the pool's busy ones.
_LEAST_ZONE_SHARE = 0.2
# These are multiples of the typical noise rate, and of the usual share of hits that are in time.
_NOISE_RATES = Rates((1, 3, 10, 30, 100, 300, 1000), (0, np.nan, 1, 1, 1, 1, 1))
_IN_TIME_SHARES = Rates((0.1, 0.3, 0.6, 1.0), (1, 1, np.nan, 0))
# Light that comes this early passes for noise. It is told from noise by keeping this share of its hits in one peak.
_EARLY_LIGHT_NS = (-100.0, -15.0)
_LEAST_PEAK_SHARE = 0.45
# When a hot channel dies, or the reverse, the two switches may be placed this many bins apart. It was never sound.
_MOST_GAP_BINS = 3
_MOST_KHZ = 100_000.0


class Health(NamedTuple):
    """Whether each channel is dead, hot or erratic, each as (bins, rows of the PMT table)."""

    dead: Array
    hot: Array
    erratic: Array

    @property
    def status(self) -> Array:
        return np.select(list(self), [DEAD, HOT, ERRATIC], SOUND)

    @property
    def is_sound(self) -> Array:
        """Whether the channel is sound in that bin and in its neighbours, in which a fault may have begun or ended."""
        is_sound = np.pad(~(self.dead | self.hot | self.erratic), [(1, 1), (0, 0)], "edge")
        return np.asarray(is_sound[:-2] & is_sound[1:-1] & is_sound[2:])


def health_of(counts: Counts, histograms: Array, hall: Hall, known: Array | None, begins_run: Array) -> Health:
    """Find the dead and the hot channels. ``known`` is the given status in each bin, or None if none is given."""
    table = hall.pmts
    hits = counts.hits * table.in_pool
    shares = pd.Series(hits.sum(axis=0) / max(hits.sum(), 1))
    busy = shares.groupby(table.detector).transform("quantile", BUSY_QUANTILE).to_numpy()
    busy = np.maximum(busy, _LEAST_ZONE_SHARE * busy.max()) * table.in_pool
    of_dead, of_hot = (None if known is None else known == status for status in (DEAD, HOT))
    dead = faulty_bins(hits, np.outer(hits.sum(axis=1), busy), _OCCUPANCIES, of_dead, begins_run)

    noise = counts.noise
    begin_ns, end_ns = window_ns(hall)
    measured = np.median((noise.early.sum(axis=0) / np.maximum(noise.triggers.sum(axis=0), 1))[table.in_pool])
    typical = max(measured, MIN_TYPICAL_KHZ * (end_ns - begin_ns) / KHZ_PER_GHZ)
    hot = faulty_bins(noise.early, typical * noise.triggers, _NOISE_RATES, of_hot, begins_run)
    for row, bins in _stretches(hot):
        histogram = histograms[bins, row].sum(axis=0)
        if histogram.any() and _EARLY_LIGHT_NS[0] < median_ns(histogram) < _EARLY_LIGHT_NS[1]:
            hot[bins, row] = peak_share(histogram) < _LEAST_PEAK_SHARE
    for row, bins in _stretches(~(dead | hot)):
        before, after = bins.start - 1, bins.stop
        is_brief = before >= 0 and after < len(dead) and after - bins.start <= _MOST_GAP_BINS
        if is_brief and dead[before, row] != dead[after, row]:
            dead[bins, row] = True
    return Health(dead, hot, np.zeros_like(dead))


def with_erratic(
    health: Health, residuals: Residuals, levels_ns: Array, begins_run: Array, *, is_known: bool
) -> Health:
    """Add the channels whose hits form no peak at their offsets, as after a swap of cables.

    Unless the given constants are known to have held, a channel may be erratic from the start at no cost.
    """
    in_time, hits = residuals.in_time(levels_ns)
    timed = hits.any(axis=0)
    usual = np.median(in_time.sum(axis=0)[timed] / hits.sum(axis=0)[timed]) if timed.any() else 1.0
    known = health.erratic if is_known else None
    return health._replace(erratic=faulty_bins(in_time, usual * hits, _IN_TIME_SHARES, known, begins_run))


def _stretches(mask: Array) -> Iterator[tuple[int, slice]]:
    """Yield the column and the bins of each unbroken stretch in which a mask is true."""
    columns, edges = np.nonzero(np.diff(mask.T, prepend=False, append=False))
    return zip(columns[::2].tolist(), map(slice, edges[::2], edges[1::2]), strict=True)


def health_changes(status: Array, known: Array | None, noise: Noise) -> list[Change]:
    """List where a channel's status changes, unless the ``known`` one changes alike, and where it departs from that."""
    before = np.vstack([(status if known is None else known)[:1], status[:-1]])
    is_news = status != before
    if known is not None:
        is_announced = known != np.vstack([known[:1], known[:-1]])
        is_news = np.where(is_announced, status != known, is_news)
    rates_khz = np.full((2, *status.shape), np.nan)
    for row, bins in _stretches(status == HOT):
        rates_khz[:, bins, row] = np.array(_rate_khz(noise.counts[bins, row], noise.exposure_ns[bins, row]))[:, None]
    changes = []
    for place in np.flatnonzero(is_news.any(axis=1)).tolist():
        for state in np.unique(status[place, is_news[place]]).tolist():
            rows = np.flatnonzero(is_news[place] & (status[place] == state))
            changes.append(
                Change(RETURNED if state == SOUND else state, place, place, rows, *rates_khz[:, place, rows])
            )
    return changes


def _rate_khz(counts: Array, exposure_ns: Array) -> tuple[float, float]:
    """Return a noise rate and its error. A channel that always fires before the window has only the limit."""
    count, total_ns = counts.sum(), exposure_ns.sum()
    if KHZ_PER_GHZ * count >= _MOST_KHZ * total_ns:
        return _MOST_KHZ, np.nan
    return KHZ_PER_GHZ * count / total_ns, KHZ_PER_GHZ * np.sqrt(count + 1) / total_ns
