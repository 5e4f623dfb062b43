"""The ADs' first light as a constraint on the track. docs/likelihood.md has the formula.

A muon makes so much scintillation light that each PMT's first photoelectron takes about the quickest way there.
Each AD has its own clock, and its T0 and the spread of its times are estimated afresh for every track.
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Vector, record_type
from recon.base.jit import kernel
from recon.geometry.light_path import LIGHT_M_PER_NS
from recon.geometry.obstacles import span_in_ad
from recon.geometry.trajectory import Trajectory, dot, plus
from recon.hall import AD_RADIUS_M, FIRST_AD, PMT_RADIUS_M, SCINTILLATOR_HALF_SIZE_M, Hall
from recon.hall.shapes import AD_MIDDLE_M
from recon.hits import Hits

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

AD_PMT = record_type(ad=np.int64, x=float, y=float, z=float)
# ``place`` is among the hits of the batch.
AD_HIT = record_type(x=float, y=float, z=float, time_ns=float, place=np.int64)
# An AD that saw a muon: its axis, and where its hits begin and end.
LIT_AD = record_type(x=float, y=float, begin=np.int64, end=np.int64)


class AdSetup(NamedTuple):
    """``pmts`` has an AD_PMT for each row of the PMT table, whose ``ad`` is negative if it takes no part."""

    pmts: Array
    centres_m: Array
    refractive_index: float


class AdLight(NamedTuple):
    """One event's LIT_AD and AD_HIT records."""

    lit: Array
    hits: Array
    refractive_index: float


def ad_setup(hall: Hall, refractive_index: float | None) -> AdSetup:
    """Without an index, the ADs take no part."""
    pmts = np.zeros(len(hall.pmts), AD_PMT)
    pmts["ad"] = hall.pmts.detector - FIRST_AD
    pmts["x"], pmts["y"], pmts["z"] = hall.pmts.position_m.T
    if refractive_index is None:
        return AdSetup(pmts, np.empty((0, 2)), np.nan)
    return AdSetup(pmts, hall.pool.ads().astype(float), refractive_index)


@kernel
def ad_light_of(hits: Hits, event: int, setup: AdSetup) -> AdLight:
    lit = np.empty(len(setup.centres_m), LIT_AD)
    kept = np.empty(hits.start[event + 1] - hits.start[event], AD_HIT)
    lit_count = 0
    begin = 0
    for ad in range(len(lit)):
        end = begin
        for hit in range(hits.start[event], hits.start[event + 1]):
            pmt = setup.pmts[hits.row[hit]]
            if pmt.ad == ad and hits.charge_pe[hit] >= _LEAST_CHARGE_PE and not np.isnan(hits.time_ns[hit]):
                kept[end].x, kept[end].y, kept[end].z = pmt.x, pmt.y, pmt.z
                kept[end].time_ns = hits.time_ns[hit]
                kept[end].place = hit
                end += 1
        if end - begin >= _FEWEST_HITS:
            found = lit[lit_count]
            found.x, found.y = setup.centres_m[ad, 0], setup.centres_m[ad, 1]
            found.begin, found.end = begin, end
            lit_count += 1
            begin = end
    return AdLight(lit[:lit_count], kept, setup.refractive_index)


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
def is_crossed(light: AdLight, which: int, track: Trajectory) -> bool:
    """Whether the track passes through that lit AD's vessel, which leaves it half a metre to be wrong by."""
    ad = light.lit[which]
    begin, end = span_in_ad((ad.x, ad.y), 0.0, track.point, track.travel, (-_FAR_M, _FAR_M))
    return begin < end


@kernel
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
    return (source + index * distance) / LIGHT_M_PER_NS - _LEAD_NS * math.log(piece_m / distance**2)


@kernel
def delays_ns(light: AdLight, which: int, track: Trajectory) -> Array:
    """For each hit of one lit AD: its time, less the expected one, which lacks T0."""
    ad = light.lit[which]
    span = _glowing_span((ad.x, ad.y), track)
    delays = np.empty(ad.end - ad.begin)
    for i, hit in enumerate(light.hits[ad.begin : ad.end]):
        delays[i] = hit.time_ns - _first_hit_ns(track, span, (hit.x, hit.y, hit.z), light.refractive_index)
    return delays


@kernel
def hit_weight(residual_ns: float, variance: float) -> float:
    """The inverse variance of the Gaussian that has Student's slope at this residual."""
    return (_FREEDOM + 1) / (_FREEDOM * variance + residual_ns * residual_ns)


@kernel
def t0_and_variance(delays: Array) -> tuple[float, float]:
    """The centre of the delays, and the square of their width."""
    t0_ns = delays.sum() / len(delays)
    variance = 0.0
    for delay in delays:
        variance += abs(delay - t0_ns) / len(delays)
    variance = max(variance, _LEAST_WIDTH_NS) ** 2
    for _ in range(_REWEIGHTINGS):
        total = 0.0
        weighted = 0.0
        squares = 0.0
        for delay in delays:
            weight = hit_weight(delay - t0_ns, variance)
            total += weight
            weighted += weight * (delay - t0_ns)
            squares += weight * (delay - t0_ns) ** 2
        t0_ns += weighted / total
        variance = max(squares / total - (weighted / total) ** 2, _LEAST_WIDTH_NS**2)
    return t0_ns, variance


@kernel
def ad_cost(light: AdLight, which: int, track: Trajectory) -> float:
    delays = delays_ns(light, which, track)
    t0_ns, variance = t0_and_variance(delays)
    cost = len(delays) / 2 * math.log(variance)
    for delay in delays:
        cost += (_FREEDOM + 1) / 2 * math.log1p((delay - t0_ns) ** 2 / (_FREEDOM * variance))
    return AD_WEIGHT * cost
