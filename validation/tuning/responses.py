"""Each channel's response: the charge that it reads, over the charge that the light model expects."""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.hall.pmts import ZONES
from recon.likelihood.expectations import Expectations
from validation.tuning.findings import Findings
from validation.tuning.tracking import slot_rows

# Counting statistics rule a charge's spread up to about this charge, and showers and the track's error beyond it.
_POISSON_PE = 10.0
# A charge counts up to this many times the expected one, plus this much. The rest is a shower's.
_MOST_RATIO = 3.0
_MOST_EXTRA_PE = 5.0
_RANGE = (0.02, 10.0)
_TINY_PE = 1e-3


class ChargeSums(NamedTuple):
    """Weighted sums for each channel."""

    measured: Array
    expected: Array
    squared_misses: Array


def charge_sums(expected: Expectations) -> ChargeSums:
    mean_pe = expected.channels["mean_pe"].astype(float)
    charge_pe = np.minimum(expected.channels["charge_pe"], _MOST_RATIO * mean_pe + _MOST_EXTRA_PE)
    weight = 1 / (1 + mean_pe / _POISSON_PE)
    parts = weight * charge_pe, weight * mean_pe, (weight * (charge_pe - mean_pe)) ** 2
    return ChargeSums(*(part.sum(axis=0) for part in parts))


def with_responses(found: Findings, sums: ChargeSums) -> Findings:
    """The responses of a zone have a geometric mean of 1, since each event fits a light scale for the zone.

    Nor do they have a trend with depth. PMTs are not sorted by height, so that is the pool's: its floor has stands
    that cast shadows, and the toy's has none.
    """
    table = found.pool.pmts
    rows = slot_rows(found)
    response, error = (found.channels[name].to_numpy(float, copy=True) for name in ("response", "response_error"))
    log_response = np.log(response[rows] * (sums.measured + _TINY_PE) / (sums.expected + _TINY_PE))
    for zone in ZONES:
        mine = table.detector[rows] == zone
        z_m = table.position_m[rows[mine], 2]
        line = np.column_stack([np.ones(len(z_m)), z_m])
        level, slope = np.linalg.lstsq(line, log_response[mine])[0]
        response[rows[mine]] = np.exp(log_response[mine] - level - slope * z_m).clip(*_RANGE).round(3)
    error[rows] = response[rows] * np.sqrt(sums.squared_misses) / (sums.measured + _TINY_PE)
    return found.with_channels(response=response, response_error=error)
