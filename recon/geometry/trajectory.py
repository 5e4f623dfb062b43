"""Describe a straight track by a point and a unit direction, and vary it in a local frame perpendicular to it.

Its four parameters are two shifts and two tilts. Unlike the slopes of the paper's Eq. 2.1, they have no singularity for
a horizontal track.

The vector helpers are like those of toymc/rays.py on purpose: the generator and the trackers share no formula.
"""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Vector
from recon.base.jit import lean_kernel

# A fit moves a track by four numbers, in this order: two shifts (m) and two tilts (rad), along ``across``.
FIRST_SHIFT, SECOND_SHIFT, FIRST_TILT, SECOND_TILT = range(4)
TRACK_PARAMETERS = 4


class Trajectory(NamedTuple):
    """A straight track: ``travel`` is the unit vector of the motion, and times count from the passing of ``point``."""

    point: Vector
    travel: Vector


@lean_kernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@lean_kernel
def plus(a: Vector, factor: float, b: Vector) -> Vector:
    """Return a + factor * b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@lean_kernel
def unit(a: Vector) -> Vector:
    return plus((0.0, 0.0, 0.0), 1 / np.sqrt(dot(a, a)), a)


@lean_kernel
def across(travel: Vector) -> tuple[Vector, Vector]:
    """Return two unit vectors normal to the track and to each other; the first is horizontal."""
    level = unit((-travel[1], travel[0], 0.0)) if abs(travel[2]) < 1 - 1e-12 else (0.0, 1.0, 0.0)
    return level, (-travel[2] * level[1], travel[2] * level[0], travel[0] * level[1] - travel[1] * level[0])


@lean_kernel
def varied(track: Trajectory, shift: tuple[float, float], tilt: tuple[float, float]) -> Trajectory:
    """Return the track shifted (metres) and tilted about its point (radians) along the two vectors of ``across``."""
    first, second = across(track.travel)
    travel = unit(plus(plus(track.travel, tilt[0], first), tilt[1], second))
    return Trajectory(plus(plus(track.point, shift[0], first), shift[1], second), travel)


@lean_kernel
def stepped(track: Trajectory, step: Array) -> Trajectory:
    """Return the track after a fit's step, which begins with the two shifts and the two tilts."""
    return varied(track, (step[FIRST_SHIFT], step[SECOND_SHIFT]), (step[FIRST_TILT], step[SECOND_TILT]))


@lean_kernel
def tilt_variance(covariance: Array) -> float:
    """Return the sum of the two tilts' variances, in rad^2, from a covariance that begins with the track's."""
    return covariance[FIRST_TILT, FIRST_TILT] + covariance[SECOND_TILT, SECOND_TILT]


@lean_kernel
def nearest_to(track: Trajectory, place: Vector) -> Trajectory:
    """Return the same line, with its point moved to its closest approach to ``place``."""
    return Trajectory(plus(track.point, dot(plus(place, -1.0, track.point), track.travel), track.travel), track.travel)


@lean_kernel
def miss_at_height(track: Trajectory, hit: Vector) -> tuple[float, float]:
    """Return the track's x and y at the height of an RPC hit, minus those of the hit."""
    x, y, _ = plus(track.point, (hit[2] - track.point[2]) / track.travel[2], track.travel)
    return x - hit[0], y - hit[1]
