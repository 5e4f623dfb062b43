"""The ADs' first light as a constraint on the track. docs/likelihood.md has the formula.

A muon makes so much scintillation light that each PMT's first photoelectron takes about the quickest way there.
Each AD has its own clock, and its T0 and the spread of its times are estimated afresh for every track.
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record, Vector, i64, record_type
from recon.base.jit import kernel, vector_kernel
from recon.base.simd import aligned_records, column_record_type, log
from recon.geometry.light_path import LIGHT_M_PER_NS
from recon.geometry.obstacles import span_in_ad
from recon.geometry.trajectory import Trajectory, dot, plus
from recon.hall import AD_RADIUS_M, DETECTORS, FIRST_AD, PMT_RADIUS_M, SCINTILLATOR_HALF_SIZE_M, Hall
from recon.hall.shapes import AD_MIDDLE_M
from recon.hits import Hits
from recon.likelihood.light_model.features import COLUMN_LENGTH

# A muon in the scintillator lights every PMT well. Fainter hits are late, and an AD with few others saw no muon.
_LEAST_CHARGE_PE = 5.0
_FEWEST_HITS = 40
# The weight of each hit's term, which allows for what the model of the first light leaves out. On the toy, anything
# from 0.12 to 0.35 does as well.
AD_WEIGHT = 0.2
# The residuals follow Student's t with this many degrees of freedom. Its centre and width are reweighted this often.
_FREEDOM = 4
_REWEIGHTINGS = 4
_LEAST_WIDTH_NS = 0.5
# The leading edge is the light that arrives within this much of the quickest, as a path in vacuum: 1 ns.
_EDGE_M = 0.3
_LEAST_PIECE_M = 0.05
# A hit comes this much sooner for each factor e in the edge's brightness, since the first of many photoelectrons
# counts. It is from a regression on the toy.
_LEAD_NS = 0.6
# No point of the scintillator is farther from its centre.
_REACH_M = math.sqrt(2) * SCINTILLATOR_HALF_SIZE_M
_FAR_M = 1e4
_MOST_ADS = len(DETECTORS) - FIRST_AD

AD_PMT = record_type(ad=np.int64, x=float, y=float, z=float)
_COLUMN = (float, COLUMN_LENGTH)
# The ADs that saw a muon in one event, and their hits. For each such AD: its axis, and where its hits begin and end.
AD_LIGHT = column_record_type(
    x=_COLUMN,
    y=_COLUMN,
    z=_COLUMN,
    time_ns=_COLUMN,
    place=(np.int64, COLUMN_LENGTH),  # among the hits of the batch
    lit_count=np.int64,
    centre_m=(float, (_MOST_ADS, 2)),
    start=(np.uint32, _MOST_ADS + 1),
    refractive_index=float,
)


class AdSetup(NamedTuple):
    """``pmts`` has an AD_PMT for each row of the PMT table, whose ``ad`` is negative if it takes no part.

    ``light`` is the AD_LIGHT record that ``read_ads`` fills.
    """

    pmts: Array
    centres_m: Array
    light: Record


def ad_setup(hall: Hall, refractive_index: float | None) -> AdSetup:
    """Without an index, the ADs take no part."""
    pmts = np.zeros(len(hall.pmts), AD_PMT)
    pmts["ad"] = hall.pmts.detector - FIRST_AD
    pmts["x"], pmts["y"], pmts["z"] = hall.pmts.position_m.T
    (light,) = aligned_records((1,), AD_LIGHT)
    if refractive_index is None:
        return AdSetup(pmts, np.empty((0, 2)), light)
    light.refractive_index = refractive_index
    return AdSetup(pmts, hall.pool.ads().astype(float), light)


@kernel
def read_ads(hits: Hits, event: int, setup: AdSetup) -> None:
    """Fill ``setup.light``."""
    light = setup.light
    light.lit_count = 0
    for ad in range(len(setup.centres_m)):
        end = begin = i64(light.start[light.lit_count])
        for hit in range(hits.start[event], hits.start[event + 1]):
            pmt = setup.pmts[hits.row[hit]]
            if pmt.ad == ad and hits.charge_pe[hit] >= _LEAST_CHARGE_PE and not np.isnan(hits.time_ns[hit]):
                light.x[end], light.y[end], light.z[end] = pmt.x, pmt.y, pmt.z
                light.time_ns[end] = hits.time_ns[hit]
                light.place[end] = hit
                end += 1
        if end - begin >= _FEWEST_HITS:
            for axis in range(2):
                light.centre_m[light.lit_count, axis] = setup.centres_m[ad, axis]
            light.lit_count += 1
            light.start[light.lit_count] = end


@kernel
def _centre_of(light: Record, which: int) -> tuple[float, float]:
    return light.centre_m[which, 0], light.centre_m[which, 1]


@kernel
def _glowing_span(centre: tuple[float, float], track: Trajectory) -> tuple[float, float]:
    """The track's passage through the scintillator. One that misses glows at a point nearby, so a fit finds its way."""
    nearest = dot(plus((centre[0], centre[1], AD_MIDDLE_M), -1.0, track.point), track.travel)
    within_reach = nearest - _REACH_M, nearest + _REACH_M
    begin, end = span_in_ad(centre, SCINTILLATOR_HALF_SIZE_M - AD_RADIUS_M, track.point, track.travel, within_reach)
    if begin < end:
        return begin, end
    middle = min(max((begin + end) / 2, within_reach[0]), within_reach[1])
    return middle, middle


