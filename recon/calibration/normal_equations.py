"""The normal equations of the global fit, with each event's local parameters eliminated by a Schur complement.

The global parameters g are the PMTs' offsets and the time model's coefficients. The local ones l are an event's track
and T0s. With J the Jacobian of the expected times, W the weights and r the residuals, an event has the Gauss-Newton
Hessian H = J^T W J and the score b = J^T W r, which is minus the gradient of chi2 / 2. It adds

    H_gg - H_gl H_ll^-1 H_lg  to the Hessian, and  b_g - H_gl H_ll^-1 b_l  to the score

of the global parameters, as in Millepede. The outer products of the events' scores are summed too, for the sandwich
estimate of the covariance. Each symmetric matrix is summed as one half, and completed by ``add_transpose``.
"""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, record_type
from recon.base.jit import kernel, vector_kernel
from recon.base.matrices import inner_product
from recon.calibration.direct_hits import LOCAL_COUNT
from recon.calibration.time_model import TERM_COUNT
from recon.hits import Hits

# Only a hit with a larger selection weight than this has a pull, and so helps to measure the resolution.
_MIN_WEIGHT_FOR_PULL = 0.5

# Totals over the events that are used.
TOTALS = record_type(
    tracks=np.int64,
    hits=np.int64,  # all their hits
    prompt_hits=np.int64,  # those in time with direct light
    weight=float,  # the sum of their direct hits' weights
    hessian_weight=float,  # the sum of their Hessian weights
)
# What the fit found of one hit. All is NaN unless it is a direct hit of an event that is used.
HIT_RESULT = record_type(residual_ns=float, pull=float, charge_ratio=float)


class NormalSums(NamedTuple):
    """The sums that a batch of events contributes to a pass."""

    hessian: Array
    """The Gauss-Newton Hessian of the global parameters, which is the matrix of their normal equations."""
    score: Array
    """Minus the gradient of chi2 / 2, which is the right side of the normal equations."""
    score_covariance: Array
    """The sum of the outer products of each event's score, which estimates the covariance of ``score``."""
    entries: Array
    """The number of each PMT's hits that are in time with direct light."""
    totals: Array
    """One record of TOTALS."""
    hit_results: Array
    """A HIT_RESULT for each hit."""


def empty_sums(pmt_count: int, hit_count: int) -> NormalSums:
    size = pmt_count + TERM_COUNT
    return NormalSums(
        hessian=np.zeros((size, size)),
        score=np.zeros(size),
        score_covariance=np.zeros((size, size)),
        entries=np.zeros(pmt_count, np.int64),
        totals=np.zeros(1, TOTALS),
        hit_results=np.full(hit_count, np.nan, HIT_RESULT),
    )


@kernel
def record_hits(direct_hits: Array, event_weight: float, hits: Hits, event: int, sums: NormalSums) -> None:
    """Add an event to the totals and to the PMTs' entries, and store the results of its direct hits."""
    totals = sums.totals[0]
    totals.tracks += 1
    totals.hits += hits.start[event + 1] - hits.start[event]
    for hit in direct_hits:
        sums.entries[hits.row[hit.index]] += hit.weight > 0
        totals.prompt_hits += hit.weight > 0
        totals.weight += event_weight * hit.weight
        totals.hessian_weight += event_weight * hit.hessian_weight
        result = sums.hit_results[hit.index]
        result.residual_ns = hit.residual_ns
        result.charge_ratio = hit.charge_ratio
        result.pull = hit.residual_ns / hit.sigma_ns if hit.selection_weight > _MIN_WEIGHT_FOR_PULL else np.nan


@vector_kernel
def _add_scaled(total: Array, factor: float, values: Array) -> None:
    for i in range(len(values)):
        total[i] += factor * values[i]


@kernel
def _add_half_row(matrix: Array, global_index: Array, first: int, factor: float, values: Array) -> None:
    """Add ``factor`` x ``values`` to one row of a symmetric matrix, from its diagonal on.

    ``global_index`` maps the values to rows and columns. The diagonal gets half, since ``add_transpose`` doubles it.
    """
    row = matrix[global_index[first]]
    row[global_index[first]] += factor * values[first] / 2
    hit_count = len(global_index) - TERM_COUNT
    for column in range(first + 1, hit_count):
        row[np.uint64(global_index[np.uint64(column)])] += factor * values[np.uint64(column)]
    terms = values[max(first + 1, hit_count) :]
    _add_scaled(row[len(row) - len(terms) :], factor, terms)


@vector_kernel
def _fill_schur_row(covariance: Array, mixed: Array, first: int, products: Array) -> None:
    """Fill ``products`` with row ``first`` of H_gl H_ll^-1 H_lg, from its diagonal on."""
    rest = products[first:]
    for column in range(len(rest)):
        rest[column] = 0
    for k in range(LOCAL_COUNT):
        factor = 0.0
        for other in range(LOCAL_COUNT):
            factor += covariance[k, other] * mixed[other, first]
        _add_scaled(rest, factor, mixed[k, first:])


@kernel
def eliminate(
    direct_hits: Array, event_weight: float, covariance: Array, step: Array, row: Array, sums: NormalSums
) -> None:
    """Add one event's Schur complement and score to ``sums``.

    ``covariance`` is H_ll^-1, and ``step`` is H_ll^-1 b_l. The event involves one offset for each hit, and then all the
    coefficients: ``global_index`` maps those to the global parameters, and ``mixed`` is H_lg for them.
    """
    hit_count, pmt_count = len(direct_hits), len(sums.entries)
    size = hit_count + TERM_COUNT
    global_index = np.empty(size, np.int64)
    for term in range(TERM_COUNT):
        global_index[hit_count + term] = pmt_count + term

    score = np.zeros(size)
    mixed = np.zeros((LOCAL_COUNT, size))
    for index, hit in enumerate(direct_hits):
        pmt = global_index[index] = row[hit.index]
        weight, derivatives = event_weight * hit.weight, hit.term_derivatives[:]
        score[index] = weight * (hit.residual_ns - inner_product(hit.local_derivatives[:], step))
        _add_scaled(score[hit_count:], score[index], derivatives)
        for k in range(LOCAL_COUNT):
            mixed[k, index] = hit.weight * hit.local_derivatives[k]
            _add_scaled(mixed[k, hit_count:], mixed[k, index], derivatives)
        sums.hessian[pmt, pmt] += weight / 2
        _add_scaled(sums.hessian[pmt, pmt_count:], weight, derivatives)
        for term in range(TERM_COUNT):
            if derivatives[term] != 0:
                _add_scaled(sums.hessian[pmt_count + term, pmt_count:], weight * derivatives[term] / 2, derivatives)

    products = np.empty(size)
    for first in range(size):
        sums.score[global_index[first]] += score[first]
        _fill_schur_row(covariance, mixed, first, products)
        _add_half_row(sums.hessian, global_index, first, -event_weight, products)
        _add_half_row(sums.score_covariance, global_index, first, score[first], score)


@kernel
def add_transpose(half: Array) -> None:
    """Complete a symmetric matrix that was summed as one half, in place."""
    for i in range(len(half)):
        for j in range(i + 1):
            half[i, j] = half[j, i] = half[i, j] + half[j, i]
