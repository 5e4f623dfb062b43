"""The records of a fit's starting points (START) and of its results (FIT), and the kernels that fill the results."""

import math

import numpy as np

from recon.base.arrays import Array, Record, record_type
from recon.base.jit import kernel
from recon.geometry.trajectory import FIRST_SHIFT, FIRST_TILT, SECOND_SHIFT, SECOND_TILT, TRACK_PARAMETERS, dot
from recon.hall.pmts import ZONE_COUNT
from recon.likelihood.cost.pair import OTHER_FIRST_SHIFT, OTHER_SECOND_SHIFT
from recon.likelihood.cost.single import (
    MUON_PARAMETERS,
    OF_CHARGES,
    OF_TIMES,
    Problem,
    has_ad,
    nuisance_of,
    set_parameters,
    squared_rpc_pull,
    track_of,
    vector_of,
)
from recon.likelihood.light_model.ad_light import ad_cost, is_crossed

# Which of a fit's parameters are the TRACK_PARAMETERS of its first muon, and of its second.
_OWN_PARAMETERS = (
    (FIRST_SHIFT, SECOND_SHIFT, FIRST_TILT, SECOND_TILT),
    (OTHER_FIRST_SHIFT, OTHER_SECOND_SHIFT, FIRST_TILT, SECOND_TILT),
)

# A search fills these as (events, starts, muons), the best start first.
START = record_type(found=bool, **MUON_PARAMETERS)

FIT = record_type(
    fitted=bool,
    # T0 and the light scale are NaN for a zone that is dark, or that the track misses.
    **MUON_PARAMETERS,
    covariance=(float, (TRACK_PARAMETERS, TRACK_PARAMETERS)),
    cost=float,
    # The second-best minimum: how much higher its cost is, and its angle to this track.
    next_minimum_gap=float,
    next_minimum_rad=float,
    # These three are as in MUON.
    charge_outliers=float,
    time_outliers=float,
    dark_path_m=float,
    # Whether the fit has an RPC hit, and the track's distance from it in resolutions; zero without one.
    rpc_used=bool,
    rpc_pull=float,
    hit_count=np.int64,
    # How many ADs constrain the track, how many of those it misses, and their part of the cost.
    ad_count=np.int64,
    ads_missed=np.int64,
    ad_cost=float,
    # For a muon of a pair: the event's cost under it alone, less STRAY_RPC_COST if it explains an RPC hit.
    single_cost=float,
    iterations=np.int64,
)


def starts_at(fits: Array, log_light_scale: float) -> Array:
    """Return START records (events, 1, 1) that continue from these fits of one muon."""
    starts = np.zeros(len(fits), START)
    starts["found"] = fits["fitted"]
    starts["point"], starts["travel"] = fits["point"], fits["travel"]
    starts["t0_ns"] = np.nan_to_num(fits["t0_ns"])
    starts["log_scale"] = np.nan_to_num(fits["log_scale"], nan=log_light_scale)
    return starts.reshape(len(fits), 1, 1)


@kernel
def record_muon(problem: Problem, muons: Array, index: int, covariance: Array, fit: Record) -> None:
    """Fill the fields of a FIT record that follow from one fitted muon. ``covariance`` covers all parameters."""
    muon = muons[index]
    track = track_of(muon)
    set_parameters(fit, track, nuisance_of(muon))
    for zone in range(ZONE_COUNT):
        if not muon.crossed[zone]:
            fit.t0_ns[zone] = fit.log_scale[zone] = np.nan
    for i, row in enumerate(_OWN_PARAMETERS[index]):
        for j, column in enumerate(_OWN_PARAMETERS[index]):
            fit.covariance[i, j] = covariance[row, column]
    fit.ad_count = fit.ads_missed = fit.ad_cost = 0
    for which in range(problem.ads.lit_count):
        if has_ad(muon, which):
            fit.ad_count += 1
            fit.ads_missed += not is_crossed(problem.ads, which, track)
            fit.ad_cost += ad_cost(problem.ads, which, track)
    fit.dark_path_m = muon.dark_path_m
    fit.rpc_used = not np.isnan(muon.rpc[0])
    fit.rpc_pull = math.sqrt(squared_rpc_pull(vector_of(muon.rpc), track, problem.rpc_resolution_m))
    fit.charge_outliers = muon.outliers[OF_CHARGES]
    fit.time_outliers = muon.outliers[OF_TIMES]


@kernel
def record_next_minimum(other: Record, other_cost: float, fit: Record) -> None:
    """Store in ``fit`` the cost gap and the angle to the second-best minimum, the MUON record ``other``."""
    fit.next_minimum_gap = other_cost - fit.cost
    fit.next_minimum_rad = math.acos(min(1.0, dot(vector_of(other.travel), vector_of(fit.travel))))
