"""The cost's gradient, and its Gauss-Newton curvature, by all the parameters of a fit."""

import numpy as np

from recon.base.arrays import Array, f32
from recon.base.jit import kernel, vector_kernel
from recon.base.matrices import inner_product
from recon.geometry.trajectory import (
    FIRST_SHIFT,
    FIRST_TILT,
    SECOND_SHIFT,
    SECOND_TILT,
    TRACK_PARAMETERS,
    Trajectory,
    stepped,
)
from recon.hall import IWS, OWS
from recon.hall.pmts import ZONE_COUNT
from recon.likelihood.ad_light import AD_WEIGHT, AdLight, delays_ns, hit_weight, t0_and_variance
from recon.likelihood.cost import (
    BY_LATE_DELAY,
    BY_LOG_MEAN,
    BY_PROMPT_ODDS,
    BY_PROMPT_TIME,
    LATE_PER_NS,
    LOG_SCALE_WIDTH,
    PMT_WEIGHT,
    QUANTITY_COUNT,
    UNSCALED_PE,
    Nuisance,
    Problem,
    State,
    ZoneState,
    prior_weight,
    rpc_pulls,
    scale_pull,
)
from recon.likelihood.density import (
    DIRECT_PE,
    FIRST_NS,
    LATE_DELAY,
    LOG_SCATTERED_PE,
    PREDICTION_ROWS,
    PROMPT_DELAY,
    PROMPT_ODDS,
    sloped,
)
from recon.likelihood.model import predict
from recon.likelihood.reading import zone_reading

# The parameters: the track's, then each zone's T0, then each zone's log light scale.
T0_OF_ZONE = (TRACK_PARAMETERS + IWS, TRACK_PARAMETERS + OWS)
LOG_SCALE_OF_ZONE = (TRACK_PARAMETERS + ZONE_COUNT + IWS, TRACK_PARAMETERS + ZONE_COUNT + OWS)
PARAMETER_COUNT = TRACK_PARAMETERS + 2 * ZONE_COUNT
# One zone's PMTs depend on the track's parameters, and then on that zone's own two.
_OWN_T0, _OWN_LOG_SCALE = range(TRACK_PARAMETERS, TRACK_PARAMETERS + 2)

# Slopes by the track are differences over these steps, which are long enough to smooth over the networks' kinks.
_SHIFT_STEP_M = 0.04
_TILT_STEP_RAD = 0.008
_STEPS = (_SHIFT_STEP_M, _SHIFT_STEP_M, _TILT_STEP_RAD, _TILT_STEP_RAD)
# Multiples of those: for the blurred networks, and for the terms of the RPC and the ADs, which have no network.
_BLURRED_STEP_FACTOR = 2.0
_SMOOTH_STEP_FACTOR = 0.01
# If one step moves a PMT's first light by more than this, its source has jumped from one stretch to another.
_JUMP_NS = 2.5


@kernel
def _nudged(track: Trajectory, parameter: int, factor: float) -> Trajectory:
    step = np.zeros(TRACK_PARAMETERS)
    step[parameter] = factor * _STEPS[parameter]
    return stepped(track, step)


@vector_kernel
def _differentiate(changed: Array, prediction: Array, step: float) -> None:
    """Turn ``changed``, the prediction one step away, into its slope. Across a jump there is none."""
    inverse = f32(1 / step)
    for row in range(PREDICTION_ROWS):
        for i in range(changed.shape[1]):
            changed[row, i] = (changed[row, i] - prediction[row, i]) * inverse
    for i in range(changed.shape[1]):
        if abs(changed[FIRST_NS, i] * step) > _JUMP_NS:
            for row in range(PREDICTION_ROWS):
                changed[row, i] = 0


