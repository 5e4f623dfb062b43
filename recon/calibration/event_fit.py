"""Fit one event's track and T0s to its direct hits, then eliminate them from the normal equations (Millepede)."""

import math
from typing import NamedTuple

import numpy as np

from muonpool_base.arrays import Array, Record, Vector, record_type
from muonpool_base.jit import entry_kernel, kernel, lean_kernel
from recon.calibration.time_model import INDEX, TERM_COUNT, Illumination, expected_direct_pe, fill_terms, resolution_ns
from recon.hall import FIRST_AD, IWS, Pool
from recon.hits import Hits
from recon.light_path import LIGHT_M_PER_NS, Cone
from recon.obstacles import depth_in_ad, depth_in_octagon, outside_water
from recon.trajectory import Trajectory, across, dot, inverse, miss_at_height, nearest_to, plus, unit, varied

# Two shifts and two tilts of the track, and the T0 of each zone.
_LOCAL, _FIRST_T0 = 6, 4
# One step moves each by about this much at most: m, m, rad, rad, ns, ns.
_TRUSTED_STEP = np.array([0.7, 0.7, 0.2, 0.2, 30.0, 30.0])
# The robust weights start wide and narrow down, in units of the resolution.
_WIDENINGS = (2.0, 1.5, 1.2, 1.0, 1.0, 1.0, 1.0, 1.0)
_SHADOW_MARGIN_M = 0.6
_FEWEST_HITS = 7.0
import os

P = tuple(float(x) for x in os.environ.get("P", "0.0,0.3,4.0,4.0,1.5,0.06,0.3,0.0").split(","))

# A hit that the track could have lit. ``trust`` is how surely it did; ``weight`` also counts its residual.
SIGHT = record_type(
    hit=np.int64,
    zone=np.int64,
    residual_ns=float,
    sigma_ns=float,
    trust=float,
    weight=float,
    stiffness=float,
    slopes=(float, _LOCAL),
    terms=(float, TERM_COUNT),
)


class Model(NamedTuple):
    pool: Pool
    cone: Cone
    pmts: Array
    terms: Array
    width_scale: float
    rpc_resolution_m: float


class Sums(NamedTuple):
    """Over the offsets and then the model's terms: the normal matrix, its right side, and that side's scatter.

    ``residual_ns`` and ``pull`` have an element for each hit, NaN unless it was surely lit.
    ``totals`` holds the number of tracks, the sum of the weights and the sum of their stiffnesses.
    """

    matrix: Array
    vector: Array
    scatter: Array
    entries: Array
    totals: Array
    residual_ns: Array
    pull: Array


class _Fit(NamedTuple):
    track: Trajectory
    t0_ns: Array
    covariance: Array


@lean_kernel
def _clearance(pool: Pool, zone: int, q: Vector, p: Vector) -> float:
    if zone != IWS:
        return min(-outside_water(pool.outer, q), -depth_in_octagon(pool.inner, _SHADOW_MARGIN_M, q, p))
    clearance = min(-outside_water(pool.inner, q), _SHADOW_MARGIN_M)
    for ad in range(pool.ad_count):
        clearance = min(clearance, -depth_in_ad(pool.ad_centres_m[ad], _SHADOW_MARGIN_M, q, p))
    return clearance


@lean_kernel
def _ramp(value: float, low: float, high: float) -> float:
    return min(max((value - low) / (high - low), 0.0), 1.0)


