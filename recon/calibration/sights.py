"""Look at each hit from a track: was it lit directly, how far do we trust that, and how late is it?"""

import math
from typing import NamedTuple

import numpy as np

from muonpool_base.arrays import Array, Record, Vector, record_type
from muonpool_base.jit import lean_kernel
from recon.calibration.time_model import INDEX, TERM_COUNT, Illumination, expected_direct_pe, fill_terms, resolution_ns
from recon.hall import FIRST_AD, IWS, Pool
from recon.hits import Hits
from recon.light_path import LIGHT_M_PER_NS, Cone
from recon.obstacles import depth_in_ad, depth_in_octagon, outside_water, span_in_octagon
from recon.trajectory import Trajectory, across, dot, plus

# An event's own parameters: two shifts and two tilts of the track, and the T0 of each zone.
LOCAL_COUNT, FIRST_T0 = 6, 4
_SHADOW_MARGIN_M = 0.6
_FAR_M = 100.0

# ``trust`` is how surely the hit was lit; ``weight`` also counts its residual, and ``stiffness`` is how fast the
# weighted residual grows with the residual. ``slopes`` and ``terms`` are the expected time's derivatives.
SIGHT = record_type(
    hit=np.int64,
    zone=np.int64,
    residual_ns=float,
    sigma_ns=float,
    charge_ratio=float,
    trust=float,
    weight=float,
    stiffness=float,
    slopes=(float, LOCAL_COUNT),
    terms=(float, TERM_COUNT),
)


class Selection(NamedTuple):
    """Which hits and tracks count. Cuts are ramps, so that the sums move smoothly with the offsets.

    A hit needs ``clearance_m``. It is doubtful if it has too little charge for a lit PMT, or so little direct light
    that there may have been none; a track is doubtful beyond ``sure_tilt_rad``. Both then count ``doubtful_weight``.
    Residuals count up to ``reach`` resolutions, early and late.
    """

    clearance_m: tuple[float, float]
    reach: tuple[float, float]
    most_tilt_rad: float
    least_off_m: float
    sure_tilt_rad: float = 1.0
    sure_charge_ratio: float = 1.0
    sure_direct_pe: float = 1.0
    doubtful_weight: float = 1.0


class Model(NamedTuple):
    pool: Pool
    cone: Cone
    pmts: Array
    terms: Array
    width_scale: float
    rpc_resolution_m: float
    selection: Selection


class Fit(NamedTuple):
    track: Trajectory
    t0_ns: Array
    covariance: Array


@lean_kernel
def ramp(value: float, low: float, high: float) -> float:
    return min(max((value - low) / (high - low), 0.0), 1.0)


@lean_kernel
def _clearance(pool: Pool, zone: int, q: Vector, p: Vector) -> float:
    if zone != IWS:
        return min(-outside_water(pool.outer, q), -depth_in_octagon(pool.inner, _SHADOW_MARGIN_M, q, p))
    clearance = min(-outside_water(pool.inner, q), _SHADOW_MARGIN_M)
    for ad in range(pool.ad_count):
        clearance = min(clearance, -depth_in_ad(pool.ad_centres_m[ad], _SHADOW_MARGIN_M, q, p))
    return clearance


@lean_kernel
def _ends(zone: int, inner: tuple[float, float], outer: tuple[float, float], emission_m: float) -> tuple[float, float]:
    begin, end = inner if zone == IWS else outer
    if zone != IWS and inner[0] < inner[1]:
        begin, end = (begin, inner[0]) if 2 * emission_m < inner[0] + inner[1] else (inner[1], end)
    return emission_m - begin, end - emission_m


@lean_kernel
def _variance(covariance: Array, slopes: tuple[float, float, float, float]) -> float:
    variance = 0.0
    for i in range(4):
        for j in range(4):
            variance += slopes[i] * covariance[i, j] * slopes[j]
    return variance


