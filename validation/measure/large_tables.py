"""Build tables with a row for each event, which move to memory-mapped temporary files when they grow large.

Such a table is a data frame like any other, and costs no memory while it is read by columns, ``table[name]``, or by
``blocks`` of rows. Whatever takes all of it at once, as ``table[mask]`` does, brings all of it into memory.
"""

import mmap
import tempfile
import weakref
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import IO, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from recon.base.arrays import Array

MOST_ROWS_IN_MEMORY = 250_000
BLOCK_ROWS = 100_000


class _MappedTable(pd.DataFrame):
    """A data frame on memory-mapped files, in which each look-up first releases the pages that earlier ones read.

    The system reads a page again if it is still in use.
    """

    _internal_names_set = pd.DataFrame._internal_names_set | {"mappings"}
    mappings: Sequence[mmap.mmap]

    def __getitem__(self, key: Any) -> Any:
        for mapping in self.mappings:
            mapping.madvise(mmap.MADV_DONTNEED)
        return super().__getitem__(key)


def _table(columns: Mapping[str, ArrayLike], mappings: Sequence[mmap.mmap]) -> pd.DataFrame:
    if not mappings:
        return pd.DataFrame(columns, copy=False)
    table = _MappedTable(columns, copy=False)
    table.mappings = mappings
    return table


class GrowingTable:
    """A table that is built from one or more parts, which all have the same numeric columns in the same types."""

    def __init__(self) -> None:
        self._waiting: dict[str, list[Array]] = {}
        self._waiting_rows = 0
        self._files: dict[str, IO[bytes]] = {}

    def add(self, part: Mapping[str, ArrayLike]) -> None:
        if self._waiting_rows > MOST_ROWS_IN_MEMORY:
            self._write_waiting()
        columns = {name: np.asarray(column) for name, column in part.items()}
        for name, column in columns.items():
            self._waiting.setdefault(name, []).append(column)
        self._waiting_rows += max(map(len, columns.values()))

    def finished(self) -> pd.DataFrame:
        if not self._files:
            return _table({name: np.concatenate(parts) for name, parts in self._waiting.items()}, [])
        types = {name: parts[0].dtype for name, parts in self._waiting.items()}
        self._write_waiting()
        mappings = {name: mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) for name, file in self._files.items()}
        return _table({name: np.frombuffer(mappings[name], types[name]) for name in types}, list(mappings.values()))

    def _write_waiting(self) -> None:
        for name, parts in self._waiting.items():
            if name not in self._files:
                # Unbuffered, so that a full disk is an error here, and not once more on closing.
                self._files[name] = tempfile.TemporaryFile(buffering=0, prefix="muonpool-")  # noqa: SIM115
                weakref.finalize(self, self._files[name].close)
            unwritten = np.concatenate(parts).view(np.uint8)
            while len(unwritten):
                unwritten = unwritten[self._files[name].write(unwritten.data) :]
            parts.clear()
        self._waiting_rows = 0


def stacked(parts: Iterable[Mapping[str, ArrayLike]]) -> pd.DataFrame:
    """Concatenate the rows of one or more parts into a table, which lies in temporary files if it is large."""
    table = GrowingTable()
    for part in parts:
        table.add(part)
    return table.finished()


def side_by_side(*tables: pd.DataFrame, without: Collection[str] = ()) -> pd.DataFrame:
    """Join the columns of tables with the same index, without copying. Of two with one name, the later is kept."""
    columns = {name: table[name] for table in tables for name in table if name not in without}
    return _table(columns, [mapping for table in tables for mapping in getattr(table, "mappings", ())])


def blocks(table: pd.DataFrame) -> Iterator[slice]:
    """Return slices that cover a table's rows. An empty table gets one slice too."""
    return (slice(start, start + BLOCK_ROWS) for start in range(0, max(len(table), 1), BLOCK_ROWS))


def taken(table: pd.DataFrame, rows: Array | slice, names: Iterable[str] | None = None) -> pd.DataFrame:
    """Copy some rows of the named columns, or of all, into a table with a new index.

    It reads one column at a time, so even scattered rows of a large table take little memory.
    """
    return pd.DataFrame({name: table[name].values[rows] for name in names or table}, copy=False)
