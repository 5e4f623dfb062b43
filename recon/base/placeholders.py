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
    """Mark the values that are one of the placeholder CODES, also after rounding to single precision."""
    with np.errstate(over="ignore"):
        return np.isin(np.asarray(values).astype(np.float32), CODES.astype(np.float32))


def is_spike(values: Array, code: float, width: float) -> bool:
    """Return whether the code occurs far more often than all other values within ``width`` of it."""
    count = int(np.count_nonzero(values == code))
    return count > _SPIKE_COUNT and count > _SPIKE_FACTOR * neighbours(values, code, width) + _SPIKE_COUNT


def neighbours(values: Array, code: float, width: float) -> int:
    """Count the values within ``width`` of the code, apart from those equal to it."""
    return int(np.count_nonzero((abs(values - code) <= width) & (values != code)))


class LeftOut:
    """Counts of the values that one pass over some input leaves out, with the first example of each kind.

    A kind is a phrase such as "hits whose time is a placeholder". Passes that are given the same ``earlier`` counts
    share a record of their warnings, and do not repeat them.
    """

    def __init__(self, earlier: Self | None = None) -> None:
        self._warned: Counter[str] = earlier._warned if earlier else Counter()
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

    def warn(self, origin: object) -> None:
        """Warn of each kind, unless an earlier pass has warned of at least as many."""
        for what, count in self._counts.items():
            if count > self._warned[what]:
                self._warned[what] = count
                warn(f"{origin}: left out {what}: {count:,} (the first is {self._first[what]})")
