"""Solve the global fit's normal equations under the zero-mean constraints, and say what is poorly known."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from recon.base.arrays import Array
from recon.base.errors import first_few
from recon.hall import DETECTORS, PmtTable

# A step is damped as if by a prior this wide, which also fixes the directions that no event constrains.
_STEP_WIDTH = 10.0
# So many of the weakest patterns are looked at. One in which a single PMT has this share is that PMT's own error.
_MOST_MODES = 3
_ONE_PMT_SHARE = 0.5
# A pattern is called by the name of a simple shape if the cosine between them is over this.
_LIKE_A_SHAPE = 0.6


class Solution(NamedTuple):
    """The steps of the offsets and of the time model's coefficients, and the covariance of each."""

    offset_step_ns: Array
    coefficient_step: Array
    offset_covariance: Array
    coefficient_covariance: Array


def solve(matrix: Array, vector: Array, scatter: Array, groups: list[Array], pmt_count: int) -> Solution:
    """The first ``pmt_count`` parameters are the offsets. The step keeps the mean of each group of them.

    The covariance is the sandwich of the events' own scatter, so it holds whatever the weights are. With few events
    that falls short, so what the damping, not the data, holds in place is added.
    """
    constraints = np.zeros((len(groups), len(vector)))
    for index, rows in enumerate(groups):
        constraints[index, rows] = 1
    damping = np.eye(len(vector)) / _STEP_WIDTH**2
    bordered = np.block([[matrix + damping, constraints.T], [constraints, np.zeros((len(groups),) * 2)]])
    inverse = linalg.lu_solve(linalg.lu_factor(bordered), np.eye(len(bordered)))[: len(vector), : len(vector)]
    step = inverse @ vector
    covariance = inverse @ (scatter + damping) @ inverse.T
    offsets, coefficients = slice(pmt_count), slice(pmt_count, None)
    return Solution(
        step[offsets], step[coefficients], covariance[offsets, offsets], covariance[coefficients, coefficients]
    )


def weak_points(covariance: Array, error_ns: Array, table: PmtTable, poor_error_ns: float) -> list[str]:
    """Name the measured PMTs, and the patterns of their offsets, that have a large error."""
    rows = np.flatnonzero(np.isfinite(error_ns))
    notes = []
    covariance = covariance[np.ix_(rows, rows)]
    error_ns = error_ns[rows]
    poor = [
        f"{table.pmt[rows[i]]} ({error_ns[i]:.2f} ns)" for i in np.argsort(-error_ns) if error_ns[i] > poor_error_ns
    ]
    if poor:
        notes.append(f"poorly constrained PMTs: {first_few(poor, 10)}")
    variances, modes = linalg.eigh(covariance)
    weakest_first = zip(variances[::-1], modes.T[::-1], strict=True)
    shared = [(variance, mode) for variance, mode in weakest_first if (mode**2).max() < _ONE_PMT_SHARE]
    for rank, (variance, mode) in enumerate(shared[:_MOST_MODES]):
        peak_ns = np.sqrt(max(variance, 0)) * abs(mode).max()
        if peak_ns > poor_error_ns or rank == 0:
            label = "poorly constrained mode" if peak_ns > poor_error_ns else "weakest mode"
            notes.append(f"{label}: {_pattern(mode, rows, table)}, up to {peak_ns:.3f} ns")
    return notes


def _pattern(mode: Array, rows: Array, table: PmtTable) -> str:
    """The simple shape that is most like a mode, or else the PMTs that carry most of it."""
    x, y, z = table.position_m[rows].T
    shapes = {"a slope in x": x, "a slope in y": y, "a slope in z": z, "floor against walls": table.facing[rows, 2]}
    shapes |= {
        "ends against sides": abs(x),
        "inward against outward PMTs": (table.facing[rows, :2] * np.c_[x, y]).sum(1) > 0,
    }
    likeness = {}
    for detector in np.unique(table.detector[rows]):
        mine = table.detector[rows] == detector
        for name, values in shapes.items():
            shape = mine * (values - values[mine].mean())
            likeness[f"{name} in the {DETECTORS[detector]}"] = abs(shape @ mode) / (np.linalg.norm(shape) + 1e-9)
    best = max(likeness, key=lambda name: likeness[name])
    if likeness[best] > _LIKE_A_SHAPE:
        return best
    return f"mostly PMTs {first_few(table.pmt[rows[np.argsort(-abs(mode))[:5]]])}"
