"""One pass over event files: their chunks with checked values, read here or part by part on Dask workers.

An event's position is its number among the events of all the files, counting from 0. A block is CHUNK_ROWS
consecutive events of one file, and a range of positions stands for the blocks that begin in it.
"""

import bisect
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from recon.base.arrays import Array
from recon.base.placeholders import LeftOut
from recon.events import EventBatch
from recon.files.chunks import CHUNK_ROWS, chunks_of
from recon.files.event_columns import events_from_table, with_hits
from recon.files.event_layouts import EventTable, with_slot_ids
from recon.files.identity import SeenIds
from recon.files.nested import is_list, list_lengths
from recon.hall import Hall
from recon.hits import pmt_rows
from recon.screening.events import screened


class Chunk(NamedTuple):
    """Consecutive events of one block, which are processed together.

    Attributes:
        position: The position of the first event.
        block_position: The position of the first event of its block.
        events: The events.
        other_columns: Any other columns that were asked for, with a row for each event.
    """

    position: int
    block_position: int
    events: EventBatch
    other_columns: pa.Table


class FileRows(NamedTuple):
    """A range of whole blocks in one file. ``file_position`` is the position of the file's first event."""

    table: EventTable
    file_position: int
    rows: range

    def stored_chunks(self, hall: Hall, others: Sequence[str] = ()) -> Iterator[Chunk]:
        """Read the events with no check of their values."""
        file, _, columns, origin = self.table
        row = self.rows.start
        pieces = file.pieces(list(dict.fromkeys([*columns, *others])), CHUNK_ROWS, row)
        for rows in chunks_of(pieces, CHUNK_ROWS, _hits_in):
            own = rows.select(columns)
            if "hit_pmt" not in columns:
                own = with_slot_ids(own, hall.pmts, file.path)
            events = events_from_table(own, origin.scales, file.path)
            position = self.file_position + row
            yield Chunk(position, position - row % CHUNK_ROWS, events, rows.select(list(others)))
            if (row := row + len(rows)) >= self.rows.stop:
                return

    def without_metadata(self) -> Self:
        """Return a copy without the file's metadata, which is large and of no use to a Dask worker."""
        return self._replace(table=self.table._replace(file=replace(self.table.file, metadata={})))


def _hits_in(rows: pa.Table) -> Array:
    charges = rows["hit_charge_pe"]
    return list_lengths(charges) if is_list(charges.type) else np.ones(len(rows), np.int64)


@dataclass
class Checks:
    """The running state of a pass's checks: the event ids seen, and the values that were left out."""

    ids: SeenIds = field(default_factory=SeenIds)
    left_out: LeftOut = field(default_factory=LeftOut)

    def chunks(self, wanted: Iterable[FileRows], hall: Hall, others: Sequence[str] = ()) -> Iterator[Chunk]:
        """Read these rows, and yield their chunks without the values that cannot be true."""
        for rows in wanted:
            path = rows.table.file.path
            for chunk in rows.stored_chunks(hall, others):
                origin = rows.table.origin.for_chunk(len(chunk.events), chunk.position - rows.file_position)
                events, is_hit = screened(chunk.events, hall, origin, self.left_out)
                pmt_rows(events, hall, path)
                self.ids.add(events, path)
                other_columns = with_hits(chunk.other_columns, chunk.events.hit_start, is_hit)
                yield chunk._replace(events=events, other_columns=other_columns)

    def extend(self, later: Self) -> None:
        """Add what the checks of a later part have seen."""
        self.ids.extend(later.ids)
        self.left_out.extend(later.left_out)


class EventPass:
    """A pass over event files, as a context that ends by refusing repeated ids and warning of what was left out.

    ``kept`` are all the files' chunks, if an earlier pass has checked them and left them in memory.
    """

    def __init__(
        self, tables: Sequence[EventTable], hall: Hall, name: str, left_out: LeftOut, kept: Sequence[Chunk]
    ) -> None:
        self.tables, self.hall, self.checks, self.kept = tables, hall, Checks(left_out=left_out), kept
        self._name = name
        self._file_positions = [0, *itertools.accumulate(table.file.row_count for table in tables)]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        # After an error, the counts would depend on how far the threads or workers had read ahead.
        if error_type in (None, GeneratorExit):
            self.checks.left_out.warn(self._name)
        if error_type is None:
            self.checks.ids.check()

    def chunks(self, positions: range, others: Sequence[str] = ()) -> Iterator[Chunk]:
        """Yield the checked chunks of the blocks that begin at these positions."""
        if self.kept and set(others) <= set(self.kept[0].other_columns.column_names):
            wanted = (chunk for chunk in self.kept if chunk.block_position in positions)
            return (chunk._replace(other_columns=chunk.other_columns.select(list(others))) for chunk in wanted)
        return self.checks.chunks(self.rows_of(positions), self.hall, others)

    def rows_of(self, positions: range) -> Iterator[FileRows]:
        """Yield, file by file, the rows of the blocks that begin at these positions."""
        first_file = bisect.bisect_right(self._file_positions, positions.start) - 1
        for index in range(first_file, bisect.bisect_left(self._file_positions, positions.stop)):
            table, file_position = self.tables[index], self._file_positions[index]
            start, stop = (_next_block(max(end - file_position, 0)) for end in (positions.start, positions.stop))
            if rows := range(start, min(stop, table.file.row_count)):
                yield FileRows(table, file_position, rows)


def _next_block(row: int) -> int:
    """Round a row number up to the start of a block."""
    return -(-row // CHUNK_ROWS) * CHUNK_ROWS


def cut_at(chunks: Iterable[Chunk], position: int) -> Iterator[Chunk]:
    """Yield the chunks without the events from that position on. Their other columns are not cut."""
    for chunk in chunks:
        if (wanted := position - chunk.position) > 0:
            is_whole = wanted >= len(chunk.events)
            yield chunk if is_whole else chunk._replace(events=chunk.events.take(np.arange(wanted)))
