"""Divide a job into parts whose files Dask workers read and write by themselves, so the client is no bottleneck.

The parts' size adapts to the measured speed, so that each takes a few seconds.
"""

import os
import secrets
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, Generic, NamedTuple, Self, TypeVar

from recon.base.outputs import PathLike, hidden_beside
from recon.base.workers import Workers, progress

Result = TypeVar("Result")

# The duration to aim at. Each part costs the client a few milliseconds, and long ones leave workers idle at the end.
_PART_S = 3.0
# In a long row group a reader must decode the rows before its part. The part should take this many times as long.
_WORK_OVER_SEEKING = 4


class FilesNotSharedError(Exception):
    """A worker does not see a file or a folder as the client does."""


class FileStamp(NamedTuple):
    """A file's path, size and modification time, which tell it from another that a worker has under that path."""

    path: Path
    size: int
    modified_ns: int

    @classmethod
    def of(cls, path: Path) -> Self:
        status = path.stat()
        return cls(path, status.st_size, status.st_mtime_ns)

    def require_same(self) -> None:
        with suppress(OSError):
            if self.of(self.path) == self and os.access(self.path, os.R_OK):
                return
        raise FilesNotSharedError(self.path)


@contextmanager
def parts_folder(output: PathLike, workers: Workers) -> Iterator[Path]:
    """Name a hidden folder beside the output, and make it for Dask. A worker that sees it shares the disk."""
    folder = hidden_beside(output)
    if not workers.scheduler:
        yield folder
        return
    folder.mkdir()
    try:
        yield folder
    finally:
        # Under another name, no worker that is still running can add to it.
        with suppress(OSError):
            folder = folder.rename(hidden_beside(output))
        shutil.rmtree(folder, ignore_errors=True)


def new_part_file(folder: Path) -> Path:
    """Name a file in a ``parts_folder``. The name is new, since Dask may run a part twice."""
    if not os.access(folder, os.W_OK | os.X_OK):
        raise FilesNotSharedError(folder)
    return folder / secrets.token_hex(8)


class PartResult(NamedTuple, Generic[Result]):
    """A part's result, with the time that it took to reach the part's first events in their file."""

    value: Result
    seeking_s: float = 0.0


class PartsOnCluster:
    """A run of a job on consecutive parts of a range of events, which meet at multiples of ``step``.

    It stops at the first part whose worker lacks the files. ``rest`` is then what is left for the client to send.
    """

    def __init__(self, scheduler: str, events: range, step: int, label: str) -> None:
        self.rest = events
        self._scheduler, self._step, self._label = scheduler, step, label
        self._steps_in_part = 1

    def map(
        self, job: Callable[[Any], PartResult[Result]], item_of: Callable[[range], Any], *, thread_safe: bool = True
    ) -> Iterator[Result]:
        """Yield the parts' values in order. ``item_of`` gives what the job needs for a part's events."""
        from recon.base.cluster import Cluster

        items = ((part, item_of(part)) for part in self._parts())
        with (
            closing(Cluster(self._scheduler, partial(_timed, job), thread_safe=thread_safe)) as cluster,
            progress(f"{self._label}, in parts", len(self.rest)) as advance,
            suppress(FilesNotSharedError),
        ):
            for part, (value, seeking_s), seconds in cluster.map(items):
                self.rest = range(part.stop, self.rest.stop)
                wanted_s = max(_PART_S, _WORK_OVER_SEEKING * seeking_s)
                self._resize(len(part) * wanted_s / max(seconds - seeking_s, 1e-6))
                advance(len(part))
                yield value

    def _parts(self) -> Iterator[range]:
        start, end = self.rest.start, self.rest.stop
        while start < end:
            stop = min((start // self._step + self._steps_in_part) * self._step, end)
            yield range(start, stop)
            start = stop

    def _resize(self, events: float) -> None:
        """Aim at this many events in a part, but at most double it, since a short part tells the speed only roughly."""
        self._steps_in_part = min(max(round(events / self._step), 1), 2 * self._steps_in_part)


def _timed(job: Callable[[Any], PartResult[Any]], item: tuple[range, Any]) -> tuple[range, PartResult[Any], float]:
    """Run a job on a part, and return the part and the duration along with the result."""
    part, needed = item
    started = time.perf_counter()
    return part, job(needed), time.perf_counter() - started
