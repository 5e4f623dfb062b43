"""Whether the toy agrees with a sample, quantity by quantity."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from validation.crosscheck.sides import COMPARED_RPC_MODES, Sides
from validation.measure.estimates import estimate
from validation.measure.light import TRIGGER_SHARE

# For a share of events, in absolute terms; and for the median direction error of lms, relative to the sample's.
_SHARE_TOLERANCE = 0.05
_DIRECTION_TOLERANCE = 0.15


class Agreement(NamedTuple):
    """``difference`` and ``tolerance`` are absolute for a share of events, and otherwise relative."""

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
    for zone, counts in sides.sample.zones.items():
        of_toy = sides.toy.zones[zone].metrics()
        for name, of_sample in counts.metrics().items():
            if name == TRIGGER_SHARE:
                yield _of_shares(f"{zone}: {name}", of_sample, of_toy[name])
            else:
                yield _relative(f"{zone}: {name}", of_sample, of_toy[name], light_tolerance)
    for rpc in COMPARED_RPC_MODES:
        sample, toy = (side.miss_deg[rpc].notna().mean() for side in sides)
        yield _of_shares(f"lms, rpc {rpc}: efficiency", sample, toy)
        sample, toy = (estimate(side.miss_deg[rpc], "median").value for side in sides)
        yield _relative(f"lms, rpc {rpc}: median direction error (deg)", sample, toy, _DIRECTION_TOLERANCE)


def _of_shares(quantity: str, sample: float, toy: float) -> Agreement:
    return Agreement(quantity, sample, toy, toy - sample, _SHARE_TOLERANCE, absolute=True)


def _relative(quantity: str, sample: float, toy: float, tolerance: float) -> Agreement:
    with np.errstate(divide="ignore", invalid="ignore"):
        return Agreement(quantity, sample, toy, np.float64(toy) / sample - 1, tolerance, absolute=False)
