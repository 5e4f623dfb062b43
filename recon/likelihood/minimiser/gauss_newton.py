"""Gauss-Newton steps of a fit. ``muons`` are one MUON record or, for a pair, two.

The numbers here steer the minimiser. They trade speed against finding the best minimum, and hold no physics.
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
    muon_equations,
    take_slopes,
)
from recon.likelihood.cost.pair import PAIR_PARAMETER_COUNT, pair_cost, pair_equations, second_after
from recon.likelihood.cost.reading import hit_at
from recon.likelihood.cost.single import Nuisance, Problem, give_rpc_hit, lone_cost, nuisance_of, place, track_of

# One step moves each parameter by about this much at most: two shifts (m), two tilts (rad), two T0s (ns), two log
# light scales, and a second muon's two shifts.
_TRUSTED_STEP = np.array([0.8, 0.8, 0.2, 0.2, 8.0, 8.0, 0.7, 0.7, 0.8, 0.8])
# Under heavy tails a Gauss-Newton step falls short, so it is lengthened. One that fails is tried again, shortened.
_OVERSHOOT = 1.5
_BACKTRACK = 0.35
# A round takes the slopes, which cost four predictions, and then steps, which cost one each.
_STEPS_PER_ROUND = 3
# A fit stays a little to its own side of the horizontal, where x0 and y0 exist.
LEAST_SLOPE = 0.005

# One start of a fit, as it goes on. It has two sets of muons: those of ``side``, and the others for the next trial.
RUNNER = record_type(
    side=np.int64, rounds=np.int64, is_running=bool, covariance=(float, (PAIR_PARAMETER_COUNT, PAIR_PARAMETER_COUNT))
)


class Pace(NamedTuple):
    """A step is taken if it promises this fall in cost. A round that gains this much is followed by another."""

    least_promise: float
    least_gain: float


@kernel
def cost_of(problem: Problem, muons: Array) -> float:
    """Of muons that are placed. One that is alone has the event's first RPC hit, if there is any."""
    if len(muons) > 1:
        return pair_cost(problem, muons)
    give_rpc_hit(muons[0], hit_at(problem.reading, 0))
    return lone_cost(problem, muons[0])


@kernel
def gradient_and_covariance(problem: Problem, muons: Array) -> tuple[Array, Array]:
    """Return the cost's gradient and its damped, inverted Gauss-Newton Hessian, from the Jacobian last taken."""
    slopes = problem.scratch.slopes
    if len(muons) > 1:
        gradient, curvature = pair_equations(problem, muons, slopes)
    else:
        gradient, curvature = muon_equations(problem, muons[0], slopes[0])
    add_scale_priors(muons[0], problem.log_light_scale, gradient, curvature)
    for i in range(len(gradient)):
        curvature[i, i] += 1 / _TRUSTED_STEP[i] ** 2
    return gradient, inverse(curvature)


@kernel
def _next_step(problem: Problem, muons: Array, kept_covariance: Array) -> tuple[Array, float]:
    """The step, and the fall in cost that it promises."""
    gradient, covariance = gradient_and_covariance(problem, muons)
    step = matrix_product(covariance, gradient)
    promise = _OVERSHOOT * inner_product(step, gradient)
    longest = 1 / _OVERSHOOT
    for i in range(len(step)):
        longest = max(longest, abs(step[i] / _TRUSTED_STEP[i]))
        for j in range(len(step)):
            kept_covariance[i, j] = covariance[i, j]
    return _scaled(step, -1 / longest), promise


@kernel
def _scaled(step: Array, factor: float) -> Array:
    scaled = np.empty(len(step))
    for i in range(len(step)):
        scaled[i] = factor * step[i]
    return scaled


@kernel
def _take_step(muons: Array, step: Array, trial: Array) -> None:
    before = track_of(muons[0])
    point, (x, y, z) = stepped(before, step)
    sense = math.copysign(1.0, before.travel[2])
    track = Trajectory(point, unit((x, y, sense * max(sense * z, LEAST_SLOPE))))
    t0_ns, log_scale = nuisance_of(muons[0])
    nuisance = Nuisance(
        (t0_ns[IWS] + step[T0_OF_ZONE[IWS]], t0_ns[OWS] + step[T0_OF_ZONE[OWS]]),
        (log_scale[IWS] + step[LOG_SCALE_OF_ZONE[IWS]], log_scale[OWS] + step[LOG_SCALE_OF_ZONE[OWS]]),
    )
    place(trial[0], track, nuisance)
    if len(muons) > 1:
        place(trial[1], second_after(track_of(muons[1]), step, track), nuisance)


@kernel
def run_round(problem: Problem, sides: Array, runner: Record, cost: float, pace: Pace) -> float:
    """Refine one runner, whose ``sides`` are (2, muons). Returns its new cost."""
    muons = sides[runner.side]
    # Slopes that are taken to one side lean that way, so the rounds take turns.
    for index, muon in enumerate(muons):
        take_slopes(problem, muon, runner.rounds % 2 == 1, problem.scratch.slopes[index])
    runner.rounds += 1
    cost_before = cost
    step, promise = _next_step(problem, muons, runner.covariance)
    length = 1.0
    for _ in range(_STEPS_PER_ROUND):
        if not promise > pace.least_promise:
            break
        trial = sides[1 - runner.side]
        _take_step(muons, _scaled(step, length), trial)
        trial_cost = cost_of(problem, trial)
        if trial_cost < cost:
            runner.side = 1 - runner.side
            muons, cost, length = trial, trial_cost, 1.0
            step, promise = _next_step(problem, muons, runner.covariance)
        else:
            length *= _BACKTRACK
    runner.is_running = cost_before - cost > pace.least_gain
    return cost
