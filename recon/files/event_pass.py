"""One pass over event files: their chunks with checked values, read here or part by part on Dask workers.

An event's position is its number among the events of all the files, counting from 0. A block is CHUNK_ROWS
consecutive events of one file, and a range of positions stands for the blocks that begin in it.
"""

import bisect
import itertools
from collections import Counter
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
from recon.files.identity import IdLedger
from recon.files.nested import is_list, list_lengths
from recon.hall import Hall
from recon.hits import pmt_rows
from recon.screening.events import screened


class Chunk(NamedTuple):
    """Some events, with the position of the first and of its block's first, and any further columns for them."""

    position: int
    block_position: int
    events: EventBatch
    further: pa.Table


class FileRows(NamedTuple):
    """Whole blocks of one file, whose first event has the position ``file_position``."""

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
        return self._replace(table=self.table._replace(file=replace(self.table.file, metadata={})))


def _hits_in(rows: pa.Table) -> Array:
    charges = rows["hit_charge_pe"]
    return list_lengths(charges) if is_list(charges.type) else np.ones(len(rows), np.int64)


@dataclass
class Checks:
    """What the checks have seen so far: the events' ids, and the values that were left out."""

    ids: IdLedger = field(default_factory=IdLedger)
    left_out: LeftOut = field(default_factory=LeftOut)

    def chunks(self, wanted: Iterable[FileRows], hall: Hall, others: Sequence[str] = ()) -> Iterator[Chunk]:
        for rows in wanted:
            path = rows.table.file.path
            for chunk in rows.stored_chunks(hall, others):
                origin = rows.table.origin.for_chunk(len(chunk.events), chunk.position - rows.file_position)
                events, is_hit = screened(chunk.events, hall, origin, self.left_out)
                pmt_rows(events, hall, path)
                self.ids.add(events, path)
                yield chunk._replace(events=events, further=with_hits(chunk.further, chunk.events.hit_start, is_hit))

    def extend(self, later: Self) -> None:
        self.ids.extend(later.ids)
        self.left_out.extend(later.left_out)


class EventPass:
    """A context that ends by checking that no id came twice, and by warning of what was left out.

    ``told`` holds the counts of which earlier passes over these files have warned.
    """

    def __init__(self, tables: Sequence[EventTable], hall: Hall, name: str, told: Counter[str]) -> None:
        self.tables, self.hall, self.checks = tables, hall, Checks()
        self._name, self._told = name, told
        self._file_positions = [0, *itertools.accumulate(table.file.row_count for table in tables)]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        # After an error, the counts would depend on how far the threads or workers had read ahead.
        if error_type in (None, GeneratorExit):
            self.checks.left_out.warn(self._name, self._told)
        if error_type is None:
            self.checks.ids.check()

    def chunks(self, positions: range, others: Sequence[str] = ()) -> Iterator[Chunk]:
        return self.checks.chunks(self.rows_of(positions), self.hall, others)

    def rows_of(self, positions: range) -> Iterator[FileRows]:
        first_file = bisect.bisect_right(self._file_positions, positions.start) - 1
        for index in range(first_file, bisect.bisect_left(self._file_positions, positions.stop)):
            table, file_position = self.tables[index], self._file_positions[index]
            start, stop = (_next_block(max(end - file_position, 0)) for end in (positions.start, positions.stop))
            if rows := range(start, min(stop, table.file.row_count)):
                yield FileRows(table, file_position, rows)


def _next_block(row: int) -> int:
    return -(-row // CHUNK_ROWS) * CHUNK_ROWS


def cut_at(chunks: Iterable[Chunk], position: int) -> Iterator[Chunk]:
    """Leave out the events from that position on. The further columns are not cut."""
    for chunk in chunks:
        if (wanted := position - chunk.position) > 0:
            is_whole = wanted >= len(chunk.events)
            yield chunk if is_whole else chunk._replace(events=chunk.events.take(np.arange(wanted)))
