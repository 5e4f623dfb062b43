"""A file of rows, whatever its format."""

import atexit
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np
import pyarrow as pa

from recon.base.arrays import Array
from recon.base.errors import InputError, one_line
from recon.files.metadata import Metadata

CHUNK_ROWS = 1000
MOST_FILE_BYTES = 10**12
PARQUET_SUFFIXES = (".parquet", ".pq")
ROOT_SUFFIXES = (".root",)
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
PACKED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zip")
# A file's layout is told from this many of its first rows.
_PEEKED_ROWS = 200


class Reader(Protocol):
    def __call__(self, columns: Sequence[str], rows: int = CHUNK_ROWS, /) -> Iterator[pa.Table]:
        """Those columns, in tables of at most so many rows."""
        ...


@dataclass(frozen=True)
class TableFile:
    path: Path
    names: Sequence[str]
    row_count: int
    metadata: Metadata
    read: Reader

    def peek(self, columns: Sequence[str]) -> pa.Table | None:
        """The first rows; None if there are none."""
        tables: Any = self.read(columns, _PEEKED_ROWS)
        with closing(tables):
            return next((table for table in tables if len(table)), None)

    def in_memory(self) -> Self:
        """With all its columns decoded once, for a small file that is read many times."""
        tables = list(self.read(self.names))

        def read(columns: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[pa.Table]:
            for table in tables:
                yield from (table.select(list(columns)).slice(first, rows) for first in range(0, len(table), rows))

        return replace(self, read=read)

    def with_column(self, name: str, values_of_rows: Callable[[Array], Array]) -> Self:
        """With one that is not stored, but follows from the rows' numbers."""

        def read(columns: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[pa.Table]:
            stored = [column for column in columns if column != name]
            first = 0
            for table in self.read(stored or self.names[:1], rows):
                if name in columns:
                    table = table.append_column(name, pa.array(values_of_rows(first + np.arange(len(table)))))
                first += len(table)
                yield table.select(list(columns))

        return replace(self, names=[*self.names, name], read=read)


def concatenated(files: Sequence[TableFile]) -> TableFile:
    """Under the first one's name, and with its types."""

    def read(columns: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[pa.Table]:
        schema = None
        for file in files:
            for table in file.read(columns, rows):
                schema = schema or table.schema
                try:
                    yield table.cast(schema)
                except pa.ArrowException as error:
                    raise InputError(
                        f"{file.path}: its columns have other types than those of {files[0].path} "
                        f"({one_line(error)}); make them alike"
                    ) from None

    return replace(files[0], row_count=sum(file.row_count for file in files), read=read)


def scratch_folder() -> Path:
    """For a file that is converted on opening; it lasts as long as the program."""
    folder = Path(tempfile.mkdtemp(prefix="muonpool-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@contextmanager
def naming_damage(path: Path, kind: str) -> Iterator[None]:
    """Readers raise errors of every class on a damaged file. Those that a sound one can give are told apart."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except (ImportError, NotImplementedError) as error:
        raise InputError(
            f"{path}: uses a part of {kind} that cannot be read here ({one_line(error)}); store plain numbers and "
            "lists of them, with the usual compression"
        ) from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise InputError(f"{path}: is truncated or damaged {kind} ({one_line(error)}); copy or make it again") from None