@kernel
def prediction_slopes(problem: Problem, state: State) -> tuple[Array, Array]:
    """For each zone (track parameters, rows, PMTs): how the prediction changes with the track."""
    slopes = (
        np.zeros((TRACK_PARAMETERS, *state.zones[IWS].prediction.shape), np.float32),
        np.zeros((TRACK_PARAMETERS, *state.zones[OWS].prediction.shape), np.float32),
    )
    size = 1.0 if problem.views[IWS].is_sharp else _BLURRED_STEP_FACTOR
    for zone in range(ZONE_COUNT):
        for parameter in range(TRACK_PARAMETERS if state.crossed[zone] else 0):
            # Backwards, if the step forwards leaves the zone.
            for factor in (size, -size):
                changed = slopes[zone][parameter]
                if predict(problem.pool, problem.views[zone], _nudged(state.track, parameter, factor), changed):
                    _differentiate(changed, state.zones[zone].prediction, factor * _STEPS[parameter])
                    break
    return slopes


@vector_kernel
def _track_effects(state: ZoneState, slope: Array, log_charge: Array, effects: Array) -> float:
    """Fill (quantities, PMTs) with their slopes by one track parameter. Returns the cost's slope by it."""
    prediction = state.prediction
    information = state.information
    total = f32(0)
    for row in range(PREDICTION_ROWS):
        for i in range(len(log_charge)):
            total += state.gradient[row, i] * slope[row, i]
    for i in range(len(log_charge)):
        scattered = (information[UNSCALED_PE, i] - prediction[DIRECT_PE, i]) * slope[LOG_SCATTERED_PE, i]
        effects[BY_LOG_MEAN, i] = (scattered + slope[DIRECT_PE, i]) / information[UNSCALED_PE, i]
    for i in range(len(log_charge)):
        effects[BY_PROMPT_TIME, i] = slope[FIRST_NS, i] + sloped(slope, PROMPT_DELAY, i, log_charge[i])
    for i in range(len(log_charge)):
        through_first_light = slope[FIRST_NS, i] * information[LATE_PER_NS, i]
        effects[BY_LATE_DELAY, i] = through_first_light + sloped(slope, LATE_DELAY, i, log_charge[i])
    for i in range(len(log_charge)):
        effects[BY_PROMPT_ODDS, i] = sloped(slope, PROMPT_ODDS, i, log_charge[i])
    return np.float64(total)


@vector_kernel
def _shared_information(first: Array, second: Array, information: Array) -> float:
    """One element of the curvature, from the effects of its two parameters."""
    total = f32(0)
    for quantity in range(len(first)):
        for i in range(first.shape[1]):
            total += first[quantity, i] * second[quantity, i] * information[quantity, i]
    return np.float64(total)


@kernel
def _add_pmts(state: ZoneState, zone: int, slopes: Array, log_charge: Array, gradient: Array, curvature: Array) -> None:
    parameters = (FIRST_SHIFT, SECOND_SHIFT, FIRST_TILT, SECOND_TILT, T0_OF_ZONE[zone], LOG_SCALE_OF_ZONE[zone])
    effects = np.zeros((len(parameters), QUANTITY_COUNT, len(log_charge)), np.float32)
    for parameter in range(TRACK_PARAMETERS):
        gradient[parameter] += PMT_WEIGHT * _track_effects(state, slopes[parameter], log_charge, effects[parameter])
    for i in range(len(log_charge)):
        effects[_OWN_T0, BY_PROMPT_TIME, i] = 1
        effects[_OWN_T0, BY_LATE_DELAY, i] = state.information[LATE_PER_NS, i]
        effects[_OWN_LOG_SCALE, BY_LOG_MEAN, i] = 1
    for i, row in enumerate(parameters):
        for j in range(i + 1):
            column = parameters[j]
            curvature[row, column] += PMT_WEIGHT * _shared_information(effects[i], effects[j], state.information)
            curvature[column, row] = curvature[row, column]


