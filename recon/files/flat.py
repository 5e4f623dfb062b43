"""A table of hits, one a row and in any order, regrouped into events on disk so that memory stays flat."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from recon.base.arrays import Array, starts_of
from recon.base.errors import InputError
from recon.files.chunks import CHUNK_ROWS, MOST_CHUNK_HITS
from recon.files.event_columns import event_keys
from recon.files.names import COUNT_COLUMNS, JUDGES_PREFIX, RUN, is_for_each_hit
from recon.files.nested import as_lists, is_list, plain_array
from recon.files.parquet import open_parquet
from recon.files.table_file import TableFile, scratch_folder

_ROWS_AT_ONCE = 200_000
# The columns that dealing adds: a row's event within its chunk, and its block of that event's rows that stand together.
_PLACE, _BLOCK = "place", "block"
# Ids have restarted if blocks are this long on average, and this share of the events has a PMT in several.
_LEAST_BLOCK_ROWS = 4
_MOST_REPEATING_SHARE = 0.2


def grouped_into_events(hits: TableFile, columns: Sequence[str]) -> TableFile:
    """Events keep the file's order if each one's rows stand together; if not, they come in order of run and id.

    Of ``columns``, those that are not for each hit must be the same in all rows of an event.
    """
    columns = [name for name in columns if name not in COUNT_COLUMNS.values()]
    row_counts, block_count = _rows_of_events(hits)
    may_have_restarted = len(row_counts) < block_count < hits.row_count / _LEAST_BLOCK_ROWS
    folder = scratch_folder()
    row_counts = row_counts if block_count == len(row_counts) else row_counts.sort_index()
    chunks = _chunk_numbers(row_counts)
    schema = _deal(hits, columns, chunks, folder)
    with pq.ParquetWriter(folder / "events", _grouped(schema.empty_table(), hits.path).schema) as writer:
        for number in chunks.unique():
            rows = pa.concat_tables(_dealt(folder / str(number))).sort_by(_PLACE)
            if may_have_restarted:
                _require_one_event_each(rows, hits.path)
            writer.write_table(_grouped(rows, hits.path))
    return replace(open_parquet(folder / "events", shown_as=hits.path), metadata=hits.metadata)


def shares_an_event(earlier: TableFile, later: TableFile) -> bool:
    """Whether one ends with the event that the other begins with, as when rows are cut into parts of equal size."""
    columns = [name for name in ("event_id", RUN) if name in earlier.names]
    ((_, last, _),) = deque(_keyed(earlier, columns), maxlen=1)
    _, first, _ = next(_keyed(later, columns))
    return bool(last[-1] == first[0])


def _keyed(hits: TableFile, columns: Sequence[str]) -> Iterator[tuple[pa.Table, pd.MultiIndex, Array]]:
    """Each piece of the file, with the run and id of the rows that begin a block, and each row's block among those."""
    for table in filter(len, hits.read(columns, _ROWS_AT_ONCE)):
        event_id, run = event_keys(table, hits.path)
        run = np.zeros_like(event_id) if run is None else run
        begins = np.r_[True, (np.diff(event_id) != 0) | (np.diff(run) != 0)]
        yield table, pd.MultiIndex.from_arrays([run[begins], event_id[begins]]), np.cumsum(begins) - 1


def _rows_of_events(hits: TableFile) -> tuple[pd.Series, int]:
    """Count the rows of each run and id, in the order in which these first come; and count the blocks."""
    pieces: list[pd.Series] = []
    block_count = 0
    last = None
    for _, keys, block in _keyed(hits, [name for name in ("event_id", RUN) if name in hits.names]):
        block_count += len(keys) - (keys[0] == last)
        last = keys[-1]
        pieces.append(_summed([pd.Series(np.bincount(block), keys)]))
        if len(pieces) > 50:
            pieces = [_summed(pieces)]
    return _summed(pieces), block_count


def _summed(counts: Sequence[pd.Series]) -> pd.Series:
    return pd.concat(counts).groupby(level=[0, 1], sort=False).sum()


