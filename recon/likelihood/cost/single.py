"""Compute the cost of an event under one muon: its negative log-likelihood, with Student's t priors.

cost = -PMT_WEIGHT sum over PMTs of ln(P f) + S(RPC pull) + sum over zones of S(light scale pull) + penalties

P and f are the densities of a PMT's charge and time, from ``light_model.density``, and S(x) = 5 ln(1 + x^2 / 9). The
penalties are for hits in a zone that the track misses, and for a path through a zone without hits. Each lit AD adds the
term of ``light_model.ad_light``. docs/likelihood.md explains the formula.
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record, Vector, f32
from recon.base.jit import kernel, lean_kernel, vector_kernel
from recon.base.simd import column_record_type, log
from recon.geometry.trajectory import TRACK_PARAMETERS, Trajectory, miss_at_height
from recon.hall import IWS, OWS
from recon.hall.pmts import ZONE_COUNT
from recon.likelihood.light_model.ad_light import ad_cost
from recon.likelihood.light_model.density import FIRST_NS, PREDICTION_ROWS, TimeTerm, charge_term, time_term
from recon.likelihood.light_model.features import COLUMN_LENGTH, chords_of
from recon.likelihood.light_model.model import Evaluators, predict

# PMTs are not independent: one knock-on electron brightens many. This weight on their terms keeps them from
# overruling the RPC and the priors.
PMT_WEIGHT = 0.35
# The width of the prior on each zone's log light scale.
LOG_SCALE_WIDTH = 0.3
# Those priors and the RPC's term are Student's t with this many degrees of freedom.
_PRIOR_DOF = 9
# The cost of an RPC hit that no track explains.
STRAY_RPC_COST = 8.0
# The cost of each hit in a zone that the track misses.
_UNEXPLAINED_HIT_COST = 9.0
# The cost of crossing a zone that stays dark, which a muon does only by stopping before it; and the path through
# that zone at which half of it is due.
_DARK_ZONE_COST = 6.0
_HALF_COST_PATH_M = 0.1

# A PMT's cost depends on the track mainly through four quantities. The first rows of a muon's ``information`` hold
# their weights in the Gauss-Newton Hessian.
(
    LOG_MEAN,  # the logarithm of its expected charge
    PEAK_TIME,  # the time of its prompt peak
    LATE_LOG_DELAY,  # the logarithm of its late light's delay
    LOG_ODDS,  # the log odds of prompt light
) = range(4)
QUANTITY_COUNT = 4
# Two further rows keep ChargeTerm.unscaled_pe and TimeTerm.late_per_ns, for the chain rule.
UNSCALED_PE, LATE_PER_NS = range(QUANTITY_COUNT, QUANTITY_COUNT + 2)
# The elements of a muon's ``outliers``.
OF_CHARGES, OF_TIMES = range(2)
# The numbers of rows of scratch space that ``pair_density`` names: for each muon, and for both together.
OF_MUON_ROWS, OF_BOTH_ROWS = 6, 4

_VECTOR, _PER_ZONE = (float, 3), (float, ZONE_COUNT)
# The fitted parameters: the track and, for each zone, T0 (when the muon passes the track's point) and the light scale.
MUON_PARAMETERS = {"point": _VECTOR, "travel": _VECTOR, "t0_ns": _PER_ZONE, "log_scale": _PER_ZONE}
_ROWS = (np.float32, (ZONE_COUNT, PREDICTION_ROWS, COLUMN_LENGTH))
# A muon's parameters, with the intermediate results that the cost's derivatives need. It is a record, since a kernel
# passes one as a single address.
MUON = column_record_type(
    **MUON_PARAMETERS,
    rpc=_VECTOR,  # the RPC hit that it explains; NaN for none
    ads=np.int64,  # a bit for each lit AD that it explains
    crossed=(np.uint8, ZONE_COUNT),  # whether the zone has both hits and a prediction
    prediction=_ROWS,
    gradient=_ROWS,  # of each PMT's cost, with respect to the rows of its prediction
    information=(np.float32, (ZONE_COUNT, LATE_PER_NS + 1, COLUMN_LENGTH)),
    t0_derivative=_PER_ZONE,  # of the PMTs' cost
    log_scale_derivative=_PER_ZONE,  # of the PMTs' cost
    outliers=(float, 2),  # the estimated numbers of outlying charges and times
    dark_path_m=float,  # the track's path through zones without a hit
)
SCRATCH = column_record_type(
    # For each of two muons, the Jacobian of its prediction with respect to the track's parameters.
    jacobian=(np.float32, (2, ZONE_COUNT, TRACK_PARAMETERS, PREDICTION_ROWS, COLUMN_LENGTH)),
    # For one zone: the derivatives of the four quantities with respect to the track, T0 and the log light scale.
    derivatives=(np.float32, (TRACK_PARAMETERS + 2, QUANTITY_COUNT, COLUMN_LENGTH)),
    # For one zone: the summed prediction of two muons, its gradient, and the intermediate results of ``pair_density``.
    prediction=(np.float32, (PREDICTION_ROWS, COLUMN_LENGTH)),
    gradient=(np.float32, (PREDICTION_ROWS, COLUMN_LENGTH)),
    of_muon=(np.float32, (2, OF_MUON_ROWS, COLUMN_LENGTH)),
    of_both=(np.float32, (OF_BOTH_ROWS, COLUMN_LENGTH)),
)


class Problem(NamedTuple):
    """The data and constants of one event's fit, with its working space.

    ``solids``, ``observed``, ``ads`` and ``scratch`` are SOLIDS, OBSERVATION, AD_LIGHT and SCRATCH records.
    ``log_light_scale`` is the centre of the priors. No kernel may return such a tuple: numba would copy its records.
    """

    solids: Record
    evaluators: Evaluators
    observed: Record
    ads: Record
    rpc_resolution_m: float
    log_light_scale: float
    scratch: Record


class Nuisance(NamedTuple):
    """The nuisance parameters of a fit: T0 and the log light scale, each for the IWS and the OWS."""

    t0_ns: tuple[float, float]
    log_scale: tuple[float, float]


@lean_kernel
def vector_of(values: Array) -> Vector:
    return values[0], values[1], values[2]


@kernel
def track_of(record: Record) -> Trajectory:
    """Return the track of any record that has the fields of MUON_PARAMETERS."""
    return Trajectory(vector_of(record.point), vector_of(record.travel))


@kernel
def nuisance_of(record: Record) -> Nuisance:
    return Nuisance((record.t0_ns[IWS], record.t0_ns[OWS]), (record.log_scale[IWS], record.log_scale[OWS]))


@kernel
def set_parameters(record: Record, track: Trajectory, nuisance: Nuisance) -> None:
    for axis in range(3):
        record.point[axis] = track.point[axis]
        record.travel[axis] = track.travel[axis]
    for zone in range(ZONE_COUNT):
        record.t0_ns[zone] = nuisance.t0_ns[zone]
        record.log_scale[zone] = nuisance.log_scale[zone]


@vector_kernel
def store_time_information(information: Array, i: int, time: TimeTerm) -> None:
    information[PEAK_TIME, i] = time.prompt_information
    information[LATE_LOG_DELAY, i] = time.late_information
    information[LOG_ODDS, i] = time.odds_information
    information[LATE_PER_NS, i] = time.late_per_ns


@vector_kernel
def _pmts_cost(muon: Record, observed: Record, zone: int) -> float:
    """Return the negative log-likelihood of one zone's PMTs, and store its derivatives in ``muon``.

    Charges and times have a loop each, to stay within the processor's registers.
    """
    prediction, gradient, information = muon.prediction[zone], muon.gradient[zone], muon.information[zone]
    log_charge, is_pmt = observed.log_charge[zone], observed.is_pmt[zone]
    scale = f32(math.exp(muon.log_scale[zone]))
    cost = derivative = outliers = f32(0)
    for i in range(observed.width[zone]):
        charge = charge_term(prediction, i, log_charge[i], scale, gradient)
        information[UNSCALED_PE, i] = charge.unscaled_pe
        information[LOG_MEAN, i] = is_pmt[i] * charge.information
        derivative += is_pmt[i] * charge.derivative
        outliers += charge.outliers
        cost -= is_pmt[i] * log(charge.probability)
    muon.log_scale_derivative[zone] = PMT_WEIGHT * derivative
    muon.outliers[OF_CHARGES] += outliers

    t0_ns = f32(muon.t0_ns[zone])
    derivative = outliers = f32(0)
    for i in range(observed.width[zone]):
        time_ns, timed = observed.time_ns[zone, i] - t0_ns, observed.timed[zone, i]
        time = time_term(prediction, i, log_charge[i], time_ns, timed, gradient)
        store_time_information(information, i, time)
        derivative += gradient[FIRST_NS, i]
        outliers += time.outliers
        cost -= log(time.probability)
    muon.t0_derivative[zone] = PMT_WEIGHT * derivative
    muon.outliers[OF_TIMES] += outliers
    return cost


@kernel
def _prior_cost(squared_pull: float) -> float:
    """Return the negative log density of Student's t, up to a constant."""
    return (_PRIOR_DOF + 1) / 2 * math.log1p(squared_pull / _PRIOR_DOF)


