"""What a Dask worker does with a task: run it as a local thread would, and send back its warnings too."""

import functools
import pickle
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from recon.base.machine import machine
from recon.base.tallies import Tally, with_tallies

# A job that is not thread-safe is loaded and run on this thread alone, however many the worker has.
_ONE_THREAD = ThreadPoolExecutor(1)
# The attribute in which an error carries the warnings that came before it.
WARNINGS_BEFORE = "muonpool_warnings"


class Job(NamedTuple):
    """``token`` is new for each run, so that none inherits the state of another's tracker."""

    token: str
    pickled: bytes
    thread_safe: bool


class SentWarning(NamedTuple):
    """``lineage`` names the warning's class and its bases, since the client may lack the module of the first."""

    message: str
    lineage: tuple[tuple[str, str], ...]
    file: str
    line: int

    @property
    def category(self) -> type[Warning]:
        known = (getattr(sys.modules.get(module), name, None) for module, name in self.lineage)
        return next(kind for kind in known if isinstance(kind, type) and issubclass(kind, Warning))


class Outcome(NamedTuple):
    result: Any
    tallies: list[Tally]
    warnings: list[SentWarning]
    machine: dict[str, str]


def run_task(job: Job, item: bytes) -> Outcome:
    return _run(job, item) if job.thread_safe else _ONE_THREAD.submit(_run, job, item).result()


def _run(job: Job, item: bytes) -> Outcome:
    with _WORKER.running_task() as caught:
        try:
            return Outcome(*with_tallies(_loaded(job), pickle.loads(item)), caught, machine())
        except Exception as error:
            vars(error)[WARNINGS_BEFORE] = caught
            raise


@functools.lru_cache(maxsize=4)
def _loaded(job: Job) -> Callable[[Any], Any]:
    loaded: Callable[[Any], Any] = pickle.loads(job.pickled)
    return loaded


class _Worker:
    """Warning filters and BLAS's threads belong to the whole process, so they are ours while any task of ours runs."""

    def __init__(self) -> None:
        self._counting = threading.Lock()
        self._tasks = 0
        self._restoring = ExitStack()
        self._caught: ContextVar[list[SentWarning] | None] = ContextVar("caught", default=None)

    @contextmanager
    def running_task(self) -> Iterator[list[SentWarning]]:
        """Collect the warnings of this thread, each once."""
        caught: list[SentWarning] = []
        token = self._caught.set(caught)
        with self._counting:
            if self._tasks == 0:
                self._take_over()
            self._tasks += 1
        try:
            yield caught
        finally:
            self._caught.reset(token)
            with self._counting:
                self._tasks -= 1
                if self._tasks == 0:
                    self._restoring.close()

    def _take_over(self) -> None:
        self._restoring.enter_context(threadpool_limits(1, "blas"))
        # The client's filters decide what is shown.
        self._restoring.enter_context(warnings.catch_warnings(action="always"))
        warnings.showwarning = functools.partial(self._catch, warnings.showwarning)

    def _catch(self, show: Callable[..., None], message: Any, category: type, file: str, line: int, *rest: Any) -> None:
        sent = SentWarning(str(message), tuple((c.__module__, c.__name__) for c in category.__mro__), file, line)
        if (caught := self._caught.get()) is None:
            show(message, category, file, line, *rest)
        elif sent not in caught:
            caught.append(sent)


_WORKER = _Worker()
