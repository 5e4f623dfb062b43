"""An event's cost, or -log likelihood, for one track. docs/likelihood.md has the formula."""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record, Vector, f32
from recon.base.jit import kernel, lean_kernel, vector_kernel
from recon.base.simd import ZERO, column_record_type, log
from recon.geometry.trajectory import TRACK_PARAMETERS, Trajectory, miss_at_height
from recon.hall import IWS, OWS, Pool
from recon.hall.pmts import ZONE_COUNT
from recon.likelihood.light_model.ad_light import ad_cost
from recon.likelihood.light_model.density import FIRST_NS, PREDICTION_ROWS, TimeTerm, charge_term, time_term
from recon.likelihood.light_model.features import COLUMN_LENGTH, chords_of
from recon.likelihood.light_model.model import Views, predict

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

# A track changes a PMT's cost through four quantities, and the first rows of its information say how much the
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
# The elements of a muon's misfit.
OF_CHARGES, OF_TIMES = range(2)
# ``pairs.density`` names these rows of the scratch space.
OF_MUON_ROWS, OF_BOTH_ROWS = 6, 4

# What a fit varies: the track, and for each zone T0, when the muon passes the track's point, and the light scale.
PLACE = {"point": (float, 3), "travel": (float, 3), "t0_ns": (float, ZONE_COUNT), "log_scale": (float, ZONE_COUNT)}
_ROWS = (np.float32, (ZONE_COUNT, PREDICTION_ROWS, COLUMN_LENGTH))
# A muon at one place, with what the cost's derivatives need. Records, since a kernel passes one as a single address.
MUON = column_record_type(
    **PLACE,
    rpc=(float, 3),  # the RPC hit that it explains; NaN for none
    ads=np.int64,  # a bit for each lit AD that it explains
    crossed=(np.uint8, ZONE_COUNT),  # whether the zone has both hits and a prediction
    prediction=_ROWS,
    gradient=_ROWS,  # the slopes of each PMT's cost by the rows of its prediction
    information=(np.float32, (ZONE_COUNT, LATE_PER_NS + 1, COLUMN_LENGTH)),
    by_t0=(float, ZONE_COUNT),  # the slope of the PMTs' cost
    by_log_scale=(float, ZONE_COUNT),  # the same
    misfit=(float, 2),  # about how many charges, and how many times, are outliers
    dark_path_m=float,  # the track's path through zones without a hit
)
SCRATCH = column_record_type(
    # For each of two muons, the slopes of its prediction by the track's parameters.
    slopes=(np.float32, (2, ZONE_COUNT, TRACK_PARAMETERS, PREDICTION_ROWS, COLUMN_LENGTH)),
    # For one zone: how the track's parameters, its T0 and its light scale change the four quantities.
    effects=(np.float32, (TRACK_PARAMETERS + 2, QUANTITY_COUNT, COLUMN_LENGTH)),
    # For one zone: the light of two muons together, and what is kept of each and of both.
    prediction=(np.float32, (PREDICTION_ROWS, COLUMN_LENGTH)),
    gradient=(np.float32, (PREDICTION_ROWS, COLUMN_LENGTH)),
    of_muon=(np.float32, (2, OF_MUON_ROWS, COLUMN_LENGTH)),
    of_both=(np.float32, (OF_BOTH_ROWS, COLUMN_LENGTH)),
)


class Problem(NamedTuple):
    """What stays fixed while one event is fitted, with the READING, AD_LIGHT and SCRATCH records that it is fitted in.

    ``log_light_scale`` is the centre of the priors. No kernel may return such a tuple: numba would copy its records.
    """

    pool: Pool
    views: Views
    reading: Record
    ads: Record
    rpc_resolution_m: float
    log_light_scale: float
    scratch: Record


class Nuisance(NamedTuple):
    """What is fitted beside the track, for the IWS and the OWS."""

    t0_ns: tuple[float, float]
    log_scale: tuple[float, float]


@lean_kernel
def vector_of(values: Array) -> Vector:
    return values[0], values[1], values[2]


@kernel
def track_of(placed: Record) -> Trajectory:
    """Of any record with the fields of PLACE."""
    return Trajectory(vector_of(placed.point), vector_of(placed.travel))


@kernel
def nuisance_of(placed: Record) -> Nuisance:
    return Nuisance((placed.t0_ns[IWS], placed.t0_ns[OWS]), (placed.log_scale[IWS], placed.log_scale[OWS]))


@kernel
def place(placed: Record, track: Trajectory, nuisance: Nuisance) -> None:
    for axis in range(3):
        placed.point[axis] = track.point[axis]
        placed.travel[axis] = track.travel[axis]
    for zone in range(ZONE_COUNT):
        placed.t0_ns[zone] = nuisance.t0_ns[zone]
        placed.log_scale[zone] = nuisance.log_scale[zone]


@vector_kernel
def keep_time_information(information: Array, i: int, time: TimeTerm) -> None:
    information[BY_PROMPT_TIME, i] = time.prompt_information
    information[BY_LATE_DELAY, i] = time.late_information
    information[BY_PROMPT_ODDS, i] = time.odds_information
    information[LATE_PER_NS, i] = time.late_per_ns


