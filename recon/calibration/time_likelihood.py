"""The normal equations of the time offsets and the time walk under the likelihood tracker's light model.

The objective is the sum of the tracker's -log likelihoods, plus a weak Gaussian prior on the walk. Each event's own
parameters are profiled out: the Gauss-Newton Hessian is the Schur complement H_gg - H_gl H_ll^-1 H_lg, where g are the
offsets and the walk, and l an event's track, T0s and light scales. The errors come from the sandwich estimate of the
covariance. ``calibrate --method likelihood``, ``tune`` and ``monitor`` all take their offsets from these equations.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from recon.base.arrays import Array
from recon.calibration.passes import root_mean_square
from recon.calibration.slow_walk import SlowWalk
from recon.calibration.solve import Solution, solve
from recon.hall import Hall
from recon.hall.halls import zones_of
from recon.hits import time_walk_ns
from recon.likelihood.cost.reading import slot_rows
from recon.likelihood.cost.single import PMT_WEIGHT
from recon.likelihood.expectations import Expectations
from recon.settings import TimeWalkSettings

# With the times' heavy tails, the exact Hessian is about this share of the Gauss-Newton one, whose step falls short.
HESSIAN_SCALE = 0.85
# One step changes the logarithm of the walk's decay by this much at most.
_LOG_DECAY_TRUST_RADIUS = 0.3
# The light model leaves a systematic error in each offset, equal to its statistical error with this many events.
# Measured, that is 3,300 to 4,900 in toy pools and the clean Geant4 pool, and 1,600 in the dark and the worn one.
_MODEL_ERROR_EVENTS = 3000
# The walk's parameters are its three settings and the slow PMTs' extra walk.
_AMPLITUDE, _LOG_DECAY, _TAIL, _OF_SLOW = range(4)
_WALK_PRIOR_SIGMAS = np.array([3.0, 0.3, 3.0, 1.0])
# The first of many photoelectrons comes early, which mimics a walk. Modelling that leaves these systematic errors.
_WALK_MODEL_ERRORS = (0.3, 0.08, 0.4, 0.0)
# This is the finite-difference step for the derivative by the logarithm of the decay.
_LOG_DECAY_DIFFERENCE = 0.01
# A hit is in time if it is within IN_TIME_NS of the prompt peak. A channel is untimed if it has too few such hits: in
# number, or as a share of the light model's prediction, relative to the median channel's share.
IN_TIME_NS = 4.0
_MIN_IN_TIME = 4
MIN_IN_TIME_SHARE = 0.3
_TINY = 1e-9


class TimeConstants(NamedTuple):
    """What the fit varies: an offset for each row of the PMT table, the time walk, and the slow PMTs' extra walk."""

    offset_ns: Array
    walk: TimeWalkSettings
    slow_walk: SlowWalk

    def walk_minus(self, prior: TimeWalkSettings) -> Array:
        """Return how far each of the walk's parameters lies from the centre of its prior."""
        log_decay = math.log(self.walk.decay_pe / prior.decay_pe)
        tail_ns = self.walk.tail_at_2_pe_ns - prior.tail_at_2_pe_ns
        return np.array([self.walk.at_2_pe_ns - prior.at_2_pe_ns, log_decay, tail_ns, self.slow_walk.size])

    def prior_cost(self, prior: TimeWalkSettings) -> float:
        return float(((self.walk_minus(prior) / _WALK_PRIOR_SIGMAS) ** 2).sum() / 2)

    def moved(self, solution: Solution, length: float = 1.0) -> Self:
        """Take this share of a step. The trust radius shortens all of it, since the walk's parameters correlate."""
        length /= max(abs(solution.coefficient_step[_LOG_DECAY]) / _LOG_DECAY_TRUST_RADIUS, 1)
        step = length * solution.coefficient_step
        walk = self.walk.changed(
            at_2_pe_ns=round(float(self.walk.at_2_pe_ns + step[_AMPLITUDE]), 3),
            decay_pe=round(self.walk.decay_pe * math.exp(step[_LOG_DECAY]), 3),
            tail_at_2_pe_ns=round(float(self.walk.tail_at_2_pe_ns + step[_TAIL]), 3),
        )
        slow_walk = self.slow_walk._replace(size=float(self.slow_walk.size + step[_OF_SLOW]))
        return type(self)(self.offset_ns + length * solution.offset_step_ns, walk, slow_walk)


