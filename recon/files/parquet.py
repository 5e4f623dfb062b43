"""Read a Parquet file, with its nested fields and a pandas index as columns."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from recon.files.metadata import KEY, decode
from recon.files.nested import leaf_of, leaves
from recon.files.table_file import CHUNK_ROWS, TableFile, naming_damage


def open_parquet(path: Path, shown_as: Path | None = None) -> TableFile:
    def opened() -> pq.ParquetFile:
        return pq.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True)

    def read(columns: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[pa.Table]:
        stored = list(dict.fromkeys(paths[name][0] for name in columns))
        with naming_damage(path, "Parquet"), opened() as file:
            for group in range(file.num_row_groups):
                for batch in file.iter_batches(rows, [group], stored, use_threads=False):
                    yield pa.table({name: leaf_of(batch[paths[name][0]], paths[name][1:]) for name in columns})

    with naming_damage(path, "Parquet"), opened() as file:
        schema = file.schema_arrow
        paths = {".".join(leaf): leaf for leaf in leaves(schema)}
        metadata = decode((file.metadata.metadata or {}).get(KEY.encode()), path)
        return _with_index(TableFile(shown_as or path, list(paths), file.metadata.num_rows, metadata, read), schema)


def _with_index(file: TableFile, schema: pa.Schema) -> TableFile:
    """pandas stores an index that counts evenly only as its range. That is stale if rows were dropped since."""
    for index in (schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index["name"] not in (None, *file.names):
            numbers = range(index["start"], index["stop"], index["step"])
            if len(numbers) == file.row_count:
                return file.with_column(str(index["name"]), lambda rows: numbers.start + numbers.step * rows)  # noqa: B023
    return file
