"""From files, patterns and folders to a list of files."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from recon.base.errors import InputError, first_few, warn
from recon.base.outputs import PathLike
from recon.files.table_file import PACKED_SUFFIXES, PARQUET_SUFFIXES, ROOT_SUFFIXES, TEXT_SUFFIXES

Paths = PathLike | Iterable[PathLike]
_UNREAD_SUFFIXES = (".h5", ".hdf5", ".hdf", ".feather", ".arrow")
# What Spark and Dask leave beside a partitioned table.
_UNFINISHED = ("_temporary", "_delta_log")


class Found(NamedTuple):
    """A ``folder`` may hold files of other kinds too, so one that was found in it need not be what is looked for."""

    path: Path
    folder: Path | None


def listed(paths: Paths) -> list[PathLike]:
    return [paths] if isinstance(paths, str | os.PathLike) else list(paths)


def expand(paths: Paths) -> list[Found]:
    """The matches of each are in natural order. A folder stands for all that is in it and in its subfolders."""
    files: list[Found] = []
    for path in map(Path, listed(paths)):
        matches = [path] if path.exists() else map(Path, glob.glob(str(path), recursive=True))  # noqa: PTH207
        found: dict[Path, Path | None] = {}
        for match in matches:
            found |= dict.fromkeys(_tables_in(match), match) if match.is_dir() else {match: None}
        if not found:
            problem = "holds no Parquet, ROOT or CSV file" if path.is_dir() else "no such file"
            raise InputError(f"{path}: {problem}; check the path")
        files += [Found(file, found[file]) for file in sorted(found, key=_natural_order)]
    if not files:
        raise InputError("no input file; give at least one")
    seen: set[Path] = set()
    for file, _ in files:
        if file.resolve() in seen:
            raise InputError(f"{file}: is given twice; give each file once")
        seen.add(file.resolve())
    return files


def is_named_as_text(file: Path) -> bool:
    suffix = file.suffix.lower()
    return (file.with_suffix("").suffix.lower() if suffix in PACKED_SUFFIXES else suffix) in TEXT_SUFFIXES


def partition_values(file: Path) -> dict[str, int]:
    """The whole numbers that folders such as run=21221 give it."""
    matches = (re.fullmatch(r"(\w+)=(-?\d{1,18})", part) for part in file.absolute().parent.parts)
    return {match[1]: int(match[2]) for match in matches if match}


def _natural_order(file: Path) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(file))


def _tables_in(folder: Path) -> list[Path]:
    files = list(_files_in(folder, set()))
    if unread := [file for file in files if file.suffix.lower() in _UNREAD_SUFFIXES]:
        warn(f"{first_few(unread)}: left out, since HDF5 and Feather are not read; convert it to Parquet")
    return [f for f in files if is_named_as_text(f) or {*PARQUET_SUFFIXES, *ROOT_SUFFIXES} & {f.suffix.lower()}]


def _files_in(folder: Path, visited: set[Path]) -> Iterator[Path]:
    if folder.resolve() in visited:
        return
    visited.add(folder.resolve())
    for entry in folder.iterdir():
        if not entry.name.startswith(".") and entry.name not in _UNFINISHED:
            yield from _files_in(entry, visited) if entry.is_dir() else [entry]
