"""The normal equations of the global parameters, and how one event is added to them."""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, record_type
from recon.base.jit import kernel, vector_kernel
from recon.base.matrices import inner_product
from recon.calibration.direct_hits import LOCAL_COUNT
from recon.calibration.time_model import TERM_COUNT
from recon.hits import Hits

# Only a hit that is trusted more than this helps to measure the resolution.
_TRUSTED = 0.5

# Over the events that count.
TOTALS = record_type(
    tracks=np.int64,
    hits=np.int64,  # all their hits
    prompt_hits=np.int64,  # those in time with direct light
    weight=float,  # the sum of their direct hits' weights
    stiffness=float,  # and of their stiffnesses
)
# For each hit, NaN unless it is a direct hit of an event that counts.
HIT_RESULT = record_type(residual_ns=float, pull=float, charge_ratio=float)


class NormalSums(NamedTuple):
    """What a batch of events adds to a pass."""

    matrix: Array
    """The normal matrix of the global parameters."""
    vector: Array
    """The right side of those equations."""
    scatter: Array
    """The sum of the outer products of each event's own right side: how much that varies from event to event."""
    entries: Array
    """For each PMT, its hits in time with direct light."""
    totals: Array
    """One record of TOTALS."""
    hit_results: Array
    """A HIT_RESULT for each hit."""


def empty_sums(pmt_count: int, hit_count: int) -> NormalSums:
    size = pmt_count + TERM_COUNT
    hit_results = np.empty(hit_count, HIT_RESULT)
    for name in HIT_RESULT.names or ():
        hit_results[name] = np.nan
    return NormalSums(
        matrix=np.zeros((size, size)),
        vector=np.zeros(size),
        scatter=np.zeros((size, size)),
        entries=np.zeros(pmt_count, np.int64),
        totals=np.zeros(1, TOTALS),
        hit_results=hit_results,
    )


@kernel
def tally(direct_hits: Array, share: float, hits: Hits, event: int, sums: NormalSums) -> None:
    totals = sums.totals[0]
    totals.tracks += 1
    totals.hits += hits.start[event + 1] - hits.start[event]
    for hit in direct_hits:
        sums.entries[hits.row[hit.index]] += hit.weight > 0
        totals.prompt_hits += hit.weight > 0
        totals.weight += share * hit.weight
        totals.stiffness += share * hit.stiffness
        result = sums.hit_results[hit.index]
        result.residual_ns = hit.residual_ns
        result.charge_ratio = hit.charge_ratio
        result.pull = hit.residual_ns / hit.sigma_ns if hit.trust > _TRUSTED else np.nan


@vector_kernel
def _add_scaled(total: Array, factor: float, values: Array) -> None:
    for i in range(len(values)):
        total[i] += factor * values[i]


@kernel
def _add_half_row(matrix: Array, place: Array, first: int, factor: float, values: Array) -> None:
    """Add to the row ``place[first]`` from its diagonal on, where ``mirror`` will count it twice."""
    row = matrix[place[first]]
    row[place[first]] += factor * values[first] / 2
    hit_count = len(place) - TERM_COUNT
    for column in range(first + 1, hit_count):
        row[np.uint64(place[np.uint64(column)])] += factor * values[np.uint64(column)]
    terms = values[max(first + 1, hit_count) :]
    _add_scaled(row[len(row) - len(terms) :], factor, terms)


@vector_kernel
def _absorbed(covariance: Array, mixed: Array, first: int, products: Array) -> None:
    """One row of mixed^T covariance mixed, from its diagonal on."""
    rest = products[first:]
    for column in range(len(rest)):
        rest[column] = 0
    for k in range(LOCAL_COUNT):
        factor = 0.0
        for other in range(LOCAL_COUNT):
            factor += covariance[k, other] * mixed[other, first]
        _add_scaled(rest, factor, mixed[k, first:])


@kernel
def eliminate(direct_hits: Array, share: float, covariance: Array, step: Array, row: Array, sums: NormalSums) -> None:
    """Add half of the event's Schur complement: what it says of the global parameters once its own are free.

    The event touches one offset for each hit, and then the coefficients. ``place`` maps those into ``sums``, and
    ``mixed`` is the block of its normal matrix between the local parameters and them.
    """
    hit_count, pmt_count = len(direct_hits), len(sums.entries)
    size = hit_count + TERM_COUNT
    place = np.empty(size, np.int64)
    for term in range(TERM_COUNT):
        place[hit_count + term] = pmt_count + term

    vector = np.zeros(size)
    mixed = np.zeros((LOCAL_COUNT, size))
    for index, hit in enumerate(direct_hits):
        pmt = place[index] = row[hit.index]
        weight, slopes = share * hit.weight, hit.term_slopes[:]
        vector[index] = weight * (hit.residual_ns - inner_product(hit.local_slopes[:], step))
        _add_scaled(vector[hit_count:], vector[index], slopes)
        for k in range(LOCAL_COUNT):
            mixed[k, index] = hit.weight * hit.local_slopes[k]
            _add_scaled(mixed[k, hit_count:], mixed[k, index], slopes)
        sums.matrix[pmt, pmt] += weight / 2
        _add_scaled(sums.matrix[pmt, pmt_count:], weight, slopes)
        for term in range(TERM_COUNT):
            if slopes[term] != 0:
                _add_scaled(sums.matrix[pmt_count + term, pmt_count:], weight * slopes[term] / 2, slopes)

    products = np.empty(size)
    for first in range(size):
        sums.vector[place[first]] += vector[first]
        _absorbed(covariance, mixed, first, products)
        _add_half_row(sums.matrix, place, first, -share, products)
        _add_half_row(sums.scatter, place, first, vector[first], vector)


@kernel
def mirror(half: Array) -> None:
    """Add its transpose to it."""
    for i in range(len(half)):
        for j in range(i + 1):
            half[i, j] = half[j, i] = half[i, j] + half[j, i]
