"""Carry warnings from a Dask worker to its client, and let the client's filters act on them as they would there."""

import re
import sys
import traceback
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

# A class travels as the names of its module and itself, since the other side may lack that module.
ClassName = tuple[str, str]
# Where Python notes which of the workers' warnings it has shown.
_shown: dict[Any, Any] = {}


class SentWarning(NamedTuple):
    """A warning in a form that can be sent between processes. ``lineage`` names its class and that class's bases."""

    message: str
    lineage: tuple[ClassName, ...]
    file: str
    line: int
    module: str

    @classmethod
    def while_shown(cls, message: Warning | str, category: type, file: str, line: int) -> Self:
        """Describe a warning from within ``showwarning``, which is not told its module; the stack still has that."""
        frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()) if frame.f_code.co_filename == file)
        module = next((frame.f_globals.get("__name__", "") for frame in frames), file.removesuffix(".py"))
        return cls(str(message), tuple(map(_name_of, category.__mro__)), file, line, module)

    @property
    def category(self) -> type[Warning]:
        known = (getattr(sys.modules.get(module), name, None) for module, name in self.lineage)
        return next(kind for kind in known if isinstance(kind, type) and issubclass(kind, Warning))


class Filter(NamedTuple):
    """An entry of ``warnings.filters``."""

    action: str
    message: re.Pattern[str] | str | None
    category: ClassName
    module: re.Pattern[str] | str | None
    line: int

    def matches(self, warning: SentWarning) -> bool:
        is_from_there = _matches(self.module, warning.module) and self.line in (0, warning.line)
        return is_from_there and self.category in warning.lineage and _matches(self.message, warning.message)


def _name_of(kind: type) -> ClassName:
    return kind.__module__, kind.__name__


def _matches(pattern: re.Pattern[str] | str | None, text: str) -> bool:
    return pattern in (None, text) or (isinstance(pattern, re.Pattern) and pattern.match(text) is not None)


def current_filters() -> tuple[Filter, ...]:
    return tuple(
        Filter(action, message, _name_of(category), module, line)  # type: ignore[arg-type]
        for action, message, category, module, line in warnings.filters
    )


def is_error(warning: SentWarning, filters: Sequence[Filter]) -> bool:
    """Return whether the filters turn the warning into an exception, which must then be raised on the worker."""
    return next((each.action for each in filters if each.matches(warning)), None) == "error"


def repeat(sent: Iterable[SentWarning]) -> None:
    """Issue the workers' warnings in this process."""
    for warning in sent:
        warnings.warn_explicit(warning.message, warning.category, warning.file, warning.line, warning.module, _shown)
