"""Compute the light model's inputs by ray tracing the Cherenkov light from a straight track to each PMT of a zone.

A PMT at the distance d from the track sees the cone that is emitted d / tan(alpha) before the point of closest
approach, where cos(alpha) = 1 / n. From that follow the time of its earliest light, the shadows on the light's path,
and its expected direct charge. Line integrals along the track stand in for scattered light.

``inputs`` says what each input is, and defines segment, apex, source, glow and folded. The shipped model was fitted to
exactly these numbers, so run ``muonpool fit likelihood`` after a change here.

Each loop writes few arrays, because the compiler turns only such loops into SIMD code.
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record, Vector, f32
from recon.base.jit import vector_kernel
from recon.base.simd import column_length, column_record_type
from recon.geometry.light_path import LIGHT_M_PER_NS
from recon.geometry.obstacles import PATH_COLUMNS, measure_shadows, set_emission_point
from recon.geometry.solids import span_in_cylinder, span_in_prism, vessel_at
from recon.geometry.trajectory import Trajectory, dot, plus
from recon.geometry.water import GROUP_INDEX, direct_pe_simd
from recon.hall import IWS, OWS
from recon.hall.pmts import MOST_PMTS
from recon.likelihood.light_model.inputs import FIRST_TRACK_INPUT, FIXED_INPUTS, FOLDS, INPUT
from recon.settings import PHASE_INDEX

# The model was fitted with the index rounded so.
_COS_ALPHA = 1 / round(PHASE_INDEX, 3)
_SIN_ALPHA = math.sqrt(1 - _COS_ALPHA**2)
_GROUP_NS_PER_M = GROUP_INDEX / LIGHT_M_PER_NS
# Added in quadrature to a PMT's distance from the track, so that a track through the PMT gives finite light. It is a
# softening that the model was fitted with, a little over the PMT's radius.
_PMT_SIZE_M = 0.12
# Beyond any distance (m) or time (ns) in the pool.
_FAR = 1e4
THROUGH_GOING_M = _FAR
# Shorter paths count as none: through a whole zone, and through one segment.
LEAST_PATH_M = 1e-3
_LEAST_SEGMENT_M = 1e-4

# The widths below are our choices: only scales for the networks to work from, not measurements.
# In each zone, light that passes this close to an obstacle is told apart from light that passes far from it.
_SHADOW_MARGINS_M = (0.3, 0.15)
# Direct light fades out over these half-widths: at the edge of a shadow, and at the ends of a segment, where the
# half-width grows with the PMT's distance from the track.
_SHADOW_EDGE_M = 0.12
_END_EDGE_M = 0.15
_END_EDGE_PER_M = 0.04
# The widths of the soft signs. Those for a segment's ends grow with that distance too, the broad one by all of it.
_SHADOW_SIGN_M = 0.25
_SHARP_SIGN_M = 0.3
_SHARP_SIGN_PER_M = 0.2
_BROAD_SIGN_M = 2.0
# The ranges of the three glows. The last two are centred one cone glow's range before the apex.
_NEAR_GLOW_M = 0.3
_CONE_GLOW_M = 1.5
_FAR_GLOW_M = 5.0
# The input direct_light levels off around this charge.
_SATURATION_PE = 4.0
# These keep a root or a logarithm from being steep at zero.
_GLOW_FLOOR = 1e-5
_SEGMENT_FLOOR_M = 1e-3
_WATER_PATH_FLOOR_M = 0.02

COLUMN_LENGTH = column_length(MOST_PMTS, np.float32)
_COLUMN = (np.float32, COLUMN_LENGTH)
# A zone's live PMTs, as one record of columns so that loops over them become SIMD code. Lengths are metres, and
# places on the track are distances along it from its point.
ZONE = column_record_type(
    zone=np.int64,
    count=np.uint32,
    # Muons stop this far from where they enter the pool.
    range_m=float,
    **dict.fromkeys(["x", "y", "z", "nx", "ny", "nz"], _COLUMN),
    # -1 where the PMT is folded in x, or in y, and otherwise 1.
    mirror_x=_COLUMN,
    mirror_y=_COLUMN,
    # The PMT's response and its logarithm.
    response=_COLUMN,
    log_response=_COLUMN,
    # The rest is filled for each track.
    along=_COLUMN,  # the place of closest approach
    off=_COLUMN,  # the distance there: d_cp, with _PMT_SIZE_M in quadrature
    incidence=_COLUMN,  # as in Inputs
    facing_track=_COLUMN,  # as in Inputs
    apex=_COLUMN,  # the apex's place
    source=_COLUMN,  # the source's place
    source_distance=_COLUMN,  # from the source to the PMT
    after_begin=_COLUMN,  # from the start of the source's segment to the apex
    before_end=_COLUMN,  # from the apex to that segment's end
    shadow_depth=_COLUMN,  # as in Inputs
    **dict.fromkeys(["near_glow", "cone_glow", "far_glow"], _COLUMN),
    direct_pe=_COLUMN,  # expected, after shadows
    first_ns=_COLUMN,  # when light from the source arrives, after the muon passes the track's point
    **PATH_COLUMNS,  # from the source to the PMT
)


class Chords(NamedTuple):
    """The track's passage through a zone, as distances along it: from ``begin`` to ``end``, less the gap.

    The gap is where a track through the outer zone is inside the inner one. ``length`` is the path in water, and so
    leaves out the vessels.
    """

    begin: float
    gap_begin: float
    gap_end: float
    end: float
    length: float


@vector_kernel
def chords_of(solids: Record, pmts: Record, track: Trajectory) -> Chords:
    """Intersect the track with the zone of these PMTs, up to the muon's range."""
    entry, leave = span_in_prism(solids, OWS, track.point, track.travel, (-_FAR, _FAR))
    stop = entry + pmts.range_m
    gap_begin, gap_end = inner = span_in_prism(solids, IWS, track.point, track.travel, (-_FAR, stop))
    begin, end = inner if pmts.zone == IWS else (entry, min(leave, stop))
    if pmts.zone == IWS or not gap_begin < gap_end:
        gap_begin = gap_end = end
    length = gap_begin - begin + end - gap_end
    for vessel in range(solids.vessel_count):
        if solids.vessel_zone[vessel] == pmts.zone:
            enter, leave = span_in_cylinder(vessel_at(solids, vessel), 0.0, track.point, track.travel, (begin, end))
            length -= max(0.0, leave - enter)
    return Chords(begin, gap_begin, gap_end, end, length)


