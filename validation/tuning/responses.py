"""Each channel's relative response, from the ratio of its measured to its expected charge in ``charge_terms``.

    response = previous response x ratio

A straight line in depth is then fitted to each zone's log responses by least squares, and subtracted.
"""

import numpy as np

from recon.calibration.charge_terms import ChargeTerms, charge_terms
from recon.hall.halls import zones_of
from recon.likelihood.cost.reading import slot_rows
from recon.likelihood.expectations import Expectations
from validation.tuning.findings import Findings

_RANGE = (0.02, 10.0)
_TINY_PE = 1e-3


def charge_sums(expected: Expectations) -> ChargeTerms:
    return ChargeTerms(*(terms.sum(axis=0) for terms in charge_terms(expected)))


def with_responses(found: Findings, sums: ChargeTerms) -> Findings:
    """Update the responses and their errors, normalised to a geometric mean of 1 in each zone and no trend in depth.

    A zone's mean cannot be measured, since each event fits its own light scale there. A trend with depth is the pool's
    and not the PMTs', which are not sorted by height: the real floor has stands that cast shadows, and the toy's has
    none.
    """
    table = found.pool.pmts
    rows = slot_rows(found.hall)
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
