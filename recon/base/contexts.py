"""Change some state for the length of a ``with`` block: that of one thread, or that of the whole process."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from typing import TypeVar

Value = TypeVar("Value")


@contextmanager
def set_to(variable: ContextVar[Value], value: Value) -> Iterator[None]:
    """Give a context variable this value within the block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


class SharedContext:
    """A reference-counted context: the first of any overlapping blocks enters it, and the last one leaves it."""

    def __init__(self, new_context: Callable[[], AbstractContextManager[object]]) -> None:
        self._new_context = new_context
        self._counting = threading.Lock()
        self._restoring = ExitStack()
        self._blocks = 0

    def __enter__(self) -> None:
        with self._counting:
            if self._blocks == 0:
                self._restoring.enter_context(self._new_context())
            self._blocks += 1

    def __exit__(self, *_: object) -> None:
        with self._counting:
            self._blocks -= 1
            if self._blocks == 0:
                self._restoring.close()