@kernel
def add_scale_priors(problem: Problem, nuisance: Nuisance, gradient: Array, curvature: Array) -> None:
    for zone in range(ZONE_COUNT):
        parameter = LOG_SCALE_OF_ZONE[zone]
        pull = scale_pull(problem, nuisance, zone)
        weight = prior_weight(pull**2) / LOG_SCALE_WIDTH
        gradient[parameter] += weight * pull
        curvature[parameter, parameter] += weight / LOG_SCALE_WIDTH


@kernel
def _add_rpc(problem: Problem, track: Trajectory, gradient: Array, curvature: Array) -> None:
    pulls = rpc_pulls(problem, track)
    weight = prior_weight((pulls**2).sum())
    by_track = np.empty((TRACK_PARAMETERS, len(pulls)))
    for i in range(TRACK_PARAMETERS):
        nudged_pulls = rpc_pulls(problem, _nudged(track, i, _SMOOTH_STEP_FACTOR))
        by_track[i] = (nudged_pulls - pulls) / (_SMOOTH_STEP_FACTOR * _STEPS[i])
        gradient[i] += weight * inner_product(by_track[i], pulls)
    for i in range(TRACK_PARAMETERS):
        for j in range(TRACK_PARAMETERS):
            curvature[i, j] += weight * inner_product(by_track[i], by_track[j])


@kernel
def _add_ad(light: AdLight, which: int, track: Trajectory, gradient: Array, curvature: Array) -> None:
    delays = delays_ns(light, which, track)
    t0_ns, variance = t0_and_variance(delays)
    weights = np.empty(len(delays))
    for hit, delay in enumerate(delays):
        weights[hit] = AD_WEIGHT * hit_weight(delay - t0_ns, variance)
    by_track = np.empty((TRACK_PARAMETERS, len(delays)))
    for i in range(TRACK_PARAMETERS):
        nudged = delays_ns(light, which, _nudged(track, i, _SMOOTH_STEP_FACTOR))
        # T0 follows the track, and takes up the mean change.
        mean_change = (inner_product(weights, nudged) - inner_product(weights, delays)) / weights.sum()
        for hit, delay in enumerate(delays):
            by_track[i, hit] = (nudged[hit] - delay - mean_change) / (_SMOOTH_STEP_FACTOR * _STEPS[i])
    for hit, delay in enumerate(delays):
        for i in range(TRACK_PARAMETERS):
            gradient[i] += weights[hit] * by_track[i, hit] * (delay - t0_ns)
            for j in range(TRACK_PARAMETERS):
                curvature[i, j] += weights[hit] * by_track[i, hit] * by_track[j, hit]


@kernel
def muon_equations(problem: Problem, state: State, slopes: tuple[Array, Array]) -> tuple[Array, Array]:
    """``normal_equations`` without the priors on the light scales, which two muons share."""
    gradient = np.zeros(PARAMETER_COUNT)
    curvature = np.zeros((PARAMETER_COUNT, PARAMETER_COUNT))
    for zone in range(ZONE_COUNT):
        gradient[T0_OF_ZONE[zone]] = state.by_t0[zone]
        gradient[LOG_SCALE_OF_ZONE[zone]] = state.by_log_scale[zone]
        if state.crossed[zone]:
            log_charge = zone_reading(problem.reading, zone).log_charge
            _add_pmts(state.zones[zone], zone, slopes[zone], log_charge, gradient, curvature)
    _add_rpc(problem, state.track, gradient, curvature)
    for which in range(len(problem.reading.ads.lit)):
        _add_ad(problem.reading.ads, which, state.track, gradient, curvature)
    return gradient, curvature


@kernel
def normal_equations(problem: Problem, state: State, slopes: tuple[Array, Array]) -> tuple[Array, Array]:
    """The gradient and the curvature. ``slopes`` are ``prediction_slopes`` at this state, or at one near it."""
    gradient, curvature = muon_equations(problem, state, slopes)
    add_scale_priors(problem, state.nuisance, gradient, curvature)
    return gradient, curvature