@vector_kernel
def _single_precision(vector: Vector) -> Vector:
    return f32(vector[0]), f32(vector[1]), f32(vector[2])


@vector_kernel
def _soft_sign(value: float, width: float) -> float:
    return value / np.sqrt(value * value + width * width)


@vector_kernel
def _smooth_step(value: float, width: float) -> float:
    """Return the cubic smoothstep, which rises from 0 at -width to 1 at +width and is level at both."""
    x = min(max(value / width, f32(-1)), f32(1))
    return f32(0.5) + x * (f32(0.75) - f32(0.25) * x * x)


@vector_kernel
def _trace_cone(pmts: Record, track: Trajectory) -> None:
    """Compute each PMT's closest approach, apex and angles, and reset the columns that the segments fill."""
    point, travel = _single_precision(track.point), _single_precision(track.travel)
    cosine, sine = f32(_COS_ALPHA), f32(_SIN_ALPHA)
    size = f32(_PMT_SIZE_M)
    for i in range(pmts.count):
        apart = pmts.x[i] - point[0], pmts.y[i] - point[1], pmts.z[i] - point[2]
        facing = pmts.nx[i], pmts.ny[i], pmts.nz[i]
        along = dot(apart, travel)
        outward = plus(apart, -along, travel)
        off = np.sqrt(dot(outward, outward) + size * size)
        apex = along - off * (cosine / sine)
        pmts.along[i], pmts.off[i] = along, off
        pmts.apex[i] = apex
        pmts.facing_track[i] = -dot(outward, facing) / off
        pmts.incidence[i] = sine * pmts.facing_track[i] - cosine * dot(travel, facing)
        pmts.near_glow[i] = 0
        pmts.cone_glow[i] = 0
        pmts.far_glow[i] = 0
        pmts.first_ns[i] = _FAR


@vector_kernel
def _trace_source(pmts: Record, begin: float, end: float) -> None:
    """Move each PMT's source to this segment if light from it arrives sooner than from the segments so far."""
    low, high = f32(begin), f32(end)
    muon_ns_per_m = f32(1 / LIGHT_M_PER_NS)
    light_ns_per_m = f32(_GROUP_NS_PER_M)
    for i in range(pmts.count):
        source = min(max(pmts.apex[i], low), high)
        ahead = pmts.along[i] - source
        distance = np.sqrt(ahead * ahead + pmts.off[i] * pmts.off[i])
        arrival_ns = source * muon_ns_per_m + distance * light_ns_per_m
        sooner = arrival_ns < pmts.first_ns[i]
        pmts.first_ns[i] = arrival_ns if sooner else pmts.first_ns[i]
        pmts.source[i] = source if sooner else pmts.source[i]
        pmts.source_distance[i] = distance if sooner else pmts.source_distance[i]
        pmts.after_begin[i] = pmts.apex[i] - low if sooner else pmts.after_begin[i]
        pmts.before_end[i] = high - pmts.apex[i] if sooner else pmts.before_end[i]


