"""Estimate the track, T0, chi2 and the muon's speed from a Use Set: the hits that are taken to see direct light.

The track is the weighted linear least-squares fit of x = x0 + x' z and y = y0 + y' z to one point for each hit (the
paper's Eqs. 2.3 and 2.4). T0 is a weighted mean of the hits' delays (Eq. 3.9), and the speed comes from a
geometric-mean regression of distance against time (Eq. 3.13).
"""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Vector
from recon.base.jit import lean_kernel
from recon.geometry.light_path import (
    LIGHT_M_PER_NS,
    Line,
    distance,
    emission_point,
    light_path,
    line_from_slopes,
    point_at,
    time_residual,
    timed_point,
)
from recon.geometry.t0 import T0Sums, add_delay, solve_t0
from recon.geometry.trajectory import TRACK_PARAMETERS
from recon.lms.state import DETECTOR_COUNT, Rules, Search, cone_of, has_rpc, padded_end, position_of

# Below this weighted variance of z, in m^2, the hits share one height and Eq. 2.4 is singular.
_SINGULAR_VARIANCE = 1e-8


class LineSums(NamedTuple):
    """The weighted sums of Eq. 2.3, without the two that Eq. 2.4 never uses."""

    w: float
    x: float
    y: float
    z: float
    zz: float
    zx: float
    zy: float


class SpeedSums(NamedTuple):
    """The sums of Eq. 3.13."""

    w: float
    d: float
    t: float
    dd: float
    tt: float
    td: float


@lean_kernel
def add_point(s: LineSums, point: Vector, w: float) -> LineSums:
    """Add a point with the weight ``w`` to the sums of Eq. 2.3."""
    x, y, z = point
    wz = w * z
    return LineSums(s.w + w, s.x + w * x, s.y + w * y, s.z + wz, s.zz + wz * z, s.zx + wz * x, s.zy + wz * y)


@lean_kernel
def solve_line(s: LineSums, sense: float) -> Line:
    """Solve the normal equations for the line (Eq. 2.4); NaN where they are singular."""
    determinant = s.z * s.z - s.w * s.zz
    if not -determinant > _SINGULAR_VARIANCE * s.w * s.w:
        return Line(np.nan, np.nan, np.nan, np.nan, np.nan, sense)
    x_slope = (s.z * s.x - s.w * s.zx) / determinant
    y_slope = (s.z * s.y - s.w * s.zy) / determinant
    return line_from_slopes((s.x - x_slope * s.z) / s.w, (s.y - y_slope * s.z) / s.w, x_slope, y_slope, sense)


