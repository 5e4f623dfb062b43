"""Set each hit against a track: was it lit directly, how far do we trust that, and how late is it?"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record, Vector, record_type
from recon.base.jit import lean_kernel
from recon.base.simd import column_length, column_record_type
from recon.calibration.time_model import (
    INDEX_CHANGE,
    TERM_COUNT,
    Convexity,
    Illumination,
    fill_term_slopes,
    resolution_ns,
)
from recon.geometry import water
from recon.geometry.light_path import LIGHT_M_PER_NS, Cone
from recon.geometry.obstacles import depth_in_ad, depth_in_octagon, outside_water, span_in_octagon
from recon.geometry.trajectory import (
    FIRST_SHIFT,
    FIRST_TILT,
    SECOND_SHIFT,
    SECOND_TILT,
    TRACK_PARAMETERS,
    Trajectory,
    across,
    dot,
    plus,
    tilt_variance,
)
from recon.hall import FIRST_AD, IWS, Pool
from recon.hall.pmts import MOST_PMTS, ZONE_COUNT
from recon.hits import Hits

# An event's own, or local, parameters: the track's, and then the T0 of each zone.
FIRST_T0 = TRACK_PARAMETERS
LOCAL_COUNT = TRACK_PARAMETERS + ZONE_COUNT

# Clearance is measured up to this distance from a shadow.
_MOST_CLEARANCE_M = 0.6
# Beyond any place in the pool.
_FAR_M = 100.0
# Floors under what is divided by.
_LEAST_OFF_M = 1e-6
_LEAST_DIRECT_PE = 1e-3
# A track that is less certain than this, in m^2, is beyond a second-order correction.
_MOST_SIDEWAYS_VARIANCE = 1.0
# These cuts of a Selection are ramps between these multiples of its value.
_OFF_RAMP = (0.5, 1.5)
_CHARGE_RATIO_RAMP = (0.9, 1.1)
_DIRECT_PE_RAMP = (0.5, 1.5)

_COLUMN = column_length(MOST_PMTS, float)

# A hit that the track could have lit.
DIRECT_HIT = record_type(
    index=np.int64,  # among the batch's hits
    zone=np.int64,
    residual_ns=float,  # measured less expected
    sigma_ns=float,  # its resolution
    charge_ratio=float,  # measured over expected direct charge
    trust=float,  # how surely it was lit, from 0 to 1
    weight=float,  # in the fit: trust over sigma^2, and less the larger the residual is
    stiffness=float,  # the slope of weight x residual by the residual
    local_slopes=(float, LOCAL_COUNT),  # of the expected time, by the event's own parameters
    term_slopes=(float, TERM_COUNT),  # and by the time model's coefficients
)

# One zone's hits in an event, as columns for SIMD code: their PMTs and, under the current track, their light's origin.
ZONE_HITS = column_record_type(
    count=np.uint32,
    index=(np.int64, _COLUMN),
    **dict.fromkeys(["x", "y", "z", "qx", "qy", "qz", "clearance_m"], (float, _COLUMN)),
)

Span = tuple[float, float]


class Selection(NamedTuple):
    """Which hits and tracks count. All cuts but ``most_tilt_rad`` are ramps, so that the sums move smoothly."""

    clearance_ramp_m: tuple[float, float]
    """A hit does not count if its light clears the shadows by less than the first, and fully from the second on."""
    early_reach: float
    """An early hit counts up to this many resolutions from its expected time."""
    late_reach: float
    """The same for a late one."""
    most_tilt_rad: float
    """A track whose direction is less certain than this does not count."""
    least_off_m: float
    """Nor does a hit whose PMT is nearer to the track than this, since the side that it lies on is then unsure."""
    sure_tilt_rad: float = 1.0
    """A track whose direction is less certain than this is doubtful."""
    sure_charge_ratio: float = 1.0
    """A hit is doubtful if its charge, over the expected direct charge, is less than this: too little to be lit."""
    sure_direct_pe: float = 1.0
    """It is also doubtful if less direct light than this is expected, since there may have been none."""
    doubtful_weight: float = 1.0
    """How much a doubtful hit or track counts. At 1, the three above have no effect."""


class HitModel(NamedTuple):
    """All that a pass holds fixed. ``coefficients`` are the time model's; ``width_scale`` scales its resolutions."""

    pool: Pool
    cone: Cone
    pmts: Array
    coefficients: Array
    width_scale: float
    rpc_resolution_m: float
    selection: Selection


