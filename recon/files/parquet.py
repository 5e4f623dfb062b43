"""Read a Parquet file, with its nested fields and a pandas index as columns."""

import functools
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from recon.base.arrays import Array
from recon.files.chunks import MOST_CHUNK_HITS
from recon.files.metadata import KEY, decode
from recon.files.nested import leaf_of, leaves
from recon.files.table_file import TableFile, explaining_read_errors


def open_parquet(path: Path, shown_as: Path | None = None, *, keeps_records: bool = False) -> TableFile:
    """Open a Parquet file, which messages call ``shown_as``.

    Each field of a record is a column of its own, unless ``keeps_records`` is set.
    """
    shown_as, path = shown_as or path, path.absolute()
    with _opened(path, shown_as) as file:
        schema = file.schema_arrow
        paths = {".".join(leaf): leaf for leaf in ([(n,) for n in schema.names] if keeps_records else leaves(schema))}
        metadata = decode((file.metadata.metadata or {}).get(KEY.encode()), shown_as)
        pieces = functools.partial(_pieces, path, shown_as, paths)
        return _with_index(TableFile(shown_as, list(paths), file.metadata.num_rows, metadata, pieces, path), schema)


@contextmanager
def _opened(path: Path, shown_as: Path) -> Iterator[pq.ParquetFile]:
    # Given a name, pyarrow might read it as a URL.
    with explaining_read_errors(shown_as, "Parquet"), pa.OSFile(os.fsencode(path)) as source:
        yield pq.ParquetFile(source, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True)


def _pieces(
    path: Path, shown_as: Path, paths: Mapping[str, Sequence[str]], columns: Sequence[str], rows: int, first: int
) -> Iterator[pa.Table]:
    """Read as a ``Reader`` does, in tables that hold about MOST_CHUNK_HITS values of a column at most."""
    stored = list(dict.fromkeys(paths[name][0] for name in columns))
    with _opened(path, shown_as) as file:
        footer = file.metadata
        stored_indices = _indices_of(stored, footer.row_group(0)) if footer.num_row_groups else []
        to_skip = first
        for index in range(footer.num_row_groups):
            group = footer.row_group(index)
            if to_skip >= group.num_rows:
                to_skip -= group.num_rows
                continue
            most_values = max([1, *(group.column(each).num_values for each in stored_indices)])
            batch_rows = min(rows, max(MOST_CHUNK_HITS * group.num_rows // most_values, 1))
            for whole in file.iter_batches(batch_rows, [index], stored, use_threads=False):
                batch, to_skip = whole.slice(min(to_skip, len(whole))), max(to_skip - len(whole), 0)
                if len(batch):
                    yield pa.table({name: leaf_of(batch[paths[name][0]], paths[name][1:]) for name in columns})


def _indices_of(names: Sequence[str], group: pq.RowGroupMetaData) -> list[int]:
    """Return the indices of the Parquet columns whose paths begin with these names. All row groups have the same."""
    # The paths are in ParquetFile.schema too, but that puts the whole footer in a reference cycle, and they pile up.
    return [index for index in range(group.num_columns) if group.column(index).path_in_schema.startswith(tuple(names))]


def _with_index(file: TableFile, schema: pa.Schema) -> TableFile:
    """Add a named pandas RangeIndex as a column. pandas stores only its range, which is wrong if rows were dropped."""
    for index in (schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index["name"] not in (None, *file.names):
            numbers = range(index["start"], index["stop"], index["step"])
            if len(numbers) == file.row_count:
                return file.with_column(str(index["name"]), functools.partial(_at_rows, numbers))
    return file


def _at_rows(numbers: range, rows: Array) -> Array:
    return numbers.start + numbers.step * rows
