"""Run a job over chunks, in order and with few chunks in memory, on threads or on a Dask cluster."""

import functools
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from rich.console import Console
from rich.progress import Progress

from recon.base.blas import one_blas_thread
from recon.base.cores import available_cores
from recon.base.errors import InputError
from recon.base.floating_point import with_callers_errstate
from recon.base.tallies import hand_in, with_tallies
from recon.base.warning_filters import FILTER_GUARD

Item = TypeVar("Item")
Result = TypeVar("Result")

# More of run_all's jobs at a time would only take more memory.
_MAX_JOBS = 4


class _Shared(NamedTuple):
    """The state that the jobs of ``run_all`` share. ``stopping`` is set once their results are not wanted."""

    stopping: threading.Event
    cores: threading.Semaphore


_shared: ContextVar[_Shared | None] = ContextVar("shared", default=None)


@dataclass(frozen=True)
class Workers:
    """The threads or the Dask cluster that work runs on.

    On one kind of processor with the same libraries, results and warnings do not depend on this choice.

    Attributes:
        count: How many threads; by default all cores, within any CPU quota. Threads suffice because the kernels
            release the GIL.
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
        self,
        job: Callable[[Item], Result],
        items: Iterable[Item],
        label: str,
        total: int | None = None,
        *,
        thread_safe: bool = True,
    ) -> Iterator[Result]:
        """Run a job on each item, with few of them in memory at a time.

        Args:
            job: A function of one item. For Dask it must be picklable.
            items: They are drawn only as the workers become free.
            label: The title of the progress bar, which shows where standard error is a terminal.
            total: The number of items, for that bar.
            thread_safe: If not, the job runs on one thread here, or on one thread of each Dask worker.

        Yields:
            The job's results, in the order of the items. Warnings on Dask workers are raised again here.

        Raises:
            InputError: Dask is not installed, its scheduler does not answer or is lost, or its workers have other
                source or cannot run the job.
        """
        run = self._on_cluster if self.scheduler else self._on_threads
        with progress(label, total) as advance:
            for result in run(job, items, thread_safe):
                end_if_stopping()
                advance(1)
                yield result

    def _on_threads(self, job: Callable[[Item], Result], items: Iterable[Item], thread_safe: bool) -> Iterator[Result]:
        count = (self.count or available_cores()) if thread_safe else 1
        tallied = _on_shared_core(functools.partial(with_tallies, with_callers_errstate(job)))
        with one_blas_thread(), closing(_map_on_threads(tallied, items, count)) as outcomes:
            for result, tallies in outcomes:
                hand_in(*tallies)
                yield result

    def _on_cluster(self, job: Callable[[Item], Result], items: Iterable[Item], thread_safe: bool) -> Iterator[Result]:
        from recon.base.cluster import Cluster

        with closing(Cluster(str(self.scheduler), job, thread_safe=thread_safe)) as cluster:
            yield from cluster.map(items)


def _map_on_threads(job: Callable[[Item], Result], items: Iterable[Item], count: int) -> Generator[Result, None, None]:
    if count == 1:
        yield from map(job, items)
        return
    with _running(ThreadPoolExecutor(count)) as pool:
        # The extra chunks keep the threads busy while the caller writes a row group.
        yield from in_order(lambda item: pool.submit(job, item).result, items, lambda: count + 5)


@contextmanager
def _running(pool: ThreadPoolExecutor) -> Iterator[ThreadPoolExecutor]:
    """Guard the warning filters while a pool runs. At the end, drop its waiting jobs and let the others finish."""
    with FILTER_GUARD.while_threads_run():
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)


def run_all(job: Callable[[Item], Result], items: Sequence[Item], cores: int | None, label: str) -> list[Result]:
    """Run a few long jobs at a time. They may use ``Workers.map``, and all their chunks then share the ``cores``.

    With one core they run on the calling thread. After an error or an interrupt, the others end at their next chunk.
    """
    job = with_callers_errstate(job)
    cores = cores or available_cores()
    with one_blas_thread():
        return list(map(job, items)) if cores == 1 else _run_side_by_side(job, items, cores, label)


def _run_side_by_side(job: Callable[[Item], Result], items: Sequence[Item], cores: int, label: str) -> list[Result]:
    shared = _Shared(threading.Event(), threading.Semaphore(cores))
    pool = ThreadPoolExecutor(min(cores, _MAX_JOBS), initializer=_shared.set, initargs=(shared,))
    with progress(label, len(items)) as advance, _running(pool):
        try:
            futures = [pool.submit(job, item) for item in items]
            for future in as_completed(futures):
                future.result()
                advance(1)
            return [future.result() for future in futures]
        finally:
            shared.stopping.set()


def end_if_stopping() -> None:
    """Raise CancelledError within a job of ``run_all`` whose result is not wanted any more."""
    if (shared := _shared.get()) and shared.stopping.is_set():
        raise CancelledError


def _on_shared_core(job: Callable[[Item], Result]) -> Callable[[Item], Result]:
    """Make a job wait for one of the cores that ``run_all`` shares out. Outside of that, return it unchanged."""
    if (shared := _shared.get()) is None:
        return job

    def limited(item: Item) -> Result:
        _shared.set(shared)
        with shared.cores:
            end_if_stopping()
            return job(item)

    return limited


def in_order(
    submit: Callable[[Item], Callable[[], Result]], items: Iterable[Item], window: Callable[[], int]
) -> Iterator[Result]:
    """Yield the items' results in order, with at most ``window()`` of them pending at a time.

    ``submit`` starts an item, and returns a function that waits for its result.
    """
    pending: deque[Callable[[], Result]] = deque()
    for item in items:
        pending.append(submit(item))
        while len(pending) >= window():
            yield pending.popleft()()
    while pending:
        yield pending.popleft()()


@contextmanager
def progress(label: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Show a progress bar on a terminal, except within a job of ``run_all``, and yield a function to advance it."""
    is_within_job = _shared.get() is not None
    if is_within_job or not sys.stderr.isatty():
        yield lambda _: None
        return
    with Progress(console=Console(stderr=True), transient=True) as bars:
        task = bars.add_task(label, total=total)
        yield lambda steps: bars.advance(task, steps)
