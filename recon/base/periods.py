"""Divide a campaign into periods, and read and write tables whose rows each hold from the start of one.

Events are ordered by their keys: first by run, then by id. A period reaches from its first key to that of the next, and
the first period also covers all that came before it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from recon.base.arrays import Array, owners_of
from recon.base.errors import InputError
from recon.base.tables import Rows

Table = TypeVar("Table")
FIRST_RUN, FIRST_EVENT = START_COLUMNS = ("first_run", "first_event_id")
KEY = np.dtype([("run", np.int64), ("event_id", np.int64)])
# This stands for an empty cell of a start, and comes before every run and every id.
BEGINNING = np.iinfo(np.int64).min
LISTED_TWICE = f"is listed twice; keep one row, or say in {FIRST_RUN} or {FIRST_EVENT} where each begins to hold"
# A table that would be longer lists in each period only the PMTs that change, and so stays small enough to be read.
_MOST_WHOLE_ROWS = 20_000


def keys_of(run: Array | None, event_id: Array) -> Array:
    """Return the events' KEY records, which numpy sorts and searches in the order of a campaign."""
    keys = np.empty(len(event_id), KEY)
    keys["run"] = BEGINNING if run is None else run
    keys["event_id"] = event_id
    return keys


def sorted_keys(keys: Array) -> Array:
    """Sort keys and drop the repeats, as ``np.unique`` does far more slowly."""
    keys = keys[np.lexsort((keys["event_id"], keys["run"]))]
    return np.asarray(keys[np.r_[True, keys[1:] != keys[:-1]][: len(keys)]])


@dataclass(frozen=True, eq=False)
class Periods:
    """Consecutive periods of a campaign. ``starts`` has the first KEY of each, in order."""

    starts: Array

    @classmethod
    def merged(cls, *several: "Periods") -> Self:
        """Return the periods within which none of these begins another."""
        if len({periods.has_runs for periods in several}) > 1:
            raise InputError(f"one table's periods begin with runs, and the other's do not; give both a {FIRST_RUN}")
        given = [periods.starts for periods in several]
        starts = np.concatenate([keys_of(None, np.array([BEGINNING])), *(each[1:] for each in given)])
        if given:
            starts[0] = sorted_keys(np.concatenate([each[:1] for each in given]))[0]
        return cls(sorted_keys(starts))

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def has_runs(self) -> bool:
        return bool((self.starts["run"] != BEGINNING).any())

    def of(self, run: Array | None, event_id: Array) -> Array:
        """Return the index of each event's period."""
        if self.has_runs and run is None and len(event_id):
            raise InputError(
                f"the constants change with the run ({FIRST_RUN}), but the events have none; give them a column run, "
                "or keep only one period's rows of the tables"
            )
        if not self.has_runs and run is not None and len(event_id) and len(self) > 1:
            raise InputError(
                f"the constants change at a {FIRST_EVENT}, but do not say in which of the events' runs; add a column "
                f"{FIRST_RUN} to the tables"
            )
        return self.of_keys(keys_of(run, event_id))

    def of_keys(self, keys: Array) -> Array:
        keys = keys if self.has_runs else keys_of(None, keys["event_id"])
        return np.maximum(np.searchsorted(self.starts, keys, "right") - 1, 0)

    def long_form(self, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """Stack one table for each period, all with the same PMTs, and begin each row with its period's start."""
        is_long = len(self) * len(tables[0]) > _MOST_WHOLE_ROWS
        parts = []
        for index, (start, table) in enumerate(zip(self.starts.tolist(), tables, strict=True)):
            if is_long and index:
                before = tables[index - 1].reindex(columns=table.columns)
                table = table[((table != before) & (table.notna() | before.notna())).any(axis=1)]
            cells = {name: _column(value, table.index) for name, value in zip(START_COLUMNS, start, strict=True)}
            parts.append(pd.concat([pd.DataFrame(cells), table], axis=1))
        return pd.concat(parts, ignore_index=True).drop(columns=[] if self.has_runs else [FIRST_RUN])


def _column(value: int, index: pd.Index) -> pd.Series:
    """Repeat a run or an id as Python's integers, which keep every digit beside empty cells, in CSV and in JSON."""
    return pd.Series([None if value == BEGINNING else value] * len(index), index, dtype=object)


def start_cells(rows: Rows) -> dict[str, list[int | None]]:
    """Read the columns of a text table that say where each row's period begins, as far as it has them."""
    cells = {}
    for name in filter(rows.__contains__, START_COLUMNS):
        is_empty = rows.is_missing(name)
        values = zip(rows.integers(name, is_empty).tolist(), is_empty, strict=True)
        cells[name] = [None if empty else value for value, empty in values]
    if len(cells) == len(START_COLUMNS) and any(run is not None for run in cells[FIRST_RUN]):
        for row, (run, event_id) in enumerate(zip(*cells.values(), strict=True)):
            if run is None and event_id is not None:
                raise rows.error(row, f"{FIRST_RUN} is empty beside a {FIRST_EVENT}; fill it in")
    return cells


def starts_of_rows(columns: Mapping[str, Any], row_count: int) -> Array:
    """Return the KEY from which each row of a table holds."""

    def whole_numbers(name: str) -> Array:
        cells = columns.get(name, [None] * row_count)
        return np.array([BEGINNING if pd.isna(cell) else int(cell) for cell in cells], np.int64)

    return keys_of(whole_numbers(FIRST_RUN), whole_numbers(FIRST_EVENT))


def is_listed_twice(pmt: Any, starts: Array) -> Array:
    """Tell for each row whether an earlier one has the same PMT and the same start."""
    return np.asarray(pd.DataFrame(starts).assign(pmt=pmt).duplicated())


def rows_in_force(pmt: Array, starts: Array) -> tuple[Periods | None, Array]:
    """Return a table's periods, and as (periods, PMTs in order of id) the row that holds in each.

    A row holds until its PMT has another, and a PMT's first row also holds before its start. With only one period, the
    periods are None.
    """
    periods = Periods(sorted_keys(starts))
    ids, column = np.unique(pmt, return_inverse=True)
    rows = np.full((len(periods), len(ids)), np.nan)
    rows[periods.of_keys(starts), column] = np.arange(len(pmt))
    return periods if len(periods) > 1 else None, pd.DataFrame(rows).ffill().bfill().to_numpy(np.int64)


@dataclass(frozen=True, eq=False)
class History(Generic[Table]):
    """Constants that change: the periods, and for each of them a table that has no history of its own."""

    periods: Periods
    tables: tuple[Table, ...]

    def at(self, key: np.void) -> Table:
        """Return the table that holds for the event with this KEY."""
        return self.tables[self.periods.of_keys(np.array([key]))[0]]

    def of_hits(self, column: str, run: Array | None, event_id: Array, hit_start: Array, rows: Array) -> Array:
        """Look up a column for each hit, in the table of its event's period."""
        used, period = np.unique(self.periods.of(run, event_id), return_inverse=True)
        values = np.array([getattr(self.tables[index], column) for index in [*used, 0]])
        return np.asarray(values[period[owners_of(hit_start)], rows])
