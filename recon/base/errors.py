"""The one error and the one warning that users are meant to see."""

import difflib
import warnings
from collections.abc import Iterable, Sequence


class InputError(ValueError):
    """Input that cannot be used. The message names the file, the place and the cure."""


class InputWarning(UserWarning):
    """Input that is used, but perhaps not as its owner expects."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


def nearest(name: str, known: Iterable[str]) -> str:
    return difflib.get_close_matches(name, list(known), n=1, cutoff=0)[0]


def first_few(values: Iterable[object], most: int = 5) -> str:
    listed = list(values)
    rest = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(map(str, listed[:most])) + rest


def require_choice(what: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"unknown {what} {value!r}: choose from {', '.join(choices)}")


def one_line(error: BaseException) -> str:
    return " ".join(str(error).split())[:300] or type(error).__name__
