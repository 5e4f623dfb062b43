"""An event's cost, or -log likelihood, for one track. docs/likelihood.md has the formula."""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.base.jit import kernel, vector_kernel
from recon.geometry.trajectory import Trajectory, miss_at_height
from recon.hall import IWS, OWS, Pool
from recon.hall.pmts import ZONE_COUNT
from recon.likelihood.ad_light import ad_cost
from recon.likelihood.density import FIRST_NS, TimeTerm, charge_term, no_time_term, time_term
from recon.likelihood.features import chords_of
from recon.likelihood.model import Views, ZoneView, new_prediction, predict
from recon.likelihood.reading import Reading, ZoneReading, zone_reading

# PMTs are not independent: one knock-on electron brightens many. This weight on their terms keeps them from
# overruling the RPC and the priors.
PMT_WEIGHT = 0.35
# The width of the prior on each zone's log light scale.
LOG_SCALE_WIDTH = 0.3
# Those priors and the RPC's term are Student's t with this many degrees of freedom.
_PRIOR_FREEDOM = 9
# The cost of an RPC hit that no track explains.
STRAY_RPC_COST = 8.0
# The cost of each hit in a zone that the track misses.
_UNEXPLAINED_HIT = 9.0
# The cost of crossing a zone that stays dark, which a muon does only by stopping before it; and the path through
# that zone at which half of it is due.
_DARK_ZONE = 6.0
_HALF_COST_PATH_M = 0.1
# A product of probabilities is turned into cost before it can underflow.
_SMALLEST_PRODUCT = 1e-200

# A track changes a PMT's cost through four quantities, and the first rows of ZoneState.information say how much the
# reading tells of each.
(
    BY_LOG_MEAN,  # the logarithm of its expected charge
    BY_PROMPT_TIME,  # the time of its prompt peak
    BY_LATE_DELAY,  # the logarithm of its late light's delay
    BY_PROMPT_ODDS,  # the log odds of prompt light
) = range(4)
QUANTITY_COUNT = 4
# Two further rows keep ChargeTerm.unscaled_pe and TimeTerm.late_per_ns, for the chain rule.
UNSCALED_PE, LATE_PER_NS = range(QUANTITY_COUNT, QUANTITY_COUNT + 2)
# The elements of State.misfit.
OF_CHARGES, OF_TIMES = range(2)


class Problem(NamedTuple):
    """What stays fixed while one event is fitted. ``log_light_scale`` is the centre of the priors."""

    pool: Pool
    views: Views
    reading: Reading
    rpc_resolution_m: float
    log_light_scale: float


class Nuisance(NamedTuple):
    """What is fitted beside the track, for the IWS and the OWS. T0 is when the muon passes the track's point."""

    t0_ns: tuple[float, float]
    log_scale: tuple[float, float]


class ZoneState(NamedTuple):
    """Each is (rows, PMTs): the prediction, the cost's slope by each of its rows, and the information."""

    prediction: Array
    gradient: Array
    information: Array


class State(NamedTuple):
    """The cost at one track and nuisance, and what its derivatives need.

    For each zone, ``crossed`` says whether it has both hits and a prediction, and ``by_t0`` and ``by_log_scale`` are
    the slopes of its PMTs' cost. ``misfit`` is about how many charges, and how many times, are outliers.
    ``dark_path_m`` is the track's path through zones without a hit.
    """

    track: Trajectory
    nuisance: Nuisance
    cost: float
    zones: tuple[ZoneState, ZoneState]
    crossed: Array
    by_t0: Array
    by_log_scale: Array
    misfit: Array
    dark_path_m: float


@kernel
def empty_zone_state(view: ZoneView) -> ZoneState:
    return ZoneState(new_prediction(view), new_prediction(view), new_prediction(view))


@vector_kernel
def keep_time_information(information: Array, i: int, time: TimeTerm, share: float) -> None:
    information[BY_PROMPT_TIME, i] = share * time.prompt_information
    information[BY_LATE_DELAY, i] = share * time.late_information
    information[BY_PROMPT_ODDS, i] = share * time.odds_information
    information[LATE_PER_NS, i] = time.late_per_ns


@vector_kernel
def _pmts_cost(
    state: ZoneState, reading: ZoneReading, t0_ns: float, scale: float, misfit: Array
) -> tuple[float, float, float]:
    """The cost of one zone's PMTs, and its slopes by T0 and by the log light scale."""
    log_charge, time_ns, timed = reading
    information = state.information
    cost = 0.0
    product = 1.0
    by_t0 = 0.0
    by_log_scale = 0.0
    for i in range(len(timed)):
        charge = charge_term(state.prediction, i, log_charge[i], scale, state.gradient)
        if timed[i]:
            time = time_term(state.prediction, i, log_charge[i], time_ns[i] - t0_ns, state.gradient)
        else:
            time = no_time_term(i, state.gradient)
        information[UNSCALED_PE, i] = charge.unscaled_pe
        information[BY_LOG_MEAN, i] = charge.information
        keep_time_information(information, i, time, 1.0)
        by_t0 += state.gradient[FIRST_NS, i]
        by_log_scale += charge.slope
        misfit[OF_CHARGES] += charge.misfit
        misfit[OF_TIMES] += time.misfit
        # One logarithm serves many PMTs.
        product *= charge.probability * time.probability
        if product < _SMALLEST_PRODUCT:
            cost -= math.log(product)
            product = 1.0
    return cost - math.log(product), by_t0, by_log_scale


