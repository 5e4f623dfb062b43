"""Run a job's chunks on a Dask cluster whose workers have the same source."""

import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from recon.base.errors import InputError, one_line, warn
from recon.base.source import source_digest

_CONNECT_TIMEOUT_S = 10
# Taken at import, since a worker goes on running what it has loaded when the files change.
_SOURCE = source_digest()


class Cluster:
    """A connection to a scheduler, for one job."""

    def __init__(self, address: str, job: Callable[[Any], Any]) -> None:
        try:
            from distributed import Client
            from distributed.protocol.pickle import dumps
        except ImportError:
            raise InputError("--scheduler needs Dask; in the checkout, run: pip install '.[cluster]'") from None
        self._address = address
        # As bytes, so that a worker with other source says so before it fails to load the job.
        self._job = dumps(job)
        try:
            self._client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler at {address} ({one_line(error)}); check the address") from None
        if not self.threads():
            warn(f"the scheduler at {address} has no workers yet; waiting for one")

    def close(self) -> None:
        self._client.close()

    def threads(self) -> int:
        with self._naming_loss():
            return sum(self._client.nthreads().values())

    def submit(self, item: Any) -> Callable[[], Any]:
        """Returns what waits for the result. Items travel in their tasks, so a dead worker's can go to another."""
        with self._naming_loss():
            future = self._client.submit(_run_remotely, _SOURCE, self._job, item, pure=False)

        def result() -> Any:
            with self._naming_loss():
                return future.result()

        return result

    @contextmanager
    def _naming_loss(self) -> Iterator[None]:
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        try:
            yield
        except KilledWorker:
            raise InputError(f"one chunk killed several workers of {self._address}; see their logs") from None
        except InputError:
            raise
        except Exception as error:
            if self._client.status == "running" and not isinstance(error, CommClosedError | CancelledError):
                raise
            raise InputError(
                f"lost the Dask scheduler at {self._address} ({one_line(error)}); start it, and run again"
            ) from None


def _run_remotely(source: str, job: bytes, item: Any) -> Any:
    if source != _SOURCE:
        raise InputError(
            f"a Dask worker runs other muonpool source ({_SOURCE}) than this command ({source}); "
            "install the same on all machines, and start the workers again"
        )
    return pickle.loads(job)(item)
