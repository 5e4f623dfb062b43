"""The cache: the folder in which compiled kernels, stored results and exported revisions are kept between runs."""

import functools
import hashlib
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import platformdirs
from filelock import FileLock

from recon.base.scratch import folder_until_exit

_KEEP_UNUSED_S = 30 * 24 * 3600
_LOCK, _SEAL = "lock", "sha256"


def _candidates() -> Iterator[Path]:
    for variable in ("MUONPOOL_CACHE_DIR", "NUMBA_CACHE_DIR"):
        if os.environ.get(variable):
            yield Path(os.environ[variable]) / "muonpool"
    # Without a home folder, a "~" that is left in the path raises this error.
    with suppress(RuntimeError):
        yield platformdirs.user_cache_path("muonpool").expanduser()
        # This serves where XDG_CACHE_HOME cannot be written.
        yield Path.home() / ".cache" / "muonpool"
    yield Path(tempfile.gettempdir()) / f"muonpool-{_user()}"


def _user() -> int:
    return os.getuid() if hasattr(os, "getuid") else 0


@functools.cache
def cache_root() -> Path:
    """Return the first candidate folder that is writable and owned by this user, since what is in it gets executed."""
    for folder in _candidates():
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            if folder.lstat().st_uid == _user():
                return folder.absolute()
    return folder_until_exit()


def cache_entry(kind: str, key: str) -> Path:
    """Return the path of one entry, which may not exist yet. A new entry removes those unused for a month."""
    shelf = cache_root() / kind
    with suppress(OSError):
        shelf.mkdir(exist_ok=True)
        if (shelf / key).exists():
            os.utime(shelf / key)
        else:
            for entry in shelf.iterdir():
                if time.time() - entry.stat().st_mtime > _KEEP_UNUSED_S:
                    shutil.rmtree(entry, ignore_errors=True)
    return shelf / key


@contextmanager
def one_at_a_time(entry: Path) -> Iterator[None]:
    """Make an entry's folder, and wait for any thread or process that is filling it. Without locks, do not wait."""
    with ExitStack() as stack:
        with suppress(OSError):
            entry.mkdir(parents=True, exist_ok=True)
            _require_locks(cache_root())
            stack.enter_context(FileLock(entry / _LOCK))
        yield


def _require_locks(folder: Path) -> None:
    """Raise OSError if the folder's file system refuses locks.

    There filelock would either wait for ever, or use a marker file, which a killed job leaves behind.
    """
    with suppress(ImportError), tempfile.TemporaryFile(dir=folder) as file:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX)


def seal(entry: Path) -> None:
    """Store a checksum of the files in an entry, which marks it as complete."""
    if not is_intact(entry):
        (entry / _SEAL).write_bytes(_checksum(entry))


def is_intact(entry: Path) -> bool:
    """Return whether an entry has been sealed, and its files are still as they were then."""
    try:
        return (entry / _SEAL).read_bytes() == _checksum(entry)
    except OSError:
        return False


def clear(entry: Path) -> None:
    """Leave the entry's folder empty but for its lock."""
    entry.mkdir(parents=True, exist_ok=True)
    for file in _files_of(entry):
        file.unlink(missing_ok=True)


def _files_of(entry: Path) -> list[Path]:
    return sorted(file for file in entry.rglob("*") if file.is_file() and file.name not in (_LOCK, _SEAL))


def _checksum(entry: Path) -> bytes:
    total = hashlib.sha256()
    for file in _files_of(entry):
        with file.open("rb") as content:
            total.update(bytes(file.relative_to(entry)) + hashlib.file_digest(content, "sha256").digest())
    return total.hexdigest().encode()
