"""Hold BLAS to one thread. By itself it takes all cores, whatever the quota, and rounds by how many there are."""

import importlib
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_counting = threading.Lock()
_restoring = ExitStack()
_blocks = 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS within a block or a decorated function.

    The limit belongs to the whole process, so it lasts from the start of the first such block to the end of the last.
    """
    global _blocks
    from threadpoolctl import threadpool_limits

    # scipy has a BLAS of its own, and only one that is loaded can be limited.
    importlib.import_module("scipy.linalg")
    with _counting:
        if _blocks == 0:
            _restoring.enter_context(threadpool_limits(1, "blas"))
        _blocks += 1
    try:
        yield
    finally:
        with _counting:
            _blocks -= 1
            if _blocks == 0:
                _restoring.close()
