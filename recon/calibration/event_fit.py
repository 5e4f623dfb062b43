"""Fit one event's track and T0s to its direct hits, then eliminate them from the normal equations.

This is the method of Millepede. Parameters are local, which means an event's own, or global: the PMTs' offsets, and
then the time model's coefficients.
"""

import math

import numpy as np

from recon.base.arrays import Array, Record, Vector
from recon.base.jit import entry_kernel, kernel
from recon.base.matrices import inner_product, inverse, matrix_product
from recon.calibration.direct_hits import (
    DIRECT_HIT,
    FIRST_T0,
    LOCAL_COUNT,
    ZONE_HITS,
    EventFit,
    HitModel,
    find_direct_hits,
    list_hits,
    ramp,
    weigh,
)
from recon.calibration.sums import NormalSums, eliminate, mirror, tally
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


@entry_kernel
def accumulate(hits: Hits, seeds: Array, model: HitModel, sums: NormalSums) -> None:
    """Fill empty ``sums``. ``seeds`` has a TRACK record of lms for each event, with NaN where it found none."""
    space = np.zeros(len(model.pmts) + 1, DIRECT_HIT)
    zones = np.zeros(ZONE_COUNT, ZONE_HITS)
    for event, seed in enumerate(seeds):
        if not np.isnan(seed.x0):
            list_hits(hits, event, model.pmts, zones)
            _add_event(hits, event, seed, model, zones, space, sums)
    mirror(sums.matrix)
    mirror(sums.scatter)


@kernel
def _add_event(
    hits: Hits, event: int, seed: Record, model: HitModel, zones: Array, space: Array, sums: NormalSums
) -> None:
    selection = model.selection
    rpc = hits.rpc_m[event, 0], hits.rpc_m[event, 1], hits.rpc_m[event, 2]
    at_surface = Trajectory((seed.x0, seed.y0, 0.0), unit((-seed.x_slope, -seed.y_slope, -1.0)))
    fit = EventFit(nearest_to(at_surface, POOL_CENTRE_M), np.zeros(ZONE_COUNT), np.zeros((LOCAL_COUNT, LOCAL_COUNT)))
    _centre_t0(fit, space[: find_direct_hits(model, fit, hits, zones, space)])
    for turn, widening in enumerate(_WIDENINGS):
        direct_hits = space[: find_direct_hits(model, fit, hits, zones, space)]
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
            tally(direct_hits, share, hits, event, sums)
            eliminate(direct_hits[: _keep_weighted(direct_hits)], share, covariance, step, hits.row, sums)


@kernel
def _keep_weighted(direct_hits: Array) -> int:
    """Move the hits that have any weight to the start, and return their number."""
    count = 0
    for index in range(len(direct_hits)):
        if direct_hits[index].weight > 0:
            direct_hits[count] = direct_hits[index]
            count += 1
    return count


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
