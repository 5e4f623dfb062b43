"""Turn the levels that a campaign's bins have into a PMT table and offsets for each of its periods."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.base.periods import Periods, sorted_keys
from recon.changes.bins import Bins
from recon.changes.records import LIGHT, OFFSET, RESPONSE, Change
from recon.constants import constants_at, periods_of
from recon.hall import Hall, PmtTable
from recon.hall.pmt_files import MOST_RESPONSE
from recon.hall.pmts import SOUND, changing_table
from recon.monitoring.findings import Levels
from recon.offsets import Offsets, changing_offsets, steady_offsets

# A drift gets a new period for each such change, up to this many.
_DRIFT_STEPS = {OFFSET: 0.25, RESPONSE: 0.04, LIGHT: 0.04}
_MOST_DRIFT_PERIODS = 25
_RESPONSE_DECIMALS = 3
# This error is assumed for an offset that is given without one.
_USUAL_ERROR_NS = 0.3


def period_firsts(changes: list[Change], levels: Levels, bins: Bins, known: Periods) -> Array:
    """Return the bins with which periods begin: at each change of a constant, and evenly within a drift."""
    firsts = {0, *(np.flatnonzero((levels.status[1:] != levels.status[:-1]).any(axis=1)) + 1).tolist()}
    firsts |= set((np.flatnonzero(np.diff(known.of_keys(bins.periods.starts))) + 1).tolist())
    for change in changes:
        if change.kind in _DRIFT_STEPS:
            pieces = min(int(abs(change.sizes).max() / _DRIFT_STEPS[change.kind]) + 1, _MOST_DRIFT_PERIODS)
            begin, end = np.r_[bins.firsts, len(bins.keys)][[change.first, change.last]]
            firsts |= set(map(int, np.searchsorted(bins.firsts, np.linspace(begin, end, pieces + 1))))
    return np.array(sorted(firsts - {bins.count}))


def _period_means(values: Array, firsts: Array, events: Array) -> Array:
    """Replace values (bins, columns) by their means over the events of each period."""
    weight = events[:, None] + 1e-9
    means = np.add.reduceat(weight * values, firsts) / np.add.reduceat(weight, firsts)
    return np.repeat(means, np.diff(np.r_[firsts, len(values)]), axis=0)


def by_period(levels: Levels, firsts: Array, events: Array) -> Levels:
    """Return levels that are constant within each period."""
    offset_ns, response, log_light = (_period_means(values, firsts, events) for values in levels[:-1])
    return Levels(offset_ns, response, log_light, levels.status)


class Constants(NamedTuple):
    """A hall and its offsets, either of which may have a history."""

    hall: Hall
    offsets: Offsets

    def with_all_offsets(self) -> Self:
        """Give each PMT an offset in every period: that of the nearest period that has one, or else zero.

        Its error is found likewise. Where none is given, it is zero for an offset that is yet to be measured, and
        otherwise _USUAL_ERROR_NS.
        """
        tables = steady_offsets(self.offsets)
        values = pd.DataFrame([each.offset_ns for each in tables]).ffill().bfill()
        given = [each.offset_ns * np.nan if each.error_ns is None else abs(each.error_ns) for each in tables]
        errors = pd.DataFrame(given).ffill().bfill().fillna(_USUAL_ERROR_NS).where(values.notna(), 0)
        each_period = zip(values.fillna(0).to_numpy(), errors.to_numpy(), strict=True)
        filled = [Offsets(self.offsets.pmt, offset_ns, error_ns) for offset_ns, error_ns in each_period]
        history = self.offsets.history
        return self._replace(offsets=changing_offsets(history.periods if history else None, filled))

    def changed(self, levels: Levels, error_ns: Array, bins: Bins, firsts: Array) -> Self:
        """Apply levels that are constant within each period, and add the errors of those offsets to the given ones.

        The given constants stay as they are before the campaign, and in those of their periods that begin after it. An
        offset whose error is NaN is left unmeasured.
        """
        own, known = bins.periods.starts[firsts], periods_of(*self)
        starts = sorted_keys(np.concatenate([Periods.merged().starts, own, known.starts]))
        filled = self.with_all_offsets()
        is_within = (np.searchsorted(own, starts, "right") > 0) & (np.searchsorted(bins.keys, starts) < len(bins.keys))
        tables, offsets = [], []
        for start, is_changed in zip(starts, is_within, strict=True):
            hall, given = constants_at(start, *(filled if is_changed else self))
            if is_changed:
                first = firsts[np.searchsorted(own, start, "right") - 1]
                of_bin = Levels(*(values[first] for values in levels))
                tables.append(_changed_table(hall.pmts, of_bin))
                offsets.append(_changed_offsets(given, of_bin, error_ns[first]))
            else:
                tables.append(hall.pmts)
                offsets.append(given)
        # What held from the beginning needs a period of its own only if the next one differs from it.
        if tables[0] == tables[1] and not _has_moved(*offsets[:2]):
            starts, tables, offsets = starts[1:], tables[1:], offsets[1:]
        return type(self)(*_joined(self.hall, starts, tables, offsets))


def _has_moved(before: Offsets, after: Offsets) -> bool:
    """Tell whether any offset that both have differs."""
    return bool((abs(after.offset_ns - before.offset_ns) > 0).any())


def _joined(hall: Hall, starts: Array, tables: list[PmtTable], offsets: list[Offsets]) -> tuple[Hall, Offsets]:
    """Give a hall these tables, and join these offsets. A period that changes nothing is left out."""

    def differs(index: int) -> bool:
        now_ns, before_ns = offsets[index].offset_ns, offsets[index - 1].offset_ns
        return tables[index] != tables[index - 1] or not np.array_equal(now_ns, before_ns, equal_nan=True)

    kept = [0, *filter(differs, range(1, len(starts)))]
    if len(kept) == 1:
        return replace(hall, pmts=tables[0]), offsets[0]
    periods = Periods(starts[kept])
    table = changing_table(periods, [tables[index] for index in kept])
    return replace(hall, pmts=table), changing_offsets(periods, [offsets[index] for index in kept])


def _changed_offsets(given: Offsets, levels: Levels, error_ns: Array) -> Offsets:
    offset_ns = np.where(np.isnan(error_ns), np.nan, given.offset_ns + levels.offset_ns)
    return Offsets(given.pmt, offset_ns, np.hypot(np.asarray(given.error_ns), error_ns))


def _changed_table(table: PmtTable, levels: Levels) -> PmtTable:
    """Apply one bin's levels. The pool's light goes into the responses, since all periods share one light model."""
    light = np.where(table.in_pool, np.exp(levels.log_light)[table.detector.clip(max=len(levels.log_light) - 1)], 1)
    is_live = levels.status == SOUND
    factor = (1 + levels.response * (is_live | table.live)) * light
    response = (table.response * factor).round(_RESPONSE_DECIMALS).clip(10.0**-_RESPONSE_DECIMALS, MOST_RESPONSE)
    status = np.where(is_live == table.live, np.where(is_live, table.status, levels.status), levels.status)
    return replace(table, live=is_live, status=status, response=np.where(factor == 1, table.response, response))
