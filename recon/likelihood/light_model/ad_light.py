"""Compute the ADs' term of the cost: a Student's t likelihood of the arrival times of their first light.

A muon makes so much scintillation light that each PMT's first photoelectron takes about the quickest path (Fermat's
principle). Its expected time is the minimum over the track's passage through the scintillator of (s + n d) / c, where s
is the muon's path, d the light's and n the refractive index, with a small correction for the brightness.

Each AD has its own clock. Its T0 and the width of its residuals are nuisance parameters, which are estimated for every
track by iteratively reweighted least squares (IRLS).
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record, Vector, i64, record_type
from recon.base.jit import kernel, vector_kernel
from recon.base.simd import aligned_records, column_record_type, power, short_log
from recon.geometry.light_path import LIGHT_M_PER_NS
from recon.geometry.solids import Cylinder, span_in_cylinder
from recon.geometry.trajectory import Trajectory, dot, plus
from recon.hall import AD_RADIUS_M, DETECTORS, FIRST_AD, PMT_RADIUS_M, SCINTILLATOR_HALF_SIZE_M, Hall
from recon.hall.tank import ad_centres_m
from recon.hits import Hits
from recon.likelihood.light_model.features import COLUMN_LENGTH

# A muon in the scintillator lights every PMT well. Fainter hits are late, and an AD with few others saw no muon.
_LEAST_CHARGE_PE = 5.0
_FEWEST_HITS = 40
# The weight of each hit's term, which allows for what the model of the first light leaves out. On the toy, anything
# from 0.12 to 0.35 does as well.
AD_WEIGHT = 0.2
# The residuals follow Student's t with this many degrees of freedom.
_DOF = 4
_IRLS_ITERATIONS = 4
_LEAST_WIDTH_NS = 0.5
# The leading edge is the light that arrives within this much of the quickest, as a path in vacuum: 1 ns.
_EDGE_M = 0.3
_LEAST_PIECE_M = 0.05
# A hit comes this much sooner for each factor e in the edge's brightness, since the first of many photoelectrons
# counts. It is from a regression on the toy.
_LEAD_NS = 0.6
# No point of the scintillator is farther from its centre.
_BOUNDING_RADIUS_M = math.sqrt(2) * SCINTILLATOR_HALF_SIZE_M
_FAR_M = 1e4
_MOST_ADS = len(DETECTORS) - FIRST_AD

AD_PMT = record_type(ad=np.int64, x=float, y=float, z=float)
_COLUMN = (float, COLUMN_LENGTH)
# The ADs that saw a muon in one event, and their hits. For each such AD: its centre, and where its hits begin and end.
AD_LIGHT = column_record_type(
    x=_COLUMN,
    y=_COLUMN,
    z=_COLUMN,
    time_ns=_COLUMN,
    hit_index=(np.int64, COLUMN_LENGTH),  # in the batch of events
    lit_count=np.int64,
    centre_m=(float, (_MOST_ADS, 3)),
    start=(np.uint32, _MOST_ADS + 1),
    refractive_index=float,
)


class AdSetup(NamedTuple):
    """The ADs' geometry, and the record that holds their hits in one event.

    ``pmts`` has an AD_PMT for each row of the PMT table, whose ``ad`` is negative for a pool PMT. ``light`` is the
    AD_LIGHT record that ``load_ad_hits`` fills.
    """

    pmts: Array
    centres_m: Array
    light: Record


def ad_setup(hall: Hall, refractive_index: float | None) -> AdSetup:
    """Return the AdSetup of a hall. With a refractive index of None, the ADs take no part in the fit."""
    pmts = np.zeros(len(hall.pmts), AD_PMT)
    pmts["ad"] = hall.pmts.detector - FIRST_AD
    pmts["x"], pmts["y"], pmts["z"] = hall.pmts.position_m.T
    (light,) = aligned_records((1,), AD_LIGHT)
    if refractive_index is None:
        return AdSetup(pmts, np.empty((0, 3)), light)
    light.refractive_index = refractive_index
    return AdSetup(pmts, ad_centres_m(hall.tank), light)


@kernel
def load_ad_hits(hits: Hits, event: int, setup: AdSetup) -> None:
    """Copy the bright hits of each AD that saw a muon in this event into ``setup.light``."""
    light = setup.light
    light.lit_count = 0
    for ad in range(len(setup.centres_m)):
        end = begin = i64(light.start[light.lit_count])
        for hit in range(hits.start[event], hits.start[event + 1]):
            pmt = setup.pmts[hits.row[hit]]
            if pmt.ad == ad and hits.charge_pe[hit] >= _LEAST_CHARGE_PE and not np.isnan(hits.time_ns[hit]):
                light.x[end], light.y[end], light.z[end] = pmt.x, pmt.y, pmt.z
                light.time_ns[end] = hits.time_ns[hit]
                light.hit_index[end] = hit
                end += 1
        if end - begin >= _FEWEST_HITS:
            for axis in range(3):
                light.centre_m[light.lit_count, axis] = setup.centres_m[ad, axis]
            light.lit_count += 1
            light.start[light.lit_count] = end


@kernel
def _centre_of(light: Record, which: int) -> Vector:
    return light.centre_m[which, 0], light.centre_m[which, 1], light.centre_m[which, 2]


@kernel
def _emitting_span(centre: Vector, track: Trajectory) -> tuple[float, float]:
    """Return where the track enters and leaves the scintillator, as distances along it.

    A track that misses it emits from a point nearby, so that the cost still has a gradient towards the AD.
    """
    nearest = dot(plus(centre, -1.0, track.point), track.travel)
    bounds = nearest - _BOUNDING_RADIUS_M, nearest + _BOUNDING_RADIUS_M
    scintillator = Cylinder(centre, SCINTILLATOR_HALF_SIZE_M, SCINTILLATOR_HALF_SIZE_M)
    begin, end = span_in_cylinder(scintillator, 0.0, track.point, track.travel, bounds)
    if begin < end:
        return begin, end
    middle = min(max((begin + end) / 2, bounds[0]), bounds[1])
    return middle, middle


@kernel
def is_crossed(light: Record, which: int, track: Trajectory) -> bool:
    """Return whether the track crosses a lit AD's vessel, which is half a metre larger than its scintillator."""
    vessel = Cylinder(_centre_of(light, which), AD_RADIUS_M, AD_RADIUS_M)
    begin, end = span_in_cylinder(vessel, 0.0, track.point, track.travel, (-_FAR_M, _FAR_M))
    return begin < end


