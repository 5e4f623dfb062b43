"""Open a file by what it holds, and write one by its suffix."""

import functools
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from recon.base import file_kinds as kinds
from recon.base.errors import InputError, first_few, one_line
from recon.base.outputs import PathLike, atomic_path
from recon.base.tables import Column
from recon.base.text import require_file
from recon.files.folders import is_named_as_text, partition_values
from recon.files.metadata import KEY, Metadata
from recon.files.names import Naming, our_spelling
from recon.files.parquet import open_parquet
from recon.files.root import RootSink, open_root
from recon.files.table_file import MOST_FILE_BYTES, ROOT_SUFFIXES, TableFile
from recon.files.text_files import open_text_table

# Small enough that the workers hardly wait for the last one, and large enough for a small footer with 10^7 events.
_ROW_GROUP_BYTES = 3_000_000
# The first one settles the columns and their types, and a user's tracker may be late with some.
_FIRST_ROW_GROUP_BYTES = 8_000_000


def open_binary(path: Path, tree: str | None) -> TableFile | None:
    """A Parquet or ROOT file with its columns under its own names; None for text, compressed or not."""
    kind = kinds.kind_of(kinds.head_of(require_file(path, MOST_FILE_BYTES)))
    if kind == kinds.PARQUET:
        return open_parquet(path)
    if kind == kinds.ROOT:
        return open_root(path, tree)
    if kind == kinds.TEXT or kind in kinds.COMPRESSED:
        return None
    cure = "copy or make it again" if kind in (kinds.EMPTY, kinds.UNKNOWN) else "convert it to Parquet, ROOT or CSV"
    raise InputError(f"{path}: is {kind}, which cannot be read; {cure}")


def open_table(
    path: Path, naming: Naming, tree: str | None, text_columns: Sequence[Column], *, only_ours: bool
) -> TableFile:
    """The file with its columns under our names, and those that its folders give it.

    Text must have the ``text_columns``, and may keep ``only_ours``.
    """
    file = open_binary(path, tree)
    if file and file.metadata.get("kind") == "tracks":
        naming = naming._replace(columns={})
    in_folders = partition_values(path)
    if file is None:
        given = {ours: name for ours, name in naming.columns.items() if name in in_folders}
        own = naming._replace(columns={ours: name for ours, name in naming.columns.items() if ours not in given})
        file = open_text_table(path, text_columns, own, only_ours=only_ours)
        naming = naming._replace(columns=given)
    for name, value in in_folders.items():
        is_used = naming.is_ours(our_spelling(name)) or name in naming.columns.values()
        if is_used and our_spelling(name) not in map(our_spelling, file.names):
            file = file.with_column(name, functools.partial(np.full_like, fill_value=value))
    return naming.renamed(file)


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
        if self._waiting_bytes > (_ROW_GROUP_BYTES if self._sink else _FIRST_ROW_GROUP_BYTES):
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
    if is_named_as_text(Path(path)):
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
