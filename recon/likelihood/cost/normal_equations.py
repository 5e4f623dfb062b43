"""Build the Gauss-Newton normal equations of one muon: the gradient of the cost, and its approximate Hessian.

    gradient = PMT_WEIGHT sum over PMTs of J^T g
    Hessian = PMT_WEIGHT sum over PMTs of D^T W D

J is the Jacobian of the light model's prediction with respect to the track, taken by one-sided finite differences, and
g is the analytic gradient of the PMT's cost with respect to that prediction. D holds the derivatives of four quantities
of the PMT with respect to the parameters: its log mean charge, peak time, late log delay and prompt log odds. The
diagonal matrix W approximates the Fisher information on each, with Student's t terms weighted as in iteratively
reweighted least squares. The RPC hit, the ADs' times and the priors add reweighted least-squares terms.
"""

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
    LATE_LOG_DELAY,
    LATE_PER_NS,
    LOG_MEAN,
    LOG_ODDS,
    LOG_SCALE_WIDTH,
    PEAK_TIME,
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
    at_charge,
)
from recon.likelihood.light_model.model import predict

# The parameters: the track's, then each zone's T0, then each zone's log light scale.
T0_OF_ZONE = (TRACK_PARAMETERS + IWS, TRACK_PARAMETERS + OWS)
LOG_SCALE_OF_ZONE = (TRACK_PARAMETERS + ZONE_COUNT + IWS, TRACK_PARAMETERS + ZONE_COUNT + OWS)
PARAMETER_COUNT = TRACK_PARAMETERS + 2 * ZONE_COUNT
# One zone's PMTs depend on the track's parameters, and then on that zone's own two.
_ZONE_T0, _ZONE_LOG_SCALE = range(TRACK_PARAMETERS, TRACK_PARAMETERS + 2)

# The finite-difference steps in the track's parameters. They are long enough to smooth over the ReLU networks' kinks.
_SHIFT_STEP_M = 0.02
_TILT_STEP_RAD = 0.004
_DIFFERENCE_STEPS = (_SHIFT_STEP_M, _SHIFT_STEP_M, _TILT_STEP_RAD, _TILT_STEP_RAD)
# The steps are scaled by these factors for the blurred networks, and for the smooth terms of the RPC and the ADs.
_BLURRED_STEP_FACTOR = 2.0
_SMOOTH_STEP_FACTOR = 0.02
# If one step moves a PMT's earliest light by more than this, its source has jumped to another segment of the track.
_JUMP_NS = 2.5


@kernel
def _perturbed(track: Trajectory, parameter: int, factor: float) -> Trajectory:
    """Return the track with one parameter changed by ``factor`` times its finite-difference step."""
    step = factor * _DIFFERENCE_STEPS[parameter]
    shift = step * (parameter == FIRST_SHIFT), step * (parameter == SECOND_SHIFT)
    return varied(track, shift, (step * (parameter == FIRST_TILT), step * (parameter == SECOND_TILT)))


@vector_kernel
def _differentiate(changed: Array, prediction: Array, is_pmt: Array, step: float) -> None:
    """Turn ``changed``, the prediction one step away, into the difference quotient.

    The result is zero across a discontinuity, and in the padding.
    """
    inverse = f32(1 / step)
    for i in range(len(is_pmt)):
        jumps = abs(changed[FIRST_NS, i] - prediction[FIRST_NS, i]) > f32(_JUMP_NS)
        factor = f32(0) if jumps else inverse * is_pmt[i]
        for row in range(PREDICTION_ROWS):
            changed[row, i] = (changed[row, i] - prediction[row, i]) * factor


@kernel
def fill_jacobian(problem: Problem, muon: Record, backwards: bool, jacobian: Array) -> None:
    """Fill the Jacobian of a muon's prediction with respect to its track, by forward or backward differences.

    ``jacobian`` has the shape (zones, track parameters, prediction rows, PMTs).
    """
    size = (1.0 if problem.evaluators[IWS].network.is_sharp else _BLURRED_STEP_FACTOR) * (-1 if backwards else 1)
    for zone in range(ZONE_COUNT):
        is_pmt = problem.observed.is_pmt[zone][: problem.observed.width[zone]]
        for parameter in range(TRACK_PARAMETERS):
            changed = jacobian[zone, parameter]
            # If the step leaves the zone, it is taken in the opposite direction.
            for factor in (size, -size):
                perturbed = _perturbed(track_of(muon), parameter, factor)
                if muon.crossed[zone] and predict(problem.solids, problem.evaluators[zone], perturbed, changed):
                    _differentiate(changed, muon.prediction[zone], is_pmt, factor * _DIFFERENCE_STEPS[parameter])
                    break
            else:
                # A zone that the track misses is cleared too: a later step with this Jacobian may enter it.
                changed[:, : len(is_pmt)] = 0


