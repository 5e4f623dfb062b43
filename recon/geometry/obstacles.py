"""Measure how far the tank's surfaces block the light from its emission point q to a PMT p (section 4 of the paper).

A path's depth is how far inside an obstacle its blocked part runs: at that part's middle, or at q, whichever is more.
The obstacles are a zone's vessels and, for the outer zone, the inner one. The obstruction, which s_tol limits, is that
depth or the distance of q outside the PMT's own water, whichever is more. Both are in metres.

The kernels work on many paths at once, one obstacle after another, so that their loops become SIMD code whatever the
number of walls and vessels. They take any record that has the PATH_COLUMNS.
"""

import numpy as np

from recon.base.arrays import Record, Vector
from recon.base.jit import lean_kernel, vector_kernel
from recon.base.simd import column_length
from recon.geometry.solids import (
    SLABS_AT_ONCE,
    Cylinder,
    Slab,
    Span,
    beyond_cylinder,
    beyond_slab,
    slab_at,
    span_between,
    span_in_cylinder,
    span_in_slab,
    vessel_at,
)
from recon.hall import FIRST_AD, IWS, OWS, SCINTILLATOR_HALF_SIZE_M
from recon.hall.pmts import MOST_PMTS

PATH_COLUMNS = dict.fromkeys(
    [
        *("q_x", "q_y", "q_z", "p_x", "p_y", "p_z"),
        # The result.
        "depth_m",
        # Working space: the path's span in the inner zone, and how far q and that span's middle are beyond its walls.
        *("span_begin", "span_end", "q_beyond_m", "middle_beyond_m"),
    ],
    (float, column_length(MOST_PMTS, float)),
)
_Slabs = tuple[Slab, Slab, Slab, Slab]


@lean_kernel
def set_emission_point(paths: Record, i: int, q: Vector) -> None:
    paths.q_x[i], paths.q_y[i], paths.q_z[i] = q


@lean_kernel
def set_pmt(paths: Record, i: int, p: Vector) -> None:
    paths.p_x[i], paths.p_y[i], paths.p_z[i] = p


@lean_kernel
def _q_of(paths: Record, i: int) -> Vector:
    return paths.q_x[i], paths.q_y[i], paths.q_z[i]


@vector_kernel
def _step_of(paths: Record, i: int) -> Vector:
    return paths.p_x[i] - paths.q_x[i], paths.p_y[i] - paths.q_y[i], paths.p_z[i] - paths.q_z[i]


@vector_kernel
def _middle_of(paths: Record, i: int, span: Span) -> Vector:
    q, step, t = _q_of(paths, i), _step_of(paths, i), (span[0] + span[1]) / 2
    return q[0] + t * step[0], q[1] + t * step[1], q[2] + t * step[2]


@lean_kernel
def _slabs_from(solids: Record, zone: int, first: int) -> _Slabs:
    return (
        slab_at(solids, zone, first),
        slab_at(solids, zone, first + 1),
        slab_at(solids, zone, first + 2),
        slab_at(solids, zone, first + 3),
    )


@vector_kernel
def _beyond_slabs(slabs: _Slabs, point: Vector) -> float:
    a, b, c, d = slabs
    return max(max(beyond_slab(a, point), beyond_slab(b, point)), max(beyond_slab(c, point), beyond_slab(d, point)))


@vector_kernel
def _span_in_slabs(slabs: _Slabs, margin: float, start: Vector, step: Vector, span: Span) -> Span:
    a, b, c, d = slabs
    span = span_in_slab(a, margin, start, step, span)
    span = span_in_slab(b, margin, start, step, span)
    span = span_in_slab(c, margin, start, step, span)
    return span_in_slab(d, margin, start, step, span)


@vector_kernel
def _clip_to_inner_zone(solids: Record, margin: float, paths: Record, count: int) -> None:
    """Fill in each path's span in the inner zone, whose walls and floor are moved outwards by ``margin``."""
    low_m, top_m = solids.floor_m[IWS] - margin, solids.top_m
    for i in range(count):
        span = span_between(low_m, top_m, paths.q_z[i], _step_of(paths, i)[2], (0.0, 1.0))
        paths.span_begin[i], paths.span_end[i] = span
    for first in range(0, solids.slab_count[IWS], SLABS_AT_ONCE):
        slabs = _slabs_from(solids, IWS, first)
        for i in range(count):
            span = paths.span_begin[i], paths.span_end[i]
            span = _span_in_slabs(slabs, margin, _q_of(paths, i), _step_of(paths, i), span)
            paths.span_begin[i], paths.span_end[i] = span