@lean_kernel
def _look(
    model: Model,
    fit: Fit,
    spans: tuple[tuple[float, float], tuple[float, float]],
    pmt: Record,
    charge_pe: float,
    sight: Record,
) -> float:
    """Describe a hit, and return its expected time; NaN if no direct light reaches it."""
    track, cone, rules, p = fit.track, model.cone, model.selection, (pmt.x, pmt.y, pmt.z)
    apart = plus(p, -1.0, track.point)
    along = dot(apart, track.travel)
    outward = plus(apart, -along, track.travel)
    off = max(math.sqrt(dot(outward, outward)), 1e-6)
    emission_m, path_m = along - off * cone.cot_alpha, off * cone.inverse_sin_alpha
    q = plus(track.point, emission_m, track.travel)
    clearance = _clearance(model.pool, pmt.detector, q, p)
    sight.trust = ramp(clearance, *rules.clearance_m) * ramp(off, rules.least_off_m / 2, rules.least_off_m * 1.5)
    if not sight.trust > 0:
        return np.nan
    incidence = dot(plus(q, -1.0, p), (pmt.nx, pmt.ny, pmt.nz)) / path_m
    direct_pe = max(expected_direct_pe(off, path_m, incidence), 1e-3)
    sight.zone, sight.charge_ratio = pmt.detector, charge_pe / direct_pe
    sight.sigma_ns = model.width_scale * resolution_ns(charge_pe, direct_pe)
    sure = ramp(sight.charge_ratio / rules.sure_charge_ratio, 0.9, 1.1) * ramp(
        direct_pe / rules.sure_direct_pe, 0.5, 1.5
    )
    sight.trust *= max(sure, rules.doubtful_weight)

    ns_per_off = (cone.ns_per_m + model.terms[INDEX] / LIGHT_M_PER_NS) * cone.inverse_sin_alpha
    ns_per_off -= cone.cot_alpha / LIGHT_M_PER_NS
    first, second = across(track.travel)
    a, b = dot(outward, first) / off, dot(outward, second) / off
    for axis, share in enumerate((a, b)):
        sight.slopes[axis] = -ns_per_off * share
        sight.slopes[2 + axis] = share * (off / LIGHT_M_PER_NS - ns_per_off * along)
        sight.slopes[FIRST_T0 + axis] = axis == pmt.detector
    sideways = min(_variance(fit.covariance, (-b, a, -b * along, a * along)), 1.0)
    convexity_ns = (
        ns_per_off * (math.sqrt(off * off + sideways) - off),
        -along * (fit.covariance[2, 2] + fit.covariance[3, 3]) / (2 * LIGHT_M_PER_NS),
        -ns_per_off * off * _variance(fit.covariance, (0.0, 0.0, a, b)) / 2,
    )
    ends_m = _ends(pmt.detector, spans[0], spans[1], emission_m)
    lit = Illumination(
        pmt.detector, charge_pe, direct_pe, off, path_m, emission_m, incidence, clearance, ends_m, convexity_ns
    )
    fill_terms(lit, sight.terms)
    expected_ns = fit.t0_ns[pmt.detector] + emission_m / LIGHT_M_PER_NS + path_m * cone.ns_per_m
    for term in range(TERM_COUNT):
        expected_ns += model.terms[term] * sight.terms[term]
    return expected_ns


@lean_kernel
def look_at_hits(model: Model, fit: Fit, hits: Hits, event: int, sights: Array) -> int:
    """Fill ``sights`` with the pool hits that the track could have lit, and return their number."""
    point, travel, count = fit.track.point, fit.track.travel, 0
    inner = span_in_octagon(model.pool.inner, point, travel, (-_FAR_M, _FAR_M))
    outer = span_in_octagon(model.pool.outer, point, travel, (-_FAR_M, _FAR_M))
    for hit in range(hits.start[event], hits.start[event + 1]):
        pmt, sight = model.pmts[hits.row[hit]], sights[count]
        if pmt.detector < FIRST_AD and hits.charge_pe[hit] > 0:
            sight.hit = hit
            sight.residual_ns = hits.time_ns[hit] - _look(model, fit, (inner, outer), pmt, hits.charge_pe[hit], sight)
            count += not np.isnan(sight.residual_ns)
    return count


@lean_kernel
def weigh(sights: Array, selection: Selection, widening: float) -> float:
    """Tukey's biweight, which gives late light no say at all. Returns the effective number of hits."""
    total = 0.0
    for sight in sights:
        reach_ns = selection.reach[1 if sight.residual_ns > 0 else 0] * widening * sight.sigma_ns
        square = min((sight.residual_ns / reach_ns) ** 2, 1.0)
        sight.weight = sight.trust * ((1 - square) / sight.sigma_ns) ** 2
        sight.stiffness = sight.trust * (1 - square) * (1 - 5 * square) / sight.sigma_ns**2
        total += sight.trust * (1 - square) ** 2
    return total