@kernel
def prior_weight(squared_pull: float) -> float:
    """Return the weight of a Student's t residual in iteratively reweighted least squares."""
    return (_PRIOR_DOF + 1) / (_PRIOR_DOF + squared_pull)


@kernel
def rpc_pulls(rpc: Vector, track: Trajectory, resolution_m: float) -> tuple[float, float]:
    """Return the track's residuals in x and y at the RPC hit, over the resolution; zero without a hit."""
    if np.isnan(rpc[0]):
        return 0.0, 0.0
    x, y = miss_at_height(track, rpc)
    return x / resolution_m, y / resolution_m


@kernel
def squared_rpc_pull(rpc: Vector, track: Trajectory, resolution_m: float) -> float:
    x, y = rpc_pulls(rpc, track, resolution_m)
    return x * x + y * y


@kernel
def rpc_cost(rpc: Vector, track: Trajectory, resolution_m: float) -> float:
    return _prior_cost(squared_rpc_pull(rpc, track, resolution_m))


@lean_kernel
def set_rpc_hit(muon: Record, rpc: Vector) -> None:
    for axis in range(3):
        muon.rpc[axis] = rpc[axis]


@lean_kernel
def has_ad(muon: Record, which: int) -> bool:
    """Return whether the lit AD of this index is assigned to the muon."""
    return bool(muon.ads >> which & 1)


