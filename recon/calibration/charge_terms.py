"""The terms of a weighted ratio estimator of each channel's measured over its expected charge.

    ratio = sum of w q / sum of w m, with w = 1 / (1 + m / 10 pe)

The sums run over the events with a well-measured track. The light model expects the charge m, and q is the measured
charge, capped so that showers do not dominate.
"""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.likelihood.expectations import Expectations

# Poisson statistics dominate a charge's variance up to about this charge; showers and the track's error do beyond it.
_POISSON_PE = 10.0
# A charge is capped at this many times the expected one, plus this much. Any excess is taken to be from a shower.
_MAX_RATIO = 3.0
_MAX_EXTRA_PE = 5.0


class ChargeTerms(NamedTuple):
    """The weighted measured charge, expected charge and squared residual: as (events, slots), or summed over events."""

    measured: Array
    expected: Array
    squared_residuals: Array


def charge_terms(expected: Expectations) -> ChargeTerms:
    mean_pe = expected.channels["mean_pe"].astype(float)
    charge_pe = np.minimum(expected.channels["charge_pe"], _MAX_RATIO * mean_pe + _MAX_EXTRA_PE)
    weight = 1 / (1 + mean_pe / _POISSON_PE)
    return ChargeTerms(weight * charge_pe, weight * mean_pe, (weight * (charge_pe - mean_pe)) ** 2)