@lean_kernel
def _look(model: Model, fit: _Fit, pmt: Record, time_ns: float, charge_pe: float, sight: Record) -> bool:
    """Describe a hit under the current fit; false if no direct light reaches it."""
    track, cone, p = fit.track, model.cone, (pmt.x, pmt.y, pmt.z)
    apart = plus(p, -1.0, track.point)
    along = dot(apart, track.travel)
    outward = plus(apart, -along, track.travel)
    off = max(math.sqrt(dot(outward, outward)), 1e-6)
    q, path_m = plus(track.point, along - off * cone.cot_alpha, track.travel), off * cone.inverse_sin_alpha
    clearance = _clearance(model.pool, pmt.detector, q, p)
    if not clearance > P[0]:
        return False
    incidence = dot(plus(q, -1.0, p), (pmt.nx, pmt.ny, pmt.nz)) / path_m
    direct_pe = expected_direct_pe(off, path_m, incidence)
    sight.trust = (
        _ramp(clearance, P[0], P[1]) * _ramp(direct_pe, P[4] / 2, P[4] * 1.5) * _ramp(off, P[6] / 2, P[6] * 1.5)
    )
    sight.trust *= _ramp(charge_pe / direct_pe, P[7] - 0.1, P[7] + 0.1)
    if not sight.trust > 0:
        return False

    ns_per_off = (cone.ns_per_m + model.terms[INDEX] / LIGHT_M_PER_NS) * cone.inverse_sin_alpha
    ns_per_off -= cone.cot_alpha / LIGHT_M_PER_NS
    first, second = across(track.travel)
    bearing = dot(outward, first) / off, dot(outward, second) / off
    for axis in range(2):
        sight.slopes[axis] = -ns_per_off * bearing[axis]
        sight.slopes[2 + axis] = bearing[axis] * (off / LIGHT_M_PER_NS - ns_per_off * along)
        sight.slopes[_FIRST_T0 + axis] = axis == pmt.detector
    # A track that is off sideways always lies further from the PMT, so its error does not average out.
    sideways, variance = (-bearing[1], bearing[0], -bearing[1] * along, bearing[0] * along), 0.0
    for i in range(4):
        for j in range(4):
            variance += sideways[i] * fit.covariance[i, j] * sideways[j]
    convexity_ns = ns_per_off * (math.sqrt(off * off + min(variance, 1.0)) - off)

    fill_terms(
        Illumination(pmt.detector, charge_pe, path_m, incidence, direct_pe, clearance, convexity_ns), sight.terms
    )
    expected_ns = fit.t0_ns[pmt.detector] + (along - off * cone.cot_alpha) / LIGHT_M_PER_NS + path_m * cone.ns_per_m
    for term in range(TERM_COUNT):
        expected_ns += model.terms[term] * sight.terms[term]
    sight.zone, sight.residual_ns = pmt.detector, time_ns - expected_ns
    sight.sigma_ns = model.width_scale * resolution_ns(charge_pe, direct_pe)
    return True


@lean_kernel
def _look_at_all(model: Model, fit: _Fit, hits: Hits, event: int, sights: Array) -> int:
    count = 0
    for hit in range(hits.start[event], hits.start[event + 1]):
        pmt = model.pmts[hits.row[hit]]
        if pmt.detector < FIRST_AD and hits.charge_pe[hit] > 0 and not np.isnan(hits.time_ns[hit]):
            sights[count].hit = hit
            count += _look(model, fit, pmt, hits.time_ns[hit], hits.charge_pe[hit], sights[count])
    return count


@lean_kernel
def _weigh(sights: Array, widening: float) -> float:
    """Tukey's biweight, which gives late light no say at all. Returns the effective number of hits."""
    total = 0.0
    for sight in sights:
        reach = P[2] if sight.residual_ns > 0 else P[3]
        square = min((sight.residual_ns / (reach * widening * sight.sigma_ns)) ** 2, 1.0)
        sight.weight = sight.trust * ((1 - square) / sight.sigma_ns) ** 2
        sight.stiffness = sight.trust * (1 - square) * (1 - 5 * square) / sight.sigma_ns**2
        total += sight.trust * (1 - square) ** 2
    return total


@kernel
def _local_equations(model: Model, track: Trajectory, rpc: Vector, sights: Array) -> tuple[Array, Array]:
    """The covariance of the event's own parameters, and the right side of their normal equations."""
    matrix, vector = np.zeros((_LOCAL, _LOCAL)), np.zeros(_LOCAL)
    for sight in sights:
        for i in range(_LOCAL):
            vector[i] += sight.weight * sight.slopes[i] * sight.residual_ns
            for j in range(_LOCAL):
                matrix[i, j] += sight.weight * sight.slopes[i] * sight.slopes[j]
    if not np.isnan(rpc[0]):
        miss, lever = miss_at_height(track, rpc), (rpc[2] - track.point[2]) / track.travel[2]
        first, second = across(track.travel)
        moves = (
            plus(first, -first[2] / track.travel[2], track.travel),
            plus(second, -second[2] / track.travel[2], track.travel),
        )
        for axis in range(2):
            slopes = moves[0][axis], moves[1][axis], lever * moves[0][axis], lever * moves[1][axis]
            for i in range(4):
                vector[i] -= slopes[i] * miss[axis] / model.rpc_resolution_m**2
                for j in range(4):
                    matrix[i, j] += slopes[i] * slopes[j] / model.rpc_resolution_m**2
    for i in range(_LOCAL):
        matrix[i, i] += 1 / _TRUSTED_STEP[i] ** 2
    return inverse(matrix), vector


