"""Decide whether the toy agrees with a sample, by a fixed tolerance on each quantity.

    |toy - sample| <= tolerance        for a share of events, such as an efficiency
    |toy / sample - 1| <= tolerance    for any other quantity

This is no significance test: statistical errors do not enter.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from validation.crosscheck.sides import Sides
from validation.measure.estimates import estimate
from validation.measure.light import TRIGGER_SHARE

# The absolute tolerance for a share of events, and the relative one for the median direction error of lms.
_SHARE_TOLERANCE = 0.05
_DIRECTION_TOLERANCE = 0.15


class Agreement(NamedTuple):
    """One quantity in the sample and in the toy, with their difference and its tolerance.

    Those two are absolute for a share of events, and otherwise relative to the sample's value.
    """

    quantity: str
    sample: float
    toy: float
    difference: float
    tolerance: float
    absolute: bool

    @property
    def passed(self) -> bool:
        return abs(self.difference) <= self.tolerance or bool(np.isnan(self.sample) and np.isnan(self.toy))


def agreements(sides: Sides, light_tolerance: float) -> Iterator[Agreement]:
    """Compare the light in each zone, and then the efficiency and the median direction error of ``lms``."""
    for zone, counts in sides.sample.zones.items():
        of_toy = sides.toy.zones[zone].metrics()
        for name, of_sample in counts.metrics().items():
            if name == TRIGGER_SHARE:
                yield _absolute(f"{zone}: {name}", of_sample, of_toy[name])
            else:
                yield _relative(f"{zone}: {name}", of_sample, of_toy[name], light_tolerance)
    for rpc in sides.sample.miss_deg:
        sample, toy = (side.miss_deg[rpc].notna().mean() for side in sides)
        yield _absolute(f"lms, rpc {rpc}: efficiency", sample, toy)
        sample, toy = (estimate(side.miss_deg[rpc], "median").value for side in sides)
        yield _relative(f"lms, rpc {rpc}: median direction error (deg)", sample, toy, _DIRECTION_TOLERANCE)


def _absolute(quantity: str, sample: float, toy: float) -> Agreement:
    return Agreement(quantity, sample, toy, toy - sample, _SHARE_TOLERANCE, absolute=True)


def _relative(quantity: str, sample: float, toy: float, tolerance: float) -> Agreement:
    with np.errstate(divide="ignore", invalid="ignore"):
        return Agreement(quantity, sample, toy, np.float64(toy) / sample - 1, tolerance, absolute=False)
