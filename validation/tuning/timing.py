"""Fit the time offsets and the time walk by maximum likelihood, with each event's own parameters profiled out.

The objective is the sum of the likelihood tracker's -log likelihoods, plus a weak Gaussian prior on the walk. Each step
is a Gauss-Newton step whose Hessian is the Schur complement H_gg - H_gl H_ll^-1 H_lg, where g are the offsets and the
walk, and l an event's track, T0s and light scales. A backtracking line search takes only as much of the step as lowers
the objective. The errors come from the sandwich estimate of the covariance.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.calibration.passes import root_mean_square
from recon.calibration.solve import Solution, solve
from recon.hall.halls import zones_of
from recon.hits import time_walk_ns
from recon.likelihood.cost.single import PMT_WEIGHT
from recon.likelihood.expectations import Expectations
from toymc.settings import walk_settings
from validation.tuning.findings import Findings
from validation.tuning.slow_walk import SlowWalk
from validation.tuning.tracking import Tracked, is_well_measured, slot_rows, with_enough_hits

# With the times' heavy tails, the exact Hessian is about this share of the Gauss-Newton one, whose step falls short.
_HESSIAN_SCALE = 0.85
# The line search tries these shares of the step in turn, and takes none if all fail.
_STEP_LENGTHS = (1.0, 0.5, 0.2)
# One step changes the logarithm of the walk's decay by this much at most.
_LOG_DECAY_TRUST_RADIUS = 0.3
# The light model leaves a systematic error in each offset, equal to its statistical error with this many events.
# Measured, that is 3,300 to 4,900 in toy pools and the clean Geant4 pool, and 1,600 in the dark and the worn one.
_MODEL_ERROR_EVENTS = 3000
# The walk's parameters are its three settings and the slow PMTs' extra walk. The priors are centred on the hall's.
_AMPLITUDE, _LOG_DECAY, _TAIL, _OF_SLOW = range(4)
_WALK_PRIOR_SIGMAS = np.array([3.0, 0.3, 3.0, 1.0])
# The first of many photoelectrons comes early, which mimics a walk. Modelling that leaves these systematic errors.
_WALK_MODEL_ERRORS = (0.3, 0.08, 0.4, 0.0)
# This is the finite-difference step for the derivative by the logarithm of the decay.
_LOG_DECAY_DIFFERENCE = 0.01
# A hit is in time if it is within _IN_TIME_NS of the prompt peak. A channel is untimed if it has too few such hits: in
# number, or as a share of the light model's prediction, relative to the median channel's share.
_IN_TIME_NS = 4.0
_MIN_IN_TIME = 4
_MIN_IN_TIME_SHARE = 0.3


class TimeSums(NamedTuple):
    """The normal equations of the offsets and then the walk, as in NormalSums, and two counts for each channel.

    ``prompt`` is the number of its hits that the light model expects in the prompt peak, and ``in_time`` the part of
    that number whose times do lie there.
    """

    hessian: Array
    score: Array
    score_covariance: Array
    in_time: Array
    prompt: Array


class TimingFit(NamedTuple):
    """All that the fit varies: the offsets and the walk in ``found``, the slow PMTs' extra walk, and the tracks."""

    found: Findings
    slow_walk: SlowWalk
    tracked: Tracked

    def sums(self) -> TimeSums:
        return self.tracked.summed(lambda expected: time_sums(expected, self.found, self.slow_walk), self.found)

    def objective(self, counted: Array) -> float:
        """Return -log likelihood of the ``counted`` events, with the prior."""
        of_prior = ((self.walk_minus_prior() / _WALK_PRIOR_SIGMAS) ** 2).sum() / 2
        return float(self.tracked.fits["cost"][counted].sum() / PMT_WEIGHT + of_prior)

    def walk_minus_prior(self) -> Array:
        """Return how far each of the walk's parameters lies from the centre of its prior."""
        walk, prior = self.found.config.time_walk, self.found.pool.settings.time_walk
        log_decay = math.log(walk.decay_pe / prior.decay_pe)
        tail_ns = walk.tail_at_2_pe_ns - prior.tail_at_2_pe_ns
        return np.array([walk.at_2_pe_ns - prior.at_2_pe_ns, log_decay, tail_ns, self.slow_walk.size])


