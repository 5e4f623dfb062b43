"""Residuals, Jacobian rows and robust weights of the hits that a track's direct Cherenkov light can explain.

A hit's expected time is

    T0 of its zone + s / c + n d / c + the corrections of ``time_model``,

where s is the distance along the track to the point that emits towards the PMT, d the light's path from there, and n
the index of refraction. Its weight in the least-squares fit is

    w = a (1 - u^2)^2 / sigma^2 for |u| < 1, and 0 beyond, with u = residual / (cutoff x sigma).

That is Tukey's biweight, an M-estimator, with separate cutoffs for early and late hits. The hit's time resolution is
sigma. The selection weight a, from 0 to 1, is a product of soft cuts on the light's clearance from shadows, the PMT's
distance from the track, and the charge.
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record, Vector, record_type
from recon.base.jit import lean_kernel
from recon.base.simd import column_length, column_record_type
from recon.calibration.time_model import (
    INDEX_CHANGE,
    TERM_COUNT,
    Illumination,
    SecondOrderBias,
    fill_term_derivatives,
    resolution_ns,
)
from recon.geometry import water
from recon.geometry.light_path import LIGHT_M_PER_NS, Cone
from recon.geometry.obstacles import PATH_COLUMNS, measure_obstructions, set_emission_point, set_pmt
from recon.geometry.solids import Span, span_in_prism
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
from recon.hall import FIRST_AD, IWS, OWS
from recon.hall.pmts import MOST_PMTS, ZONE_COUNT
from recon.hits import Hits

# The local parameters are those of one event: the track's, and then the T0 of each zone.
FIRST_T0 = TRACK_PARAMETERS
LOCAL_COUNT = TRACK_PARAMETERS + ZONE_COUNT

# Clearance is measured up to this distance from a shadow.
_MAX_CLEARANCE_M = 0.6
# This distance lies beyond any place in the pool.
_FAR_M = 1e4
# These lower bounds prevent a division by zero.
_MIN_RADIAL_M = 1e-6
_MIN_DIRECT_PE = 1e-3
# The track's sideways variance, in m^2, is capped here, since a second-order expansion fails beyond it.
_MAX_SIDEWAYS_VARIANCE = 1.0
# Each soft cut of a Selection rises from 0 to 1 between these multiples of its value.
_RADIAL_RAMP = (0.5, 1.5)
_CHARGE_RATIO_RAMP = (0.9, 1.1)
_DIRECT_PE_RAMP = (0.5, 1.5)

_COLUMN = column_length(MOST_PMTS, float)

# A hit that the track could have lit.
DIRECT_HIT = record_type(
    index=np.int64,  # among the batch's hits
    zone=np.int64,
    residual_ns=float,  # measured minus expected time
    sigma_ns=float,  # the time resolution
    charge_ratio=float,  # measured over expected direct charge
    selection_weight=float,  # the product of the soft cuts, from 0 to 1
    weight=float,  # the weight in the fit, with Tukey's biweight
    hessian_weight=float,  # d(weight x residual) / d(residual), which the exact Hessian has in place of the weight
    local_derivatives=(float, LOCAL_COUNT),  # of the expected time, by the local parameters
    term_derivatives=(float, TERM_COUNT),  # of the expected time, by the time model's coefficients
)

# One zone's hits in an event, as columns for SIMD code, with the light's path to each from the current track.
ZONE_HITS = column_record_type(count=np.uint32, index=(np.int64, _COLUMN), **PATH_COLUMNS)


class Selection(NamedTuple):
    """The cuts on hits and tracks. All but ``max_tilt_error_rad`` are soft, so that the sums change smoothly."""

    clearance_ramp_m: tuple[float, float]
    """A hit's weight rises from 0 to 1 as its light's distance from any shadow goes from the first to the second."""
    early_cutoff: float
    """The cutoff of Tukey's biweight for early hits, in units of their resolution."""
    late_cutoff: float
    """The cutoff of Tukey's biweight for late hits, in units of their resolution."""
    max_tilt_error_rad: float
    """A track whose direction has a larger standard error than this is left out."""
    min_radial_m: float
    """A hit whose PMT is nearer to the track than this is left out, since the track might pass on either side."""
    good_tilt_error_rad: float = 1.0
    """A track whose direction has a larger standard error than this is marginal."""
    good_charge_ratio: float = 1.0
    """A hit whose charge, over the expected direct charge, is less than this is marginal: it may be reflected light."""
    good_direct_pe: float = 1.0
    """A hit with less expected direct charge than this is marginal, since no direct photon may have arrived."""
    marginal_weight: float = 1.0
    """The weight of a marginal hit or track. At 1, the three ``good`` thresholds have no effect."""


