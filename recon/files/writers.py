"""Write a Parquet or ROOT file from tables, and from the parts that Dask workers have written."""

import base64
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from recon.base.errors import InputError, first_few, one_line
from recon.base.outputs import PathLike, atomic_path, hidden_beside
from recon.base.parts import new_part_file
from recon.files.folders import ROOT_SUFFIXES, format_suffix, is_named_as_text
from recon.files.joining import JoinedParquet
from recon.files.metadata import KEY, Metadata
from recon.files.parquet import open_parquet
from recon.files.root import RootSink

# Small enough that the workers hardly wait for the last one, and large enough for a small footer with 10^7 events.
_ROW_GROUP_BYTES = 3_000_000
# The first row group is longer, since it fixes the columns and their types, and a user's tracker may give some late.
# All row groups of a part are that long, since Dask's client must rewrite each one's entry in the footer.
_LONG_ROW_GROUP_BYTES = 8_000_000


class _ParquetSink:
    """A Parquet file to which tables are appended. With empty metadata it is a part, and stores none."""

    def __init__(self, file: pa.NativeFile, schema: pa.Schema) -> None:
        self._schema = schema.remove_metadata()
        repetitive = [f"{name}.list.element" for name in ("hit_pmt", "hit_tdc", "hit_charge_pe", "used_pmts")]
        self._file = file
        self._writer = pq.ParquetWriter(
            file,
            self._schema,
            use_dictionary=["status", "ending", *repetitive],
            write_page_checksum=True,
            write_page_index=False,
        )

    def write(self, table: pa.Table) -> None:
        self._writer.write_table(table)

    def close(self, metadata: Metadata | None) -> None:
        with self._file:
            if metadata:
                self._writer.add_key_value_metadata(self._footer_entries(metadata))
            self._writer.close()

    def _footer_entries(self, metadata: Metadata) -> dict[str, str]:
        """Put the metadata of events into the stored Arrow schema too, where pyarrow's tables show and keep it."""
        entries = {KEY: json.dumps(metadata)}
        if "events_fingerprint" in metadata:
            return entries
        return entries | {"ARROW:schema": base64.b64encode(self._schema.with_metadata(entries).serialize()).decode()}


class TableWriter:
    """A writer of one output, from tables and from the part files of Dask workers, in the order given.

    ``metadata`` may be changed until the writer is closed. It is empty if the output is itself a part.
    """

    def __init__(self, path: Path, temporary: Path, metadata: Metadata) -> None:
        self.metadata = metadata
        self._path = path
        self._temporary = temporary
        self._is_root = format_suffix(path) in ROOT_SUFFIXES
        self._waiting: list[pa.Table] = []
        self._waiting_bytes = 0
        self._sink: _ParquetSink | RootSink | None = None
        self._joined: JoinedParquet | None = None
        self._schema = pa.schema([])

    def write(self, rows: pa.Table | Path) -> None:
        """Add a table, or a file from ``write_part``, which is then removed."""
        if isinstance(rows, Path):
            if not self._join(rows):
                self._write_rows_of(rows)
            rows.unlink()
            return
        if self._joined is not None:
            self._undo_joining(self._joined)
        self._waiting.append(rows.replace_schema_metadata())
        self._waiting_bytes += rows.nbytes
        is_long = self._sink is None or not self.metadata
        if self._waiting_bytes > (_LONG_ROW_GROUP_BYTES if is_long else _ROW_GROUP_BYTES):
            self.flush()

    def _join(self, part: Path) -> bool:
        """Append a part without decoding it, if only parts with its columns came before. Return whether it did."""
        if self._is_root or self._sink or self._waiting:
            return False
        if self._joined is None:
            self._joined = JoinedParquet(self._temporary)
            with part.open("rb") as file:
                self._schema = pq.read_schema(file)
        return self._joined.append(part)

    def _undo_joining(self, joined: JoinedParquet) -> None:
        """Decode the parts that were joined so far and write them again, so that tables can follow them."""
        joined.close()
        self._joined, self._schema = None, pa.schema([])
        so_far = self._temporary.rename(hidden_beside(self._path))
        try:
            self._write_rows_of(so_far)
        finally:
            so_far.unlink()

    def _write_rows_of(self, path: Path) -> None:
        file = open_parquet(path, keeps_records=True)
        for table in file.read(file.names):
            self.write(table)

    def flush(self) -> None:
        """Write the waiting tables. The first call fixes the output's columns and their types."""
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
        try:
            if self._sink is None:
                self._schema = table.schema
                self._sink = self._new_sink()
            self._sink.write(table)
        except pa.ArrowNotImplementedError as error:
            raise InputError(f"the output cannot hold a column's type ({one_line(error)}); use a simpler one") from None
        self._waiting = []
        self._waiting_bytes = 0

    def _new_sink(self) -> _ParquetSink | RootSink:
        if self._is_root:
            return RootSink(self._temporary, self._schema, self.metadata["kind"], self._path)
        return _ParquetSink(pa.OSFile(os.fsencode(self._temporary), "wb"), self._schema)

    def close(self, *, complete: bool) -> None:
        if self._sink is not None:
            self._sink.close(self.metadata if complete else None)
        if self._joined is not None:
            without_rows = pa.BufferOutputStream()
            _ParquetSink(without_rows, self._schema).close(self.metadata)
            self._joined.close(with_metadata_of=without_rows.getvalue().to_pybytes())


@contextmanager
def table_writer(path: PathLike, metadata: Metadata) -> Iterator[TableWriter]:
    """Write Parquet, or a ROOT TTree if the name ends in .root. At least one table, even if empty, must be given."""
    if is_named_as_text(Path(path)):
        raise InputError(f"{path}: {metadata['kind']} are not written as text; end the name in .parquet or .root")
    with atomic_path(path) as temporary, _completing(TableWriter(Path(path), temporary, metadata)) as writer:
        yield writer


def write_part(tables: Iterable[pa.Table], folder: Path) -> Path:
    """Write some of an output's rows to a new file in its ``parts_folder``, and return that file."""
    path = new_part_file(folder)
    with _completing(TableWriter(path, path, {})) as writer:
        for table in tables:
            writer.write(table)
    return path


@contextmanager
def _completing(writer: TableWriter) -> Iterator[TableWriter]:
    """Flush and close the writer at the end of the block. After an error, close it as incomplete."""
    try:
        yield writer
        writer.flush()
    except BaseException:
        with suppress(Exception):
            writer.close(complete=False)
        raise
    writer.close(complete=True)
