"""Open a file by what it holds, and write one by its suffix."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from recon.base.errors import InputError, first_few, nearest, one_line
from recon.base.outputs import PathLike, atomic_path
from recon.base.text import require_file
from recon.files.flat import open_flat
from recon.files.metadata import KEY, Metadata
from recon.files.root import RootSink, open_root
from recon.files.table_file import (
    MOST_FILE_BYTES,
    PARQUET_SUFFIXES,
    ROOT_SUFFIXES,
    TEXT_SUFFIXES,
    TableFile,
    open_parquet,
)
from recon.settings import InputSettings

# Small enough for flat memory, and large enough that the footer of 10^7 events stays small.
_ROW_GROUP_BYTES = 8_000_000


def open_table(path: Path, settings: InputSettings, *, flat_hits: bool) -> TableFile:
    """The file with its columns under our names. Text is read only as ``flat_hits``."""
    with require_file(path, MOST_FILE_BYTES).open("rb") as file:
        magic = file.read(4)
    if magic == b"root" or (magic != b"PAR1" and path.suffix.lower() in ROOT_SUFFIXES):
        return _renamed(open_root(path, settings.tree), settings)
    if magic == b"PAR1" or path.suffix.lower() in PARQUET_SUFFIXES or not flat_hits:
        return _renamed(open_parquet(path), settings)
    return open_flat(path, settings)


def _renamed(file: TableFile, settings: InputSettings) -> TableFile:
    theirs = {name: name for name in file.names if name not in settings.columns.values()} | settings.columns
    for ours, name in settings.columns.items():
        if name not in file.names:
            raise InputError(
                f"{file.path}: no column {name}, which the settings give for {ours}; is it {nearest(name, file.names)}?"
            )

    def read(columns: Sequence[str]) -> Iterator[pa.Table]:
        for table in file.read(list(dict.fromkeys(theirs[name] for name in columns))):
            yield pa.table({name: table[theirs[name]] for name in columns})

    return replace(file, names=list(theirs), read=read)


class _ParquetSink:
    def __init__(self, path: Path, schema: pa.Schema, metadata: Metadata) -> None:
        # Known from the start, metadata also goes into the schema, where pyarrow's tables show and keep it.
        self._in_schema = "events_fingerprint" not in metadata
        schema = schema.with_metadata({KEY: json.dumps(metadata)} if self._in_schema else {})
        few_values = [f"{name}.list.element" for name in ("hit_pmt", "hit_tdc", "hit_charge_pe", "used_pmts")]
        self._writer = pq.ParquetWriter(
            path, schema, use_dictionary=["status", "ending", *few_values], write_page_checksum=True
        )

    def write(self, table: pa.Table) -> None:
        self._writer.write_table(table)

    def close(self, metadata: Metadata | None) -> None:
        if metadata is not None and not self._in_schema:
            self._writer.add_key_value_metadata({KEY: json.dumps(metadata)})
        self._writer.close()


class TableWriter:
    """Takes tables one after another. ``metadata`` may be changed until the file is closed."""

    def __init__(self, path: Path, temporary: Path, metadata: Metadata) -> None:
        self.metadata = metadata
        self._path = path
        self._temporary = temporary
        self._waiting: list[pa.Table] = []
        self._waiting_bytes = 0
        self._sink: _ParquetSink | RootSink | None = None
        self._schema = pa.schema([])

    def write(self, table: pa.Table) -> None:
        self._waiting.append(table.replace_schema_metadata())
        self._waiting_bytes += table.nbytes
        if self._waiting_bytes > _ROW_GROUP_BYTES:
            self.flush()

    def flush(self) -> None:
        if not self._waiting:
            return
        try:
            table = pa.concat_tables([self._schema.empty_table(), *self._waiting], promote_options="permissive")
            if self._sink is not None:
                if late := [name for name in table.column_names if name not in self._schema.names]:
                    raise pa.ArrowInvalid(f"{first_few(late)} only in later batches")
                table = table.cast(self._schema)
        except pa.ArrowException as error:
            raise InputError(
                f"{self._path}: columns change between batches ({one_line(error)}); keep them alike"
            ) from None
        if self._sink is None:
            self._schema = table.schema
            if self._path.suffix.lower() in ROOT_SUFFIXES:
                self._sink = RootSink(self._temporary, table.schema, self.metadata["kind"], self._path)
            else:
                self._sink = _ParquetSink(self._temporary, table.schema, self.metadata)
        self._sink.write(table)
        self._waiting = []
        self._waiting_bytes = 0

    def close(self, *, complete: bool) -> None:
        if self._sink is not None:
            self._sink.close(self.metadata if complete else None)


@contextmanager
def table_writer(path: PathLike, metadata: Metadata) -> Iterator[TableWriter]:
    """Write Parquet, or a ROOT TTree if the name ends in .root. At least one table, even if empty, must be given."""
    if Path(path).suffix.lower() in TEXT_SUFFIXES:
        raise InputError(f"{path}: {metadata['kind']} are not written as text; end the name in .parquet or .root")
    with atomic_path(path) as temporary:
        writer = TableWriter(Path(path), temporary, metadata)
        try:
            yield writer
            writer.flush()
        except BaseException:
            with suppress(Exception):
                writer.close(complete=False)
            raise
        writer.close(complete=True)