class HitModel(NamedTuple):
    """The constants of one pass. ``coefficients`` are the time model's; ``width_scale`` scales its resolutions."""

    solids: Record
    cone: Cone
    pmts: Array
    coefficients: Array
    width_scale: float
    rpc_resolution_m: float
    selection: Selection
    pmt_area_scale: float = 1.0


class EventFit(NamedTuple):
    """An event's local parameters and their covariance. A zone's T0 is when the muon passes the track's point."""

    track: Trajectory
    t0_ns: Array
    covariance: Array


class _Spans(NamedTuple):
    """The distances along the track at which it enters and leaves the IWS (``inner``) and all water (``outer``)."""

    inner: Span
    outer: Span


class _Cylindrical(NamedTuple):
    """A PMT's cylindrical coordinates about a track.

    ``first`` and ``second`` are the components of the radial unit vector along the two axes that ``across`` gives.
    """

    along_m: float
    radial_m: float
    first: float
    second: float


@lean_kernel
def ramp(value: float, low: float, high: float) -> float:
    """Return a soft cut: 0 up to ``low``, 1 from ``high`` on, and linear between them."""
    return min(max((value - low) / (high - low), 0.0), 1.0)


@lean_kernel
def _cylindrical(track: Trajectory, p: Vector) -> _Cylindrical:
    apart = plus(p, -1.0, track.point)
    along_m = dot(apart, track.travel)
    outward = plus(apart, -along_m, track.travel)
    radial_m = max(math.sqrt(dot(outward, outward)), _MIN_RADIAL_M)
    first, second = across(track.travel)
    return _Cylindrical(along_m, radial_m, dot(outward, first) / radial_m, dot(outward, second) / radial_m)


@lean_kernel
def _emission_point(model: HitModel, track: Trajectory, p: Vector) -> Vector:
    """Return the point of the track whose Cherenkov cone passes through ``p``."""
    position = _cylindrical(track, p)
    return plus(track.point, position.along_m - position.radial_m * model.cone.cot_alpha, track.travel)


@lean_kernel
def _trace_paths(model: HitModel, track: Trajectory, zone: int, listed: Record) -> None:
    """Fill in the light's path to each hit of a zone. Its clearance from any shadow is then minus its ``depth_m``."""
    for i in range(listed.count):
        set_emission_point(listed, i, _emission_point(model, track, (listed.p_x[i], listed.p_y[i], listed.p_z[i])))
    measure_obstructions(model.solids, zone, _MAX_CLEARANCE_M, listed, listed.count)


@lean_kernel
def _segment_around(emission_m: float, zone: int, spans: _Spans) -> Span:
    """Return the track's segment in this zone that emits the light. The OWS has one on each side of the IWS."""
    if zone == IWS:
        return spans.inner
    inner_begin, inner_end = spans.inner
    begin, end = spans.outer
    if not inner_begin < inner_end:
        return begin, end
    return (begin, inner_begin) if 2 * emission_m < inner_begin + inner_end else (inner_end, end)


@lean_kernel
def _propagated_variance(covariance: Array, derivatives: tuple[float, float, float, float]) -> float:
    """Return g^T C g, the variance of a quantity whose derivatives by the track's parameters are g."""
    variance = 0.0
    for i in range(TRACK_PARAMETERS):
        for j in range(TRACK_PARAMETERS):
            variance += derivatives[i] * covariance[i, j] * derivatives[j]
    return variance


