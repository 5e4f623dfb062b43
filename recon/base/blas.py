"""Hold BLAS to one thread. By itself it ignores any CPU quota, and its rounding depends on the number of cores."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from recon.base.contexts import SharedContext


def _new_limit() -> Any:
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas")


_LIMIT = SharedContext(_new_limit)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS within a block or a decorated function.

    The limit belongs to the whole process, so it lasts from the start of the first such block to the end of the last.
    """
    # scipy has a BLAS of its own, and only one that is loaded can be limited.
    importlib.import_module("scipy.linalg")
    with _LIMIT:
        yield
