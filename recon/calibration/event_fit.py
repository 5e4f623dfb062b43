"""Fit one event's track and T0s to its direct hits, then eliminate them from the normal equations.

This is the method of Millepede. Parameters are local, which means an event's own, or global: the PMTs' offsets, and
then the time model's coefficients.
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record, Vector, record_type
from recon.base.jit import entry_kernel, kernel
from recon.base.matrices import inner_product, inverse, matrix_product
from recon.calibration.direct_hits import (
    DIRECT_HIT,
    FIRST_T0,
    LOCAL_COUNT,
    EventFit,
    HitModel,
    find_direct_hits,
    ramp,
    weigh,
)
from recon.calibration.time_model import TERM_COUNT
from recon.geometry.trajectory import (
    TRACK_PARAMETERS,
    Trajectory,
    across,
    miss_at_height,
    nearest_to,
    plus,
    stepped,
    tilt_variance,
    unit,
)
from recon.hall.pmts import ZONE_COUNT
from recon.hall.shapes import POOL_CENTRE_M
from recon.hits import Hits

# One step moves each local parameter by about this much at most: two shifts (m), two tilts (rad) and two T0s (ns).
_TRUSTED_STEP = (0.7, 0.7, 0.2, 0.2, 30.0, 30.0)
# One step for each. The robust weights start wide and narrow down.
_WIDENINGS = (2.0, 1.5, 1.2, 1.0, 1.0, 1.0, 1.0, 1.0)
# An event needs a larger effective number of hits than this.
_FEWEST_HITS = 4.0
# A fit has not settled if its last step would still gain this much in chi2.
_UNSETTLED_CHI2 = 3.0
# A track goes from doubtful to sure between these multiples of Selection.sure_tilt_rad.
_TILT_RAMP = (1.2, 0.8)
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


@entry_kernel
def accumulate(hits: Hits, seeds: Array, model: HitModel, sums: NormalSums) -> None:
    """Add each event to ``sums``. ``seeds`` has a TRACK record of lms for each, with NaN where it found none."""
    space = np.zeros(len(model.pmts) + 1, DIRECT_HIT)
    for event, seed in enumerate(seeds):
        if not np.isnan(seed.x0):
            _add_event(hits, event, seed, model, space, sums)


@kernel
def _add_event(hits: Hits, event: int, seed: Record, model: HitModel, space: Array, sums: NormalSums) -> None:
    selection = model.selection
    rpc = hits.rpc_m[event, 0], hits.rpc_m[event, 1], hits.rpc_m[event, 2]
    at_surface = Trajectory((seed.x0, seed.y0, 0.0), unit((-seed.x_slope, -seed.y_slope, -1.0)))
    fit = EventFit(nearest_to(at_surface, POOL_CENTRE_M), np.zeros(ZONE_COUNT), np.zeros((LOCAL_COUNT, LOCAL_COUNT)))
    _centre_t0(fit, space[: find_direct_hits(model, fit, hits, event, space)])
    for turn, widening in enumerate(_WIDENINGS):
        direct_hits = space[: find_direct_hits(model, fit, hits, event, space)]
        if not weigh(direct_hits, selection, widening) > _FEWEST_HITS:
            return
        covariance, vector = _local_equations(model, fit.track, rpc, direct_hits)
        step = matrix_product(covariance, vector)
        if turn < len(_WIDENINGS) - 1:
            for zone in range(ZONE_COUNT):
                fit.t0_ns[zone] += step[FIRST_T0 + zone]
            fit = EventFit(stepped(fit.track, step), fit.t0_ns, covariance)
            continue
        tilt_rad = math.sqrt(tilt_variance(covariance))
        if tilt_rad < selection.most_tilt_rad and inner_product(step, vector) < _UNSETTLED_CHI2:
            share = max(ramp(tilt_rad / selection.sure_tilt_rad, *_TILT_RAMP), selection.doubtful_weight)
            _tally(direct_hits, share, hits, event, sums)
            _eliminate(direct_hits, share, covariance, step, hits.row, sums)


@kernel
def _centre_t0(fit: EventFit, direct_hits: Array) -> None:
    """Each zone's T0 becomes its median residual: the one with the least distance to all the others."""
    for zone in range(ZONE_COUNT):
        least = np.inf
        for candidate in direct_hits:
            distance = 0.0
            for hit in direct_hits:
                distance += (hit.zone == zone) * hit.trust * abs(hit.residual_ns - candidate.residual_ns)
            if candidate.zone == zone and distance < least:
                least = distance
                fit.t0_ns[zone] = candidate.residual_ns


