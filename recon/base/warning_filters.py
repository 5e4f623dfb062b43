"""Keep one thread's ``warnings.catch_warnings`` from hiding the warnings of the others.

The filters belong to the whole process. pandas ignores every UserWarning for a moment in many of its calls, and when
two threads overlap there, that filter stays for good.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_HIDING_OURS = [("ignore", None, category, None, 0) for category in (Warning, UserWarning)]


class _FilterGuard:
    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._blocks = 0
        self._original: list[object] = []

    @contextmanager
    def while_threads_run(self) -> Iterator[None]:
        """Remember the filters from the start of the first such block to the end of the last."""
        with self._lock:
            if self._blocks == 0:
                self._original = list(warnings.filters)
            self._blocks += 1
        try:
            yield
        finally:
            with self._lock:
                self.restore()
                self._blocks -= 1

    def restore(self) -> None:
        """Go back to the remembered filters, if the present ones may hide our warnings."""
        with self._lock:
            if self._blocks and any(each in warnings.filters for each in _HIDING_OURS):
                warnings.filters[:] = self._original  # type: ignore[index]


FILTER_GUARD = _FilterGuard()