def time_sums(expected: Expectations, found: Findings, slow_walk: SlowWalk) -> TimeSums:
    """Return the normal equations of a chunk of events, with their own parameters eliminated."""
    channels = expected.channels
    gradient, information, mixed_information = (
        channels[name].astype(float) for name in ("time_gradient", "time_information", "mixed_information")
    )
    by_walk = _walk_jacobian(channels["charge_pe"].astype(float), found, slow_walk)
    weighted = information[..., None] * by_walk
    scores = np.hstack([gradient, np.einsum("esk,es->ek", by_walk, gradient)])
    mixed = np.hstack([mixed_information, by_walk.transpose(0, 2, 1) @ mixed_information])
    cross = weighted.sum(axis=0)
    of_walk = np.einsum("esk,esl->kl", weighted, by_walk)
    hessian = np.block([[np.diag(information.sum(axis=0)), cross], [cross.T, of_walk]])
    hessian -= np.tensordot(mixed @ (PMT_WEIGHT * expected.covariance), mixed, axes=([0, 2], [0, 2]))
    share = channels["prompt_share"]
    in_time = (share * (abs(channels["residual_ns"]) < _IN_TIME_NS)).sum(axis=0)
    return TimeSums(hessian, scores.sum(axis=0), scores.T @ scores, in_time, share.sum(axis=0))


def _walk_jacobian(charge_pe: Array, found: Findings, slow_walk: SlowWalk) -> Array:
    """Return the derivatives of each hit's walk by the walk's parameters, as (events, channels, parameters)."""
    walk = found.config.time_walk

    def walk_ns(**values: float) -> Array:
        return time_walk_ns(charge_pe, walk.changed(**values))

    jacobian = np.empty((*charge_pe.shape, len(_WALK_PRIOR_SIGMAS)))
    jacobian[..., _AMPLITUDE] = walk_ns(at_2_pe_ns=1.0, tail_at_2_pe_ns=0.0)
    slower_ns = walk_ns(decay_pe=walk.decay_pe * math.exp(_LOG_DECAY_DIFFERENCE))
    jacobian[..., _LOG_DECAY] = (slower_ns - walk_ns()) / _LOG_DECAY_DIFFERENCE
    jacobian[..., _TAIL] = walk_ns(at_2_pe_ns=0.0, tail_at_2_pe_ns=1.0)
    jacobian[..., _OF_SLOW] = slow_walk.derivative_ns(slot_rows(found), charge_pe)
    return jacobian


def after_step(fit: TimingFit, sums: TimeSums) -> tuple[TimingFit, float]:
    """Take one step from the fit whose ``sums`` these are, and return the new fit and the size of the full step.

    That size is the RMS of the offsets' changes in units of their standard errors, before the line search.
    """
    solution = _solution(fit, sums)
    fit = fit._replace(found=_with_errors(fit, sums, solution))
    error_ns = fit.found.channels["error_ns"].to_numpy()[slot_rows(fit.found)]
    size = root_mean_square(solution.offset_step_ns / error_ns)
    counted = is_well_measured(fit.tracked.fits, fit.found)
    # The trust radius shortens the whole step, since the walk's parameters are strongly correlated.
    longest = 1 / max(abs(solution.coefficient_step[_LOG_DECAY]) / _LOG_DECAY_TRUST_RADIUS, 1)
    for length in _STEP_LENGTHS:
        trial = _moved(fit, length * longest * solution.offset_step_ns, length * longest * solution.coefficient_step)
        if trial.objective(counted) <= fit.objective(counted):
            return trial, size
    return fit, size