@kernel
def _prior_cost(squared_pull: float) -> float:
    return (_PRIOR_FREEDOM + 1) / 2 * math.log1p(squared_pull / _PRIOR_FREEDOM)


@kernel
def prior_weight(squared_pull: float) -> float:
    """The weight of the Gaussian that has the prior's slope at this pull."""
    return (_PRIOR_FREEDOM + 1) / (_PRIOR_FREEDOM + squared_pull)


@kernel
def rpc_pulls(problem: Problem, track: Trajectory) -> Array:
    """In x and in y; zero without an RPC hit."""
    if np.isnan(problem.reading.rpc[0]):
        return np.zeros(2)
    return np.array(miss_at_height(track, problem.reading.rpc)) / problem.rpc_resolution_m


@kernel
def rpc_cost(problem: Problem, track: Trajectory) -> float:
    return _prior_cost((rpc_pulls(problem, track) ** 2).sum())


@kernel
def scale_pull(problem: Problem, nuisance: Nuisance, zone: int) -> float:
    return (nuisance.log_scale[zone] - problem.log_light_scale) / LOG_SCALE_WIDTH


@kernel
def unread_state(problem: Problem, track: Trajectory, nuisance: Nuisance) -> State:
    """With the predictions, and the cost of the RPC hit, the ADs and dark zones. ``read_zone`` adds the pool's PMTs."""
    zones = empty_zone_state(problem.views[IWS]), empty_zone_state(problem.views[OWS])
    crossed = np.zeros(ZONE_COUNT, np.bool_)
    dark_path_m = 0.0
    for zone in range(ZONE_COUNT):
        log_charge = zone_reading(problem.reading, zone).log_charge
        if np.count_nonzero(log_charge) > 0:
            crossed[zone] = predict(problem.pool, problem.views[zone], track, zones[zone].prediction)
        # A zone without a live PMT is dark whatever crosses it.
        elif len(log_charge) > 0:
            dark_path_m += max(0.0, chords_of(problem.pool, problem.views[zone].pmts[0], track).length)
    cost = rpc_cost(problem, track) + _DARK_ZONE * dark_path_m / (dark_path_m + _HALF_COST_PATH_M)
    for which in range(len(problem.reading.ads.lit)):
        cost += ad_cost(problem.reading.ads, which, track)
    slopes = np.zeros((2, ZONE_COUNT))
    return State(track, nuisance, cost, zones, crossed, slopes[0], slopes[1], np.zeros(OF_TIMES + 1), dark_path_m)


@kernel
def read_zone(problem: Problem, state: State, zone: int) -> float:
    """The cost of a zone's PMTs if this muon alone lights them. Fills in that zone's part of ``state``."""
    reading = zone_reading(problem.reading, zone)
    if not state.crossed[zone]:
        hit_count = np.count_nonzero(reading.log_charge)
        state.misfit[OF_CHARGES] += hit_count
        state.misfit[OF_TIMES] += hit_count
        return PMT_WEIGHT * _UNEXPLAINED_HIT * hit_count
    t0_ns, scale = state.nuisance.t0_ns[zone], math.exp(state.nuisance.log_scale[zone])
    cost, by_t0, by_log_scale = _pmts_cost(state.zones[zone], reading, t0_ns, scale, state.misfit)
    state.by_t0[zone] = PMT_WEIGHT * by_t0
    state.by_log_scale[zone] = PMT_WEIGHT * by_log_scale
    return PMT_WEIGHT * cost


@kernel
def scale_cost(problem: Problem, nuisance: Nuisance, zone: int) -> float:
    return _prior_cost(scale_pull(problem, nuisance, zone) ** 2)


@kernel
def evaluate(problem: Problem, track: Trajectory, nuisance: Nuisance) -> State:
    state = unread_state(problem, track, nuisance)
    cost = state.cost
    for zone in range(ZONE_COUNT):
        cost += read_zone(problem, state, zone) + scale_cost(problem, nuisance, zone)
    _, _, _, zones, crossed, by_t0, by_log_scale, misfit, dark_path_m = state
    return State(track, nuisance, cost, zones, crossed, by_t0, by_log_scale, misfit, dark_path_m)