@vector_kernel
def _glow(begin: float, end: float, centre: float, distance: float) -> float:
    """Return the integral of ``distance`` / r^3 along a segment, which falls off as 1 / distance for a long one."""
    return (_soft_sign(end - centre, distance) - _soft_sign(begin - centre, distance)) / distance


@vector_kernel
def _add_glow(pmts: Record, begin: float, end: float, sign: float) -> None:
    """Add a piece of the track to the three glows or, with a ``sign`` of -1, take it out again."""
    low, high = f32(begin), f32(end)
    weight = f32(sign)
    near, cone, far = f32(_NEAR_GLOW_M), f32(_CONE_GLOW_M), f32(_FAR_GLOW_M)
    for i in range(pmts.count):
        pmts.near_glow[i] += weight * _glow(low, high, pmts.along[i], pmts.off[i] + near)
        pmts.cone_glow[i] += weight * _glow(low, high, pmts.apex[i] - cone, pmts.off[i] + cone)
        pmts.far_glow[i] += weight * _glow(low, high, pmts.apex[i] - cone, pmts.off[i] + far)


@vector_kernel
def _remove_glow_in_vessels(solids: Record, pmts: Record, track: Trajectory, chords: Chords) -> None:
    for vessel in range(solids.vessel_count):
        if solids.vessel_zone[vessel] == pmts.zone:
            span = chords.begin, chords.end
            enter, leave = span_in_cylinder(vessel_at(solids, vessel), 0.0, track.point, track.travel, span)
            if enter < leave:
                _add_glow(pmts, enter, leave, -1.0)


@vector_kernel
def _trace_shadows(solids: Record, pmts: Record, track: Trajectory) -> None:
    """Compute how deep the light from each PMT's source runs through an obstacle."""
    for i in range(pmts.count):
        set_emission_point(pmts, i, plus(track.point, pmts.source[i], track.travel))
    measure_shadows(solids, pmts.zone, _SHADOW_MARGINS_M[pmts.zone], pmts, pmts.count)
    for i in range(pmts.count):
        pmts.shadow_depth[i] = pmts.depth_m[i]


@vector_kernel
def _expect_direct_light(pmts: Record) -> None:
    """Compute each PMT's direct charge, faded out beyond the ends of the segment and in shadows."""
    for i in range(pmts.count):
        edge = f32(_END_EDGE_M) + f32(_END_EDGE_PER_M) * pmts.off[i]
        within = _smooth_step(pmts.after_begin[i], edge) * _smooth_step(pmts.before_end[i], edge)
        lit = within * _smooth_step(-pmts.shadow_depth[i], f32(_SHADOW_EDGE_M))
        unshadowed = direct_pe_simd(pmts.off[i], pmts.source_distance[i], pmts.incidence[i])
        pmts.direct_pe[i] = max(lit * unshadowed, f32(0))


@vector_kernel
def _store_light(pmts: Record, inputs: Array) -> None:
    """Fill the inputs that describe how much light each PMT can see."""
    count = pmts.count
    for i in range(count):
        inputs[INPUT.direct_light, i] = np.sqrt(pmts.direct_pe[i] / (pmts.direct_pe[i] + f32(_SATURATION_PE)))
    for i in range(count):
        inputs[INPUT.track_nearness, i] = f32(1) / np.sqrt(pmts.off[i])
    for i in range(count):
        inputs[INPUT.source_nearness, i] = f32(1) / np.sqrt(pmts.source_distance[i])
    for row, distance in ((INPUT.after_begin_sharp, pmts.after_begin), (INPUT.before_end_sharp, pmts.before_end)):
        for i in range(count):
            inputs[row, i] = _soft_sign(distance[i], f32(_SHARP_SIGN_M) + f32(_SHARP_SIGN_PER_M) * pmts.off[i])
    for row, distance in ((INPUT.after_begin_broad, pmts.after_begin), (INPUT.before_end_broad, pmts.before_end)):
        for i in range(count):
            inputs[row, i] = _soft_sign(distance[i], f32(_BROAD_SIGN_M) + pmts.off[i])
    for i in range(count):
        inputs[INPUT.in_shadow, i] = _soft_sign(pmts.shadow_depth[i], f32(_SHADOW_SIGN_M))
    for row, glow in (
        (INPUT.near_glow, pmts.near_glow),
        (INPUT.cone_glow, pmts.cone_glow),
        (INPUT.far_glow, pmts.far_glow),
    ):
        for i in range(count):
            inputs[row, i] = np.sqrt(np.sqrt(max(glow[i], f32(0)) + f32(_GLOW_FLOOR)))
    for row, column in (
        (INPUT.incidence, pmts.incidence),
        (INPUT.facing_track, pmts.facing_track),
        (INPUT.shadow_depth_m, pmts.shadow_depth),
        (INPUT.source_distance_m, pmts.source_distance),
    ):
        for i in range(count):
            inputs[row, i] = column[i]


