"""Run a task on a Dask worker as a local thread would, and send its warnings back with the result."""

import functools
import pickle
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, NamedTuple

from recon.base.blas import one_blas_thread
from recon.base.contexts import SharedContext, set_to
from recon.base.machine import machine
from recon.base.remote_warnings import Filter, SentWarning, is_error
from recon.base.tallies import Tally, with_tallies
from recon.base.user_modules import LoadedModules, digest_modules
from recon.base.warning_filters import FILTER_GUARD

# A job that is not thread-safe is loaded and run on this thread alone, however many the worker has.
_ONE_THREAD = ThreadPoolExecutor(1)
# Unpickling imports modules and makes trackers, which two threads must not do at once.
_LOADING = threading.Lock()
# The attribute in which an error carries the warnings that came before it.
WARNINGS_BEFORE = "muonpool_warnings"


class Job(NamedTuple):
    """A pickled function, with the client's warning filters.

    ``token`` is new for each run, so that each unpickles the function afresh. The modules that it imports stay loaded.
    ``package`` is that of a user's tracker, if the function runs one.
    """

    token: str
    pickled: bytes
    thread_safe: bool
    filters: tuple[Filter, ...]
    package: str | None


class Outcome(NamedTuple):
    """A task's result, with its tallies, its warnings and a description of the worker's machine."""

    result: Any
    tallies: list[Tally]
    warnings: list[SentWarning]
    machine: dict[str, str]


def run_task(job: Job, item: bytes) -> Outcome:
    return _run(job, item) if job.thread_safe else _ONE_THREAD.submit(_run, job, item).result()


def _run(job: Job, item: bytes) -> Outcome:
    guard = FILTER_GUARD.while_threads_run() if job.thread_safe else nullcontext()
    caught: list[SentWarning] = []
    with set_to(_current_task, _Task(job.filters, caught)), _CATCHING_WARNINGS, guard, one_blas_thread():
        try:
            result, tallies = _result_and_tallies(job, item)
        except Exception as error:
            vars(error)[WARNINGS_BEFORE] = caught
            raise
        finally:
            # A task that failed has imported modules too, and the user is about to edit them.
            modules = digest_modules(job.package)
    loaded = [] if job.package is None else [LoadedModules(job.package, modules)]
    return Outcome(result, [*loaded, *tallies], caught, machine())


def _result_and_tallies(job: Job, item: bytes) -> tuple[Any, list[Tally]]:
    try:
        with _LOADING:
            function, argument = _loaded(job.token, job.pickled), pickle.loads(item)
        # A module's file may be edited while the task runs.
        digest_modules(job.package)
        return with_tallies(function, argument)
    except (SystemExit, KeyboardInterrupt) as error:
        # Dask would end the worker, and then each one that it gives the task to.
        raise RuntimeError(f"the job was ended by {error!r}") from error


@functools.lru_cache(maxsize=4)
def _loaded(_token: str, pickled: bytes) -> Callable[[Any], Any]:
    loaded: Callable[[Any], Any] = pickle.loads(pickled)
    return loaded


class _Task(NamedTuple):
    filters: tuple[Filter, ...]
    caught: list[SentWarning]


_current_task: ContextVar[_Task | None] = ContextVar("task", default=None)


def _catch(show: Callable[..., None], message: Any, category: type, file: str, line: int, *rest: Any) -> None:
    """Collect a task's warning once, or raise it if the client's filters say so. Show any other thread's as usual."""
    sent = SentWarning.while_shown(message, category, file, line)
    if (task := _current_task.get()) is None:
        show(message, category, file, line, *rest)
    elif is_error(sent, task.filters):
        raise message
    elif sent not in task.caught:
        task.caught.append(sent)


@contextmanager
def _catching_warnings() -> Iterator[None]:
    # The client's filters decide what is shown.
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = functools.partial(_catch, warnings.showwarning)
        yield


# Warning filters belong to the whole process, so they are replaced for as long as any task of ours runs.
_CATCHING_WARNINGS = SharedContext(_catching_warnings)