class EventFit(NamedTuple):
    """An event's own parameters and their covariance. Each zone's T0 is when the muon passes the track's point."""

    track: Trajectory
    t0_ns: Array
    covariance: Array


class _Spans(NamedTuple):
    """Where the track enters and leaves the IWS, and all the water."""

    inner: Span
    outer: Span


class _Bearing(NamedTuple):
    """Where a PMT lies from a track: how far along it and off it, and the unit vector's parts along ``across``."""

    along_m: float
    off_m: float
    first: float
    second: float


@lean_kernel
def ramp(value: float, low: float, high: float) -> float:
    """0 at ``low`` and 1 at ``high``, linear between them and level beyond."""
    return min(max((value - low) / (high - low), 0.0), 1.0)


@lean_kernel
def _bearing(track: Trajectory, p: Vector) -> _Bearing:
    apart = plus(p, -1.0, track.point)
    along_m = dot(apart, track.travel)
    outward = plus(apart, -along_m, track.travel)
    off_m = max(math.sqrt(dot(outward, outward)), _LEAST_OFF_M)
    first, second = across(track.travel)
    return _Bearing(along_m, off_m, dot(outward, first) / off_m, dot(outward, second) / off_m)


@lean_kernel
def _emission_point(model: HitModel, track: Trajectory, p: Vector) -> Vector:
    bearing = _bearing(track, p)
    return plus(track.point, bearing.along_m - bearing.off_m * model.cone.cot_alpha, track.travel)


@lean_kernel
def _measure_clearances(model: HitModel, track: Trajectory, zone: int, listed: Record) -> None:
    """How far the light to each hit of a zone stays from the edge of any shadow; negative in one."""
    pool = model.pool
    count = listed.count
    for i in range(count):
        listed.qx[i], listed.qy[i], listed.qz[i] = _emission_point(
            model, track, (listed.x[i], listed.y[i], listed.z[i])
        )
    if zone != IWS:
        for i in range(count):
            q, p = _path_of(listed, i)
            in_iws = depth_in_octagon(pool.inner, _MOST_CLEARANCE_M, q, p)
            listed.clearance_m[i] = min(-outside_water(pool.outer, q), -in_iws)
        return
    for i in range(count):
        listed.clearance_m[i] = min(-outside_water(pool.inner, _path_of(listed, i)[0]), _MOST_CLEARANCE_M)
    for ad in range(pool.ad_count):
        centre = pool.ad_centres_m[ad]
        for i in range(count):
            q, p = _path_of(listed, i)
            beside_ad = -depth_in_ad(centre, _MOST_CLEARANCE_M, q, p)
            listed.clearance_m[i] = beside_ad if beside_ad < listed.clearance_m[i] else listed.clearance_m[i]


@lean_kernel
def _path_of(listed: Record, i: int) -> tuple[Vector, Vector]:
    return (listed.qx[i], listed.qy[i], listed.qz[i]), (listed.x[i], listed.y[i], listed.z[i])


@lean_kernel
def _stretch_around(emission_m: float, zone: int, spans: _Spans) -> Span:
    """The piece of the track in this zone that the light comes from. The OWS has one on each side of the IWS."""
    if zone == IWS:
        return spans.inner
    inner_begin, inner_end = spans.inner
    begin, end = spans.outer
    if not inner_begin < inner_end:
        return begin, end
    return (begin, inner_begin) if 2 * emission_m < inner_begin + inner_end else (inner_end, end)