@vector_kernel
def _add_depths_in_few_slabs(solids: Record, margin: float, paths: Record, count: int) -> None:
    """Do in one loop what ``_add_depths_in_inner_zone`` does, for a zone whose slabs are a single group."""
    slabs, floor_m, top_m = _slabs_from(solids, IWS, 0), solids.floor_m[IWS], solids.top_m
    for i in range(count):
        q, step = _q_of(paths, i), _step_of(paths, i)
        span = _span_in_slabs(slabs, margin, q, step, span_between(floor_m - margin, top_m, q[2], step[2], (0.0, 1.0)))
        middle = _middle_of(paths, i, span)
        q_beyond_m = max(floor_m - q[2], _beyond_slabs(slabs, q))
        depth_m = -min(max(floor_m - middle[2], _beyond_slabs(slabs, middle)), q_beyond_m)
        paths.depth_m[i] = max(paths.depth_m[i], depth_m if span[0] < span[1] else -margin)


@vector_kernel
def _add_depths_in_inner_zone(solids: Record, margin: float, paths: Record, count: int) -> None:
    _clip_to_inner_zone(solids, margin, paths, count)
    floor_m = solids.floor_m[IWS]
    for i in range(count):
        paths.q_beyond_m[i] = floor_m - paths.q_z[i]
        paths.middle_beyond_m[i] = floor_m - _middle_of(paths, i, (paths.span_begin[i], paths.span_end[i]))[2]
    for first in range(0, solids.slab_count[IWS], SLABS_AT_ONCE):
        slabs = _slabs_from(solids, IWS, first)
        for i in range(count):
            middle = _middle_of(paths, i, (paths.span_begin[i], paths.span_end[i]))
            paths.q_beyond_m[i] = max(paths.q_beyond_m[i], _beyond_slabs(slabs, _q_of(paths, i)))
            paths.middle_beyond_m[i] = max(paths.middle_beyond_m[i], _beyond_slabs(slabs, middle))
    for i in range(count):
        depth_m = -min(paths.middle_beyond_m[i], paths.q_beyond_m[i])
        paths.depth_m[i] = max(paths.depth_m[i], depth_m if paths.span_begin[i] < paths.span_end[i] else -margin)


@vector_kernel
def _add_depths_in_vessel(vessel: Cylinder, margin: float, paths: Record, count: int) -> None:
    for i in range(count):
        q = _q_of(paths, i)
        span = span_in_cylinder(vessel, margin, q, _step_of(paths, i), (0.0, 1.0))
        depth_m = -min(beyond_cylinder(vessel, _middle_of(paths, i, span)), beyond_cylinder(vessel, q))
        paths.depth_m[i] = max(paths.depth_m[i], depth_m if span[0] < span[1] else -margin)


@vector_kernel
def _add_shadows(solids: Record, zone: int, margin: float, paths: Record, count: int) -> None:
    if zone == OWS and solids.slab_count[IWS] == SLABS_AT_ONCE:
        _add_depths_in_few_slabs(solids, margin, paths, count)
    elif zone == OWS:
        _add_depths_in_inner_zone(solids, margin, paths, count)
    for index in range(solids.vessel_count):
        if solids.vessel_zone[index] == zone:
            _add_depths_in_vessel(vessel_at(solids, index), margin, paths, count)


@vector_kernel
def measure_shadows(solids: Record, zone: int, margin: float, paths: Record, count: int) -> None:
    """Set ``depth_m`` to each path's depth in a zone's obstacles; negative, down to -margin, if it clears them."""
    for i in range(count):
        paths.depth_m[i] = -margin
    _add_shadows(solids, zone, margin, paths, count)


@vector_kernel
def measure_obstructions(solids: Record, detector: int, margin: float, paths: Record, count: int) -> None:
    """Set ``depth_m`` to the obstruction of each path to a PMT of this detector; down to -margin for a free one."""
    if detector >= FIRST_AD:
        centre = vessel_at(solids, solids.ad_vessel[detector - FIRST_AD]).centre
        scintillator = Cylinder(centre, SCINTILLATOR_HALF_SIZE_M, SCINTILLATOR_HALF_SIZE_M)
        for i in range(count):
            paths.depth_m[i] = max(-margin, beyond_cylinder(scintillator, _q_of(paths, i)))
        return
    slabs, floor_m, top_m = _slabs_from(solids, detector, 0), solids.floor_m[detector], solids.top_m
    for i in range(count):
        q = _q_of(paths, i)
        paths.depth_m[i] = max(max(-margin, _beyond_slabs(slabs, q)), max(floor_m - q[2], q[2] - top_m))
    for first in range(SLABS_AT_ONCE, solids.slab_count[detector], SLABS_AT_ONCE):
        slabs = _slabs_from(solids, detector, first)
        for i in range(count):
            paths.depth_m[i] = max(paths.depth_m[i], _beyond_slabs(slabs, _q_of(paths, i)))
    _add_shadows(solids, detector, margin, paths, count)


@lean_kernel
def obstruction(solids: Record, detector: int, q: Vector, p: Vector, paths: Record) -> float:
    """Return the obstruction of one path, which is zero if it is free. ``paths`` is working space."""
    set_emission_point(paths, 0, q)
    set_pmt(paths, 0, p)
    measure_obstructions(solids, detector, 0.0, paths, np.uint32(1))  # type: ignore[arg-type]
    return float(paths.depth_m[0])