@vector_kernel
def _track_derivatives(muon: Record, observed: Record, zone: int, column: Array, derivatives: Array) -> float:
    """Return the derivative of a zone's cost with respect to one track parameter, by the chain rule.

    ``column`` is that parameter's part of the Jacobian. ``derivatives`` (quantities, PMTs) gets the derivatives of the
    four quantities.
    """
    prediction, information = muon.prediction[zone], muon.information[zone]
    total = f32(0)
    for i in range(observed.width[zone]):
        for row in range(PREDICTION_ROWS):
            total += muon.gradient[zone, row, i] * column[row, i]
    for i in range(observed.width[zone]):
        log_charge = observed.log_charge[zone, i]
        scattered = (information[UNSCALED_PE, i] - prediction[DIRECT_PE, i]) * column[LOG_SCATTERED_PE, i]
        derivatives[LOG_MEAN, i] = (scattered + column[DIRECT_PE, i]) / information[UNSCALED_PE, i]
        derivatives[PEAK_TIME, i] = column[FIRST_NS, i] + at_charge(column, PROMPT_DELAY, i, log_charge)
        through_first_light = column[FIRST_NS, i] * information[LATE_PER_NS, i]
        derivatives[LATE_LOG_DELAY, i] = through_first_light + at_charge(column, LATE_DELAY, i, log_charge)
        derivatives[LOG_ODDS, i] = at_charge(column, PROMPT_ODDS, i, log_charge)
    return np.float64(total)


@vector_kernel
def _nuisance_derivatives(information: Array, width: int, derivatives: Array) -> None:
    """Fill the nonzero derivatives of the four quantities with respect to a zone's T0 and log light scale."""
    for i in range(width):
        derivatives[_ZONE_T0, PEAK_TIME, i] = 1
        derivatives[_ZONE_T0, LATE_LOG_DELAY, i] = information[LATE_PER_NS, i]
        derivatives[_ZONE_LOG_SCALE, LOG_MEAN, i] = 1


@vector_kernel
def _hessian_element(first: Array, second: Array, information: Array, width: int) -> float:
    """Return one element of D^T W D, from the derivatives with respect to its two parameters."""
    total = f32(0)
    for i in range(width):
        for quantity in range(QUANTITY_COUNT):
            total += first[quantity, i] * second[quantity, i] * information[quantity, i]
    return np.float64(total)


@kernel
def _add_pmts(problem: Problem, muon: Record, zone: int, jacobian: Array, gradient: Array, hessian: Array) -> None:
    """Add one zone's PMTs to the track's gradient and to the Hessian."""
    parameters = (FIRST_SHIFT, SECOND_SHIFT, FIRST_TILT, SECOND_TILT, T0_OF_ZONE[zone], LOG_SCALE_OF_ZONE[zone])
    observed, derivatives, information = problem.observed, problem.scratch.derivatives, muon.information[zone]
    for i in range(TRACK_PARAMETERS):
        gradient[i] += PMT_WEIGHT * _track_derivatives(muon, observed, zone, jacobian[i], derivatives[i])
    _nuisance_derivatives(information, observed.width[zone], derivatives)
    for i, row in enumerate(parameters):
        for j in range(i + 1):
            column = parameters[j]
            element = _hessian_element(derivatives[i], derivatives[j], information, observed.width[zone])
            hessian[row, column] += PMT_WEIGHT * element
            hessian[column, row] = hessian[row, column]


