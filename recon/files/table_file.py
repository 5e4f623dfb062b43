"""``TableFile``, the one interface through which a file of rows is read, whatever its format."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np
import pyarrow as pa

from recon.base.arrays import Array
from recon.base.errors import InputError, one_line
from recon.files.chunks import CHUNK_ROWS, chunks_of
from recon.files.metadata import Metadata

MOST_FILE_BYTES = 10**12
# A file's layout is inferred from this many of its first rows.
_PEEKED_ROWS = 200


class Reader(Protocol):
    """A function that reads a file in pieces: tables of consecutive rows, of whatever length suits the format."""

    def __call__(self, columns: Sequence[str], rows: int, first: int, /) -> Iterator[pa.Table]:
        """Yield those columns from the row ``first`` on, in tables of at most ``rows`` rows.

        A reader is pickled for Dask workers, so it must be a partial of a module's function, and not a closure.
        """
        ...


@dataclass(frozen=True)
class TableFile:
    """An opened file of rows.

    Attributes:
        path: Its name in messages.
        names: The names of its columns.
        row_count: The number of its rows.
        metadata: What muonpool has stored beside the rows; empty if another program wrote it.
        pieces: Reads the rows.
        divisible_file: The file that holds the rows, if Dask workers can each read a part of it; otherwise None.
    """

    path: Path
    names: Sequence[str]
    row_count: int
    metadata: Metadata
    pieces: Reader
    divisible_file: Path | None

    def read(self, columns: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[pa.Table]:
        """Yield those columns in tables of exactly ``rows`` rows; the last may be shorter."""
        return chunks_of(self.pieces(columns, rows, 0), rows)

    def peek(self, columns: Sequence[str]) -> pa.Table | None:
        """Return the first rows of those columns, or None if the file has no rows."""
        pieces: Any = self.pieces(columns, _PEEKED_ROWS, 0)
        with closing(pieces):
            return next(chunks_of(pieces, _PEEKED_ROWS), None)

    def with_column(self, name: str, values_of_rows: Callable[[Array], Array]) -> Self:
        """Return a copy with one more column, which is computed from the row numbers."""
        pieces = functools.partial(_pieces_with_column, self.pieces, self.names[:1], name, values_of_rows)
        return replace(self, names=[*self.names, name], pieces=pieces)


def _pieces_with_column(
    pieces: Reader,
    any_stored: Sequence[str],
    name: str,
    values_of_rows: Callable[[Array], Array],
    columns: Sequence[str],
    rows: int,
    first: int,
) -> Iterator[pa.Table]:
    for table in pieces([column for column in columns if column != name] or any_stored, rows, first):
        if name in columns:
            table = table.append_column(name, pa.array(values_of_rows(first + np.arange(len(table)))))
        first += len(table)
        yield table.select(list(columns))


def concatenated(files: Sequence[TableFile]) -> TableFile:
    """Join files into one, which has the first file's name and column types."""
    row_count = sum(file.row_count for file in files)
    return replace(files[0], row_count=row_count, pieces=functools.partial(_pieces_in_turn, files), divisible_file=None)


def _pieces_in_turn(files: Sequence[TableFile], columns: Sequence[str], rows: int, first: int) -> Iterator[pa.Table]:
    schema = None
    for file in files:
        for table in file.pieces(columns, rows, first):
            schema = schema or table.schema
            try:
                yield table.cast(schema)
            except pa.ArrowException as error:
                raise InputError(
                    f"{file.path}: its columns have other types than those of {files[0].path} "
                    f"({one_line(error)}); make them alike"
                ) from None
        first = max(first - file.row_count, 0)


@contextmanager
def explaining_read_errors(path: Path, kind: str) -> Iterator[None]:
    """Turn a library's error in reading a file into one that names the file and the cure.

    A damaged file can give an error of any class, so all count as damage, except those that an intact file can give.
    """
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