@lean_kernel
def _variance(covariance: Array, slopes: tuple[float, float, float, float]) -> float:
    """Of a quantity that has these slopes by the track's parameters."""
    variance = 0.0
    for i in range(TRACK_PARAMETERS):
        for j in range(TRACK_PARAMETERS):
            variance += slopes[i] * covariance[i, j] * slopes[j]
    return variance


@lean_kernel
def _ns_per_off_m(model: HitModel) -> float:
    """How much later the light comes for each metre of a PMT's distance from the track, by Eqs. 3.3 to 3.6."""
    cone = model.cone
    light_ns_per_m = cone.ns_per_m + model.coefficients[INDEX_CHANGE] / LIGHT_M_PER_NS
    return light_ns_per_m * cone.inverse_sin_alpha - cone.cot_alpha / LIGHT_M_PER_NS


@lean_kernel
def _fill_local_slopes(bearing: _Bearing, zone: int, ns_per_off_m: float, slopes: Array) -> None:
    ns_per_tilt = bearing.off_m / LIGHT_M_PER_NS - ns_per_off_m * bearing.along_m
    slopes[FIRST_SHIFT] = -ns_per_off_m * bearing.first
    slopes[SECOND_SHIFT] = -ns_per_off_m * bearing.second
    slopes[FIRST_TILT] = bearing.first * ns_per_tilt
    slopes[SECOND_TILT] = bearing.second * ns_per_tilt
    for other in range(ZONE_COUNT):
        slopes[FIRST_T0 + other] = other == zone


@lean_kernel
def _convexity(bearing: _Bearing, covariance: Array, ns_per_off_m: float) -> Convexity:
    along, off, first, second = bearing
    sideways = min(_variance(covariance, (-second, first, -second * along, first * along)), _MOST_SIDEWAYS_VARIANCE)
    tilt_towards_pmt = _variance(covariance, (0.0, 0.0, first, second))
    return Convexity(
        sideways_ns=ns_per_off_m * (math.sqrt(off * off + sideways) - off),
        tilt_along_ns=-along * tilt_variance(covariance) / (2 * LIGHT_M_PER_NS),
        tilt_across_ns=-ns_per_off_m * off * tilt_towards_pmt / 2,
    )


@lean_kernel
def _trust_in_path(selection: Selection, clearance_m: float, off_m: float) -> float:
    low, high = _OFF_RAMP
    far_enough = ramp(off_m, selection.least_off_m * low, selection.least_off_m * high)
    return ramp(clearance_m, *selection.clearance_ramp_m) * far_enough


@lean_kernel
def _trust_in_charge(selection: Selection, charge_ratio: float, direct_pe: float) -> float:
    bright_enough = ramp(charge_ratio / selection.sure_charge_ratio, *_CHARGE_RATIO_RAMP)
    surely_reached = ramp(direct_pe / selection.sure_direct_pe, *_DIRECT_PE_RAMP)
    return max(bright_enough * surely_reached, selection.doubtful_weight)


