"""Fit a smooth sky to the tracks by forward folding. It says how the flux varies within a bin, and nothing more.

The logarithm of a cell's flux is a cubic polynomial in the components of its direction. Newton's method (Fisher
scoring) maximises the Poisson likelihood of the tracks in coarse bins, under a weak Gaussian prior on the coefficients.
"""

import itertools
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from validation.flux.bins import Bins
from validation.flux.cells import CELL_COSINE, CELL_VECTORS
from validation.flux.counts import NO_TRACK
from validation.flux.response import Response

_DEGREE = 3
# The prior's mean is the cos^2 law, kept off zero at the horizon. A term may change the flux by this logarithm, RMS.
_LOG_PRIOR_SKY = 2 * np.log(CELL_COSINE + 0.1)
_PRIOR_WIDTH = 0.5
COARSE_BINS = Bins.regular(10, 12)
# A bin expects at least this many tracks, so that one which the twin never fills cannot decide the fit.
_LEAST_EXPECTED = 0.1
_STEPS = 30
_LARGEST_STEP = 1.0


def _orthonormal_terms() -> Array:
    """Return the polynomials of the direction as columns with an RMS of 1 over the cells. The first is constant."""
    x, y, z = CELL_VECTORS.T
    # On the unit sphere, higher powers of z would say the same again.
    powers = itertools.product(range(_DEGREE + 1), range(_DEGREE + 1), range(2))
    terms = np.column_stack([x**i * y**j * z**k for i, j, k in powers if i + j + k <= _DEGREE])
    return np.asarray(np.linalg.qr(terms)[0] * np.sqrt(len(terms)))


class SmoothSky(NamedTuple):
    """The fluence from each cell, and independent errors of their logarithms, as columns."""

    per_m2: Array
    log_errors: Array


def fit_smooth_sky(tracks: Array, response: Response) -> SmoothSky:
    """Fit the sky to the numbers of tracks in the cells."""
    terms = _orthonormal_terms()
    observed, areas_m2 = COARSE_BINS.summing @ tracks, COARSE_BINS.summing @ response.areas_m2()[:NO_TRACK]
    log_start = _LOG_PRIOR_SKY + np.log(observed.sum() / (areas_m2 @ np.exp(_LOG_PRIOR_SKY)).sum())
    precision = np.r_[0, np.full(terms.shape[1] - 1, _PRIOR_WIDTH**-2)]
    coefficients = np.zeros(len(precision))
    for _ in range(_STEPS):
        sky = np.exp(log_start + terms @ coefficients)
        expected, jacobian = areas_m2 @ sky + _LEAST_EXPECTED, areas_m2 @ (sky[:, None] * terms)
        information = jacobian.T @ (jacobian / expected[:, None]) + np.diag(precision)
        step = np.linalg.solve(information, jacobian.T @ (observed / expected - 1) - precision * coefficients)
        coefficients += step / max(abs(terms @ step).max() / _LARGEST_STEP, 1)
    return SmoothSky(sky, terms @ np.linalg.cholesky(np.linalg.inv(information)))