@vector_kernel
def _first_hit_ns(track: Trajectory, span: tuple[float, float], pmt: Vector, index: float) -> float:
    """Return the expected time of a PMT's hit: that of the quickest light, and earlier the brighter that is."""
    begin, end = span
    apart = plus(pmt, -1.0, track.point)
    along = dot(apart, track.travel)
    off_square = max(dot(apart, apart) - along * along, power(PMT_RADIUS_M, 2))
    source = min(max(along - math.sqrt(off_square / (index * index - 1)), begin), end)
    distance = math.sqrt(off_square + power(along - source, 2))
    # A second-order expansion of the arrival time along the track gives the piece that lights the leading edge.
    linear = abs(1 - index * (along - source) / distance)
    quadratic = index * off_square / power(distance, 3)
    half_length = 2 * _EDGE_M / (linear + math.sqrt(linear * linear + 2 * quadratic * _EDGE_M))
    piece_m = min(source + half_length, end) - max(source - half_length, begin) + _LEAST_PIECE_M
    return (source + index * distance) / LIGHT_M_PER_NS - _LEAD_NS * short_log(piece_m / power(distance, 2))


@vector_kernel
def _fill_delays(light: Record, which: int, track: Trajectory, span: tuple[float, float], delays: Array) -> None:
    begin = light.start[which]
    for i in range(np.uint32(len(delays))):
        pmt = light.x[begin + i], light.y[begin + i], light.z[begin + i]
        delays[i] = light.time_ns[begin + i] - _first_hit_ns(track, span, pmt, light.refractive_index)


@kernel
def delays_ns(light: Record, which: int, track: Trajectory) -> Array:
    """Return, for each hit of one lit AD, its time minus its expected time before T0 is added."""
    delays = np.empty(i64(light.start[which + 1] - light.start[which]))
    _fill_delays(light, which, track, _emitting_span(_centre_of(light, which), track), delays)
    return delays


@vector_kernel
def hit_weight(residual_ns: float, variance: float) -> float:
    """Return the IRLS weight of a residual under Student's t, as an inverse variance."""
    return (_DOF + 1) / (_DOF * variance + residual_ns * residual_ns)


@vector_kernel
def t0_and_variance(delays: Array) -> tuple[float, float]:
    """Return robust estimates of the centre of the delays and of their squared width, by IRLS."""
    t0_ns = 0.0
    for i in range(len(delays)):
        t0_ns += delays[i] / len(delays)
    spread_ns = 0.0
    for i in range(len(delays)):
        spread_ns += abs(delays[i] - t0_ns) / len(delays)
    variance = power(max(spread_ns, _LEAST_WIDTH_NS), 2)
    for _ in range(_IRLS_ITERATIONS):
        total = 0.0
        weighted = 0.0
        squares = 0.0
        for i in range(len(delays)):
            residual_ns = delays[i] - t0_ns
            weight = hit_weight(residual_ns, variance)
            total += weight
            weighted += weight * residual_ns
            squares += weight * residual_ns * residual_ns
        t0_ns += weighted / total
        variance = max(squares / total - power(weighted / total, 2), power(_LEAST_WIDTH_NS, 2))
    return t0_ns, variance


@vector_kernel
def _cost_of(delays: Array) -> float:
    """Return the negative log-likelihood of the delays under Student's t, at their estimated centre and width."""
    t0_ns, variance = t0_and_variance(delays)
    cost = len(delays) / 2 * math.log(variance)
    for i in range(len(delays)):
        cost += (_DOF + 1) / 2 * short_log(1 + power(delays[i] - t0_ns, 2) / (_DOF * variance))
    return cost


@kernel
def ad_cost(light: Record, which: int, track: Trajectory) -> float:
    return AD_WEIGHT * _cost_of(delays_ns(light, which, track))