def _solution(fit: TimingFit, sums: TimeSums) -> Solution:
    """Add the prior to the normal equations, and solve them for a step that keeps each zone's mean offset."""
    rows = slot_rows(fit.found)
    zones = [np.flatnonzero(fit.found.pool.pmts.detector[rows] == zone) for zone in zones_of(fit.found.pool)]
    prior = np.r_[np.zeros(len(rows)), _WALK_PRIOR_SIGMAS**-2.0]
    return solve(
        _HESSIAN_SCALE * sums.hessian + np.diag(prior),
        sums.score - prior * np.r_[np.zeros(len(rows)), fit.walk_minus_prior()],
        sums.score_covariance + np.diag(prior),
        zones,
        len(rows),
    )


def _with_errors(fit: TimingFit, sums: TimeSums, solution: Solution) -> Findings:
    """Record the errors of the offsets and of the walk, with the statistical and systematic parts in quadrature."""
    found, rows = fit.found, slot_rows(fit.found)
    # With few hits the sandwich estimate can be small by chance, so the Hessian's diagonal bounds the error.
    min_variance = 1 / np.maximum(np.diag(sums.hessian)[: len(rows)], 1e-9)
    statistical_ns = np.sqrt(np.maximum(np.diag(solution.offset_covariance), min_variance))
    model_ns = statistical_ns * math.sqrt(len(with_enough_hits(fit.tracked.fits)) / _MODEL_ERROR_EVENTS)
    channels = found.channels.copy()
    channels.loc[rows, "error_ns"] = np.hypot(statistical_ns, model_ns)
    channels.loc[rows, "entries"] = np.rint(sums.in_time).astype(int)
    error = np.hypot(np.sqrt(np.diag(solution.coefficient_covariance)), _WALK_MODEL_ERRORS).tolist()
    of_walk = {
        "at_2_pe_ns": error[_AMPLITUDE],
        "decay_pe": found.config.time_walk.decay_pe * error[_LOG_DECAY],
        "tail_at_2_pe_ns": error[_TAIL],
    }
    return replace(found, channels=channels).with_constants(of_walk)


def _moved(fit: TimingFit, offset_step_ns: Array, walk_step: Array) -> TimingFit:
    """Apply a step to the offsets and the walk, and refit the tracks."""
    offset_ns = fit.found.channels["offset_ns"].to_numpy(copy=True)
    offset_ns[slot_rows(fit.found)] += offset_step_ns
    found = _with_walk(fit.found.with_channels(offset_ns=offset_ns), walk_step)
    slow_walk = fit.slow_walk._replace(size=fit.slow_walk.size + walk_step[_OF_SLOW])
    return TimingFit(found, slow_walk, replace(fit.tracked, extra_delay_ns=slow_walk.delay_ns).refitted(found))


def _with_walk(found: Findings, step: Array) -> Findings:
    """Apply a step to the walk, both in the correction that the trackers make and in the twin's electronics."""
    walk = found.config.time_walk
    at_2_pe_ns = round(float(walk.at_2_pe_ns + step[_AMPLITUDE]), 3)
    decay_pe = round(walk.decay_pe * math.exp(step[_LOG_DECAY]), 3)
    tail_ns = round(float(walk.tail_at_2_pe_ns + step[_TAIL]), 3)
    correction = {"at_2_pe_ns": at_2_pe_ns, "decay_pe": decay_pe, "tail_at_2_pe_ns": tail_ns}
    return found.with_constants({}, time_walk=correction, simulation={"electronics": walk_settings(**correction)})


def untimed(found: Findings, sums: TimeSums) -> Array:
    """Tell for each row of the PMT table whether too few of its hits are in time to give an offset."""
    share = sums.in_time / np.maximum(sums.prompt, 1e-9)
    lacking = (sums.in_time < _MIN_IN_TIME) | (share < _MIN_IN_TIME_SHARE * np.median(share))
    return np.isin(np.arange(len(found.channels)), slot_rows(found)[lacking])