@vector_kernel
def _fixed_inputs_of(pmts: Record, i: int) -> tuple[float, ...]:
    """Return a PMT's folded position and orientation, in the order of FIXED_INPUTS."""
    by_x, by_y = pmts.mirror_x[i], pmts.mirror_y[i]
    return pmts.x[i] * by_x, pmts.y[i] * by_y, pmts.nx[i] * by_x, pmts.ny[i] * by_y, pmts.z[i], pmts.nz[i]


def fixed_inputs(pmts: Record) -> Array:
    """Return the inputs that do not depend on the track, as an array (FIXED_INPUTS, PMTs)."""
    return np.array(_fixed_inputs_of(pmts, slice(pmts.count)))  # type: ignore[arg-type]


@vector_kernel
def _store_source(pmts: Record, track: Trajectory, chords: Chords, inputs: Array) -> None:
    """Fill the inputs that describe where and when each PMT's earliest light is emitted."""
    point, travel = _single_precision(track.point), _single_precision(track.travel)
    count = pmts.count
    for i in range(count):
        apart = point[0] + pmts.source[i] * travel[0] - pmts.x[i]
        inputs[INPUT.to_source_x, i] = apart * pmts.mirror_x[i] / pmts.source_distance[i]
    for i in range(count):
        apart = point[1] + pmts.source[i] * travel[1] - pmts.y[i]
        inputs[INPUT.to_source_y, i] = apart * pmts.mirror_y[i] / pmts.source_distance[i]
    for i in range(count):
        apart = point[2] + pmts.source[i] * travel[2] - pmts.z[i]
        inputs[INPUT.to_source_z, i] = apart / pmts.source_distance[i]
    for i in range(count):
        length = pmts.after_begin[i] + pmts.before_end[i]
        inputs[INPUT.stretch_length, i] = np.sqrt(np.sqrt(length + f32(_SEGMENT_FLOOR_M)))
    for i in range(count):
        inputs[INPUT.emission_cosine, i] = (pmts.along[i] - pmts.source[i]) / pmts.source_distance[i]
    for i in range(count):
        inputs[INPUT.first_light_ns, i] = pmts.first_ns[i] - f32(chords.begin / LIGHT_M_PER_NS)


@vector_kernel
def track_inputs(track: Trajectory, chords: Chords) -> tuple[float, ...]:
    """Return the inputs that describe the track as a whole, from FIRST_TRACK_INPUT on, before they are folded."""
    water_path = np.log(chords.length + _WATER_PATH_FLOOR_M), chords.end - chords.begin - chords.length
    entry_point, exit_point = plus(track.point, chords.begin, track.travel), plus(track.point, chords.end, track.travel)
    return water_path + track.travel + entry_point + exit_point


@vector_kernel
def fill_pmt_inputs(solids: Record, pmts: Record, track: Trajectory, chords: Chords, inputs: Array) -> None:
    """Fill the inputs that depend on both the track and the PMT, and the zone's ``direct_pe`` and ``first_ns``."""
    _trace_cone(pmts, track)
    for begin, end in ((chords.begin, chords.gap_begin), (chords.gap_end, chords.end)):
        if end - begin > _LEAST_SEGMENT_M:
            _trace_source(pmts, begin, end)
            _add_glow(pmts, begin, end, 1.0)
    _remove_glow_in_vessels(solids, pmts, track, chords)
    _trace_shadows(solids, pmts, track)
    _expect_direct_light(pmts)
    _store_light(pmts, inputs)
    _store_source(pmts, track, chords, inputs)


@vector_kernel
def fill_inputs(solids: Record, pmts: Record, track: Trajectory, inputs: Array) -> bool:
    """Fill all INPUT_COUNT rows of ``inputs``, and return whether the track crosses the zone; if not, fill nothing."""
    chords = chords_of(solids, pmts, track)
    if not chords.length > LEAST_PATH_M:
        return False
    fill_pmt_inputs(solids, pmts, track, chords, inputs)
    for i in range(pmts.count):
        for index, value in enumerate(_fixed_inputs_of(pmts, i)):
            inputs[FIXED_INPUTS[index], i] = value
    for index, value in enumerate(track_inputs(track, chords)):
        for i in range(pmts.count):
            inputs[FIRST_TRACK_INPUT + index, i] = value * (pmts.mirror_x[i], pmts.mirror_y[i], f32(1))[FOLDS[index]]
    return True