@kernel
def is_crossed(light: Record, which: int, track: Trajectory) -> bool:
    """Whether the track passes through that lit AD's vessel, which leaves it half a metre to be wrong by."""
    begin, end = span_in_ad(_centre_of(light, which), 0.0, track.point, track.travel, (-_FAR_M, _FAR_M))
    return begin < end


@vector_kernel
def _first_hit_ns(track: Trajectory, span: tuple[float, float], pmt: Vector, index: float) -> float:
    """When the quickest light arrives; the brighter its leading edge, the sooner a PMT reads that."""
    begin, end = span
    apart = plus(pmt, -1.0, track.point)
    along = dot(apart, track.travel)
    off_square = max(dot(apart, apart) - along * along, PMT_RADIUS_M**2)
    source = min(max(along - math.sqrt(off_square / (index * index - 1)), begin), end)
    distance = math.sqrt(off_square + (along - source) ** 2)
    # The slope and the curvature of the arrival time along the track give the piece that lights the leading edge.
    slope = abs(1 - index * (along - source) / distance)
    curvature = index * off_square / distance**3
    reach = 2 * _EDGE_M / (slope + math.sqrt(slope * slope + 2 * curvature * _EDGE_M))
    piece_m = min(source + reach, end) - max(source - reach, begin) + _LEAST_PIECE_M
    return (source + index * distance) / LIGHT_M_PER_NS - _LEAD_NS * log(piece_m / distance**2)


@vector_kernel
def _fill_delays(light: Record, which: int, track: Trajectory, span: tuple[float, float], delays: Array) -> None:
    begin = light.start[which]
    for i in range(np.uint32(len(delays))):
        pmt = light.x[begin + i], light.y[begin + i], light.z[begin + i]
        delays[i] = light.time_ns[begin + i] - _first_hit_ns(track, span, pmt, light.refractive_index)


@kernel
def delays_ns(light: Record, which: int, track: Trajectory) -> Array:
    """For each hit of one lit AD: its time, less the expected one, which lacks T0."""
    delays = np.empty(i64(light.start[which + 1] - light.start[which]))
    _fill_delays(light, which, track, _glowing_span(_centre_of(light, which), track), delays)
    return delays


@vector_kernel
def hit_weight(residual_ns: float, variance: float) -> float:
    """The inverse variance of the Gaussian that has Student's slope at this residual."""
    return (_FREEDOM + 1) / (_FREEDOM * variance + residual_ns * residual_ns)


@vector_kernel
def t0_and_variance(delays: Array) -> tuple[float, float]:
    """The centre of the delays, and the square of their width."""
    t0_ns = 0.0
    for i in range(len(delays)):
        t0_ns += delays[i] / len(delays)
    spread_ns = 0.0
    for i in range(len(delays)):
        spread_ns += abs(delays[i] - t0_ns) / len(delays)
    variance = max(spread_ns, _LEAST_WIDTH_NS) ** 2
    for _ in range(_REWEIGHTINGS):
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
        variance = max(squares / total - (weighted / total) ** 2, _LEAST_WIDTH_NS**2)
    return t0_ns, variance


@vector_kernel
def _cost_of(delays: Array) -> float:
    t0_ns, variance = t0_and_variance(delays)
    cost = len(delays) / 2 * math.log(variance)
    for i in range(len(delays)):
        cost += (_FREEDOM + 1) / 2 * log(1 + (delays[i] - t0_ns) ** 2 / (_FREEDOM * variance))
    return cost


@kernel
def ad_cost(light: Record, which: int, track: Trajectory) -> float:
    return AD_WEIGHT * _cost_of(delays_ns(light, which, track))