@kernel
def scale_pull(muon: Record, zone: int, log_light_scale: float) -> float:
    return float(muon.log_scale[zone] - log_light_scale) / LOG_SCALE_WIDTH


@kernel
def scale_cost(muon: Record, log_light_scale: float) -> float:
    """Return the cost of the priors on both zones' light scales."""
    cost = 0.0
    for zone in range(ZONE_COUNT):
        cost += _prior_cost(scale_pull(muon, zone, log_light_scale) ** 2)
    return cost


@kernel
def cost_without_pmts(problem: Problem, muon: Record) -> float:
    """Return the cost of a muon's RPC hit, ADs and dark zones, and predict its light for ``zone_cost``."""
    track = track_of(muon)
    muon.dark_path_m = 0
    muon.outliers[OF_CHARGES] = muon.outliers[OF_TIMES] = 0
    for zone in range(ZONE_COUNT):
        evaluator = problem.evaluators[zone]
        muon.crossed[zone] = False
        muon.t0_derivative[zone] = muon.log_scale_derivative[zone] = 0
        if problem.observed.hit_count[zone] > 0:
            muon.crossed[zone] = predict(problem.solids, evaluator, track, muon.prediction[zone])
        # A zone without a live PMT is dark whatever crosses it.
        elif evaluator.pmts.count > 0:
            muon.dark_path_m += max(0.0, chords_of(problem.solids, evaluator.pmts, track).length)
    cost = rpc_cost(vector_of(muon.rpc), track, problem.rpc_resolution_m)
    cost += _DARK_ZONE_COST * muon.dark_path_m / (muon.dark_path_m + _HALF_COST_PATH_M)
    for which in range(problem.ads.lit_count):
        if has_ad(muon, which):
            cost += ad_cost(problem.ads, which, track)
    return cost


@kernel
def zone_cost(muon: Record, observed: Record, zone: int) -> float:
    """Return the cost of a zone's PMTs if this muon alone lights them, and fill that zone's part of ``muon``."""
    if muon.crossed[zone]:
        return PMT_WEIGHT * _pmts_cost(muon, observed, zone)
    hit_count = int(observed.hit_count[zone])
    muon.outliers[OF_CHARGES] += hit_count
    muon.outliers[OF_TIMES] += hit_count
    return PMT_WEIGHT * _UNEXPLAINED_HIT_COST * hit_count


@kernel
def single_cost(problem: Problem, muon: Record) -> float:
    """Return the event's cost if this muon, whose parameters and RPC hit are set, made all its light."""
    muon.ads = (1 << problem.ads.lit_count) - 1
    cost = cost_without_pmts(problem, muon) + scale_cost(muon, problem.log_light_scale)
    for zone in range(ZONE_COUNT):
        cost += zone_cost(muon, problem.observed, zone)
    return cost
