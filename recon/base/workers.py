"""Run a job over chunks, in order and with few chunks in memory, on threads or on a Dask cluster."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass
from typing import TypeVar

from rich.console import Console
from rich.progress import Progress

from recon.base.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

# In a thread of ``run_all``, ``stopping`` is set once the other jobs' results are no longer wanted.
_within = threading.local()


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Workers:
    """Where work runs. Results do not depend on the choice.

    Attributes:
        count: How many threads; by default all cores. Threads suffice because the kernels release the GIL.
        scheduler: The address of a Dask scheduler to run on, in place of threads.

    Raises:
        InputError: ``count`` is less than 1.
    """

    count: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.count is not None and self.count < 1:
            raise InputError(f"workers is {self.count}; give at least 1")

    def map(
        self, job: Callable[[Item], Result], items: Iterable[Item], label: str, total: int | None = None
    ) -> Iterator[Result]:
        """Run a job on each item, with few of them in memory at a time.

        Args:
            job: A function of one item. For Dask it must be picklable.
            items: They are drawn only as the workers become free.
            label: The title of the progress bar, which shows where standard error is a terminal.
            total: The number of items, for that bar.

        Yields:
            The job's results, in the order of the items.

        Raises:
            InputError: Dask is not installed, its scheduler does not answer or is lost, or its workers have other
                source or cannot run the job.
        """
        results = self._on_cluster(job, items) if self.scheduler else self._on_threads(job, items)
        with _progress(label, total) as advance:
            for result in results:
                if _is_within_job() and _within.stopping.is_set():
                    raise CancelledError
                advance()
                yield result

    def _on_threads(self, job: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        count = self.count or available_cores()
        with _one_blas_thread():
            if count == 1:
                yield from map(job, items)
                return
            pool = ThreadPoolExecutor(count)
            try:
                yield from _in_order(lambda item: pool.submit(job, item).result, items, lambda: count + 2)
            finally:
                pool.shutdown(cancel_futures=True)

    def _on_cluster(self, job: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        from recon.base.cluster import Cluster

        with closing(Cluster(str(self.scheduler), job)) as cluster:
            yield from _in_order(cluster.submit, items, lambda: 2 * cluster.threads() + 2)


def run_all(job: Callable[[Item], None], items: Sequence[Item], at_once: int | None, label: str) -> None:
    """Run long jobs on threads, by default one for each core. They may use ``Workers.map`` themselves.

    After an error or an interrupt, those that are running end at their next chunk.
    """
    stopping = threading.Event()
    pool = ThreadPoolExecutor(at_once or available_cores(), initializer=lambda: setattr(_within, "stopping", stopping))
    with _one_blas_thread(), _progress(label, len(items)) as advance:
        try:
            for future in as_completed([pool.submit(job, item) for item in items]):
                future.result()
                advance()
        finally:
            stopping.set()
            pool.shutdown(cancel_futures=True)


def _is_within_job() -> bool:
    return hasattr(_within, "stopping")


def _one_blas_thread() -> AbstractContextManager[object]:
    """The limit holds for the whole process, so only the outermost caller sets it."""
    from threadpoolctl import threadpool_limits

    return nullcontext() if _is_within_job() else threadpool_limits(1, "blas")


def _in_order(
    submit: Callable[[Item], Callable[[], Result]], items: Iterable[Item], window: Callable[[], int]
) -> Iterator[Result]:
    """``submit`` starts an item, and returns what waits for its result."""
    pending: deque[Callable[[], Result]] = deque()
    for item in items:
        pending.append(submit(item))
        while len(pending) >= window():
            yield pending.popleft()()
    while pending:
        yield pending.popleft()()


@contextmanager
def _progress(label: str, total: int | None) -> Iterator[Callable[[], None]]:
    if _is_within_job() or not sys.stderr.isatty():
        yield lambda: None
        return
    with Progress(console=Console(stderr=True), transient=True) as bars:
        task = bars.add_task(label, total=total)
        yield lambda: bars.advance(task)
