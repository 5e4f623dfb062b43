"""The numbers that other programs write for "no value" or "overflow", and the count of what is left out for them."""

from collections import Counter
from typing import Self

import numpy as np

from recon.base.arrays import Array
from recon.base.errors import warn

_NINES = [10.0**digits - 1 for digits in range(3, 10)]
_FULL_SCALES = [2.0**bits - 1 for bits in (15, 16, 31, 32)]
# No length or angle is ever exactly one of these.
CODES = np.array([*_NINES, *(-code for code in _NINES), *_FULL_SCALES, -(2.0**15), -(2.0**31), -999.9, -9999.9])

# A value that a measurement may also take is a code if it comes this many times more often than all its neighbours
# together, and this often beyond that.
_SPIKE_FACTOR = 3
_SPIKE_COUNT = 5


def is_code(values: Array) -> Array:
    """Also where it was stored in single precision."""
    with np.errstate(over="ignore"):
        return np.isin(np.asarray(values).astype(np.float32), CODES.astype(np.float32))


def is_spike(values: Array, code: float, width: float) -> bool:
    count = int(np.count_nonzero(values == code))
    return count > _SPIKE_COUNT and count > _SPIKE_FACTOR * neighbours(values, code, width) + _SPIKE_COUNT


def neighbours(values: Array, code: float, width: float) -> int:
    """How many values are near it, and not equal."""
    return int(np.count_nonzero((abs(values - code) <= width) & (values != code)))


class LeftOut:
    """Counts what is left out, by a phrase such as "hits whose time is a placeholder", and keeps the first of each."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._first: dict[str, str] = {}

    def add(self, what: str, values: Array, event_ids: Array) -> None:
        if len(values):
            self._counts[what] += len(values)
            shown = ", ".join(f"{value:.10g}" for value in np.atleast_1d(values[0]))
            self._first.setdefault(what, f"{shown}, in event {event_ids[0]}")

    def extend(self, later: Self) -> None:
        self._counts.update(later._counts)
        self._first = later._first | self._first

    def warn(self, origin: object, told: Counter[str] | None = None) -> None:
        """``told`` holds the counts that earlier passes over the same input gave, which are not said again."""
        told = Counter() if told is None else told
        for what, count in self._counts.items():
            if count > told[what]:
                told[what] = count
                warn(f"{origin}: left out {what}: {count:,} (the first is {self._first[what]})")
