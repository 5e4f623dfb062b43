"""The local fit of the Millepede method: fit each event's track and T0s, then eliminate them.

Local parameters belong to one event. Global ones are shared by all: the PMTs' offsets and the time model's
coefficients. With the global ones fixed, the local ones minimise the weighted squares of the residuals r: those of the
direct hits' times, and those of the track at the RPC. The fit is iteratively reweighted least squares, with a fixed
number of damped Gauss-Newton steps:

    step = (J^T W J + D)^-1 J^T W r

J is the Jacobian of the expected values by the local parameters, W holds the weights (Tukey's biweight), and D is a
constant diagonal damping. An event whose fit has converged is added to the normal equations of the global parameters.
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
    set_robust_weights,
)
from recon.calibration.normal_equations import NormalSums, add_transpose, eliminate, record_hits
from recon.geometry.solids import centre_of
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
from recon.hits import Hits

# The damping is 1 / scale^2, as of a Gaussian prior on each step: two shifts (m), two tilts (rad) and two T0s (ns).
_DAMPING_SCALES = (0.7, 0.7, 0.2, 0.2, 30.0, 30.0)
# Each iteration scales the biweight's cutoff by one of these. It starts wide, so that a poor seed keeps its hits.
_CUTOFF_FACTORS = (2.0, 1.5, 1.2, 1.0, 1.0, 1.0, 1.0, 1.0)
# An event needs a larger effective number of hits than this.
_MIN_HITS = 4.0
# A fit has converged if a further step is predicted to lower chi2 by less than this.
_MAX_PREDICTED_DECREASE = 3.0
# A track's weight rises from marginal to full between these multiples of Selection.good_tilt_error_rad.
_TILT_RAMP = (1.2, 0.8)


@entry_kernel
def accumulate(hits: Hits, seeds: Array, model: HitModel, sums: NormalSums) -> None:
    """Fit each event, and add it to ``sums``, which must start empty.

    ``seeds`` has a TRACK record of lms for each event, with NaN where it found no track.
    """
    buffer = np.zeros(len(model.pmts) + 1, DIRECT_HIT)
    zones = np.zeros(ZONE_COUNT, ZONE_HITS)
    for event, seed in enumerate(seeds):
        if not np.isnan(seed.x0):
            list_hits(hits, event, model.pmts, zones)
            _add_event(hits, event, seed, model, zones, buffer, sums)
    add_transpose(sums.hessian)
    add_transpose(sums.score_covariance)


@kernel
def _add_event(
    hits: Hits, event: int, seed: Record, model: HitModel, zones: Array, buffer: Array, sums: NormalSums
) -> None:
    """Fit one event from its seed, and add it to ``sums`` if the fit converges to a well-measured track."""
    selection = model.selection
    rpc = hits.rpc_m[event, 0], hits.rpc_m[event, 1], hits.rpc_m[event, 2]
    at_surface = Trajectory((seed.x0, seed.y0, 0.0), unit((-seed.x_slope, -seed.y_slope, -1.0)))
    track = nearest_to(at_surface, centre_of(model.solids))
    fit = EventFit(track, np.zeros(ZONE_COUNT), np.zeros((LOCAL_COUNT, LOCAL_COUNT)))
    _set_median_t0(fit, buffer[: find_direct_hits(model, fit, hits, zones, buffer)])
    for iteration, cutoff_factor in enumerate(_CUTOFF_FACTORS):
        direct_hits = buffer[: find_direct_hits(model, fit, hits, zones, buffer)]
        if not set_robust_weights(direct_hits, selection, cutoff_factor) > _MIN_HITS:
            return
        covariance, score = _local_equations(model, fit.track, rpc, direct_hits)
        step = matrix_product(covariance, score)
        if iteration < len(_CUTOFF_FACTORS) - 1:
            for zone in range(ZONE_COUNT):
                fit.t0_ns[zone] += step[FIRST_T0 + zone]
            fit = EventFit(stepped(fit.track, step), fit.t0_ns, covariance)
            continue
        tilt_error_rad = math.sqrt(tilt_variance(covariance))
        if tilt_error_rad < selection.max_tilt_error_rad and inner_product(step, score) < _MAX_PREDICTED_DECREASE:
            tilt_weight = ramp(tilt_error_rad / selection.good_tilt_error_rad, *_TILT_RAMP)
            event_weight = max(tilt_weight, selection.marginal_weight)
            record_hits(direct_hits, event_weight, hits, event, sums)
            eliminate(direct_hits[: _keep_weighted(direct_hits)], event_weight, covariance, step, hits.row, sums)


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
def _set_median_t0(fit: EventFit, direct_hits: Array) -> None:
    """Set each zone's T0 to its weighted median residual, which has the least summed distance to all the others."""
    for zone in range(ZONE_COUNT):
        least = np.inf
        for candidate in direct_hits:
            distance = 0.0
            for hit in direct_hits:
                distance += (hit.zone == zone) * hit.selection_weight * abs(hit.residual_ns - candidate.residual_ns)
            if candidate.zone == zone and distance < least:
                least = distance
                fit.t0_ns[zone] = candidate.residual_ns


@kernel
def _local_equations(model: HitModel, track: Trajectory, rpc: Vector, direct_hits: Array) -> tuple[Array, Array]:
    """Return the inverse of the damped Gauss-Newton Hessian of the local parameters, and their score J^T W r."""
    hessian = np.zeros((LOCAL_COUNT, LOCAL_COUNT))
    score = np.zeros(LOCAL_COUNT)
    for hit in direct_hits:
        for i in range(LOCAL_COUNT):
            score[i] += hit.weight * hit.local_derivatives[i] * hit.residual_ns
            for j in range(LOCAL_COUNT):
                hessian[i, j] += hit.weight * hit.local_derivatives[i] * hit.local_derivatives[j]
    if not np.isnan(rpc[0]):
        _add_rpc_hit(track, rpc, model.rpc_resolution_m, hessian, score)
    for i in range(LOCAL_COUNT):
        hessian[i, i] += 1 / _DAMPING_SCALES[i] ** 2
    return inverse(hessian), score


@kernel
def _add_rpc_hit(track: Trajectory, rpc: Vector, resolution_m: float, hessian: Array, score: Array) -> None:
    """Add the track's residuals in x and y at the RPC hit to the normal equations of the local parameters."""
    residual_m = miss_at_height(track, rpc)
    lever_m = (rpc[2] - track.point[2]) / track.travel[2]
    # These become the derivatives of the point where the track crosses the RPC's plane, by each shift.
    first, second = across(track.travel)
    first = plus(first, -first[2] / track.travel[2], track.travel)
    second = plus(second, -second[2] / track.travel[2], track.travel)
    for axis in range(len(residual_m)):
        derivatives = first[axis], second[axis], lever_m * first[axis], lever_m * second[axis]
        for i in range(TRACK_PARAMETERS):
            score[i] -= derivatives[i] * residual_m[axis] / resolution_m**2
            for j in range(TRACK_PARAMETERS):
                hessian[i, j] += derivatives[i] * derivatives[j] / resolution_m**2