def _chunk_numbers(row_counts: pd.Series) -> pd.Series:
    """Number the chunks of events that are regrouped at once. The number rises with the events and with their rows."""
    return (row_counts.cumsum() - row_counts) // MOST_CHUNK_HITS + np.arange(len(row_counts)) // CHUNK_ROWS


def _deal(hits: TableFile, columns: Sequence[str], chunks: pd.Series, folder: Path) -> pa.Schema:
    """Append each row to the file of its chunk of events."""
    numbers = chunks.to_numpy()
    first_block = 0
    last = None
    for table, begun, block in _keyed(hits, columns):
        first_block -= begun[0] == last
        event = chunks.index.get_indexer(begun)
        chunk, place = numbers[event][block], (event - np.searchsorted(numbers, numbers[event]))[block]
        dealt = table.append_column(_PLACE, pa.array(place)).append_column(_BLOCK, pa.array(first_block + block))
        first_block, last = first_block + len(begun), begun[-1]
        for number, rows in pd.Series(chunk).groupby(chunk).indices.items():
            with (folder / str(number)).open("ab") as bucket, pa.ipc.new_stream(bucket, dealt.schema) as stream:
                stream.write_table(dealt.take(rows))
    return dealt.schema


def _dealt(bucket: Path) -> Iterator[pa.Table]:
    content = pa.BufferReader(bucket.read_bytes())
    bucket.unlink()
    while content.tell() < content.size():
        yield pa.ipc.open_stream(content).read_all()


def _require_one_event_each(rows: pa.Table, path: Path) -> None:
    hits = rows.select(["event_id", _PLACE, _BLOCK, "hit_pmt"]).to_pandas().drop_duplicates()
    repeating = hits[hits.duplicated([_PLACE, "hit_pmt"])]
    if repeating[_PLACE].nunique() > _MOST_REPEATING_SHARE * hits[_PLACE].nunique():
        raise InputError(
            f"{path}: event_id {repeating['event_id'].iloc[0]} comes in several places with the same PMTs, as if ids "
            f"restart; add a column {RUN}, or name it under [input.columns]. If they are one event, sort by event_id"
        )


def _grouped(rows: pa.Table, path: Path) -> pa.Table:
    """``rows`` are in order of event. One with neither PMT nor charge stands for an event without hits."""
    place = rows[_PLACE].to_numpy()
    first = starts_of(np.bincount(place))[:-1]
    has_pmt, has_charge = (
        ~pc.is_null(rows[name], nan_is_null=True).to_numpy() for name in ("hit_pmt", "hit_charge_pe")
    )
    is_hit = has_pmt | has_charge
    counts = np.bincount(place[is_hit], minlength=len(first))
    columns = {}
    for name in rows.column_names[: -len((_PLACE, _BLOCK))]:
        column = plain_array(rows[name])
        if is_for_each_hit(name) and not is_list(column.type):
            columns[name] = as_lists(counts, column.filter(is_hit))
        elif is_list(column.type):
            columns[name] = column.take(first)
        elif name.startswith(JUDGES_PREFIX):
            # Whoever reads it can refuse an event with several values. Nobody may, so that is not done here.
            is_kept = _differs_from_first(column, first[place])
            is_kept[first] = True
            columns[name] = as_lists(np.bincount(place[is_kept], minlength=len(first)), column.filter(is_kept))
        elif (differs := _differs_from_first(column, first[place])).any():
            raise InputError(
                f"{path}, event {rows['event_id'][int(np.argmax(differs))]}: {name} differs between its rows; repeat "
                f"the event's value in each, or add a column {RUN} if ids restart"
            )
        else:
            columns[name] = column.take(first)
    return pa.table(columns)


def _differs_from_first(column: pa.Array, first: Array) -> Array:
    """An empty cell does not."""
    if pa.types.is_null(column.type):
        return np.zeros(len(column), bool)
    differs = pc.and_not(pc.not_equal(column, column.take(first)).fill_null(True), column.is_null(nan_is_null=True))
    return np.array(differs)
