"""An event's -log likelihood for one track, with its gradient and its curvature."""

import math
from typing import NamedTuple

import numpy as np

from muonpool_base.arrays import Array, f32
from muonpool_base.jit import kernel, vector_kernel
from recon.hall import OWS, Pool
from recon.likelihood.density import (
    DIRECT_PE,
    FIRST_NS,
    LATE_DELAY,
    LOG_SCATTERED_PE,
    PREDICTION_ROWS,
    PROMPT_DELAY,
    PROMPT_ODDS,
    charge_term,
    no_time_term,
    sloped,
    time_term,
)
from recon.likelihood.features import chords_of
from recon.likelihood.model import Views, ZoneView, new_prediction, predict
from recon.likelihood.search import Reading
from recon.trajectory import Trajectory, miss_at_height, varied

# The parameters: two shifts and two tilts of the track, then each zone's T0, then each zone's log light scale.
TRACK_PARAMETERS, FIRST_T0, FIRST_SCALE, PARAMETER_COUNT = 4, 4, 6, 8
# Differences over these steps (m, m, rad, rad) smooth over the network's kinks.
_STEPS = (0.04, 0.04, 0.008, 0.008)
_BLURRED_STEP_FACTOR = 2.0
_LOG_SCALE_WIDTH = 0.3
# The cost of each hit in a zone that the track misses.
_UNEXPLAINED_HIT = 9.0
# The cost of crossing a zone that stays dark, which a muon does only by stopping before it.
_DARK_ZONE = 6.0
# PMTs are not independent: one knock-on electron brightens many. This weight on their terms keeps them from
# overruling the RPC and the priors.
PMT_WEIGHT = 0.35
_MEAN_PE, _CHARGE, _PROMPT, _LATE, _ODDS, _LATE_PER_NS = range(6)


class Problem(NamedTuple):
    pool: Pool
    views: Views
    reading: Reading
    rpc_resolution_m: float
    log_light_scale: float


class ZoneState(NamedTuple):
    """(rows, PMTs): the prediction, the cost's gradient by it, and the information that each term holds."""

    prediction: Array
    gradient: Array
    information: Array


class State(NamedTuple):
    """The cost at one point. ``nuisance`` holds the T0s and the log light scales, and ``slopes`` the cost's by them.

    ``misfit`` sums that of the charges and that of the times; ``dark_path_m`` is the path through dark zones.
    """

    track: Trajectory
    nuisance: Array
    cost: float
    zones: tuple[ZoneState, ZoneState]
    crossed: Array
    slopes: Array
    misfit: Array
    dark_path_m: float


@kernel
def _zone_state(view: ZoneView) -> ZoneState:
    return ZoneState(new_prediction(view), new_prediction(view), new_prediction(view))


@kernel
def _readings_of(reading: Reading, zone: int) -> tuple[Array, Array, Array]:
    begin, end = (reading.iws_count, len(reading.timed)) if zone == OWS else (0, reading.iws_count)
    return reading.log_charge[begin:end], reading.time_ns[begin:end], reading.timed[begin:end]


@vector_kernel
def _zone_cost(
    state: ZoneState, readings: tuple[Array, Array, Array], t0_ns: float, scale: float, misfit: Array
) -> tuple[float, float, float]:
    """The cost, and its slopes by T0 and by the log light scale."""
    log_charge, time_ns, timed = readings
    cost, product, by_t0, by_scale, information = 0.0, 1.0, 0.0, 0.0, state.information
    for i in range(len(timed)):
        charge = charge_term(state.prediction, i, log_charge[i], scale, state.gradient)
        if timed[i]:
            time = time_term(state.prediction, i, log_charge[i], time_ns[i] - t0_ns, state.gradient)
        else:
            time = no_time_term(i, state.gradient)
        information[_MEAN_PE, i], information[_CHARGE, i] = charge.mean_pe, charge.information
        information[_PROMPT, i], information[_LATE, i] = time.prompt_information, time.late_information
        information[_ODDS, i], information[_LATE_PER_NS, i] = time.odds_information, time.late_per_ns
        by_t0, by_scale = by_t0 + state.gradient[FIRST_NS, i], by_scale + charge.slope
        misfit[0] += charge.misfit
        misfit[1] += time.misfit
        # One logarithm serves many PMTs.
        product *= charge.probability * time.probability
        if product < 1e-200:
            cost, product = cost - math.log(product), 1.0
    return cost - math.log(product), by_t0, by_scale


