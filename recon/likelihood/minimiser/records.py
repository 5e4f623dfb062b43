"""What a fit starts from, and what it leaves."""

import math

import numpy as np

from recon.base.arrays import Array, Record, record_type
from recon.base.jit import kernel
from recon.geometry.trajectory import FIRST_SHIFT, FIRST_TILT, SECOND_SHIFT, SECOND_TILT, TRACK_PARAMETERS, dot
from recon.hall.pmts import ZONE_COUNT
from recon.likelihood.cost.pair import OTHER_FIRST_SHIFT, OTHER_SECOND_SHIFT
from recon.likelihood.cost.single import (
    OF_CHARGES,
    OF_TIMES,
    PLACE,
    Problem,
    has_ad,
    nuisance_of,
    place,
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
START = record_type(found=bool, **PLACE)

FIT = record_type(
    fitted=bool,
    # T0 and the light scale are NaN for a zone that is dark, or that the track misses.
    **PLACE,
    covariance=(float, (TRACK_PARAMETERS, TRACK_PARAMETERS)),
    cost=float,
    # The best other minimum: how much more it costs, and its angle to this track.
    rival_gap=float,
    rival_rad=float,
    # These three are as in MUON.
    charge_misfit=float,
    time_misfit=float,
    dark_path_m=float,
    # Whether the fit has an RPC hit, and the track's distance from it in resolutions; zero without one.
    rpc_used=bool,
    rpc_pull=float,
    hit_count=np.int64,
    # How many ADs constrain the track, how many of those it misses, and their part of the cost.
    ad_count=np.int64,
    ads_missed=np.int64,
    ad_cost=float,
    # Of one of two muons: its cost if it came alone, less the credit for an RPC hit.
    lone_cost=float,
    rounds=np.int64,
)


def starts_at(fits: Array, log_light_scale: float) -> Array:
    """START records, to go on from where these fits of one muon ended."""
    starts = np.zeros(len(fits), START)
    starts["found"] = fits["fitted"]
    starts["point"], starts["travel"] = fits["point"], fits["travel"]
    starts["t0_ns"] = np.nan_to_num(fits["t0_ns"])
    starts["log_scale"] = np.nan_to_num(fits["log_scale"], nan=log_light_scale)
    return starts.reshape(len(fits), 1, 1)


@kernel
def record_muon(problem: Problem, muons: Array, index: int, covariance: Array, fit: Record) -> None:
    """All of a FIT record that follows from one of the winner's muons. ``covariance`` is of all the parameters."""
    muon = muons[index]
    track = track_of(muon)
    place(fit, track, nuisance_of(muon))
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
    fit.charge_misfit = muon.misfit[OF_CHARGES]
    fit.time_misfit = muon.misfit[OF_TIMES]


@kernel
def record_rival(rival: Record, rival_cost: float, fit: Record) -> None:
    fit.rival_gap = rival_cost - fit.cost
    fit.rival_rad = math.acos(min(1.0, dot(vector_of(rival.travel), vector_of(fit.travel))))
