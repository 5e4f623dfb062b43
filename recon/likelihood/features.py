"""The geometry between a track and each PMT of a zone: the inputs of the light model.

The shipped model was fitted to exactly these numbers. After a change here, run ``muonpool fit likelihood``.
"""

import math
from typing import NamedTuple

import numpy as np

from muonpool_base.arrays import Array, Record, Vector, f32, record_type
from muonpool_base.jit import vector_kernel
from recon.hall import IWS, Pool
from recon.hall.pmts import MOST_PMTS
from recon.light_path import LIGHT_M_PER_NS
from recon.obstacles import depth_in_ad, depth_in_octagon, span_in_ad, span_in_octagon
from recon.trajectory import Trajectory, dot, plus

_COS_ALPHA = 1 / 1.333
_SIN_ALPHA = math.sqrt(1 - _COS_ALPHA**2)
_GROUP_NS_PER_M = 1.385 / LIGHT_M_PER_NS
# Direct photoelectrons at 1 m from the track, head-on, and the length over which they fade.
_DIRECT_PE_M, _ABSORPTION_M = 36.0, 17.0
_PMT_SIZE_M = 0.12
_SHADOW_MARGIN_M = 0.15
_FAR = 1e4

FEATURE_COUNT = 38
_COLUMN = (np.float32, MOST_PMTS + 24)
# A zone's live PMTs, as one record of columns so that loops over them become SIMD code. ``mirror_x`` and
# ``mirror_y`` fold each PMT, with the track, into the first quadrant. The later columns are scratch space.
ZONE = record_type(
    zone=np.int64,
    count=np.uint32,
    **dict.fromkeys(["x", "y", "z", "nx", "ny", "nz", "mirror_x", "mirror_y"], _COLUMN),
    **dict.fromkeys(["along", "off", "incidence", "side", "apex", "source", "reach", "after", "before"], _COLUMN),
    **dict.fromkeys(["depth", "near_glow", "cone_glow", "far_glow", "direct_pe", "first_ns"], _COLUMN),
)


class Chords(NamedTuple):
    """A zone's water along the track: from ``begin`` to ``end``, less the gap. ``length`` also leaves out the ADs."""

    begin: float
    gap_begin: float
    gap_end: float
    end: float
    length: float


@vector_kernel
def chords_of(pool: Pool, zone: int, track: Trajectory) -> Chords:
    inner = span_in_octagon(pool.inner, track.point, track.travel, (-_FAR, _FAR))
    begin, end = inner if zone == IWS else span_in_octagon(pool.outer, track.point, track.travel, (-_FAR, _FAR))
    if zone != IWS and inner[0] < inner[1]:
        return Chords(begin, inner[0], inner[1], end, inner[0] - begin + end - inner[1])
    length = end - begin
    for ad in range(pool.ad_count if zone == IWS else 0):
        enter, leave = span_in_ad(pool.ad_centres_m[ad], 0.0, track.point, track.travel, (begin, end))
        length -= max(0.0, leave - enter)
    return Chords(begin, end, end, end, length)


@vector_kernel
def _single(vector: Vector) -> Vector:
    return f32(vector[0]), f32(vector[1]), f32(vector[2])


@vector_kernel
def _soft_sign(value: float, width: float) -> float:
    return value / np.sqrt(value * value + width * width)


@vector_kernel
def _trace_cone(pmts: Record, track: Trajectory) -> None:
    point, travel = _single(track.point), _single(track.travel)
    cosine, sine, size = f32(_COS_ALPHA), f32(_SIN_ALPHA), f32(_PMT_SIZE_M)
    for i in range(pmts.count):
        apart = pmts.x[i] - point[0], pmts.y[i] - point[1], pmts.z[i] - point[2]
        facing, along = (pmts.nx[i], pmts.ny[i], pmts.nz[i]), dot(apart, travel)
        outward = plus(apart, -along, travel)
        off = np.sqrt(dot(outward, outward) + size * size)
        pmts.along[i], pmts.off[i], pmts.apex[i] = along, off, along - off * (cosine / sine)
        pmts.side[i] = -dot(outward, facing) / off
        pmts.incidence[i] = sine * pmts.side[i] - cosine * dot(travel, facing)
        pmts.near_glow[i], pmts.cone_glow[i], pmts.far_glow[i], pmts.first_ns[i] = 0, 0, 0, _FAR