@kernel
def _student(square: float) -> tuple[float, float]:
    """The cost of a squared pull under heavy tails, and the weight that makes it locally Gaussian."""
    return 5 * math.log1p(square / 9), 10 / (9 + square)


@kernel
def rpc_pulls(problem: Problem, track: Trajectory) -> Array:
    if np.isnan(problem.reading.rpc[0]):
        return np.zeros(2)
    return np.array(miss_at_height(track, problem.reading.rpc)) / problem.rpc_resolution_m


@kernel
def _scale_pull(problem: Problem, nuisance: Array, zone: int) -> float:
    return float(nuisance[2 + zone] - problem.log_light_scale) / _LOG_SCALE_WIDTH


@kernel
def evaluate(problem: Problem, track: Trajectory, nuisance: Array) -> State:
    zones = _zone_state(problem.views[0]), _zone_state(problem.views[1])
    crossed, slopes, misfit, dark_path_m = np.zeros(2, np.bool_), np.zeros(4), np.zeros(2), 0.0
    cost = _student((rpc_pulls(problem, track) ** 2).sum())[0]
    for zone in range(2):
        readings = _readings_of(problem.reading, zone)
        hit_count = np.count_nonzero(readings[0])
        if hit_count == 0:
            dark_path_m += max(0.0, chords_of(problem.pool, zone, track).length) * (len(readings[0]) > 0)
        elif predict(problem.pool, problem.views[zone], track, zones[zone].prediction):
            scale, crossed[zone] = math.exp(nuisance[2 + zone]), True
            zone_cost, slopes[zone], slopes[2 + zone] = _zone_cost(zones[zone], readings, nuisance[zone], scale, misfit)
            cost += PMT_WEIGHT * zone_cost
        else:
            cost += PMT_WEIGHT * _UNEXPLAINED_HIT * hit_count
            misfit += hit_count
        cost += _student(_scale_pull(problem, nuisance, zone) ** 2)[0]
    cost += _DARK_ZONE * dark_path_m / (dark_path_m + 0.1)
    return State(track, nuisance, cost, zones, crossed, PMT_WEIGHT * slopes, misfit, dark_path_m)


@kernel
def _nudged(track: Trajectory, parameter: int, sign: float) -> Trajectory:
    step = np.zeros(TRACK_PARAMETERS)
    step[parameter] = sign * _STEPS[parameter]
    return varied(track, (step[0], step[1]), (step[2], step[3]))


@vector_kernel
def _differentiate(changed: Array, prediction: Array, step: float) -> None:
    inverse = f32(1 / step)
    for row in range(PREDICTION_ROWS):
        for i in range(changed.shape[1]):
            changed[row, i] = (changed[row, i] - prediction[row, i]) * inverse
    # A PMT whose source jumps from one stretch to another has no slope there.
    for i in range(changed.shape[1]):
        if abs(changed[FIRST_NS, i] * step) > 2.5:
            for row in range(PREDICTION_ROWS):
                changed[row, i] = 0


@kernel
def prediction_slopes(problem: Problem, state: State) -> tuple[Array, Array]:
    """For each zone (track parameters, rows, PMTs): how the prediction changes with the track."""
    slopes = (
        np.zeros((TRACK_PARAMETERS, *state.zones[0].prediction.shape), np.float32),
        np.zeros((TRACK_PARAMETERS, *state.zones[1].prediction.shape), np.float32),
    )
    size = 1.0 if problem.views[0].is_sharp else _BLURRED_STEP_FACTOR
    for zone in range(2):
        for parameter in range(TRACK_PARAMETERS if state.crossed[zone] else 0):
            for sign in (size, -size):
                changed = slopes[zone][parameter]
                if predict(problem.pool, problem.views[zone], _nudged(state.track, parameter, sign), changed):
                    _differentiate(changed, state.zones[zone].prediction, sign * _STEPS[parameter])
                    break
    return slopes


