"""Minimise the cost by damped Gauss-Newton steps, with trust radii and a backtracking line search.

step = -(H + diag(1 / r^2))^-1 g

g is the gradient, H the Gauss-Newton Hessian, and r the trust radius of each parameter. The step is lengthened by a
fixed factor, but scaled so that no parameter moves beyond its radius. A step that does not lower the cost is shortened
and tried again. One iteration computes the Jacobian once, and reuses it for several steps.

``muons`` holds one MUON record, or two for a pair. The constants here trade speed against finding the best minimum, and
hold no physics.
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record, record_type
from recon.base.jit import kernel
from recon.base.matrices import inner_product, inverse, matrix_product
from recon.geometry.trajectory import Trajectory, stepped, unit
from recon.hall import IWS, OWS
from recon.likelihood.cost.normal_equations import (
    LOG_SCALE_OF_ZONE,
    T0_OF_ZONE,
    add_scale_priors,
    fill_jacobian,
    muon_equations,
)
from recon.likelihood.cost.pair import PAIR_PARAMETER_COUNT, cost_of, pair_equations, stepped_second_track
from recon.likelihood.cost.single import Nuisance, Problem, nuisance_of, set_parameters, track_of

# The largest change in one step of each parameter: two shifts (m), two tilts (rad), two T0s (ns), two log light scales,
# and a second muon's two shifts (m).
_TRUST_RADII = np.array([0.8, 0.8, 0.2, 0.2, 8.0, 8.0, 0.7, 0.7, 0.8, 0.8])
# With heavy-tailed densities a Gauss-Newton step falls short of the minimum, so it is lengthened.
_OVER_RELAXATION = 1.5
_BACKTRACKING_FACTOR = 0.35
# A Jacobian costs four evaluations of the light model, and a step only one.
_STEPS_PER_JACOBIAN = 3
# A track is kept this far on its own side of the horizontal, where x0 and y0 would not exist.
MIN_VERTICAL_COSINE = 0.005

# The state of the minimisation from one starting point. Its muons lie in two buffers: ``current`` is the index of the
# accepted parameters, and the other buffer takes the next trial step.
CANDIDATE = record_type(
    current=np.int64,
    iterations=np.int64,
    is_active=bool,
    covariance=(float, (PAIR_PARAMETER_COUNT, PAIR_PARAMETER_COUNT)),
)


class Tolerances(NamedTuple):
    """The convergence criteria, both as decreases of the cost.

    A step is tried only if its predicted decrease, to first order, exceeds ``min_predicted_decrease``. A candidate has
    converged when an iteration lowers its cost by no more than ``min_decrease``.
    """

    min_predicted_decrease: float
    min_decrease: float


@kernel
def gradient_and_covariance(problem: Problem, muons: Array) -> tuple[Array, Array]:
    """Return the cost's gradient and its damped, inverted Gauss-Newton Hessian, from the Jacobian last taken."""
    jacobian = problem.scratch.jacobian
    if len(muons) > 1:
        gradient, hessian = pair_equations(problem, muons, jacobian)
    else:
        gradient, hessian = muon_equations(problem, muons[0], jacobian[0])
    add_scale_priors(muons[0], problem.log_light_scale, gradient, hessian)
    for i in range(len(gradient)):
        hessian[i, i] += 1 / _TRUST_RADII[i] ** 2
    return gradient, inverse(hessian)


@kernel
def _next_step(problem: Problem, muons: Array, covariance_out: Array) -> tuple[Array, float]:
    """Return the next step and its predicted decrease of the cost, and store the inverse Hessian."""
    gradient, covariance = gradient_and_covariance(problem, muons)
    step = matrix_product(covariance, gradient)
    predicted_decrease = _OVER_RELAXATION * inner_product(step, gradient)
    longest = 1 / _OVER_RELAXATION
    for i in range(len(step)):
        longest = max(longest, abs(step[i] / _TRUST_RADII[i]))
        for j in range(len(step)):
            covariance_out[i, j] = covariance[i, j]
    return -1 / longest * step, predicted_decrease


@kernel
def _take_step(muons: Array, step: Array, trial: Array) -> None:
    """Set the parameters of ``trial`` to those of ``muons`` plus the step."""
    before = track_of(muons[0])
    point, (x, y, z) = stepped(before, step)
    sense = math.copysign(1.0, before.travel[2])
    track = Trajectory(point, unit((x, y, sense * max(sense * z, MIN_VERTICAL_COSINE))))
    t0_ns, log_scale = nuisance_of(muons[0])
    nuisance = Nuisance(
        (t0_ns[IWS] + step[T0_OF_ZONE[IWS]], t0_ns[OWS] + step[T0_OF_ZONE[OWS]]),
        (log_scale[IWS] + step[LOG_SCALE_OF_ZONE[IWS]], log_scale[OWS] + step[LOG_SCALE_OF_ZONE[OWS]]),
    )
    set_parameters(trial[0], track, nuisance)
    if len(muons) > 1:
        set_parameters(trial[1], stepped_second_track(track_of(muons[1]), step, track), nuisance)


@kernel
def iterate(problem: Problem, buffers: Array, candidate: Record, cost: float, tolerances: Tolerances) -> float:
    """Run one Gauss-Newton iteration of a candidate, whose ``buffers`` are (2, muons), and return its new cost."""
    muons = buffers[candidate.current]
    # One-sided differences are biased, so forward and backward ones alternate.
    for index, muon in enumerate(muons):
        fill_jacobian(problem, muon, candidate.iterations % 2 == 1, problem.scratch.jacobian[index])
    candidate.iterations += 1
    cost_before = cost
    step, predicted_decrease = _next_step(problem, muons, candidate.covariance)
    length = 1.0
    for _ in range(_STEPS_PER_JACOBIAN):
        if not predicted_decrease > tolerances.min_predicted_decrease:
            break
        trial = buffers[1 - candidate.current]
        _take_step(muons, length * step, trial)
        trial_cost = cost_of(problem, trial)
        if trial_cost < cost:
            candidate.current = 1 - candidate.current
            muons, cost, length = trial, trial_cost, 1.0
            step, predicted_decrease = _next_step(problem, muons, candidate.covariance)
        else:
            length *= _BACKTRACKING_FACTOR
    candidate.is_active = cost_before - cost > tolerances.min_decrease
    return cost
