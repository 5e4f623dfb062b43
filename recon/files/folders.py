"""Expand the files, patterns and folders that a user names into a list of files."""

import filecmp
import glob
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from recon.base import file_kinds as kinds
from recon.base.errors import InputError, first_few, warn
from recon.base.outputs import PathLike, real_path, refuse_url

Paths = PathLike | Iterable[PathLike]
ROOT_SUFFIXES = (".root",)
_PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_TABLE_SUFFIXES = (*_PARQUET_SUFFIXES, *ROOT_SUFFIXES, *_TEXT_SUFFIXES)
_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zip")
_UNREAD_SUFFIXES = (".h5", ".hdf5", ".hdf", ".feather", ".arrow")
# The grid and wget number the copies and attempts of a file, as in b.root.1.
_COPY_NUMBER = re.compile(r"(\.\d+)+$")
# What Spark and Dask leave beside a partitioned table.
_UNFINISHED = ("_temporary", "_delta_log")
# Markers and indexes that operating systems and those programs keep, which hold no rows.
_BOOKKEEPING = re.compile(r"\.DS_Store|\._.*|\..*\.crc|Thumbs\.db|desktop\.ini|_SUCCESS|(_common)?_metadata")
_MOST_NAMED = 50


class Found(NamedTuple):
    """A file, with the folder in which it was found, or None if it was named or matched directly.

    A folder may hold files of other kinds too, so a file from one need not be what is looked for.
    """

    path: Path
    folder: Path | None


def listed(paths: Paths) -> list[PathLike]:
    return [paths] if isinstance(paths, str | os.PathLike) else list(paths)


def expand(paths: Paths) -> list[Found]:
    """Return the files that the paths name, with each path's matches in natural order (2 before 10).

    A folder stands for the tables in it and in its subfolders. Copies from repeated downloads are left out.
    """
    files: list[Found] = []
    for path in map(Path, listed(paths)):
        matches = [path] if path.exists() else map(Path, glob.glob(str(path), recursive=True))  # noqa: PTH207
        found: dict[Path, Path | None] = {}
        for match in matches:
            found |= dict.fromkeys(_tables_in(match), match) if match.is_dir() else {match: None}
        if not found:
            refuse_url(path)
            problem = "holds no Parquet, ROOT or CSV file" if path.is_dir() else "no such file"
            raise InputError(f"{path}: {problem}; check the path")
        files += [Found(file, found[file]) for file in sorted(found, key=_natural_order)]
    if not files:
        raise InputError("no input file; give at least one")
    seen: set[Path] = set()
    for file, _ in files:
        if real_path(file) in seen:
            raise InputError(f"{file}: is given twice; give each file once")
        seen.add(real_path(file))
    copies = _duplicate_downloads(file.path for file in files)
    return [file for file in files if file.path not in copies]


def warn_of_skipped(files: Iterable[Path], why: str) -> None:
    if ordered := sorted(files, key=_natural_order):
        warn(f"{first_few(ordered, _MOST_NAMED)}: left out, since {why}")


def format_suffix(file: Path) -> str:
    """Return the suffix that names a file's format, in lower case: .root for b.root.1, and .csv for a.csv.gz."""
    name = Path(_COPY_NUMBER.sub("", file.name).lower())
    is_compressed_text = name.suffix in _COMPRESSED_SUFFIXES and Path(name.stem).suffix in _TEXT_SUFFIXES
    return Path(name.stem).suffix if is_compressed_text else name.suffix


def is_named_as_text(file: Path) -> bool:
    return format_suffix(file) in _TEXT_SUFFIXES


def partition_values(file: Path) -> dict[str, int]:
    """Return the columns that a file gets from Hive-style folders such as run=21221, if they are whole numbers."""
    matches = (re.fullmatch(r"(\w+)=(-?\d{1,18})", part) for part in file.absolute().parent.parts)
    return {match[1]: int(match[2]) for match in matches if match}


def _natural_order(file: Path) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(file))


def _tables_in(folder: Path) -> list[Path]:
    """Return the files in a folder that may be tables, and warn of the others."""
    by_reason: dict[str | None, list[Path]] = {}
    for entry in _entries_in(folder, set()):
        by_reason.setdefault(_reason_to_skip(entry), []).append(entry)
    tables = by_reason.pop(None, [])
    for why in sorted(map(str, by_reason)):
        warn_of_skipped(by_reason[why], why)
    return tables


def _duplicate_downloads(files: Iterable[Path]) -> set[Path]:
    """Find each file like a.root.1 that is a copy of a.root. Warn of one that differs, as it may repeat events."""
    by_name: dict[Path, list[Path]] = {}
    for file in sorted(files, key=_natural_order):
        # With no format before it, as in run.21221, the number is rather a run's.
        if format_suffix(file) in _TABLE_SUFFIXES and file.is_file():
            by_name.setdefault(file.with_name(_COPY_NUMBER.sub("", file.name)), []).append(file)
    copies = {copy for namesakes in by_name.values() for copy in _copies_among(namesakes)}
    warn_of_skipped(copies, "it is a copy of a file of the same name, with a lower number or none at its end")
    kept = ([file for file in namesakes if file not in copies] for namesakes in by_name.values())
    if alike := [file for namesakes in kept if len(namesakes) > 1 for file in namesakes]:
        warn(f"{first_few(alike)}: differ in their content, so all are read; remove any that repeats a job")
    return copies


def _copies_among(files: Iterable[Path]) -> Iterator[Path]:
    """Yield each file whose content equals that of an earlier one."""
    by_size: dict[int, list[Path]] = {}
    for file in files:
        earlier = by_size.setdefault(file.stat().st_size, [])
        if any(filecmp.cmp(file, other, shallow=False) for other in earlier):
            yield file
        else:
            earlier.append(file)


def _reason_to_skip(entry: Path) -> str | None:
    """Return why a folder's entry is not read, as the end of a warning, or None if it is read."""
    suffix = format_suffix(entry)
    if _is_hidden(entry):
        return "it is hidden or unfinished; to read it, give its own path"
    if suffix in _UNREAD_SUFFIXES:
        return "HDF5 and Feather are not read; convert it to Parquet"
    if suffix in _TABLE_SUFFIXES or (not suffix and _is_binary_table(entry)):
        return None
    return "it is not named as a Parquet, ROOT or CSV file; to read it, give its own path"


def _is_binary_table(file: Path) -> bool:
    with suppress(OSError):
        return file.is_file() and kinds.kind_of(kinds.head_of(file)) in (kinds.PARQUET, kinds.ROOT)
    return False


def _is_hidden(entry: Path) -> bool:
    return entry.name.startswith(".") or entry.name in _UNFINISHED


def _entries_in(folder: Path, visited: set[Path]) -> Iterator[Path]:
    """Yield the files in a folder and its subfolders. A hidden subfolder is yielded, and not entered."""
    if folder.resolve() in visited:
        return
    visited.add(folder.resolve())
    for entry in folder.iterdir():
        if not _BOOKKEEPING.fullmatch(entry.name):
            yield from _entries_in(entry, visited) if entry.is_dir() and not _is_hidden(entry) else [entry]