class TimeSums(NamedTuple):
    """The normal equations of the offsets, by row of the PMT table, and then of the walk; and counts for each row.

    ``prompt`` is the number of a channel's hits that the light model expects in the prompt peak, and ``in_time`` the
    part of that number whose times do lie there. ``weighted_walk_ns`` over ``weight`` is the hits' mean walk.
    """

    hessian: Array
    score: Array
    score_covariance: Array
    in_time: Array
    prompt: Array
    weighted_walk_ns: float
    weight: float

    @property
    def mean_walk_ns(self) -> float:
        return self.weighted_walk_ns / max(self.weight, _TINY)

    @property
    def untimed(self) -> Array:
        """For each row, whether too few of its hits are in time to give an offset."""
        share = self.in_time / np.maximum(self.prompt, _TINY)
        usual = np.median(share[self.prompt > 0]) if self.prompt.any() else 0.0
        return np.asarray((self.in_time < _MIN_IN_TIME) | (share < MIN_IN_TIME_SHARE * usual))


def _eliminated(mixed: Array, expected: Expectations) -> Array:
    """Return H_gl H_ll^-1 of each event. Times H_lg, it is the information that the event's own parameters take."""
    return np.asarray(mixed @ (PMT_WEIGHT * expected.covariance))


def own_time_terms(expected: Expectations) -> tuple[Array, Array]:
    """Return the score and the Hessian's diagonal for the offsets, event by event, as (events, slots)."""
    channels = expected.channels
    mixed = channels["mixed_information"].astype(float)
    information = channels["time_information"] - (_eliminated(mixed, expected) * mixed).sum(axis=2)
    return channels["time_gradient"].astype(float), HESSIAN_SCALE * information.clip(0)


def time_sums(expected: Expectations, hall: Hall, constants: TimeConstants) -> TimeSums:
    """Return the normal equations of a chunk of events, with their own parameters eliminated."""
    channels, rows = expected.channels, slot_rows(hall)
    gradient, information, mixed_information, charge_pe = (
        channels[name].astype(float) for name in ("time_gradient", "time_information", "mixed_information", "charge_pe")
    )
    by_walk = _walk_jacobian(charge_pe, rows, constants)
    weighted = information[..., None] * by_walk
    scores = np.hstack([gradient, np.einsum("esk,es->ek", by_walk, gradient)])
    mixed = np.hstack([mixed_information, by_walk.transpose(0, 2, 1) @ mixed_information])
    cross = weighted.sum(axis=0)
    of_walk = np.einsum("esk,esl->kl", weighted, by_walk)
    hessian = np.block([[np.diag(information.sum(axis=0)), cross], [cross.T, of_walk]])
    hessian -= np.tensordot(_eliminated(mixed, expected), mixed, axes=([0, 2], [0, 2]))
    share = channels["prompt_share"]

    size = len(hall.pmts) + len(_WALK_PRIOR_SIGMAS)
    places = np.r_[rows, len(hall.pmts) : size]

    def by_row(matrix: Array) -> Array:
        whole = np.zeros((size, size))
        whole[np.ix_(places, places)] = matrix
        return whole

    return TimeSums(
        hessian=by_row(hessian),
        score=np.bincount(places, scores.sum(axis=0), size),
        score_covariance=by_row(scores.T @ scores),
        in_time=np.bincount(rows, (share * (abs(channels["residual_ns"]) < IN_TIME_NS)).sum(axis=0), len(hall.pmts)),
        prompt=np.bincount(rows, share.sum(axis=0), len(hall.pmts)),
        weighted_walk_ns=float((information * time_walk_ns(charge_pe, constants.walk)).sum()),
        weight=float(information.sum()),
    )