@lean_kernel
def _ns_per_radial_m(model: HitModel) -> float:
    """Return the derivative of the light's arrival time by the PMT's distance from the track (Eqs. 3.3 to 3.6)."""
    cone = model.cone
    light_ns_per_m = cone.ns_per_m + model.coefficients[INDEX_CHANGE] / LIGHT_M_PER_NS
    return light_ns_per_m * cone.inverse_sin_alpha - cone.cot_alpha / LIGHT_M_PER_NS


@lean_kernel
def _fill_local_derivatives(position: _Cylindrical, zone: int, ns_per_radial_m: float, derivatives: Array) -> None:
    """Fill in a hit's row of the Jacobian: the derivatives of its expected time by the local parameters."""
    ns_per_tilt = position.radial_m / LIGHT_M_PER_NS - ns_per_radial_m * position.along_m
    derivatives[FIRST_SHIFT] = -ns_per_radial_m * position.first
    derivatives[SECOND_SHIFT] = -ns_per_radial_m * position.second
    derivatives[FIRST_TILT] = position.first * ns_per_tilt
    derivatives[SECOND_TILT] = position.second * ns_per_tilt
    for other in range(ZONE_COUNT):
        derivatives[FIRST_T0 + other] = other == zone


@lean_kernel
def _second_order_bias(position: _Cylindrical, covariance: Array, ns_per_radial_m: float) -> SecondOrderBias:
    """Return the mean shifts of a hit's expected time that the track's covariance causes at second order."""
    along, radial, first, second = position
    sideways = _propagated_variance(covariance, (-second, first, -second * along, first * along))
    sideways = min(sideways, _MAX_SIDEWAYS_VARIANCE)
    tilt_towards_pmt = _propagated_variance(covariance, (0.0, 0.0, first, second))
    return SecondOrderBias(
        sideways_ns=ns_per_radial_m * (math.sqrt(radial * radial + sideways) - radial),
        tilt_along_ns=-along * tilt_variance(covariance) / (2 * LIGHT_M_PER_NS),
        tilt_across_ns=-ns_per_radial_m * radial * tilt_towards_pmt / 2,
    )


@lean_kernel
def _path_weight(selection: Selection, clearance_m: float, radial_m: float) -> float:
    """Return the product of the soft cuts on the light's clearance and on the PMT's distance from the track."""
    low, high = _RADIAL_RAMP
    far_enough = ramp(radial_m, selection.min_radial_m * low, selection.min_radial_m * high)
    return ramp(clearance_m, *selection.clearance_ramp_m) * far_enough


@lean_kernel
def _charge_weight(selection: Selection, charge_ratio: float, direct_pe: float) -> float:
    """Return the product of the soft cuts on the measured and the expected charge, or at least the marginal weight."""
    bright_enough = ramp(charge_ratio / selection.good_charge_ratio, *_CHARGE_RATIO_RAMP)
    enough_expected = ramp(direct_pe / selection.good_direct_pe, *_DIRECT_PE_RAMP)
    return max(bright_enough * enough_expected, selection.marginal_weight)


