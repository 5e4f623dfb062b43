"""Files of rows, whatever their format, and the Parquet reader."""

import glob
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from recon.base.errors import InputError, one_line
from recon.base.outputs import PathLike
from recon.files.metadata import KEY, Metadata, decode

CHUNK_ROWS = 1000
MOST_FILE_BYTES = 10**12
PARQUET_SUFFIXES = (".parquet", ".pq")
ROOT_SUFFIXES = (".root",)
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
Paths = PathLike | Iterable[PathLike]


@dataclass(frozen=True)
class TableFile:
    """``read`` takes column names, and gives tables of at most CHUNK_ROWS rows."""

    path: Path
    names: Sequence[str]
    row_count: int
    metadata: Metadata
    read: Callable[[Sequence[str]], Iterator[pa.Table]]


def expand(paths: Paths) -> list[Path]:
    """Files, patterns and folders as a list of files; the matches of each are in natural order."""
    files: list[Path] = []
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        path = Path(given)
        if path.is_dir():
            visible = [file for file in path.iterdir() if not file.name.startswith(".")]
            # A folder of event files often holds the PMT table and offsets too, as CSV.
            kinds = PARQUET_SUFFIXES + ROOT_SUFFIXES, TEXT_SUFFIXES
            binary, text = ([file for file in visible if file.suffix.lower() in kind] for kind in kinds)
            found = binary or text
        else:
            found = [path] if path.exists() else [Path(name) for name in glob.glob(str(path))]  # noqa: PTH207
        if not found:
            problem = "holds no Parquet, ROOT or CSV file" if path.is_dir() else "no such file"
            raise InputError(f"{path}: {problem}; check the path")
        files += sorted(found, key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(file)))
    if not files:
        raise InputError("no input file; give at least one")
    seen: set[Path] = set()
    for file in files:
        if file.resolve() in seen:
            raise InputError(f"{file}: is given twice; give each file once")
        seen.add(file.resolve())
    return files


@contextmanager
def naming_damage(path: Path, kind: str) -> Iterator[None]:
    """Readers raise errors of every class on a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{path}: is truncated, damaged or no {kind} file ({one_line(error)}); copy or make it again"
        ) from None


def open_parquet(path: Path, shown_as: Path | None = None) -> TableFile:
    def opened() -> pq.ParquetFile:
        return pq.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True)

    def read(columns: Sequence[str]) -> Iterator[pa.Table]:
        with naming_damage(path, "Parquet"), opened() as file:
            for group in range(file.num_row_groups):
                for batch in file.iter_batches(CHUNK_ROWS, [group], list(columns), use_threads=False):
                    yield pa.Table.from_batches([batch]).replace_schema_metadata()

    with naming_damage(path, "Parquet"), opened() as file:
        metadata = decode((file.metadata.metadata or {}).get(KEY.encode()), path)
        return TableFile(shown_as or path, file.schema_arrow.names, file.metadata.num_rows, metadata, read)
