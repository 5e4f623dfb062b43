"""The cost's gradient, and its Gauss-Newton curvature, by all the parameters of a fit."""

import numpy as np

from recon.base.arrays import Array, Record, Vector, f32
from recon.base.jit import kernel, vector_kernel
from recon.base.matrices import inner_product
from recon.geometry.trajectory import (
    FIRST_SHIFT,
    FIRST_TILT,
    SECOND_SHIFT,
    SECOND_TILT,
    TRACK_PARAMETERS,
    Trajectory,
    varied,
)
from recon.hall import IWS, OWS
from recon.hall.pmts import ZONE_COUNT
from recon.likelihood.cost.single import (
    BY_LATE_DELAY,
    BY_LOG_MEAN,
    BY_PROMPT_ODDS,
    BY_PROMPT_TIME,
    LATE_PER_NS,
    LOG_SCALE_WIDTH,
    PMT_WEIGHT,
    QUANTITY_COUNT,
    UNSCALED_PE,
    Problem,
    has_ad,
    prior_weight,
    rpc_pulls,
    scale_pull,
    track_of,
    vector_of,
)
from recon.likelihood.light_model.ad_light import AD_WEIGHT, delays_ns, hit_weight, t0_and_variance
from recon.likelihood.light_model.density import (
    DIRECT_PE,
    FIRST_NS,
    LATE_DELAY,
    LOG_SCATTERED_PE,
    PREDICTION_ROWS,
    PROMPT_DELAY,
    PROMPT_ODDS,
    sloped,
)
from recon.likelihood.light_model.model import predict

# The parameters: the track's, then each zone's T0, then each zone's log light scale.
T0_OF_ZONE = (TRACK_PARAMETERS + IWS, TRACK_PARAMETERS + OWS)
LOG_SCALE_OF_ZONE = (TRACK_PARAMETERS + ZONE_COUNT + IWS, TRACK_PARAMETERS + ZONE_COUNT + OWS)
PARAMETER_COUNT = TRACK_PARAMETERS + 2 * ZONE_COUNT
# One zone's PMTs depend on the track's parameters, and then on that zone's own two.
_OWN_T0, _OWN_LOG_SCALE = range(TRACK_PARAMETERS, TRACK_PARAMETERS + 2)

# Slopes by the track are differences over these steps, which are long enough to smooth over the networks' kinks.
_SHIFT_STEP_M = 0.02
_TILT_STEP_RAD = 0.004
_STEPS = (_SHIFT_STEP_M, _SHIFT_STEP_M, _TILT_STEP_RAD, _TILT_STEP_RAD)
# Multiples of those: for the blurred networks, and for the terms of the RPC and the ADs, which have no network.
_BLURRED_STEP_FACTOR = 2.0
_SMOOTH_STEP_FACTOR = 0.02
# If one step moves a PMT's first light by more than this, its source has jumped from one stretch to another.
_JUMP_NS = 2.5


@kernel
def _nudged(track: Trajectory, parameter: int, factor: float) -> Trajectory:
    step = factor * _STEPS[parameter]
    shift = step * (parameter == FIRST_SHIFT), step * (parameter == SECOND_SHIFT)
    return varied(track, shift, (step * (parameter == FIRST_TILT), step * (parameter == SECOND_TILT)))


@vector_kernel
def _differentiate(changed: Array, prediction: Array, is_pmt: Array, step: float) -> None:
    """Turn ``changed``, the prediction one step away, into its slope. There is none across a jump, or for padding."""
    inverse = f32(1 / step)
    for i in range(len(is_pmt)):
        jumps = abs(changed[FIRST_NS, i] - prediction[FIRST_NS, i]) > f32(_JUMP_NS)
        factor = f32(0) if jumps else inverse * is_pmt[i]
        for row in range(PREDICTION_ROWS):
            changed[row, i] = (changed[row, i] - prediction[row, i]) * factor


@vector_kernel
def _clear(slope: Array, width: int) -> None:
    for row in range(PREDICTION_ROWS):
        for i in range(width):
            slope[row, i] = 0