@vector_kernel
def _trace_earliest(pmts: Record, begin: float, end: float) -> None:
    """Keep this stretch as a PMT's source if its light can arrive sooner than that of the stretches so far."""
    low, high = f32(begin), f32(end)
    muon_ns, light_ns = f32(1 / LIGHT_M_PER_NS), f32(_GROUP_NS_PER_M)
    for i in range(pmts.count):
        source = min(max(pmts.apex[i], low), high)
        ahead = pmts.along[i] - source
        reach = np.sqrt(ahead * ahead + pmts.off[i] * pmts.off[i])
        arrival_ns = source * muon_ns + reach * light_ns
        sooner = arrival_ns < pmts.first_ns[i]
        pmts.first_ns[i] = arrival_ns if sooner else pmts.first_ns[i]
        pmts.source[i] = source if sooner else pmts.source[i]
        pmts.reach[i] = reach if sooner else pmts.reach[i]
        pmts.after[i] = pmts.apex[i] - low if sooner else pmts.after[i]
        pmts.before[i] = high - pmts.apex[i] if sooner else pmts.before[i]


@vector_kernel
def _glow(begin: float, end: float, centre: float, distance: float) -> float:
    """The integral of 1 / r^3 along a stretch, times ``distance``: light that falls off as 1 / distance."""
    return (_soft_sign(end - centre, distance) - _soft_sign(begin - centre, distance)) / distance


@vector_kernel
def _add_glow(pmts: Record, begin: float, end: float, sign: float) -> None:
    """Scattered light at three scales: beside the PMT, behind its cone's apex, and across the pool."""
    low, high, weight = f32(begin), f32(end), f32(sign)
    near, middle, far = f32(0.3), f32(1.5), f32(5.0)
    for i in range(pmts.count):
        pmts.near_glow[i] += weight * _glow(low, high, pmts.along[i], pmts.off[i] + near)
        pmts.cone_glow[i] += weight * _glow(low, high, pmts.apex[i] - middle, pmts.off[i] + middle)
        pmts.far_glow[i] += weight * _glow(low, high, pmts.apex[i] - middle, pmts.off[i] + far)


@vector_kernel
def _trace_shadows(pool: Pool, pmts: Record, track: Trajectory, chords: Chords) -> None:
    if pmts.zone != IWS:
        for i in range(pmts.count):
            q, p = plus(track.point, pmts.source[i], track.travel), (pmts.x[i], pmts.y[i], pmts.z[i])
            pmts.depth[i] = depth_in_octagon(pool.inner, _SHADOW_MARGIN_M, q, p)
        return
    for i in range(pmts.count):
        pmts.depth[i] = -2 * _SHADOW_MARGIN_M
    for ad in range(pool.ad_count):
        centre = pool.ad_centres_m[ad]
        for i in range(pmts.count):
            q, p = plus(track.point, pmts.source[i], track.travel), (pmts.x[i], pmts.y[i], pmts.z[i])
            pmts.depth[i] = max(pmts.depth[i], f32(depth_in_ad(centre, 2 * _SHADOW_MARGIN_M, q, p)))
        enter, leave = span_in_ad(centre, 0.0, track.point, track.travel, (chords.begin, chords.end))
        if enter < leave:
            _add_glow(pmts, enter, leave, -1.0)


@vector_kernel
def _ramp(value: float, width: float) -> float:
    """From 0 at -width to 1 at +width, smoothly."""
    x = min(max(value / width, f32(-1)), f32(1))
    return f32(0.5) + x * (f32(0.75) - f32(0.25) * x * x)