@kernel
def _local_equations(model: HitModel, track: Trajectory, rpc: Vector, direct_hits: Array) -> tuple[Array, Array]:
    """The covariance of the local parameters, and the right side of their normal equations."""
    matrix = np.zeros((LOCAL_COUNT, LOCAL_COUNT))
    vector = np.zeros(LOCAL_COUNT)
    for hit in direct_hits:
        for i in range(LOCAL_COUNT):
            vector[i] += hit.weight * hit.local_slopes[i] * hit.residual_ns
            for j in range(LOCAL_COUNT):
                matrix[i, j] += hit.weight * hit.local_slopes[i] * hit.local_slopes[j]
    if not np.isnan(rpc[0]):
        _add_rpc_hit(track, rpc, model.rpc_resolution_m, matrix, vector)
    for i in range(LOCAL_COUNT):
        matrix[i, i] += 1 / _TRUSTED_STEP[i] ** 2
    return inverse(matrix), vector


@kernel
def _add_rpc_hit(track: Trajectory, rpc: Vector, resolution_m: float, matrix: Array, vector: Array) -> None:
    miss = miss_at_height(track, rpc)
    lever_m = (rpc[2] - track.point[2]) / track.travel[2]
    # How the crossing of the RPC's plane moves with each shift.
    first, second = across(track.travel)
    first = plus(first, -first[2] / track.travel[2], track.travel)
    second = plus(second, -second[2] / track.travel[2], track.travel)
    for axis in range(len(miss)):
        slopes = first[axis], second[axis], lever_m * first[axis], lever_m * second[axis]
        for i in range(TRACK_PARAMETERS):
            vector[i] -= slopes[i] * miss[axis] / resolution_m**2
            for j in range(TRACK_PARAMETERS):
                matrix[i, j] += slopes[i] * slopes[j] / resolution_m**2


@kernel
def _tally(direct_hits: Array, share: float, hits: Hits, event: int, sums: NormalSums) -> None:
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


@kernel
def _eliminate(direct_hits: Array, share: float, covariance: Array, step: Array, row: Array, sums: NormalSums) -> None:
    """Add the event's Schur complement: what it says of the global parameters once its own are free.

    The event touches one offset for each hit, and then the coefficients. ``place`` maps those into ``sums``, and
    ``mixed`` is the block of its normal matrix between them and the local parameters.
    """
    hit_count = len(direct_hits)
    size = hit_count + TERM_COUNT
    place = np.empty(size, np.int64)
    for index, hit in enumerate(direct_hits):
        place[index] = row[hit.index]
    for term in range(TERM_COUNT):
        place[hit_count + term] = len(sums.entries) + term

    vector = np.zeros(size)
    mixed = np.zeros((size, LOCAL_COUNT))
    columns = np.empty(TERM_COUNT + 1, np.int64)
    slopes = np.empty(TERM_COUNT + 1)
    for index, hit in enumerate(direct_hits):
        residual_ns = hit.residual_ns
        for k in range(LOCAL_COUNT):
            residual_ns -= hit.local_slopes[k] * step[k]
        count = _global_slopes(hit, index, hit_count, columns, slopes)
        for i in range(count):
            vector[columns[i]] += share * hit.weight * slopes[i] * residual_ns
            for k in range(LOCAL_COUNT):
                mixed[columns[i], k] += hit.weight * slopes[i] * hit.local_slopes[k]
            for j in range(count):
                sums.matrix[place[columns[i]], place[columns[j]]] += share * hit.weight * slopes[i] * slopes[j]

    for i in range(size):
        absorbed = matrix_product(covariance, mixed[i])
        sums.vector[place[i]] += vector[i]
        for j in range(size):
            product = 0.0
            for k in range(LOCAL_COUNT):
                product += absorbed[k] * mixed[j, k]
            sums.matrix[place[i], place[j]] -= share * product
            sums.scatter[place[i], place[j]] += vector[i] * vector[j]


@kernel
def _global_slopes(hit: Record, offset_column: int, first_term_column: int, columns: Array, slopes: Array) -> int:
    """List a hit's slopes by the global parameters: 1 by its own offset, and those of the terms that are not zero."""
    columns[0] = offset_column
    slopes[0] = 1.0
    count = 1
    for term in range(TERM_COUNT):
        if hit.term_slopes[term] != 0:
            columns[count] = first_term_column + term
            slopes[count] = hit.term_slopes[term]
            count += 1
    return count