@kernel
def take_slopes(problem: Problem, muon: Record, backwards: bool, slopes: Array) -> None:
    """Fill ``slopes`` (zones, track parameters, rows, PMTs): how the muon's prediction changes with its track."""
    size = (1.0 if problem.views[IWS].network.is_sharp else _BLURRED_STEP_FACTOR) * (-1 if backwards else 1)
    for zone in range(ZONE_COUNT):
        is_pmt = problem.reading.is_pmt[zone][: problem.reading.width[zone]]
        for parameter in range(TRACK_PARAMETERS):
            changed = slopes[zone, parameter]
            # The other way, if a step leaves the zone.
            for factor in (size, -size):
                nudged = _nudged(track_of(muon), parameter, factor)
                if muon.crossed[zone] and predict(problem.pool, problem.views[zone], nudged, changed):
                    _differentiate(changed, muon.prediction[zone], is_pmt, factor * _STEPS[parameter])
                    break
            else:
                # Also in a zone that is missed, which a step on these slopes may enter.
                _clear(changed, len(is_pmt))


@vector_kernel
def _track_effects(muon: Record, reading: Record, zone: int, slope: Array, effects: Array) -> float:
    """Fill (quantities, PMTs) with their slopes by one track parameter. Returns the cost's slope by it."""
    prediction, information = muon.prediction[zone], muon.information[zone]
    total = f32(0)
    for i in range(reading.width[zone]):
        for row in range(PREDICTION_ROWS):
            total += muon.gradient[zone, row, i] * slope[row, i]
    for i in range(reading.width[zone]):
        log_charge = reading.log_charge[zone, i]
        scattered = (information[UNSCALED_PE, i] - prediction[DIRECT_PE, i]) * slope[LOG_SCATTERED_PE, i]
        effects[BY_LOG_MEAN, i] = (scattered + slope[DIRECT_PE, i]) / information[UNSCALED_PE, i]
        effects[BY_PROMPT_TIME, i] = slope[FIRST_NS, i] + sloped(slope, PROMPT_DELAY, i, log_charge)
        through_first_light = slope[FIRST_NS, i] * information[LATE_PER_NS, i]
        effects[BY_LATE_DELAY, i] = through_first_light + sloped(slope, LATE_DELAY, i, log_charge)
        effects[BY_PROMPT_ODDS, i] = sloped(slope, PROMPT_ODDS, i, log_charge)
    return np.float64(total)


@vector_kernel
def _own_effects(information: Array, width: int, effects: Array) -> None:
    """Those that are not filled here stay zero."""
    for i in range(width):
        effects[_OWN_T0, BY_PROMPT_TIME, i] = 1
        effects[_OWN_T0, BY_LATE_DELAY, i] = information[LATE_PER_NS, i]
        effects[_OWN_LOG_SCALE, BY_LOG_MEAN, i] = 1


@vector_kernel
def _shared_information(first: Array, second: Array, information: Array, width: int) -> float:
    """One element of the curvature, from the effects of its two parameters."""
    total = f32(0)
    for i in range(width):
        for quantity in range(QUANTITY_COUNT):
            total += first[quantity, i] * second[quantity, i] * information[quantity, i]
    return np.float64(total)


@kernel
def _add_pmts(problem: Problem, muon: Record, zone: int, slopes: Array, gradient: Array, curvature: Array) -> None:
    parameters = (FIRST_SHIFT, SECOND_SHIFT, FIRST_TILT, SECOND_TILT, T0_OF_ZONE[zone], LOG_SCALE_OF_ZONE[zone])
    reading, effects, information = problem.reading, problem.scratch.effects, muon.information[zone]
    for parameter in range(TRACK_PARAMETERS):
        gradient[parameter] += PMT_WEIGHT * _track_effects(muon, reading, zone, slopes[parameter], effects[parameter])
    _own_effects(information, reading.width[zone], effects)
    for i, row in enumerate(parameters):
        for j in range(i + 1):
            column = parameters[j]
            shared = _shared_information(effects[i], effects[j], information, reading.width[zone])
            curvature[row, column] += PMT_WEIGHT * shared
            curvature[column, row] = curvature[row, column]


