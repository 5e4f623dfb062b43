"""Group a table with one row for each hit, in any order, into events, by an external bucket sort.

One pass counts each event's rows, and a second appends each row to the temporary file, or bucket, of its event. Each
bucket is then sorted in memory, so the hits are never all in memory at once. A stretch is a series of consecutive rows
of one event; a file that is grouped already has one stretch for each event.
"""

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
from recon.base.scratch import folder_until_exit
from recon.events import TIMESTAMP
from recon.files.chunks import CHUNK_ROWS, MOST_CHUNK_HITS
from recon.files.event_columns import event_keys
from recon.files.names import COUNT_COLUMNS, KEY_COLUMNS, RUN, TRUTH_PREFIX, is_for_each_hit
from recon.files.nested import as_lists, is_list, plain_array
from recon.files.parquet import open_parquet
from recon.files.table_file import TableFile

_ROWS_AT_ONCE = 200_000
# Summing the counts of this many pieces keeps an unsorted file's ids from piling up in memory.
_MOST_UNSUMMED_PIECES = 50
# The two columns that are added in the buckets: the index of a row's event within its bucket, and the row's stretch.
_EVENT, _STRETCH = "event_index", "stretch"
# Ids have restarted if stretches are this long on average, and this share of the events has one PMT in several.
_LEAST_STRETCH_ROWS = 4
_MOST_REPEATING_SHARE = 0.2


def grouped_into_events(hits: TableFile, columns: Sequence[str]) -> TableFile:
    """Return a temporary file with one row for each event, and lists of its hits.

    Events keep their order if each one's rows are consecutive; otherwise they are sorted by run and id. Those
    ``columns`` that do not describe a hit must be the same in all rows of an event.
    """
    columns = [name for name in columns if name not in COUNT_COLUMNS.values()]
    row_counts, stretch_count = _count_rows(hits)
    may_have_restarted = len(row_counts) < stretch_count < hits.row_count / _LEAST_STRETCH_ROWS
    folder = folder_until_exit()
    row_counts = row_counts if stretch_count == len(row_counts) else row_counts.sort_index()
    buckets = _bucket_numbers(row_counts)
    schema = _write_buckets(hits, columns, buckets, folder)
    with pq.ParquetWriter(folder / "events", _grouped(schema.empty_table(), hits.path).schema) as writer:
        for number in buckets.unique():
            rows = pa.concat_tables(_read_bucket(folder / str(number))).sort_by(_EVENT)
            if may_have_restarted:
                _refuse_restarted_ids(rows, hits.path)
            writer.write_table(_grouped(rows, hits.path))
    return replace(open_parquet(folder / "events", shown_as=hits.path), metadata=hits.metadata)


def shares_an_event(earlier: TableFile, later: TableFile) -> bool:
    """Return whether one file ends with the event that the next begins with, as when a table is split by size."""
    ((_, last, _),) = deque(_keyed(earlier), maxlen=1)
    _, first, _ = next(_keyed(later))
    return bool(last[-1] == first[0])


def _keyed(hits: TableFile, columns: Sequence[str] = ()) -> Iterator[tuple[pa.Table, pd.MultiIndex, Array]]:
    """Yield each piece of the file, the run and id of each stretch in that piece, and each row's stretch.

    By default only the run and the id are read.
    """
    columns = columns or [name for name in KEY_COLUMNS if name in hits.names]
    for table in filter(len, hits.read(columns, _ROWS_AT_ONCE)):
        event_id, run = event_keys(table, hits.path)
        run = np.zeros_like(event_id) if run is None else run
        begins = np.r_[True, (np.diff(event_id) != 0) | (np.diff(run) != 0)]
        yield table, pd.MultiIndex.from_arrays([run[begins], event_id[begins]]), np.cumsum(begins) - 1


def _count_rows(hits: TableFile) -> tuple[pd.Series, int]:
    """Return the number of rows of each run and id, in order of first appearance, and the number of stretches."""
    pieces: list[pd.Series] = []
    stretch_count = 0
    last = None
    for _, keys, stretch in _keyed(hits):
        stretch_count += len(keys) - (keys[0] == last)
        last = keys[-1]
        pieces.append(_summed([pd.Series(np.bincount(stretch), keys)]))
        if len(pieces) > _MOST_UNSUMMED_PIECES:
            pieces = [_summed(pieces)]
    return _summed(pieces), stretch_count


def _summed(counts: Sequence[pd.Series]) -> pd.Series:
    return pd.concat(counts).groupby(level=[0, 1], sort=False).sum()


