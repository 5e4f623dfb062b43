"""Fit the offsets and the time walk by maximum likelihood, with each event's own parameters profiled out.

The objective is the sum of the likelihood tracker's costs, plus a weak prior on the walk. A step is Gauss-Newton's,
on the Schur complement H_gg - H_gl H_ll^-1 H_lg, where g are the offsets and the walk, and l an event's track, T0s and
light scales. A backtracking line search takes only as much of it as lowers the objective.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.calibration.passes import root_mean_square
from recon.calibration.solve import Solution, solve
from recon.hall.pmts import ZONES
from recon.hits import time_walk_ns
from recon.likelihood.cost.single import PMT_WEIGHT
from recon.likelihood.expectations import Expectations
from recon.settings import TimeWalkSettings
from validation.tuning.findings import Findings
from validation.tuning.slow_walk import SlowWalk
from validation.tuning.tracking import Tracked, slot_rows, with_enough_hits

# Under heavy tails the true Hessian is about this share of Gauss-Newton's, whose step would fall short.
_HESSIAN_SHARE = 0.85
# The line search tries these shares of the step in turn, and takes none if all fail.
_STEP_LENGTHS = (1.0, 0.5, 0.2)
# One step changes the logarithm of the walk's decay by this much at most.
_LOG_DECAY_TRUST_RADIUS = 0.3
# However many events there are, the light model leaves an error in each offset: that which chance gives with this many.
# Measured, it is 3,300 to 4,900 in toy pools and the clean Geant4 pool, and 1,600 in the dark and the worn one.
_MODEL_ERROR_EVENTS = 3000
# The walk's terms: its three settings, and a further walk of the slow PMTs. Each is held to the paper's this weakly.
_AMPLITUDE, _LOG_DECAY, _TAIL, _OF_SLOW = range(4)
_WALK_PRIORS = np.array([3.0, 0.3, 3.0, 1.0])
# The first of many photoelectrons comes early, as if by a walk. The light model's errors in that leave these.
_WALK_MODEL_ERRORS = (0.3, 0.08, 0.4, 0.0)
_LOG_DECAY_DIFFERENCE = 0.01
# A hit is in time if it is this near to the prompt peak. A channel is untimed if fewer hits than this are, or less
# than this share of what its zone's channels have, against the light model's count.
_IN_TIME_NS = 4.0
_FEWEST_IN_TIME = 4
_LEAST_IN_TIME_SHARE = 0.3


class TimeSums(NamedTuple):
    """The normal equations of the channels and then the walk, as in NormalSums, and counts for each channel."""

    matrix: Array
    vector: Array
    scatter: Array
    in_time: Array
    prompt: Array


class TimingFit(NamedTuple):
    """All that the fit varies: the offsets and the walk in ``found``, the slow PMTs' further walk, and the tracks."""

    found: Findings
    slow_walk: SlowWalk
    tracked: Tracked

    def sums(self) -> TimeSums:
        return self.tracked.summed(lambda expected: time_sums(expected, self.found, self.slow_walk), self.found)

    def objective(self, counted: Array) -> float:
        """Return -log likelihood of the ``counted`` events, with the prior."""
        of_prior = ((self.from_prior() / _WALK_PRIORS) ** 2).sum() / 2
        return float(self.tracked.fits["cost"][counted].sum() / PMT_WEIGHT + of_prior)

    def from_prior(self) -> Array:
        """Return how far each of the walk's terms lies from the paper's."""
        walk, paper = self.found.config.time_walk, TimeWalkSettings()
        log_decay = math.log(walk.decay_pe / paper.decay_pe)
        return np.array([walk.at_2_pe_ns - paper.at_2_pe_ns, log_decay, walk.tail_at_2_pe_ns, self.slow_walk.size])


def time_sums(expected: Expectations, found: Findings, slow_walk: SlowWalk) -> TimeSums:
    channels = expected.channels
    gradient, information, by_event = (
        channels[name].astype(float) for name in ("time_gradient", "time_information", "mixed_information")
    )
    by_walk = _walk_jacobian(channels["charge_pe"].astype(float), found, slow_walk)
    weighted = information[..., None] * by_walk
    scores = np.hstack([gradient, np.einsum("esk,es->ek", by_walk, gradient)])
    mixed = np.hstack([by_event, by_walk.transpose(0, 2, 1) @ by_event])
    cross = weighted.sum(axis=0)
    of_walk = np.einsum("esk,esl->kl", weighted, by_walk)
    matrix = np.block([[np.diag(information.sum(axis=0)), cross], [cross.T, of_walk]])
    matrix -= np.tensordot(mixed @ (PMT_WEIGHT * expected.covariance), mixed, axes=([0, 2], [0, 2]))
    share = channels["prompt_share"]
    in_time = (share * (abs(channels["residual_ns"]) < _IN_TIME_NS)).sum(axis=0)
    return TimeSums(matrix, scores.sum(axis=0), scores.T @ scores, in_time, share.sum(axis=0))


