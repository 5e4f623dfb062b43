"""A track as a point and a direction, which unlike Eq. 2.1 stays sound when it is horizontal.

The vector helpers are like those of toymc/rays.py on purpose: the generator and its judge share no formula.
"""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Vector
from recon.base.jit import lean_kernel

# A fit moves a track by four numbers, in this order: two shifts (m) and two tilts (rad), along ``across``.
FIRST_SHIFT, SECOND_SHIFT, FIRST_TILT, SECOND_TILT = range(4)
TRACK_PARAMETERS = 4


class Trajectory(NamedTuple):
    """Times count from the muon's passing of ``point``. ``travel`` is the unit vector of its motion."""

    point: Vector
    travel: Vector


@lean_kernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@lean_kernel
def plus(a: Vector, factor: float, b: Vector) -> Vector:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@lean_kernel
def unit(a: Vector) -> Vector:
    return plus((0.0, 0.0, 0.0), 1 / np.sqrt(dot(a, a)), a)


@lean_kernel
def across(travel: Vector) -> tuple[Vector, Vector]:
    """Two unit vectors normal to the track and to each other; the first is level."""
    level = unit((-travel[1], travel[0], 0.0)) if abs(travel[2]) < 1 - 1e-12 else (0.0, 1.0, 0.0)
    return level, (-travel[2] * level[1], travel[2] * level[0], travel[0] * level[1] - travel[1] * level[0])


@lean_kernel
def varied(track: Trajectory, shift: tuple[float, float], tilt: tuple[float, float]) -> Trajectory:
    """Shifted (metres) and tilted about its point (radians) along the two vectors of ``across``."""
    first, second = across(track.travel)
    travel = unit(plus(plus(track.travel, tilt[0], first), tilt[1], second))
    return Trajectory(plus(plus(track.point, shift[0], first), shift[1], second), travel)


@lean_kernel
def stepped(track: Trajectory, step: Array) -> Trajectory:
    """``varied`` by a fit's step, which begins with the TRACK_PARAMETERS."""
    return varied(track, (step[FIRST_SHIFT], step[SECOND_SHIFT]), (step[FIRST_TILT], step[SECOND_TILT]))


@lean_kernel
def tilt_variance(covariance: Array) -> float:
    """The sum of the two tilts' variances, in rad^2, from a covariance that begins with the TRACK_PARAMETERS."""
    return covariance[FIRST_TILT, FIRST_TILT] + covariance[SECOND_TILT, SECOND_TILT]


@lean_kernel
def nearest_to(track: Trajectory, place: Vector) -> Trajectory:
    """The same line, with its point moved to where it passes ``place``."""
    return Trajectory(plus(track.point, dot(plus(place, -1.0, track.point), track.travel), track.travel), track.travel)


@lean_kernel
def miss_at_height(track: Trajectory, hit: Vector) -> tuple[float, float]:
    """x and y of the track at the height of an RPC hit, less the hit's."""
    x, y, _ = plus(track.point, (hit[2] - track.point[2]) / track.travel[2], track.travel)
    return x - hit[0], y - hit[1]