def _bucket_numbers(row_counts: pd.Series) -> pd.Series:
    """Assign each event a bucket, so that none has over CHUNK_ROWS events or much over MOST_CHUNK_HITS rows."""
    return (row_counts.cumsum() - row_counts) // MOST_CHUNK_HITS + np.arange(len(row_counts)) // CHUNK_ROWS


def _write_buckets(hits: TableFile, columns: Sequence[str], buckets: pd.Series, folder: Path) -> pa.Schema:
    """Append each row to the file of its event's bucket, and return the schema of those files."""
    numbers = buckets.to_numpy()
    first_stretch = 0
    last = None
    for table, keys, stretch in _keyed(hits, columns):
        first_stretch -= keys[0] == last
        event = buckets.index.get_indexer(keys)
        bucket = numbers[event][stretch]
        labelled = table.append_column(_EVENT, pa.array((event - np.searchsorted(numbers, numbers[event]))[stretch]))
        labelled = labelled.append_column(_STRETCH, pa.array(first_stretch + stretch))
        first_stretch, last = first_stretch + len(keys), keys[-1]
        for number, rows in pd.Series(bucket).groupby(bucket).indices.items():
            with (folder / str(number)).open("ab") as file, pa.ipc.new_stream(file, labelled.schema) as stream:
                stream.write_table(labelled.take(rows))
    return labelled.schema


def _read_bucket(bucket: Path) -> Iterator[pa.Table]:
    """Yield the tables that were appended to a bucket, and remove its file."""
    content = pa.BufferReader(bucket.read_bytes())
    bucket.unlink()
    while content.tell() < content.size():
        yield pa.ipc.open_stream(content).read_all()


def _refuse_restarted_ids(rows: pa.Table, path: Path) -> None:
    """Refuse rows in which many events have one PMT in several stretches: different events then share an id."""
    hits = rows.select(["event_id", _EVENT, _STRETCH, "hit_pmt"]).to_pandas().drop_duplicates()
    repeating = hits[hits.duplicated([_EVENT, "hit_pmt"])]
    if repeating[_EVENT].nunique() > _MOST_REPEATING_SHARE * hits[_EVENT].nunique():
        raise InputError(
            f"{path}: event_id {repeating['event_id'].iloc[0]} comes in several places with the same PMTs, as if ids "
            f"restart; add a column {RUN}, or name it under [input.columns]. If they are one event, sort by event_id"
        )


def _grouped(rows: pa.Table, path: Path) -> pa.Table:
    """Turn rows that are sorted by event into one row for each event.

    A row with neither a PMT nor a charge stands for an event without hits.
    """
    event = rows[_EVENT].to_numpy()
    first = starts_of(np.bincount(event))[:-1]
    has_pmt, has_charge = (
        ~pc.is_null(rows[name], nan_is_null=True).to_numpy() for name in ("hit_pmt", "hit_charge_pe")
    )
    is_hit = has_pmt | has_charge
    counts = np.bincount(event[is_hit], minlength=len(first))
    columns = {}
    for name in rows.column_names[: -len((_EVENT, _STRETCH))]:
        column = plain_array(rows[name])
        if is_for_each_hit(name) and not is_list(column.type):
            columns[name] = as_lists(counts, column.filter(is_hit))
        elif is_list(column.type) or name == TIMESTAMP:
            columns[name] = column.take(first)
        elif name.startswith(TRUTH_PREFIX):
            # Several values in one event are kept, and refused only when the column is read, which it may never be.
            is_kept = _differs_from_first(column, first[event])
            is_kept[first] = True
            columns[name] = as_lists(np.bincount(event[is_kept], minlength=len(first)), column.filter(is_kept))
        elif (differs := _differs_from_first(column, first[event])).any():
            raise InputError(
                f"{path}, event {rows['event_id'][int(np.argmax(differs))]}: {name} differs between its rows; repeat "
                f"the event's value in each, or add a column {RUN} if ids restart"
            )
        else:
            columns[name] = column.take(first)
    return pa.table(columns)


def _differs_from_first(column: pa.Array, first: Array) -> Array:
    """Return, for each row, whether it has a value, and one that differs from that in the row given by ``first``."""
    if pa.types.is_null(column.type):
        return np.zeros(len(column), bool)
    differs = pc.and_not(pc.not_equal(column, column.take(first)).fill_null(True), column.is_null(nan_is_null=True))
    return np.array(differs)