def _walk_jacobian(charge_pe: Array, rows: Array, constants: TimeConstants) -> Array:
    """Return the derivatives of each hit's walk by the walk's parameters, as (events, channels, parameters)."""
    walk = constants.walk

    def walk_ns(**values: float) -> Array:
        return time_walk_ns(charge_pe, walk.changed(**values))

    jacobian = np.empty((*charge_pe.shape, len(_WALK_PRIOR_SIGMAS)))
    jacobian[..., _AMPLITUDE] = walk_ns(at_2_pe_ns=1.0, tail_at_2_pe_ns=0.0)
    slower_ns = walk_ns(decay_pe=walk.decay_pe * math.exp(_LOG_DECAY_DIFFERENCE))
    jacobian[..., _LOG_DECAY] = (slower_ns - walk_ns()) / _LOG_DECAY_DIFFERENCE
    jacobian[..., _TAIL] = walk_ns(at_2_pe_ns=0.0, tail_at_2_pe_ns=1.0)
    jacobian[..., _OF_SLOW] = constants.slow_walk.derivative_ns(rows, charge_pe)
    return jacobian


def time_solution(sums: TimeSums, hall: Hall, constants: TimeConstants, prior: TimeWalkSettings) -> Solution:
    """Add the walk's prior to the normal equations, and solve them for a step that keeps each zone's mean offset."""
    table = hall.pmts
    zones = [np.flatnonzero((sums.prompt > 0) & (table.detector == zone)) for zone in zones_of(hall)]
    weights = np.r_[np.zeros(len(table)), _WALK_PRIOR_SIGMAS**-2.0]
    return solve(
        HESSIAN_SCALE * sums.hessian + np.diag(weights),
        sums.score - weights * np.r_[np.zeros(len(table)), constants.walk_minus(prior)],
        sums.score_covariance + np.diag(weights),
        [rows for rows in zones if len(rows)],
        len(table),
    )


class TimeErrors(NamedTuple):
    """The standard errors of a solution. Those of the offsets are NaN for a channel without hits.

    ``error_ns`` and those of the ``walk``, by the names of its settings, include the light model's systematic error.
    """

    statistical_ns: Array
    error_ns: Array
    walk: dict[str, float]

    @classmethod
    def of(cls, sums: TimeSums, solution: Solution, constants: TimeConstants, event_count: int) -> Self:
        """Work the errors out. ``event_count`` is the number of events that had enough hits for a track."""
        # With few hits the sandwich estimate can be small by chance, so the Hessian's diagonal bounds the error.
        min_variance = 1 / np.maximum(np.diag(sums.hessian)[: len(sums.prompt)], _TINY)
        variance = np.maximum(np.diag(solution.offset_covariance), min_variance)
        statistical_ns = np.where(sums.prompt > 0, np.sqrt(variance), np.nan)
        model_ns = statistical_ns * math.sqrt(event_count / _MODEL_ERROR_EVENTS)
        error = np.hypot(np.sqrt(np.diag(solution.coefficient_covariance)), _WALK_MODEL_ERRORS).tolist()
        of_walk = {
            "at_2_pe_ns": error[_AMPLITUDE],
            "decay_pe": constants.walk.decay_pe * error[_LOG_DECAY],
            "tail_at_2_pe_ns": error[_TAIL],
        }
        return cls(statistical_ns, np.hypot(statistical_ns, model_ns), of_walk)


def step_size(solution: Solution, error_ns: Array) -> float:
    """Return the RMS of a step's changes of the offsets in units of these errors, over the channels that have one."""
    return root_mean_square((solution.offset_step_ns / error_ns)[np.isfinite(error_ns)])