@kernel
def add_scale_priors(muon: Record, log_light_scale: float, gradient: Array, hessian: Array) -> None:
    """Add the Student's t priors on the zones' log light scales to the gradient and the Hessian."""
    for zone in range(ZONE_COUNT):
        parameter = LOG_SCALE_OF_ZONE[zone]
        pull = scale_pull(muon, zone, log_light_scale)
        weight = prior_weight(pull**2) / LOG_SCALE_WIDTH
        gradient[parameter] += weight * pull
        hessian[parameter, parameter] += weight / LOG_SCALE_WIDTH


@kernel
def _add_rpc(rpc: Vector, track: Trajectory, resolution_m: float, gradient: Array, hessian: Array) -> None:
    """Add the RPC hit's residuals in x and y to the gradient and the Hessian."""
    x, y = rpc_pulls(rpc, track, resolution_m)
    weight = prior_weight(x * x + y * y)
    x_jacobian, y_jacobian = np.empty(TRACK_PARAMETERS), np.empty(TRACK_PARAMETERS)
    for i in range(TRACK_PARAMETERS):
        perturbed_x, perturbed_y = rpc_pulls(rpc, _perturbed(track, i, _SMOOTH_STEP_FACTOR), resolution_m)
        x_jacobian[i] = (perturbed_x - x) / (_SMOOTH_STEP_FACTOR * _DIFFERENCE_STEPS[i])
        y_jacobian[i] = (perturbed_y - y) / (_SMOOTH_STEP_FACTOR * _DIFFERENCE_STEPS[i])
        gradient[i] += weight * (x_jacobian[i] * x + y_jacobian[i] * y)
    for i in range(TRACK_PARAMETERS):
        for j in range(TRACK_PARAMETERS):
            hessian[i, j] += weight * (x_jacobian[i] * x_jacobian[j] + y_jacobian[i] * y_jacobian[j])


@kernel
def _add_ad(light: Record, which: int, track: Trajectory, gradient: Array, hessian: Array) -> None:
    """Add the hit times of one lit AD to the gradient and the Hessian, with the AD's T0 profiled out."""
    delays = delays_ns(light, which, track)
    t0_ns, variance = t0_and_variance(delays)
    weights = np.empty(len(delays))
    total_weight = 0.0
    for hit, delay in enumerate(delays):
        weights[hit] = AD_WEIGHT * hit_weight(delay - t0_ns, variance)
        total_weight += weights[hit]
    jacobian = np.empty((TRACK_PARAMETERS, len(delays)))
    for i in range(TRACK_PARAMETERS):
        perturbed = delays_ns(light, which, _perturbed(track, i, _SMOOTH_STEP_FACTOR))
        # The profiled T0 absorbs the weighted mean of the change.
        mean_change = (inner_product(weights, perturbed) - inner_product(weights, delays)) / total_weight
        for hit, delay in enumerate(delays):
            jacobian[i, hit] = (perturbed[hit] - delay - mean_change) / (_SMOOTH_STEP_FACTOR * _DIFFERENCE_STEPS[i])
    for hit, delay in enumerate(delays):
        for i in range(TRACK_PARAMETERS):
            gradient[i] += weights[hit] * jacobian[i, hit] * (delay - t0_ns)
            for j in range(TRACK_PARAMETERS):
                hessian[i, j] += weights[hit] * jacobian[i, hit] * jacobian[j, hit]


@kernel
def muon_equations(problem: Problem, muon: Record, jacobian: Array) -> tuple[Array, Array]:
    """Return one muon's gradient and Gauss-Newton Hessian, without the priors, which two muons share.

    ``jacobian`` must have been taken at the muon's parameters, or near them.
    """
    gradient = np.zeros(PARAMETER_COUNT)
    hessian = np.zeros((PARAMETER_COUNT, PARAMETER_COUNT))
    for zone in range(ZONE_COUNT):
        gradient[T0_OF_ZONE[zone]] = muon.t0_derivative[zone]
        gradient[LOG_SCALE_OF_ZONE[zone]] = muon.log_scale_derivative[zone]
        if muon.crossed[zone]:
            _add_pmts(problem, muon, zone, jacobian[zone], gradient, hessian)
    track = track_of(muon)
    if not np.isnan(muon.rpc[0]):
        _add_rpc(vector_of(muon.rpc), track, problem.rpc_resolution_m, gradient, hessian)
    for which in range(problem.ads.lit_count):
        if has_ad(muon, which):
            _add_ad(problem.ads, which, track, gradient, hessian)
    return gradient, hessian
