"""Keep pandas on one thread from hiding our warnings on the others.

Warning filters belong to the whole process. pandas ignores every UserWarning for a moment in many of its calls, and
when two threads overlap there, that filter stays for good.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_PANDAS_FILTER = ("ignore", None, UserWarning, None, 0)


class _FilterGuard:
    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._blocks = 0
        self._is_callers_own = False

    @contextmanager
    def while_threads_run(self) -> Iterator[None]:
        """Guard from the start of the first such block to the end of the last."""
        with self._lock:
            if self._blocks == 0:
                self._is_callers_own = _PANDAS_FILTER in warnings.filters
            self._blocks += 1
        try:
            yield
        finally:
            with self._lock:
                if self._blocks == 1:
                    self.remove_pandas_filter()
                self._blocks -= 1

    def remove_pandas_filter(self) -> None:
        """Remove that filter if it has appeared while threads run."""
        with self._lock, suppress(ValueError):
            if self._blocks and not self._is_callers_own:
                warnings.filters.remove(_PANDAS_FILTER)  # type: ignore[attr-defined]


FILTER_GUARD = _FilterGuard()
