"""Solve damped normal equations under linear constraints, with Lagrange multipliers, and estimate the covariance.

With H the Gauss-Newton Hessian, b the score (minus the gradient), D a diagonal damping, and C the constraints that keep
each zone's mean offset, the step solves

    [H + D  C^T] [step       ]   [b]
    [C      0  ] [multipliers] = [0]

The covariance is the sandwich (Huber-White) estimate A (S + D) A^T, where A is the upper left block of that matrix's
inverse, and S the sum of the outer products of the events' scores. Its eigenvectors with the largest variances are the
weak modes: the patterns of offsets that the events constrain least.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from recon.base.arrays import Array
from recon.base.errors import first_few
from recon.hall import PmtTable

# The damping is that of a Gaussian prior of this width. It also fixes the directions that no event constrains.
_DAMPING_SCALE = 10.0
# This many weak modes are examined. One that has this share of its variance in a single PMT does not count as a mode.
_MAX_MODES = 3
_ONE_PMT_SHARE = 0.5
# A mode is named after a simple shape if the cosine between the two is over this.
_MIN_SHAPE_COSINE = 0.6


class Solution(NamedTuple):
    """The steps of the offsets and of the time model's coefficients, and the covariance of each."""

    offset_step_ns: Array
    coefficient_step: Array
    offset_covariance: Array
    coefficient_covariance: Array


def solve(hessian: Array, score: Array, score_covariance: Array, groups: list[Array], pmt_count: int) -> Solution:
    """Return the step that keeps the mean of each group of offsets, which are the first ``pmt_count`` parameters.

    The sandwich covariance holds whatever the weights are. With few events the scores' covariance is singular, so the
    damping is added to it: a direction that no event constrains gets the variance of the prior.
    """
    constraints = np.zeros((len(groups), len(score)))
    for index, rows in enumerate(groups):
        constraints[index, rows] = 1
    damping = np.eye(len(score)) / _DAMPING_SCALE**2
    bordered = np.block([[hessian + damping, constraints.T], [constraints, np.zeros((len(groups),) * 2)]])
    inverse = linalg.lu_solve(linalg.lu_factor(bordered), np.eye(len(bordered)))[: len(score), : len(score)]
    step = inverse @ score
    covariance = inverse @ (score_covariance + damping) @ inverse.T
    offsets, coefficients = slice(pmt_count), slice(pmt_count, None)
    return Solution(
        step[offsets], step[coefficients], covariance[offsets, offsets], covariance[coefficients, coefficients]
    )


def poorly_constrained(covariance: Array, error_ns: Array, table: PmtTable, poor_error_ns: float) -> list[str]:
    """Return sentences that name the PMTs, and the weak modes, whose error is over ``poor_error_ns``."""
    rows = np.flatnonzero(np.isfinite(error_ns))
    notes = []
    covariance = covariance[np.ix_(rows, rows)]
    error_ns = error_ns[rows]
    poor = [
        f"{table.pmt[rows[i]]} ({error_ns[i]:.2f} ns)" for i in np.argsort(-error_ns) if error_ns[i] > poor_error_ns
    ]
    if poor:
        notes.append(f"poorly constrained PMTs: {first_few(poor, 10)}")
    variances, modes = np.linalg.eigh(covariance)
    weakest_first = zip(variances[::-1], modes.T[::-1], strict=True)
    shared = [(variance, mode) for variance, mode in weakest_first if (mode**2).max() < _ONE_PMT_SHARE]
    for rank, (variance, mode) in enumerate(shared[:_MAX_MODES]):
        peak_ns = np.sqrt(max(variance, 0)) * abs(mode).max()
        if peak_ns > poor_error_ns or rank == 0:
            label = "poorly constrained" if peak_ns > poor_error_ns else "least constrained"
            notes.append(f"{label} offset pattern: {_describe_mode(mode, rows, table)}, error up to {peak_ns:.3f} ns")
    return notes


def _describe_mode(mode: Array, rows: Array, table: PmtTable) -> str:
    """Name the simple shape that is most like a mode, or else the PMTs that carry most of it."""
    position_m = table.position_m[rows]
    x, y, z = (position_m - (position_m.min(axis=0) + position_m.max(axis=0)) / 2).T
    shapes = {"a slope in x": x, "a slope in y": y, "a slope in z": z, "floor against walls": table.facing[rows, 2]}
    shapes |= {
        "ends against sides": abs(x),
        "inward against outward PMTs": (table.facing[rows, :2] * np.c_[x, y]).sum(1) > 0,
    }
    cosines = {}
    for detector in np.unique(table.detector[rows]):
        mine = table.detector[rows] == detector
        for name, values in shapes.items():
            shape = mine * (values - values[mine].mean())
            cosines[f"{name} in the {table.zone_names[detector]}"] = abs(shape @ mode) / (np.linalg.norm(shape) + 1e-9)
    best = max(cosines, key=lambda name: cosines[name])
    if cosines[best] > _MIN_SHAPE_COSINE:
        return best
    return f"mostly PMTs {first_few(table.pmt[rows[np.argsort(-abs(mode))[:5]]])}"
