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
from recon.files.table_file import TableFile, naming_damage


def open_parquet(path: Path, shown_as: Path | None = None, *, keeps_records: bool = False) -> TableFile:
    """Each field of a record is a column of its own, unless the file ``keeps_records``."""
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
    with naming_damage(shown_as, "Parquet"), pa.OSFile(os.fsencode(path)) as source:
        yield pq.ParquetFile(source, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True)


def _pieces(
    path: Path, shown_as: Path, paths: Mapping[str, Sequence[str]], columns: Sequence[str], rows: int, first: int
) -> Iterator[pa.Table]:
    stored = list(dict.fromkeys(paths[name][0] for name in columns))
    with _opened(path, shown_as) as file:
        footer = file.metadata
        to_skip = first
        for index in range(footer.num_row_groups):
            group = footer.row_group(index)
            if to_skip >= group.num_rows:
                to_skip -= group.num_rows
                continue
            batch_rows = min(rows, max(MOST_CHUNK_HITS * group.num_rows // _most_values(group, stored), 1))
            for whole in file.iter_batches(batch_rows, [index], stored, use_threads=False):
                batch, to_skip = whole.slice(min(to_skip, len(whole))), max(to_skip - len(whole), 0)
                if len(batch):
                    yield pa.table({name: leaf_of(batch[paths[name][0]], paths[name][1:]) for name in columns})


def _most_values(group: pq.RowGroupMetaData, names: Sequence[str]) -> int:
    # The paths are in ParquetFile.schema too, but that puts the whole footer in a reference cycle, and they pile up.
    columns = map(group.column, range(group.num_columns))
    return max([1, *(column.num_values for column in columns if column.path_in_schema.startswith(tuple(names)))])


def _with_index(file: TableFile, schema: pa.Schema) -> TableFile:
    """pandas stores an index that counts evenly only as its range. That is stale if rows were dropped since."""
    for index in (schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index["name"] not in (None, *file.names):
            numbers = range(index["start"], index["stop"], index["step"])
            if len(numbers) == file.row_count:
                return file.with_column(str(index["name"]), functools.partial(_at_rows, numbers))
    return file


def _at_rows(numbers: range, rows: Array) -> Array:
    return numbers.start + numbers.step * rows