@kernel
def add_scale_priors(muon: Record, log_light_scale: float, gradient: Array, curvature: Array) -> None:
    for zone in range(ZONE_COUNT):
        parameter = LOG_SCALE_OF_ZONE[zone]
        pull = scale_pull(muon, zone, log_light_scale)
        weight = prior_weight(pull**2) / LOG_SCALE_WIDTH
        gradient[parameter] += weight * pull
        curvature[parameter, parameter] += weight / LOG_SCALE_WIDTH


@kernel
def _add_rpc(rpc: Vector, track: Trajectory, resolution_m: float, gradient: Array, curvature: Array) -> None:
    x, y = rpc_pulls(rpc, track, resolution_m)
    weight = prior_weight(x * x + y * y)
    x_slopes, y_slopes = np.empty(TRACK_PARAMETERS), np.empty(TRACK_PARAMETERS)
    for i in range(TRACK_PARAMETERS):
        nudged_x, nudged_y = rpc_pulls(rpc, _nudged(track, i, _SMOOTH_STEP_FACTOR), resolution_m)
        x_slopes[i] = (nudged_x - x) / (_SMOOTH_STEP_FACTOR * _STEPS[i])
        y_slopes[i] = (nudged_y - y) / (_SMOOTH_STEP_FACTOR * _STEPS[i])
        gradient[i] += weight * (x_slopes[i] * x + y_slopes[i] * y)
    for i in range(TRACK_PARAMETERS):
        for j in range(TRACK_PARAMETERS):
            curvature[i, j] += weight * (x_slopes[i] * x_slopes[j] + y_slopes[i] * y_slopes[j])


@kernel
def _add_ad(light: Record, which: int, track: Trajectory, gradient: Array, curvature: Array) -> None:
    delays = delays_ns(light, which, track)
    t0_ns, variance = t0_and_variance(delays)
    weights = np.empty(len(delays))
    total_weight = 0.0
    for hit, delay in enumerate(delays):
        weights[hit] = AD_WEIGHT * hit_weight(delay - t0_ns, variance)
        total_weight += weights[hit]
    by_track = np.empty((TRACK_PARAMETERS, len(delays)))
    for i in range(TRACK_PARAMETERS):
        nudged = delays_ns(light, which, _nudged(track, i, _SMOOTH_STEP_FACTOR))
        # T0 follows the track, and takes up the mean change.
        mean_change = (inner_product(weights, nudged) - inner_product(weights, delays)) / total_weight
        for hit, delay in enumerate(delays):
            by_track[i, hit] = (nudged[hit] - delay - mean_change) / (_SMOOTH_STEP_FACTOR * _STEPS[i])
    for hit, delay in enumerate(delays):
        for i in range(TRACK_PARAMETERS):
            gradient[i] += weights[hit] * by_track[i, hit] * (delay - t0_ns)
            for j in range(TRACK_PARAMETERS):
                curvature[i, j] += weights[hit] * by_track[i, hit] * by_track[j, hit]


@kernel
def muon_equations(problem: Problem, muon: Record, slopes: Array) -> tuple[Array, Array]:
    """The gradient and the curvature, without the priors on the light scales, which two muons share.

    ``slopes`` were taken at the muon's place, or near it.
    """
    gradient = np.zeros(PARAMETER_COUNT)
    curvature = np.zeros((PARAMETER_COUNT, PARAMETER_COUNT))
    for zone in range(ZONE_COUNT):
        gradient[T0_OF_ZONE[zone]] = muon.by_t0[zone]
        gradient[LOG_SCALE_OF_ZONE[zone]] = muon.by_log_scale[zone]
        if muon.crossed[zone]:
            _add_pmts(problem, muon, zone, slopes[zone], gradient, curvature)
    track = track_of(muon)
    if not np.isnan(muon.rpc[0]):
        _add_rpc(vector_of(muon.rpc), track, problem.rpc_resolution_m, gradient, curvature)
    for which in range(problem.ads.lit_count):
        if has_ad(muon, which):
            _add_ad(problem.ads, which, track, gradient, curvature)
    return gradient, curvature
