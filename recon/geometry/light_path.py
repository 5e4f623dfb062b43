"""The path and arrival time of direct Cherenkov light from a straight track to one PMT (section 3 of the paper).

t_0p = (d_0q + n d_qp) / (speed of light), with d_qp = d_cp / sin(alpha) and cos(alpha) = 1 / n

Point c is the track's closest approach to the PMT p, q is where the light that reaches p is emitted, and e is where on
the line through p and q the PMT's time says that it was emitted. Point 0 is where the track crosses z = 0. d_ab and
t_ab are the distance and the time from a to b, in metres and nanoseconds.
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Vector
from recon.base.jit import lean_kernel

LIGHT_M_PER_NS = 0.299792458
DOWNWARD, UPWARD = 1.0, -1.0


class Line(NamedTuple):
    """The line x = x0 + x_slope z, y = y0 + y_slope z (Eq. 2.1).

    ``cos_theta`` is that of the line, so positive; ``sense`` is DOWNWARD or UPWARD.
    """

    x0: float
    y0: float
    x_slope: float
    y_slope: float
    cos_theta: float
    sense: float


class Cone(NamedTuple):
    """The Cherenkov cone, cos alpha = 1 / n, and the light's slowness and speed."""

    cot_alpha: float
    inverse_sin_alpha: float
    ns_per_m: float
    m_per_ns: float


class LightPath(NamedTuple):
    d_cp: float
    d_qp: float
    d_0q: float
    t_0p: float


def cherenkov_cone(refractive_index: float) -> Cone:
    alpha = math.acos(1 / refractive_index)
    speed = LIGHT_M_PER_NS / refractive_index
    return Cone(1 / math.tan(alpha), 1 / math.sin(alpha), 1 / speed, speed)


@lean_kernel
def line_from_slopes(x0: float, y0: float, x_slope: float, y_slope: float, sense: float) -> Line:
    return Line(x0, y0, x_slope, y_slope, 1 / np.sqrt(1 + x_slope * x_slope + y_slope * y_slope), sense)


@lean_kernel
def point_at(line: Line, z: float) -> Vector:
    """Return the point of the line at the height z (Eq. 2.1)."""
    return line.x0 + line.x_slope * z, line.y0 + line.y_slope * z, z


@lean_kernel
def closest_approach(line: Line, p: Vector) -> Vector:
    """Return the point c of the line that is nearest to p (Eq. 3.1)."""
    along = (p[0] - line.x0) * line.x_slope + (p[1] - line.y0) * line.y_slope + p[2]
    return point_at(line, along * (line.cos_theta * line.cos_theta))


@lean_kernel
def distance(a: Vector, b: Vector) -> float:
    """Return the distance between two points (Eq. 3.2)."""
    x, y, z = a[0] - b[0], a[1] - b[1], a[2] - b[2]
    return np.sqrt(x * x + y * y + z * z)


@lean_kernel
def cone_distances(d_cp: float, cone: Cone, sense: float) -> tuple[float, float]:
    """Return d_qp and d_cq, which is negative for an upward muon (Eq. 3.3)."""
    return d_cp * cone.inverse_sin_alpha, sense * d_cp * cone.cot_alpha


@lean_kernel
def distance_to_emission(line: Line, z_c: float, d_cq: float) -> float:
    """Return d_0q, counted downwards from z = 0 (Eq. 3.4). Unlike the paper's, d_0c has a sign."""
    return -z_c * (1 / line.cos_theta) - d_cq


@lean_kernel
def muon_time(d_0q: float, sense: float) -> float:
    """Return t_0q, the muon's time of flight from z = 0 to the emission point (Eq. 3.5)."""
    return sense * d_0q * (1 / LIGHT_M_PER_NS)


@lean_kernel
def arrival_time(t_0q: float, d_qp: float, cone: Cone) -> float:
    """Return t_0p, the time at which the light reaches the PMT (Eq. 3.6)."""
    return t_0q + d_qp * cone.ns_per_m


@lean_kernel
def light_path(line: Line, p: Vector, cone: Cone) -> LightPath:
    """Return the distances and the arrival time of the direct light to p (Eqs. 3.1 to 3.6)."""
    c = closest_approach(line, p)
    d_cp = distance(c, p)
    d_qp, d_cq = cone_distances(d_cp, cone, line.sense)
    d_0q = distance_to_emission(line, c[2], d_cq)
    return LightPath(d_cp, d_qp, d_0q, arrival_time(muon_time(d_0q, line.sense), d_qp, cone))


@lean_kernel
def emission_point(line: Line, d_0q: float) -> Vector:
    """Return the point q at which the light is emitted."""
    return point_at(line, -d_0q * line.cos_theta)


@lean_kernel
def time_residual(time: float, t0: float, t_0p: float) -> float:
    """Return the residual delta t of a corrected hit time (Eqs. 3.7 and 3.8)."""
    return time - t0 - t_0p


@lean_kernel
def timed_point(p: Vector, q: Vector, t_qp: float, residual: float) -> Vector:
    """Return the point e, with t_ep = t_qp + delta t (Eq. 3.10)."""
    ratio = 1 + residual / t_qp if t_qp > 0 else 0.0
    return p[0] + ratio * (q[0] - p[0]), p[1] + ratio * (q[1] - p[1]), p[2] + ratio * (q[2] - p[2])


@lean_kernel
def residual_distance(residual: float, cone: Cone) -> float:
    """Return d_qe, the distance that light travels in the time residual (Eq. 3.11)."""
    return abs(residual) * cone.m_per_ns


@lean_kernel
def facing_cosine(p: Vector, q: Vector, d_qp: float, facing: Vector) -> float:
    """Return -1 for light that meets the photocathode head-on, up to +1 for light from behind (section 4)."""
    along = (p[0] - q[0]) * facing[0] + (p[1] - q[1]) * facing[1] + (p[2] - q[2]) * facing[2]
    return along / max(d_qp, 1e-12)