@lean_kernel
def _predict_hit(
    model: HitModel, fit: EventFit, spans: _Spans, pmt: Record, charge_pe: float, clearance_m: float, hit: Record
) -> float:
    """Fill in ``hit``, and return its expected time, or NaN if no direct light reaches it."""
    zone = pmt.detector
    p = pmt.x, pmt.y, pmt.z
    position = _cylindrical(fit.track, p)
    emission_m = position.along_m - position.radial_m * model.cone.cot_alpha
    light_path_m = position.radial_m * model.cone.inverse_sin_alpha
    q = plus(fit.track.point, emission_m, fit.track.travel)
    hit.selection_weight = _path_weight(model.selection, clearance_m, position.radial_m)
    if not hit.selection_weight > 0:
        return np.nan

    facing = pmt.nx, pmt.ny, pmt.nz
    incidence = dot(plus(q, -1.0, p), facing) / light_path_m
    direct_pe = max(model.pmt_area_scale * water.direct_pe(position.radial_m, light_path_m, incidence), _MIN_DIRECT_PE)
    hit.zone = zone
    hit.charge_ratio = charge_pe / direct_pe
    hit.sigma_ns = model.width_scale * resolution_ns(charge_pe, direct_pe)
    hit.selection_weight *= _charge_weight(model.selection, hit.charge_ratio, direct_pe)

    ns_per_radial_m = _ns_per_radial_m(model)
    _fill_local_derivatives(position, zone, ns_per_radial_m, hit.local_derivatives)
    begin_m, end_m = _segment_around(emission_m, zone, spans)
    illumination = Illumination(
        zone=zone,
        charge_pe=charge_pe,
        direct_pe=direct_pe,
        radial_m=position.radial_m,
        light_path_m=light_path_m,
        emission_m=emission_m,
        incidence=incidence,
        clearance_m=clearance_m,
        since_entry_m=emission_m - begin_m,
        until_exit_m=end_m - emission_m,
        rise=(pmt.z - q[2]) / light_path_m,
        facing_track=dot(plus(plus(fit.track.point, position.along_m, fit.track.travel), -1.0, p), facing)
        / position.radial_m,
        bias=_second_order_bias(position, fit.covariance, ns_per_radial_m),
    )
    fill_term_derivatives(illumination, hit.term_derivatives)
    expected_ns = fit.t0_ns[zone] + emission_m / LIGHT_M_PER_NS + light_path_m * model.cone.ns_per_m
    for term in range(TERM_COUNT):
        expected_ns += model.coefficients[term] * hit.term_derivatives[term]
    return expected_ns


@lean_kernel
def list_hits(hits: Hits, event: int, pmts: Array, zones: Array) -> None:
    """Sort an event's pool hits into ``zones``, which has a ZONE_HITS record for each zone."""
    for listed in zones:
        listed.count = 0
    for index in range(hits.start[event], hits.start[event + 1]):
        pmt = pmts[hits.row[index]]
        if pmt.detector < FIRST_AD and hits.charge_pe[index] > 0:
            listed = zones[pmt.detector]
            listed.index[listed.count] = index
            set_pmt(listed, listed.count, (pmt.x, pmt.y, pmt.z))
            listed.count += 1


@lean_kernel
def find_direct_hits(model: HitModel, fit: EventFit, hits: Hits, zones: Array, found: Array) -> int:
    """Fill ``found`` with a DIRECT_HIT for each listed hit that the track could have lit, and return their number."""
    spans = _Spans(
        span_in_prism(model.solids, IWS, fit.track.point, fit.track.travel, (-_FAR_M, _FAR_M)),
        span_in_prism(model.solids, OWS, fit.track.point, fit.track.travel, (-_FAR_M, _FAR_M)),
    )
    count = 0
    for zone, listed in enumerate(zones):
        _trace_paths(model, fit.track, zone, listed)
        for i in range(listed.count):
            index, clearance_m = listed.index[i], -listed.depth_m[i]
            if clearance_m > model.selection.clearance_ramp_m[0]:
                hit, pmt = found[count], model.pmts[hits.row[index]]
                expected_ns = _predict_hit(model, fit, spans, pmt, hits.charge_pe[index], clearance_m, hit)
                hit.index = index
                hit.residual_ns = hits.time_ns[index] - expected_ns
                count += not np.isnan(hit.residual_ns)
    return count


@lean_kernel
def set_robust_weights(direct_hits: Array, selection: Selection, cutoff_factor: float) -> float:
    """Give each hit Tukey's biweight, which is zero for late, reflected light; return the effective number of hits."""
    total = 0.0
    for hit in direct_hits:
        cutoff = selection.late_cutoff if hit.residual_ns > 0 else selection.early_cutoff
        square = min((hit.residual_ns / (cutoff * cutoff_factor * hit.sigma_ns)) ** 2, 1.0)
        hit.weight = hit.selection_weight * ((1 - square) / hit.sigma_ns) ** 2
        # This is the derivative of u (1 - u^2)^2.
        hit.hessian_weight = hit.selection_weight * (1 - square) * (1 - 5 * square) / hit.sigma_ns**2
        total += hit.selection_weight * (1 - square) ** 2
    return total