@vector_kernel
def _store_light(pmts: Record, features: Array) -> None:
    count = pmts.count
    for i in range(count):
        blur = f32(0.15) + f32(0.04) * pmts.off[i]
        lit = _ramp(pmts.after[i], blur) * _ramp(pmts.before[i], blur) * _ramp(-pmts.depth[i], f32(0.12))
        fading = f32(1) + pmts.reach[i] * f32(0.5 / _ABSORPTION_M)
        unshadowed = f32(_DIRECT_PE_M / 2) * (f32(1) + pmts.incidence[i]) / (pmts.off[i] * fading * fading)
        pmts.direct_pe[i] = max(lit * unshadowed, f32(0))
    # One loop for each row, as the compiler vectorises only loops that write few arrays.
    for i in range(count):
        features[0, i] = np.sqrt(pmts.direct_pe[i] / (pmts.direct_pe[i] + f32(4)))
    for i in range(count):
        features[1, i] = f32(1) / np.sqrt(pmts.off[i])
    for i in range(count):
        features[2, i] = f32(1) / np.sqrt(pmts.reach[i])
    for i in range(count):
        features[3, i] = _soft_sign(pmts.after[i], f32(0.3) + f32(0.2) * pmts.off[i])
    for i in range(count):
        features[4, i] = _soft_sign(pmts.before[i], f32(0.3) + f32(0.2) * pmts.off[i])
    for i in range(count):
        features[5, i] = _soft_sign(pmts.after[i], f32(2) + pmts.off[i])
    for i in range(count):
        features[6, i] = _soft_sign(pmts.before[i], f32(2) + pmts.off[i])
    for i in range(count):
        features[7, i] = _soft_sign(pmts.depth[i], f32(0.25))
    for row, glow in enumerate((pmts.near_glow, pmts.cone_glow, pmts.far_glow)):
        for i in range(count):
            features[8 + row, i] = np.sqrt(np.sqrt(max(glow[i], f32(0)) + f32(1e-5)))
    for row, column in enumerate((pmts.incidence, pmts.side, pmts.depth, pmts.reach)):
        for i in range(count):
            features[11 + row, i] = column[i]


@vector_kernel
def _store_mirrored(pmts: Record, vector: Vector, row: int, features: Array) -> None:
    x, y, z = _single(vector)
    for i in range(pmts.count):
        features[row, i] = pmts.mirror_x[i] * x
    for i in range(pmts.count):
        features[row + 1, i] = pmts.mirror_y[i] * y
    for i in range(pmts.count):
        features[row + 2, i] = z


@vector_kernel
def _store_places(pmts: Record, track: Trajectory, chords: Chords, features: Array) -> None:
    point, travel, count = _single(track.point), _single(track.travel), pmts.count
    for row, (column, mirror) in enumerate(
        ((pmts.x, pmts.mirror_x), (pmts.y, pmts.mirror_y), (pmts.nx, pmts.mirror_x), (pmts.ny, pmts.mirror_y))
    ):
        for i in range(count):
            features[15 + row, i] = column[i] * mirror[i]
    for row, column in enumerate((pmts.z, pmts.nz)):
        for i in range(count):
            features[19 + row, i] = column[i]
    # The direction from which the earliest light comes.
    for i in range(count):
        features[21, i] = (point[0] + pmts.source[i] * travel[0] - pmts.x[i]) * pmts.mirror_x[i] / pmts.reach[i]
    for i in range(count):
        features[22, i] = (point[1] + pmts.source[i] * travel[1] - pmts.y[i]) * pmts.mirror_y[i] / pmts.reach[i]
    for i in range(count):
        features[23, i] = (point[2] + pmts.source[i] * travel[2] - pmts.z[i]) / pmts.reach[i]
    for i in range(count):
        features[24, i] = np.sqrt(np.sqrt(pmts.after[i] + pmts.before[i] + f32(1e-3)))
    for i in range(count):
        features[25, i] = (pmts.along[i] - pmts.source[i]) / pmts.reach[i]
    for i in range(count):
        features[26, i] = pmts.first_ns[i] - f32(chords.begin / LIGHT_M_PER_NS)
    for row, value in enumerate((np.log(chords.length + 0.02), chords.end - chords.begin - chords.length)):
        for i in range(count):
            features[27 + row, i] = value
    _store_mirrored(pmts, track.travel, 29, features)
    _store_mirrored(pmts, plus(track.point, chords.begin, track.travel), 32, features)
    _store_mirrored(pmts, plus(track.point, chords.end, track.travel), 35, features)


@vector_kernel
def describe(pool: Pool, pmts: Record, track: Trajectory, features: Array) -> bool:
    """Fill ``features`` (FEATURE_COUNT, PMTs), and the zone's ``direct_pe`` and ``first_ns``.

    Returns false, and fills nothing, if the track misses the zone.
    """
    chords = chords_of(pool, pmts.zone, track)
    if not chords.length > 1e-3:
        return False
    _trace_cone(pmts, track)
    for begin, end in ((chords.begin, chords.gap_begin), (chords.gap_end, chords.end)):
        if end - begin > 1e-4:
            _trace_earliest(pmts, begin, end)
            _add_glow(pmts, begin, end, 1.0)
    _trace_shadows(pool, pmts, track, chords)
    _store_light(pmts, features)
    _store_places(pmts, track, chords, features)
    return True
