"""A file of rows, whatever its format."""

import atexit
import functools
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
from recon.files.chunks import CHUNK_ROWS, chunks_of
from recon.files.metadata import Metadata

MOST_FILE_BYTES = 10**12
# A file's layout is told from this many of its first rows.
_PEEKED_ROWS = 200


class Reader(Protocol):
    def __call__(self, columns: Sequence[str], rows: int, first: int, /) -> Iterator[pa.Table]:
        """Yield those columns from the row ``first`` on, in tables of at most so many rows.

        A reader travels to Dask workers, so it is a partial of a module's function and no closure.
        """
        ...


@dataclass(frozen=True)
class TableFile:
    """``path`` is its name in messages. ``divisible_file`` holds the rows, if Dask workers may each read some."""

    path: Path
    names: Sequence[str]
    row_count: int
    metadata: Metadata
    pieces: Reader
    divisible_file: Path | None

    def read(self, columns: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[pa.Table]:
        """Yield those columns in tables of exactly so many rows, but for the last."""
        return chunks_of(self.pieces(columns, rows, 0), rows)

    def peek(self, columns: Sequence[str]) -> pa.Table | None:
        """The first rows; None if there are none."""
        pieces: Any = self.pieces(columns, _PEEKED_ROWS, 0)
        with closing(pieces):
            return next(chunks_of(pieces, _PEEKED_ROWS), None)

    def in_memory(self) -> Self:
        """With all its columns decoded once, for a small file that is read many times."""
        return replace(self, pieces=functools.partial(_kept_pieces, list(self.read(self.names))), divisible_file=None)

    def with_column(self, name: str, values_of_rows: Callable[[Array], Array]) -> Self:
        """With one that is not stored, but follows from the rows' numbers."""
        pieces = functools.partial(_pieces_with_column, self.pieces, self.names[:1], name, values_of_rows)
        return replace(self, names=[*self.names, name], pieces=pieces)


def _kept_pieces(tables: Sequence[pa.Table], columns: Sequence[str], rows: int, first: int) -> Iterator[pa.Table]:
    for table in tables:
        yield from (table.select(list(columns)).slice(row, rows) for row in range(first, len(table), rows))
        first = max(first - len(table), 0)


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
    """Under the first one's name, and with its types."""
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