def _walk_jacobian(charge_pe: Array, found: Findings, slow_walk: SlowWalk) -> Array:
    """Return the derivatives of each hit's walk by the walk's terms, as (events, channels, terms)."""
    walk = found.config.time_walk

    def walk_ns(**values: float) -> Array:
        return time_walk_ns(charge_pe, walk.changed(**values))

    jacobian = np.empty((*charge_pe.shape, len(_WALK_PRIORS)))
    jacobian[..., _AMPLITUDE] = walk_ns(at_2_pe_ns=1.0, tail_at_2_pe_ns=0.0)
    slower_ns = walk_ns(decay_pe=walk.decay_pe * math.exp(_LOG_DECAY_DIFFERENCE))
    jacobian[..., _LOG_DECAY] = (slower_ns - walk_ns()) / _LOG_DECAY_DIFFERENCE
    jacobian[..., _TAIL] = walk_ns(at_2_pe_ns=0.0, tail_at_2_pe_ns=1.0)
    jacobian[..., _OF_SLOW] = slow_walk.per_size_ns(slot_rows(found), charge_pe)
    return jacobian


def after_step(fit: TimingFit, sums: TimeSums) -> tuple[TimingFit, float]:
    """Take one step from the fit whose ``sums`` these are. Also return the full step's RMS in the offsets' errors."""
    solution = _solution(fit, sums)
    fit = fit._replace(found=_with_errors(fit, sums, solution))
    error_ns = fit.found.channels["error_ns"].to_numpy()[slot_rows(fit.found)]
    size = root_mean_square(solution.offset_step_ns / error_ns)
    counted = fit.tracked.well_measured(fit.found)
    # The trust radius shortens the whole step, since the walk's terms make up for each other.
    longest = 1 / max(abs(solution.coefficient_step[_LOG_DECAY]) / _LOG_DECAY_TRUST_RADIUS, 1)
    for length in _STEP_LENGTHS:
        trial = _moved(fit, length * longest * solution.offset_step_ns, length * longest * solution.coefficient_step)
        if trial.objective(counted) <= fit.objective(counted):
            return trial, size
    return fit, size


def _solution(fit: TimingFit, sums: TimeSums) -> Solution:
    rows = slot_rows(fit.found)
    zones = [np.flatnonzero(fit.found.pool.pmts.detector[rows] == zone) for zone in ZONES]
    prior = np.r_[np.zeros(len(rows)), _WALK_PRIORS**-2.0]
    return solve(
        _HESSIAN_SHARE * sums.matrix + np.diag(prior),
        sums.vector - prior * np.r_[np.zeros(len(rows)), fit.from_prior()],
        sums.scatter + np.diag(prior),
        zones,
        len(rows),
    )


def _with_errors(fit: TimingFit, sums: TimeSums, solution: Solution) -> Findings:
    found, rows = fit.found, slot_rows(fit.found)
    # The scatter of a few hits can be small by chance.
    least_variance = 1 / np.maximum(np.diag(sums.matrix)[: len(rows)], 1e-9)
    statistical_ns = np.sqrt(np.maximum(np.diag(solution.offset_covariance), least_variance))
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
    """Apply a step, and let the tracks follow it."""
    offset_ns = fit.found.channels["offset_ns"].to_numpy(copy=True)
    offset_ns[slot_rows(fit.found)] += offset_step_ns
    found = _with_walk(fit.found.with_channels(offset_ns=offset_ns), walk_step)
    slow_walk = fit.slow_walk._replace(size=fit.slow_walk.size + walk_step[_OF_SLOW])
    return TimingFit(found, slow_walk, replace(fit.tracked, further_delay_ns=slow_walk.delay_ns).refitted(found))


def _with_walk(found: Findings, step: Array) -> Findings:
    walk = found.config.time_walk
    at_2_pe_ns = round(float(walk.at_2_pe_ns + step[_AMPLITUDE]), 3)
    decay_pe = round(walk.decay_pe * math.exp(step[_LOG_DECAY]), 3)
    tail_ns = round(float(walk.tail_at_2_pe_ns + step[_TAIL]), 3)
    in_toy = {"walk_at_2_pe_ns": at_2_pe_ns, "walk_halving_pe": decay_pe * math.log(2), "walk_tail_at_2_pe_ns": tail_ns}
    return found.with_constants(
        {},
        time_walk={"at_2_pe_ns": at_2_pe_ns, "decay_pe": decay_pe, "tail_at_2_pe_ns": tail_ns},
        simulation={"electronics": in_toy},
    )


def untimed(found: Findings, sums: TimeSums) -> Array:
    """For each row of the PMT table, tell whether its times are too few, or follow no track, to give an offset."""
    share = sums.in_time / np.maximum(sums.prompt, 1e-9)
    lacking = (sums.in_time < _FEWEST_IN_TIME) | (share < _LEAST_IN_TIME_SHARE * np.median(share))
    return np.isin(np.arange(len(found.channels)), slot_rows(found)[lacking])