@lean_kernel
def fit_line(search: Search, rules: Rules, use_set: Array, line: Line, timed: bool) -> Line:
    """Fit a line to the RPC hit and the Use Set's PMTs or, if ``timed``, to their points e under ``line``."""
    hits = search.hits
    sums = LineSums(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for i in use_set:
        point = position_of(hits, i)
        if timed:
            t_qp = hits.d_qp[i] * cone_of(rules, hits.detector[i]).ns_per_m
            point = timed_point(point, emission_point(line, hits.d_0q[i]), t_qp, residual_of(search, i))
        sums = add_point(sums, point, hits.weight[i])
    if has_rpc(search.rpc):
        sums = add_point(sums, search.rpc, rules.rpc_weight * sums.w)
    return solve_line(sums, line.sense)


@lean_kernel
def trace_light(search: Search, rules: Rules, line: Line) -> None:
    """Compute every candidate hit's path of direct light from a new line."""
    hits = search.hits
    for detector, state in enumerate(search.detectors):
        if state.begin == state.end:
            continue
        state.provisional_t0 = np.nan
        cone = cone_of(rules, detector)
        for i in range(state.begin, padded_end(state.begin, state.end)):
            hits.d_cp[i], hits.d_qp[i], hits.d_0q[i], hits.t_0p[i] = light_path(line, position_of(hits, i), cone)


@lean_kernel
def residual_of(search: Search, i: int) -> float:
    return time_residual(search.hits.time[i], search.detectors[search.hits.detector[i]].t0, search.hits.t_0p[i])


@lean_kernel
def adjust_t0(search: Search, use_set: Array) -> None:
    """Set each detector's T0 by Eq. 3.9.

    A detector with no hit in the Use Set takes a provisional T0 from all its candidates, so that it can come back.
    """
    hits = search.hits
    member = 0
    for state in search.detectors:
        sums = T0Sums(0.0, 0.0)
        count = 0
        while member < len(use_set) and use_set[member] < state.end:
            i = use_set[member]
            member += 1
            if not np.isnan(hits.time[i]):
                sums = add_delay(sums, hits.time[i] - hits.t_0p[i], hits.weight[i])
                count += 1
        if count == 0 and np.isnan(state.provisional_t0):
            for i in range(state.begin, state.end):
                if not np.isnan(hits.time[i]):
                    sums = add_delay(sums, hits.time[i] - hits.t_0p[i], hits.weight[i])
            state.provisional_t0 = solve_t0(sums)
        state.hits_used = count
        state.t0 = solve_t0(sums) if count else state.provisional_t0


@lean_kernel
def chi2_per_dof(search: Search, rules: Rules, use_set: Array, line: Line) -> float:
    """Return chi2 per degree of freedom (Eq. 3.12), with d_cp and sigma_r in the charge-only method."""
    squares = 0.0
    freedom = len(use_set) - TRACK_PARAMETERS
    for i in use_set:
        miss = residual_of(search, i) if rules.use_times else search.hits.d_cp[i]
        squares += miss * miss
    chi2 = squares / (rules.time_resolution_ns if rules.use_times else rules.charge_only_resolution_m) ** 2
    for state in search.detectors:
        freedom -= rules.use_times and state.hits_used > 0
    if has_rpc(search.rpc):
        chi2 += (distance(point_at(line, search.rpc[2]), search.rpc) / rules.rpc_resolution_m) ** 2
        freedom += 1
    return chi2 / freedom if freedom > 0 else np.inf


@lean_kernel
def add_passage(s: SpeedSums, d_0q: float, time_at_q: float, w: float) -> SpeedSums:
    """Add the muon's distance and time at one emission point to the sums of Eq. 3.13."""
    d, t = d_0q / LIGHT_M_PER_NS, time_at_q
    return SpeedSums(s.w + w, s.d + w * d, s.t + w * t, s.dd + w * d * d, s.tt + w * t * t, s.td + w * t * d)


@lean_kernel
def speed(s: SpeedSums) -> float:
    """Return beta (Eq. 3.13): the geometric mean of ds/dt and 1 / (dt/ds), which is negative for an upward muon."""
    spread_d, spread_t = s.w * s.dd - s.d * s.d, s.w * s.tt - s.t * s.t
    if not (spread_d > 0 and spread_t > 0):
        return np.nan
    return np.sign(s.w * s.td - s.t * s.d) * np.sqrt(spread_d / spread_t)


@lean_kernel
def muon_speed(search: Search, rules: Rules, use_set: Array) -> float:
    """Return beta, averaged over the detectors that have two hits or more in the Use Set."""
    hits = search.hits
    scale = rules.speed_weight_distance_m**2
    total = 0.0
    count = 0
    for detector in range(DETECTOR_COUNT):
        state = search.detectors[detector]
        if state.hits_used < 2:
            continue
        sums = SpeedSums(0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
        for i in use_set:
            if hits.detector[i] == detector and not np.isnan(hits.time[i]):
                weight = scale / (scale + hits.d_qe[i] ** 2) if rules.weighted_speed else 1.0
                time_at_q = hits.time[i] - state.t0 - hits.d_qp[i] * cone_of(rules, detector).ns_per_m
                sums = add_passage(sums, hits.d_0q[i], time_at_q, weight)
        beta = speed(sums)
        if not np.isnan(beta):
            total += beta
            count += 1
    return total / count if count else np.nan