@lean_kernel
def _expect(
    model: HitModel, fit: EventFit, spans: _Spans, pmt: Record, charge_pe: float, clearance_m: float, hit: Record
) -> float:
    """Fill in ``hit``, and return its expected time; NaN if no direct light reaches it."""
    zone = pmt.detector
    p = pmt.x, pmt.y, pmt.z
    bearing = _bearing(fit.track, p)
    emission_m = bearing.along_m - bearing.off_m * model.cone.cot_alpha
    light_path_m = bearing.off_m * model.cone.inverse_sin_alpha
    q = plus(fit.track.point, emission_m, fit.track.travel)
    hit.trust = _trust_in_path(model.selection, clearance_m, bearing.off_m)
    if not hit.trust > 0:
        return np.nan

    facing = pmt.nx, pmt.ny, pmt.nz
    incidence = dot(plus(q, -1.0, p), facing) / light_path_m
    direct_pe = max(water.direct_pe(bearing.off_m, light_path_m, incidence), _LEAST_DIRECT_PE)
    hit.zone = zone
    hit.charge_ratio = charge_pe / direct_pe
    hit.sigma_ns = model.width_scale * resolution_ns(charge_pe, direct_pe)
    hit.trust *= _trust_in_charge(model.selection, hit.charge_ratio, direct_pe)

    ns_per_off_m = _ns_per_off_m(model)
    _fill_local_slopes(bearing, zone, ns_per_off_m, hit.local_slopes)
    begin_m, end_m = _stretch_around(emission_m, zone, spans)
    illumination = Illumination(
        zone=zone,
        charge_pe=charge_pe,
        direct_pe=direct_pe,
        off_m=bearing.off_m,
        light_path_m=light_path_m,
        emission_m=emission_m,
        incidence=incidence,
        clearance_m=clearance_m,
        since_entry_m=emission_m - begin_m,
        until_exit_m=end_m - emission_m,
        rise=(pmt.z - q[2]) / light_path_m,
        facing_track=dot(plus(plus(fit.track.point, bearing.along_m, fit.track.travel), -1.0, p), facing)
        / bearing.off_m,
        convexity=_convexity(bearing, fit.covariance, ns_per_off_m),
    )
    fill_term_slopes(illumination, hit.term_slopes)
    expected_ns = fit.t0_ns[zone] + emission_m / LIGHT_M_PER_NS + light_path_m * model.cone.ns_per_m
    for term in range(TERM_COUNT):
        expected_ns += model.coefficients[term] * hit.term_slopes[term]
    return expected_ns


@lean_kernel
def list_hits(hits: Hits, event: int, pmts: Array, zones: Array) -> None:
    """Fill a ZONE_HITS record for each zone."""
    for listed in zones:
        listed.count = 0
    for index in range(hits.start[event], hits.start[event + 1]):
        pmt = pmts[hits.row[index]]
        if pmt.detector < FIRST_AD and hits.charge_pe[index] > 0:
            listed = zones[pmt.detector]
            listed.index[listed.count] = index
            listed.x[listed.count], listed.y[listed.count], listed.z[listed.count] = pmt.x, pmt.y, pmt.z
            listed.count += 1


@lean_kernel
def find_direct_hits(model: HitModel, fit: EventFit, hits: Hits, zones: Array, found: Array) -> int:
    """Fill ``found`` with a DIRECT_HIT for each listed hit that the track could have lit, and return their number."""
    spans = _Spans(
        span_in_octagon(model.pool.inner, fit.track.point, fit.track.travel, (-_FAR_M, _FAR_M)),
        span_in_octagon(model.pool.outer, fit.track.point, fit.track.travel, (-_FAR_M, _FAR_M)),
    )
    count = 0
    for zone, listed in enumerate(zones):
        _measure_clearances(model, fit.track, zone, listed)
        for i in range(listed.count):
            index, clearance_m = listed.index[i], listed.clearance_m[i]
            if clearance_m > model.selection.clearance_ramp_m[0]:
                hit, pmt = found[count], model.pmts[hits.row[index]]
                expected_ns = _expect(model, fit, spans, pmt, hits.charge_pe[index], clearance_m, hit)
                hit.index = index
                hit.residual_ns = hits.time_ns[index] - expected_ns
                count += not np.isnan(hit.residual_ns)
    return count


@lean_kernel
def weigh(direct_hits: Array, selection: Selection, widening: float) -> float:
    """Tukey's biweight (1 - u^2)^2, with u the residual over its reach: late light gets no say at all.

    Returns the effective number of hits.
    """
    total = 0.0
    for hit in direct_hits:
        reach = selection.late_reach if hit.residual_ns > 0 else selection.early_reach
        square = min((hit.residual_ns / (reach * widening * hit.sigma_ns)) ** 2, 1.0)
        hit.weight = hit.trust * ((1 - square) / hit.sigma_ns) ** 2
        # The derivative of u (1 - u^2)^2.
        hit.stiffness = hit.trust * (1 - square) * (1 - 5 * square) / hit.sigma_ns**2
        total += hit.trust * (1 - square) ** 2
    return total
