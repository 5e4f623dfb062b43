"""One Gauss-Newton step of a fit, for one muon or for two.

The numbers here steer the minimiser. They trade speed against finding the best minimum, and hold no physics.
"""

import math

import numpy as np

from recon.base.arrays import Array
from recon.base.jit import kernel
from recon.base.matrices import inner_product, inverse, matrix_product
from recon.geometry.trajectory import Trajectory, stepped, unit
from recon.hall import IWS, OWS
from recon.likelihood.cost import Nuisance
from recon.likelihood.normal_equations import LOG_SCALE_OF_ZONE, T0_OF_ZONE

# One step moves each parameter by about this much at most: two shifts (m), two tilts (rad), two T0s (ns), two log
# light scales, and a second muon's two shifts.
_TRUSTED_STEP = np.array([0.8, 0.8, 0.2, 0.2, 8.0, 8.0, 0.7, 0.7, 0.8, 0.8])
# Under heavy tails a Gauss-Newton step falls short, so it is lengthened. One that fails is tried again, shortened.
_OVERSHOOT = 1.2
BACKTRACK = 0.35
STEPS_PER_ROUND = 3
# A start has converged when its cost falls by less than this.
CONVERGED_GAIN = 0.2
# A fit stays a little to its own side of the horizontal, where x0 and y0 exist.
LEAST_SLOPE = 0.005


@kernel
def next_step(gradient: Array, curvature: Array) -> tuple[Array, Array, bool]:
    """The step, the covariance, and whether the step is worth taking."""
    for i in range(len(gradient)):
        curvature[i, i] += 1 / _TRUSTED_STEP[i] ** 2
    covariance = inverse(curvature)
    step = -_OVERSHOOT * matrix_product(covariance, gradient)
    longest = 1.0
    for i in range(len(step)):
        longest = max(longest, abs(step[i] / _TRUSTED_STEP[i]))
    return step / longest, covariance, -inner_product(step, gradient) > CONVERGED_GAIN / 2


@kernel
def track_after(track: Trajectory, step: Array) -> Trajectory:
    point, (x, y, z) = stepped(track, step)
    sense = math.copysign(1.0, track.travel[2])
    return Trajectory(point, unit((x, y, sense * max(sense * z, LEAST_SLOPE))))


@kernel
def nuisance_after(nuisance: Nuisance, step: Array) -> Nuisance:
    t0_ns, log_scale = nuisance
    return Nuisance(
        (t0_ns[IWS] + step[T0_OF_ZONE[IWS]], t0_ns[OWS] + step[T0_OF_ZONE[OWS]]),
        (log_scale[IWS] + step[LOG_SCALE_OF_ZONE[IWS]], log_scale[OWS] + step[LOG_SCALE_OF_ZONE[OWS]]),
    )
