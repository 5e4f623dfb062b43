"""Estimate T0 as the weighted mean of the hits' delays: T0 = sum(w (t - t_0p)) / sum(w), the paper's Eq. 3.9.

t is a hit's time, and t_0p the expected time of flight to its PMT. The problem is linear, so one step is exact.
"""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, plain
from recon.base.jit import entry_kernel, lean_kernel


class T0Sums(NamedTuple):
    """The denominator and the numerator of Eq. 3.9."""

    weight: float
    weighted_delay_ns: float


@lean_kernel
def add_delay(sums: T0Sums, delay_ns: float, weight: float) -> T0Sums:
    return T0Sums(sums.weight + weight, sums.weighted_delay_ns + weight * delay_ns)


@lean_kernel
def solve_t0(sums: T0Sums) -> float:
    """Return the weighted mean delay (Eq. 3.9); NaN without a hit."""
    return sums.weighted_delay_ns / sums.weight if sums.weight > 0 else np.nan


def t0_by_group(group: Array, delay_ns: Array, weight: Array, group_count: int) -> Array:
    """Return the T0 of each group of hits. ``group`` numbers, for each hit, its event and detector together."""
    return _t0_by_group(plain(group, np.int64), plain(delay_ns, float), plain(weight, float), int(group_count))


@entry_kernel
def _t0_by_group(group: Array, delay_ns: Array, weight: Array, group_count: int) -> Array:
    sums = [T0Sums(0.0, 0.0)] * group_count
    for hit in range(len(group)):
        sums[group[hit]] = add_delay(sums[group[hit]], delay_ns[hit], weight[hit])
    t0_ns = np.empty(group_count)
    for index in range(group_count):
        t0_ns[index] = solve_t0(sums[index])
    return t0_ns
