"""Each channel's relative response, by a weighted ratio estimator of its measured over its expected charge.

    response = previous response x sum of w q / sum of w m, with w = 1 / (1 + m / 10 pe)

The sums run over the events with a well-measured track. The light model expects the charge m, with the previous
response, and q is the measured charge, capped so that showers do not dominate. A straight line in depth is then fitted
to each zone's log responses by least squares, and subtracted.
"""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.hall.halls import zones_of
from recon.likelihood.expectations import Expectations
from validation.tuning.findings import Findings
from validation.tuning.tracking import slot_rows

# Poisson statistics dominate a charge's variance up to about this charge; showers and the track's error do beyond it.
_POISSON_PE = 10.0
# A charge is capped at this many times the expected one, plus this much. Any excess is taken to be from a shower.
_MAX_RATIO = 3.0
_MAX_EXTRA_PE = 5.0
_RANGE = (0.02, 10.0)
_TINY_PE = 1e-3


class ChargeSums(NamedTuple):
    """Each channel's weighted sums of its measured charge, its expected charge, and the squared residuals."""

    measured: Array
    expected: Array
    squared_residuals: Array


def charge_sums(expected: Expectations) -> ChargeSums:
    mean_pe = expected.channels["mean_pe"].astype(float)
    charge_pe = np.minimum(expected.channels["charge_pe"], _MAX_RATIO * mean_pe + _MAX_EXTRA_PE)
    weight = 1 / (1 + mean_pe / _POISSON_PE)
    parts = weight * charge_pe, weight * mean_pe, (weight * (charge_pe - mean_pe)) ** 2
    return ChargeSums(*(part.sum(axis=0) for part in parts))


def with_responses(found: Findings, sums: ChargeSums) -> Findings:
    """Update the responses and their errors, normalised to a geometric mean of 1 in each zone and no trend in depth.

    A zone's mean cannot be measured, since each event fits its own light scale there. A trend with depth is the pool's
    and not the PMTs', which are not sorted by height: the real floor has stands that cast shadows, and the toy's has
    none.
    """
    table = found.pool.pmts
    rows = slot_rows(found)
    response, error = (found.channels[name].to_numpy(float, copy=True) for name in ("response", "response_error"))
    log_response = np.log(response[rows] * (sums.measured + _TINY_PE) / (sums.expected + _TINY_PE))
    for zone in zones_of(found.pool):
        mine = table.detector[rows] == zone
        z_m = table.position_m[rows[mine], 2]
        design = np.column_stack([np.ones(len(z_m)), z_m])
        intercept, slope = np.linalg.lstsq(design, log_response[mine])[0]
        response[rows[mine]] = np.exp(log_response[mine] - intercept - slope * z_m).clip(*_RANGE).round(3)
    error[rows] = response[rows] * np.sqrt(sums.squared_residuals) / (sums.measured + _TINY_PE)
    return found.with_channels(response=response, response_error=error)
