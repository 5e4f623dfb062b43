"""Run a job's chunks on a Dask cluster whose workers have the same source."""

import math
import pickle
import secrets
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from recon.base.errors import CrashError, InputError, one_line, warn
from recon.base.floating_point import with_callers_errstate
from recon.base.machine import machine
from recon.base.remote import WARNINGS_BEFORE, Job, Outcome, run_task
from recon.base.remote_warnings import current_filters, repeat
from recon.base.tallies import hand_in
from recon.base.user_modules import TRACKER_PACKAGE
from recon.base.version import SOURCE_DIGEST
from recon.base.workers import in_order

_CONNECT_TIMEOUT_S = 10
# The scheduler is asked for its number of threads at most once in this time.
_RECOUNT_S = 1.0
# Dask would warn of a task over 10 MB, and a chunk may be larger.
_LARGE_TASKS = {"distributed.admin.large-graph-warning-threshold": "1 GB"}


def dask_distributed() -> Any:
    """Import Dask's ``distributed``, or raise InputError with the command that installs it."""
    try:
        import distributed
    except ImportError:
        raise InputError("a cluster needs Dask; in the checkout, run: pip install '.[cluster]'") from None
    return distributed


class Cluster:
    """A connection to a scheduler, for one job."""

    def __init__(self, address: str, job: Callable[[Any], Any], *, thread_safe: bool) -> None:
        distributed = dask_distributed()
        self._address = address
        function = _pickled(with_callers_errstate(job))
        self._job = _pickled(Job(secrets.token_hex(8), function, thread_safe, current_filters(), TRACKER_PACKAGE.get()))
        self._machines = [machine()]
        self._counted_at, self._thread_count, self._has_workers = -math.inf, 0, True
        try:
            self._client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler at {address} ({one_line(error)}); check the address") from None
        self._warn_if_without_workers("yet")

    def close(self) -> None:
        self._client.close()

    def map(self, items: Iterable[Any]) -> Iterator[Any]:
        """Yield the job's results in order, each after the warnings that it gave."""
        try:
            for outcome in in_order(self._submit, items, lambda: 2 * self._threads() + 2):
                self._warn_if_machine_differs(outcome.machine)
                repeat(outcome.warnings)
                hand_in(*outcome.tallies)
                yield outcome.result
        except Exception as error:
            repeat(vars(error).pop(WARNINGS_BEFORE, ()))
            raise

    def _warn_if_machine_differs(self, theirs: dict[str, str]) -> None:
        """Warn once for each kind of worker whose processor or libraries differ from this machine's."""
        if theirs not in self._machines:
            self._machines.append(theirs)
            ours = self._machines[0]
            differences = [f"{name}: {theirs[name]}, not {ours[name]}" for name in ours if theirs[name] != ours[name]]
            warn(
                f"a Dask worker differs from this machine ({'; '.join(differences)}). The results are as good, but not "
                "identical: last digits change, and a few tracks by degrees. To repeat them exactly, use machines that "
                "are alike"
            )

    def _threads(self) -> int:
        if time.monotonic() > self._counted_at + _RECOUNT_S:
            with self._explaining_failures():
                self._counted_at, self._thread_count = time.monotonic(), sum(self._client.nthreads().values())
        return self._thread_count

    def _warn_if_without_workers(self, when: str) -> None:
        had_workers, self._has_workers = self._has_workers, self._threads() > 0
        if had_workers and not self._has_workers:
            warn(f"the scheduler at {self._address} has no workers {when}; waiting for one")

    def _submit(self, item: Any) -> Callable[[], Outcome]:
        """Submit an item, and return a function that waits for its result.

        The item travels in its task, so that Dask can give it to another worker if the first one dies.
        """
        import dask

        with self._explaining_failures(), dask.config.set(_LARGE_TASKS):
            future = self._client.submit(_run_remotely, SOURCE_DIGEST, self._job, _pickled(item), pure=False)

        def result() -> Any:
            with self._explaining_failures():
                self._wait_for(future)
                return future.result()

        return result

    def _wait_for(self, future: Any) -> None:
        """Watch the workers until the task has ended. A timeout in Dask's own wait would cancel a result on its way."""
        ended = threading.Event()
        future.add_done_callback(lambda _: ended.set())
        while not future.done():
            if not ended.wait(_RECOUNT_S):
                self._warn_if_without_workers("left")
            # Dask runs a finished task again if the worker that holds its result dies.
            ended.clear()

    @contextmanager
    def _explaining_failures(self) -> Iterator[None]:
        """Turn Dask's errors for killed workers or a lost scheduler into messages that say what to do."""
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        try:
            yield
        except KilledWorker:
            raise CrashError(f"one chunk killed several workers of {self._address}; see their logs") from None
        except InputError:
            raise
        except Exception as error:
            if self._client.status == "running" and not isinstance(error, CommClosedError | CancelledError):
                raise
            raise InputError(
                f"lost the Dask scheduler at {self._address} ({one_line(error)}); start it, and run again"
            ) from None


def _pickled(value: Any) -> bytes:
    """Pickle a part of a task, so that a worker with different source code can say so before it fails to load it."""
    from distributed.protocol.pickle import dumps

    return bytes(dumps(value))


def _run_remotely(source: str, job: bytes, item: bytes) -> Outcome:
    """Run a task on a worker, unless its source code differs from the client's.

    Every release must keep this function's name and arguments, so that a worker of any release can refuse.
    """
    if source != SOURCE_DIGEST:
        raise InputError(
            f"a Dask worker runs other muonpool source ({SOURCE_DIGEST}) than this command ({source}); "
            "install the same on all machines, and start the workers again"
        )
    return run_task(pickle.loads(job), item)