@vector_kernel
def _pmts_cost(muon: Record, reading: Record, zone: int) -> float:
    """The cost of one zone's PMTs. Charges and times have a loop each, to stay within the processor's registers."""
    prediction, gradient, information = muon.prediction[zone], muon.gradient[zone], muon.information[zone]
    log_charge, is_pmt = reading.log_charge[zone], reading.is_pmt[zone]
    scale = f32(math.exp(muon.log_scale[zone]))
    cost = slope = misfit = ZERO
    for i in range(reading.width[zone]):
        charge = charge_term(prediction, i, log_charge[i], scale, gradient)
        information[UNSCALED_PE, i] = charge.unscaled_pe
        information[BY_LOG_MEAN, i] = is_pmt[i] * charge.information
        slope += is_pmt[i] * charge.slope
        misfit += charge.misfit
        cost -= is_pmt[i] * log(charge.probability)
    muon.by_log_scale[zone] = PMT_WEIGHT * slope
    muon.misfit[OF_CHARGES] += misfit

    t0_ns = f32(muon.t0_ns[zone])
    slope = misfit = ZERO
    for i in range(reading.width[zone]):
        time_ns, timed = reading.time_ns[zone, i] - t0_ns, reading.timed[zone, i]
        time = time_term(prediction, i, log_charge[i], time_ns, timed, gradient)
        keep_time_information(information, i, time)
        slope += gradient[FIRST_NS, i]
        misfit += time.misfit
        cost -= log(time.probability)
    muon.by_t0[zone] = PMT_WEIGHT * slope
    muon.misfit[OF_TIMES] += misfit
    return cost


@kernel
def _prior_cost(squared_pull: float) -> float:
    return (_PRIOR_FREEDOM + 1) / 2 * math.log1p(squared_pull / _PRIOR_FREEDOM)


@kernel
def prior_weight(squared_pull: float) -> float:
    """The weight of the Gaussian that has the prior's slope at this pull."""
    return (_PRIOR_FREEDOM + 1) / (_PRIOR_FREEDOM + squared_pull)


@kernel
def rpc_pulls(rpc: Vector, track: Trajectory, resolution_m: float) -> tuple[float, float]:
    """In x and in y; zero without an RPC hit."""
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
def give_rpc_hit(muon: Record, rpc: Vector) -> None:
    for axis in range(3):
        muon.rpc[axis] = rpc[axis]


@lean_kernel
def has_ad(muon: Record, which: int) -> bool:
    return bool(muon.ads >> which & 1)


@kernel
def scale_pull(muon: Record, zone: int, log_light_scale: float) -> float:
    return float(muon.log_scale[zone] - log_light_scale) / LOG_SCALE_WIDTH


@kernel
def scale_cost(muon: Record, log_light_scale: float) -> float:
    cost = 0.0
    for zone in range(ZONE_COUNT):
        cost += _prior_cost(scale_pull(muon, zone, log_light_scale) ** 2)
    return cost


@kernel
def cost_unread(problem: Problem, muon: Record) -> float:
    """Of a muon's RPC hit, its ADs and dark zones. Also predicts its light, for ``read_zone`` to add the PMTs."""
    track = track_of(muon)
    muon.dark_path_m = 0
    muon.misfit[OF_CHARGES] = muon.misfit[OF_TIMES] = 0
    for zone in range(ZONE_COUNT):
        view = problem.views[zone]
        muon.crossed[zone] = False
        muon.by_t0[zone] = muon.by_log_scale[zone] = 0
        if problem.reading.hit_count[zone] > 0:
            muon.crossed[zone] = predict(problem.pool, view, track, muon.prediction[zone])
        # A zone without a live PMT is dark whatever crosses it.
        elif view.pmts.count > 0:
            muon.dark_path_m += max(0.0, chords_of(problem.pool, view.pmts, track).length)
    cost = rpc_cost(vector_of(muon.rpc), track, problem.rpc_resolution_m)
    cost += _DARK_ZONE * muon.dark_path_m / (muon.dark_path_m + _HALF_COST_PATH_M)
    for which in range(problem.ads.lit_count):
        if has_ad(muon, which):
            cost += ad_cost(problem.ads, which, track)
    return cost


@kernel
def read_zone(muon: Record, reading: Record, zone: int) -> float:
    """The cost of a zone's PMTs if this muon alone lights them. Fills in that zone's part of ``muon``."""
    if muon.crossed[zone]:
        return PMT_WEIGHT * _pmts_cost(muon, reading, zone)
    hit_count = int(reading.hit_count[zone])
    muon.misfit[OF_CHARGES] += hit_count
    muon.misfit[OF_TIMES] += hit_count
    return PMT_WEIGHT * _UNEXPLAINED_HIT * hit_count


@kernel
def lone_cost(problem: Problem, muon: Record) -> float:
    """Of a muon that is placed and has its RPC hit, if it came alone and lit all the ADs."""
    muon.ads = (1 << problem.ads.lit_count) - 1
    cost = cost_unread(problem, muon) + scale_cost(muon, problem.log_light_scale)
    for zone in range(ZONE_COUNT):
        cost += read_zone(muon, problem.reading, zone)
    return cost
