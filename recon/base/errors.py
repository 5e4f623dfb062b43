"""The errors and the one warning that users are meant to see."""

import difflib
import warnings
from collections.abc import Iterable, Sequence
from typing import TypeVar

from recon.base.warning_filters import FILTER_GUARD

Value = TypeVar("Value")


class InputError(ValueError):
    """Input that cannot be used. The message names the file, the place and the cure."""


class CrashError(InputError):
    """Another process that ran part of the job has died. Programs catch that as an InputError."""


class InputWarning(UserWarning):
    """Input that is used, but perhaps not as its owner expects."""


def warn(message: str) -> None:
    FILTER_GUARD.remove_pandas_filter()
    warnings.warn(message, InputWarning, stacklevel=3)


def nearest(name: str, known: Iterable[str]) -> str:
    """Return the known name that is most like this one, to suggest in a message."""
    return difflib.get_close_matches(name, list(known), n=1, cutoff=0)[0]


def first_few(values: Iterable[object], most: int = 5) -> str:
    """List the first values for a message, and say how many more there are."""
    listed = list(values)
    rest = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(map(str, listed[:most])) + rest


def as_listed(value: Value, choices: Iterable[str]) -> Value | str:
    """Return the choice that the value matches in any letter case, or else the value itself."""
    word = value.strip().lower() if isinstance(value, str) else None
    return next((choice for choice in choices if choice.lower() == word), value)


def chosen(what: str, value: str, choices: Sequence[str]) -> str:
    """Return the choice that the value matches in any letter case. Refuse a value that matches none."""
    if (choice := as_listed(value, choices)) not in choices:
        raise InputError(f"unknown {what} {value!r}: choose from {', '.join(choices)}")
    return choice


def one_line(error: BaseException) -> str:
    return " ".join(str(error).split())[:300] or type(error).__name__


def refuse_newer_format(origin: object, version: int, newest_known: int) -> None:
    if version > newest_known:
        raise InputError(f"{origin}: has format version {version}, newer than this program's; upgrade muonpool")