@kernel
def _centre_t0(fit: _Fit, sights: Array) -> None:
    for zone in range(2):
        residuals = np.array([sight.residual_ns for sight in sights if sight.zone == zone])
        if len(residuals):
            fit.t0_ns[zone] += np.median(residuals)


@entry_kernel
def accumulate(hits: Hits, seeds: Array, model: Model, sums: Sums) -> None:
    """``seeds`` (events, 4) holds x0, y0, x' and y' of a first track, NaN where there is none."""
    space = np.zeros(len(model.pmts) + 1, SIGHT)
    for event, seed in enumerate(seeds):
        if np.isnan(seed[0]):
            continue
        rpc = hits.rpc_m[event, 0], hits.rpc_m[event, 1], hits.rpc_m[event, 2]
        track = nearest_to(Trajectory((seed[0], seed[1], 0.0), unit((-seed[2], -seed[3], -1.0))), (0.0, 0.0, -5.0))
        fit = _Fit(track, np.zeros(2), np.zeros((_LOCAL, _LOCAL)))
        _centre_t0(fit, space[: _look_at_all(model, fit, hits, event, space)])
        for turn, widening in enumerate(_WIDENINGS):
            sights = space[: _look_at_all(model, fit, hits, event, space)]
            if not _weigh(sights, widening) > _FEWEST_HITS - 2 + 2 * (turn == len(_WIDENINGS) - 1):
                break
            covariance, vector = _local_equations(model, fit.track, rpc, sights)
            step = np.dot(covariance, vector)
            if turn < len(_WIDENINGS) - 1:
                fit = _Fit(
                    varied(fit.track, (step[0], step[1]), (step[2], step[3])), fit.t0_ns + step[_FIRST_T0:], covariance
                )
            elif covariance[2, 2] + covariance[3, 3] < P[5] ** 2 and np.dot(step, vector) < 1:
                _eliminate(sights, covariance, step, hits.row, sums)


@kernel
def _eliminate(sights: Array, covariance: Array, step: Array, row: Array, sums: Sums) -> None:
    """Add the event's Schur complement: what it says of the offsets once its own parameters are free."""
    count, first_term = len(sights), len(sums.entries)
    size = count + TERM_COUNT
    place = np.concatenate((np.empty(count, np.int64), first_term + np.arange(TERM_COUNT)))
    design, weighted, local = np.zeros((count, size)), np.zeros((size, count)), np.empty((count, _LOCAL))
    residual_ns = np.empty(count)
    for i, sight in enumerate(sights):
        place[i], design[i, i], weighted[i, i] = row[sight.hit], 1.0, sight.weight
        for term in range(TERM_COUNT):
            design[i, count + term], weighted[count + term, i] = sight.terms[term], sight.weight * sight.terms[term]
        residual_ns[i] = sight.residual_ns
        for j in range(_LOCAL):
            local[i, j] = sight.slopes[j]
            residual_ns[i] -= sight.slopes[j] * step[j]
        sums.entries[place[i]] += sight.weight * sight.sigma_ns**2 > 0.25
        sums.totals[1] += sight.weight
        sums.totals[2] += sight.stiffness
        if sight.trust > 0.5:
            sums.residual_ns[sight.hit], sums.pull[sight.hit] = sight.residual_ns, sight.residual_ns / sight.sigma_ns
    mixed = np.dot(weighted, local)
    matrix, vector = (
        np.dot(weighted, design) - np.dot(np.dot(mixed, covariance), mixed.T),
        np.dot(weighted, residual_ns),
    )
    sums.totals[0] += 1
    for i in range(size):
        sums.vector[place[i]] += vector[i]
        for j in range(size):
            sums.matrix[place[i], place[j]] += matrix[i, j]
            sums.scatter[place[i], place[j]] += vector[i] * vector[j]
