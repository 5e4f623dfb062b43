"""The records and settings that the kernels of the least-squares tracker work on, in the paper's symbols."""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record, Vector, i64, record_type
from recon.base.jit import lean_kernel
from recon.base.simd import column_length, column_record_type
from recon.geometry.light_path import Cone, Line
from recon.geometry.obstacles import PATH_COLUMNS
from recon.hall import DETECTORS, FIRST_AD
from recon.hall.pmts import MOST_PMTS

REASONS = (
    "ok",
    "too_few_hits",
    "low_charge",
    "collinear_hits",
    "degenerate_fit",
    "use_set_too_small",
    "chi2_not_improving",
    "wrong_speed",
    "one_zone_only",
)
(
    OK,
    TOO_FEW_HITS,
    LOW_CHARGE,
    COLLINEAR,
    DEGENERATE,
    USE_SET_TOO_SMALL,
    BAD_CHI2,
    WRONG_SPEED,
    ONE_ZONE,
) = range(len(REASONS))
ENDINGS = ("", "refined", "chi2_rose", "iteration_limit")
NOT_ENDED, REFINED, CHI2_ROSE, ITERATION_LIMIT = range(len(ENDINGS))
DETECTOR_COUNT = len(DETECTORS)

_COLUMN = column_length(MOST_PMTS, float)
# The most numbers that a SIMD instruction takes.
_LANES = 8
_NUMBERS = (np.float64, _COLUMN)
_INDICES = (np.int64, _COLUMN)

# An event's hits above the charge threshold, grouped by detector. One record of columns rather than an array of
# records: the compiler then knows that the columns do not overlap, and turns loops over them into SIMD code.
CANDIDATES = column_record_type(
    index=_INDICES,
    detector=_INDICES,
    wall=_INDICES,
    **dict.fromkeys(["x", "y", "z", "nx", "ny", "nz", "time", "charge", "weight"], _NUMBERS),
    # These describe the direct light from the current track to each hit.
    **dict.fromkeys(["d_cp", "d_qp", "d_0q", "t_0p", "d_qe", "obstruction", "facing"], _NUMBERS),
    may_be_direct=(np.uint64, _COLUMN),
    # Scratch space for some of one detector's candidates.
    **PATH_COLUMNS,
)

# A detector's candidates run from ``begin`` to ``end``. ``t0`` is provisional while ``hits_used`` is zero.
# That value follows from the line alone, so ``provisional_t0`` keeps it until the next; NaN until it is needed.
DETECTOR_STATE = record_type(begin=np.uint32, end=np.uint32, t0=float, provisional_t0=float, hits_used=np.int64)

TRACK = record_type(
    reason=np.int64,
    ending=np.int64,
    x0=float,
    y0=float,
    x_slope=float,
    y_slope=float,
    sense=float,
    t0=(float, DETECTOR_COUNT),
    chi2=float,
    beta=float,
    hits_used=np.int64,
    iterations=np.int64,
)


class Tolerances(NamedTuple):
    """The paper's d_tol, s_tol and r_tol: the limits on a direct hit's residual, obstruction and facing cosine."""

    residual_m: float
    obstacle_m: float
    facing: float


class Rules(NamedTuple):
    """The settings of the tracker as kernels read them, with the SOLIDS record of the tank that they apply in."""

    solids: Record
    water: Cone
    scintillator: Cone
    use_times: bool
    use_iws: bool
    use_ows: bool
    require_both_zones: bool
    initial: Tolerances
    final: Tolerances
    min_use_hits: int
    max_initial_hits: int
    min_hit_charge_pe: float
    min_total_charge_pe: float
    charge_weight_power: float
    rpc_weight: float
    max_excluded_hits: int
    few_hits: int
    converged_shift_m: float
    max_chi2_rises: int
    max_stalled_chi2: float
    max_iterations: int
    time_resolution_ns: float
    rpc_resolution_m: float
    charge_only_resolution_m: float
    check_speed: bool
    weighted_speed: bool
    speed_weight_distance_m: float
    use_ads: bool
    ad_charge_scale: float
    upward: bool
    upward_min_use_hits: int
    upward_min_expected_share: float
    max_tracks: int


class Search(NamedTuple):
    """The state of one search: an event's candidate hits, its RPC hit (NaN for none), N_useMin and working space.

    ``by_charge`` lists the pool's candidates, largest first. A Use Set is the start of ``members``, in rising order.
    """

    hits: Record
    by_charge: Array
    rpc: Vector
    min_hits: int
    members: Array
    detectors: Array
    largest: Array


class Attempt(NamedTuple):
    """The result of one attempt at a track. Its Use Set is the first ``hits_used`` of the search's members."""

    reason: int
    ending: int
    line: Line
    chi2: float
    beta: float
    hits_used: int
    iterations: int


@lean_kernel
def rejected(reason: int) -> Attempt:
    return Attempt(reason, NOT_ENDED, Line(np.nan, np.nan, np.nan, np.nan, np.nan, np.nan), np.nan, np.nan, 0, 0)


@lean_kernel
def cone_of(rules: Rules, detector: int) -> Cone:
    return rules.scintillator if detector >= FIRST_AD else rules.water


@lean_kernel
def position_of(hits: Record, i: int) -> Vector:
    return hits.x[i], hits.y[i], hits.z[i]


@lean_kernel
def padded_end(begin: int, end: int) -> int:
    """Round the end of a loop up to whole SIMD vectors, which are quicker than a remainder.

    What a loop writes beyond its true end is overwritten or never read.
    """
    return np.uint32(begin + -(-(i64(end) - i64(begin)) // _LANES) * _LANES)  # type: ignore[return-value]


@lean_kernel
def has_rpc(rpc: Vector) -> bool:
    return not np.isnan(rpc[0])
