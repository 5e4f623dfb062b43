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


def period_firsts(changes: list[Change], levels: Levels, bins: Bins, known: Periods) -> Array:
    """Return the bins with which periods begin: at each change of a constant, and evenly within a drift."""
    firsts = {0, *(np.flatnonzero((levels.status[1:] != levels.status[:-1]).any(axis=1)) + 1).tolist()}
    firsts |= set((np.flatnonzero(np.diff(known.of_keys(bins.periods.starts))) + 1).tolist())
    for change in changes:
        if change.kind in _DRIFT_STEPS:
            pieces = min(int(abs(change.sizes).max() / _DRIFT_STEPS[change.kind]) + 1, _MOST_DRIFT_PERIODS)
            ends = np.r_[bins.firsts, len(bins.keys)][[change.first, change.last]]
            firsts |= set(np.searchsorted(bins.firsts, np.linspace(*ends, pieces + 1)).tolist())
    return np.array(sorted(firsts - {bins.count}))


def period_means(values: Array, firsts: Array, events: Array) -> Array:
    """Replace values (bins, columns) by their means over the events of each period."""
    weight = events[:, None] + 1e-9
    means = np.add.reduceat(weight * values, firsts) / np.add.reduceat(weight, firsts)
    return np.repeat(means, np.diff(np.r_[firsts, len(values)]), axis=0)


class Constants(NamedTuple):
    """A hall and its offsets, either of which may have a history."""

    hall: Hall
    offsets: Offsets

    def with_all_offsets(self) -> Self:
        """Give each PMT an offset in every period: that of the nearest period that has one, or else zero."""
        tables = steady_offsets(self.offsets)
        values = pd.DataFrame([each.offset_ns for each in tables]).ffill().bfill().fillna(0).to_numpy()
        filled = [replace(each, offset_ns=offset_ns) for each, offset_ns in zip(tables, values, strict=True)]
        return self._replace(offsets=changing_offsets(self.offsets.history and self.offsets.history.periods, filled))

    def changed(self, levels: Levels, error_ns: Array, bins: Bins, firsts: Array) -> Self:
        """Apply levels that are constant within each period, and add the errors of those offsets to the given ones.

        The given constants' own periods are kept. Those before the campaign stay as they are, and those after it get
        its last levels. An offset whose error is NaN is left unmeasured.
        """
        own, known = bins.periods.starts[firsts], periods_of(*self)
        keeps_known = len(known) > 1 and known.has_runs == bins.periods.has_runs
        starts = sorted_keys(np.concatenate([own, known.starts])) if keeps_known else own
        tables, offsets, kept = [], [], []
        for start, period in zip(starts, np.searchsorted(own, starts, "right") - 1, strict=True):
            hall, given = constants_at(start, *self)
            table = hall.pmts
            given = Offsets(
                given.pmt, given.offset_ns, np.zeros(len(table)) if given.error_ns is None else given.error_ns
            )
            if period >= 0:
                at = firsts[period]
                table = _changed_table(table, Levels(*(values[at] for values in levels)))
                offset_ns = np.where(np.isnan(error_ns[at]), np.nan, given.offset_ns + levels.offset_ns[at])
                given = Offsets(given.pmt, offset_ns, np.hypot(np.nan_to_num(given.error_ns), error_ns[at]))
            if (
                not kept
                or table != tables[-1]
                or not np.array_equal(given.offset_ns, offsets[-1].offset_ns, equal_nan=True)
            ):
                kept.append(start)
                tables.append(table)
                offsets.append(given)
        if len(kept) == 1:
            return type(self)(replace(self.hall, pmts=tables[0]), offsets[0])
        periods = Periods(np.array(kept))
        return type(self)(replace(self.hall, pmts=changing_table(periods, tables)), changing_offsets(periods, offsets))


def _changed_table(table: PmtTable, levels: Levels) -> PmtTable:
    """Apply one bin's levels. The pool's light goes into the responses, since all periods share one light model."""
    light = np.where(table.in_pool, np.exp(levels.log_light)[table.detector.clip(max=len(levels.log_light) - 1)], 1)
    factor = (1 + levels.response) * light
    response = (table.response * factor).round(_RESPONSE_DECIMALS).clip(10.0**-_RESPONSE_DECIMALS, MOST_RESPONSE)
    is_live = levels.status == SOUND
    status = np.where(is_live == table.live, np.where(is_live, table.status, levels.status), levels.status)
    return replace(table, live=is_live, status=status, response=np.where(factor == 1, table.response, response))