@vector_kernel
def _track_row(state: ZoneState, slope: Array, log_charge: Array, terms: Array) -> float:
    """Fill (4, PMTs) with one track parameter's effect on each term. Returns the cost's slope by it."""
    prediction, information, total = state.prediction, state.information, f32(0)
    for row in range(PREDICTION_ROWS):
        for i in range(len(log_charge)):
            total += state.gradient[row, i] * slope[row, i]
    for i in range(len(log_charge)):
        scattered = (information[_MEAN_PE, i] - prediction[DIRECT_PE, i]) * slope[LOG_SCATTERED_PE, i]
        terms[0, i] = (scattered + slope[DIRECT_PE, i]) / information[_MEAN_PE, i]
    for i in range(len(log_charge)):
        terms[1, i] = slope[FIRST_NS, i] + sloped(slope, PROMPT_DELAY, i, log_charge[i])
    for i in range(len(log_charge)):
        terms[2, i] = slope[FIRST_NS, i] * information[_LATE_PER_NS, i] + sloped(slope, LATE_DELAY, i, log_charge[i])
    for i in range(len(log_charge)):
        terms[3, i] = sloped(slope, PROMPT_ODDS, i, log_charge[i])
    return np.float64(total)


@vector_kernel
def _product(first: Array, second: Array, information: Array) -> float:
    total = f32(0)
    for term in range(len(first)):
        for i in range(first.shape[1]):
            total += first[term, i] * second[term, i] * information[_CHARGE + term, i]
    return np.float64(total)


@kernel
def normal_equations(problem: Problem, state: State, slopes: tuple[Array, Array]) -> tuple[Array, Array]:
    """The cost's gradient, and its Gauss-Newton curvature, by all the parameters."""
    gradient, curvature = np.zeros(PARAMETER_COUNT), np.zeros((PARAMETER_COUNT, PARAMETER_COUNT))
    for zone in range(2):
        pull = _scale_pull(problem, state.nuisance, zone)
        weight = _student(pull**2)[1] / _LOG_SCALE_WIDTH
        gradient[FIRST_T0 + zone] = state.slopes[zone]
        gradient[FIRST_SCALE + zone] = state.slopes[2 + zone] + weight * pull
        curvature[FIRST_SCALE + zone, FIRST_SCALE + zone] += weight / _LOG_SCALE_WIDTH
        if state.crossed[zone]:
            _add_zone(
                state.zones[zone], zone, slopes[zone], _readings_of(problem.reading, zone)[0], gradient, curvature
            )
    pulls = rpc_pulls(problem, state.track)
    weight, by_track = _student((pulls**2).sum())[1], np.empty((TRACK_PARAMETERS, 2))
    for i in range(TRACK_PARAMETERS):
        by_track[i] = (rpc_pulls(problem, _nudged(state.track, i, 0.01)) - pulls) / (0.01 * _STEPS[i])
        gradient[i] += weight * (by_track[i, 0] * pulls[0] + by_track[i, 1] * pulls[1])
    for i in range(TRACK_PARAMETERS):
        for j in range(TRACK_PARAMETERS):
            curvature[i, j] += weight * (by_track[i, 0] * by_track[j, 0] + by_track[i, 1] * by_track[j, 1])
    return gradient, curvature


@kernel
def _add_zone(state: ZoneState, zone: int, slopes: Array, log_charge: Array, gradient: Array, curvature: Array) -> None:
    parameters = (0, 1, 2, 3, FIRST_T0 + zone, FIRST_SCALE + zone)
    terms = np.zeros((len(parameters), 4, len(log_charge)), np.float32)
    for parameter in range(TRACK_PARAMETERS):
        gradient[parameter] += PMT_WEIGHT * _track_row(state, slopes[parameter], log_charge, terms[parameter])
    for i in range(len(log_charge)):
        terms[4, 1, i], terms[4, 2, i], terms[5, 0, i] = 1, state.information[_LATE_PER_NS, i], 1
    for i, row in enumerate(parameters):
        for j in range(i + 1):
            curvature[row, parameters[j]] += PMT_WEIGHT * _product(terms[i], terms[j], state.information)
            curvature[parameters[j], row] = curvature[row, parameters[j]]
