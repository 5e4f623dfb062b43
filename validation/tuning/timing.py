"""The offsets and the time walk, from how late the prompt hits are under the likelihood's tracks.

As in the method ``global``, each event's own parameters are eliminated. But the tracks are twice as good here, and the
light model says where a prompt hit belongs, so that only the walk is left to fit beside the offsets.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.calibration.passes import root_mean_square
from recon.calibration.solve import solve
from recon.hall.pmts import ZONES
from recon.hits import time_walk_ns
from recon.likelihood.cost import PMT_WEIGHT
from recon.likelihood.expectations import Expectations
from recon.offsets import EMI_DELAY_NS
from recon.settings import TimeWalkSettings
from validation.tuning.findings import Findings
from validation.tuning.tracking import slot_rows

# A hit's weight falls as its residual grows, so the sums follow a step by this share of what the plain matrix says.
_RESPONSE = 0.7
# What the light model's own errors leave in an offset, however many events there are.
_MODEL_ERROR_NS = 0.1
# The walk's terms: its three settings, and a further walk of the slow PMTs. Each is held to the paper's this weakly.
_AMPLITUDE, _LOG_DECAY, _TAIL, _OF_SLOW = range(4)
_WALK_PRIORS = np.array([3.0, 0.3, 3.0, 1.0])
# The first of many photoelectrons comes early, as if by a walk. The light model's errors in that leave these.
_WALK_MODEL_ERRORS = (0.3, 0.08, 0.4, 0.0)
_DECAY_NUDGE = 0.01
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


def time_sums(expected: Expectations, found: Findings) -> TimeSums:
    channels = expected.channels
    weight, residual_ns, by_event = (channels[name].astype(float) for name in ("weight", "residual_ns", "time_slopes"))
    by_walk = _walk_slopes(channels["charge_pe"].astype(float), weight, found)
    weighted = weight[..., None] * by_walk
    pulls = np.hstack([weight * residual_ns, np.einsum("esk,es->ek", weighted, residual_ns)])
    mixed = np.hstack([weight[..., None] * by_event, weighted.transpose(0, 2, 1) @ by_event])
    cross = weighted.sum(axis=0)
    matrix = np.block([[np.diag(weight.sum(axis=0)), cross], [cross.T, np.einsum("esk,esl->kl", weighted, by_walk)]])
    matrix -= np.tensordot(mixed @ (PMT_WEIGHT * expected.covariance), mixed, axes=([0, 2], [0, 2]))
    share = channels["prompt_share"]
    in_time = (share * (abs(residual_ns) < _IN_TIME_NS)).sum(axis=0)
    return TimeSums(matrix, pulls.sum(axis=0), pulls.T @ pulls, in_time, share.sum(axis=0))


def _walk_slopes(charge_pe: Array, weight: Array, found: Findings) -> Array:
    """(events, channels, terms).

    The slow PMTs are of another make, and may walk more. No setting holds that, so the term is only fitted beside the
    others, less its mean: a dim PMT's offset would otherwise take it up.
    """
    walk = found.config.time_walk

    def walk_ns(**values: float) -> Array:
        return time_walk_ns(charge_pe, walk.changed(**values))

    rows = slot_rows(found)
    offset_ns = found.channels["offset_ns"].iloc[rows]
    fastest_ns = offset_ns.groupby(found.pool.pmts.detector[rows]).transform("quantile", 0.25)
    slow = (offset_ns > fastest_ns + EMI_DELAY_NS / 2).to_numpy()
    whole_ns = walk_ns()
    mean_ns = (weight * whole_ns).sum() / max(weight.sum(), 1e-9)
    slopes = np.empty((*charge_pe.shape, len(_WALK_PRIORS)))
    slopes[..., _AMPLITUDE] = walk_ns(at_2_pe_ns=1.0, tail_at_2_pe_ns=0.0)
    slopes[..., _LOG_DECAY] = (walk_ns(decay_pe=walk.decay_pe * math.exp(_DECAY_NUDGE)) - whole_ns) / _DECAY_NUDGE
    slopes[..., _TAIL] = walk_ns(at_2_pe_ns=0.0, tail_at_2_pe_ns=1.0)
    slopes[..., _OF_SLOW] = (slow - slow.mean()) * (whole_ns - mean_ns)
    return slopes


def with_timing(found: Findings, sums: TimeSums) -> tuple[Findings, float]:
    """After one step, and the RMS of that step in units of the offsets' errors."""
    rows = slot_rows(found)
    zones = [np.flatnonzero(found.pool.pmts.detector[rows] == zone) for zone in ZONES]
    walk, paper = found.config.time_walk, TimeWalkSettings()
    from_paper = [walk.at_2_pe_ns - paper.at_2_pe_ns, math.log(walk.decay_pe / paper.decay_pe), walk.tail_at_2_pe_ns, 0]
    prior = np.r_[np.zeros(len(rows)), _WALK_PRIORS**-2.0]
    solution = solve(
        _RESPONSE * sums.matrix + np.diag(prior),
        sums.vector - prior * np.r_[np.zeros(len(rows)), from_paper],
        sums.scatter + np.diag(prior),
        zones,
        len(rows),
    )
    # The scatter of a few hits can be small by chance.
    least_variance = 1 / np.maximum(np.diag(sums.matrix)[: len(rows)], 1e-9)
    statistical_ns = np.sqrt(np.maximum(np.diag(solution.offset_covariance), least_variance))
    channels = found.channels.copy()
    channels.loc[rows, "offset_ns"] += solution.offset_step_ns
    channels.loc[rows, "error_ns"] = np.hypot(statistical_ns, _MODEL_ERROR_NS)
    channels.loc[rows, "entries"] = np.rint(sums.in_time).astype(int)
    found = _with_walk(replace(found, channels=channels), solution.coefficient_step, solution.coefficient_covariance)
    return found, root_mean_square(solution.offset_step_ns / channels["error_ns"].to_numpy()[rows])


def _with_walk(found: Findings, step: Array, covariance: Array) -> Findings:
    walk = found.config.time_walk
    at_2_pe_ns = round(float(walk.at_2_pe_ns + step[_AMPLITUDE]), 3)
    decay_pe = round(walk.decay_pe * math.exp(np.clip(step[_LOG_DECAY], -0.3, 0.3)), 3)
    tail_ns = round(float(walk.tail_at_2_pe_ns + step[_TAIL]), 3)
    error = np.hypot(np.sqrt(np.diag(covariance)), _WALK_MODEL_ERRORS).tolist()
    in_toy = {"walk_at_2_pe_ns": at_2_pe_ns, "walk_halving_pe": decay_pe * math.log(2), "walk_tail_at_2_pe_ns": tail_ns}
    return found.with_constants(
        {"at_2_pe_ns": error[_AMPLITUDE], "decay_pe": decay_pe * error[_LOG_DECAY], "tail_at_2_pe_ns": error[_TAIL]},
        time_walk={"at_2_pe_ns": at_2_pe_ns, "decay_pe": decay_pe, "tail_at_2_pe_ns": tail_ns},
        simulation={"electronics": in_toy},
    )


def untimed(found: Findings, sums: TimeSums) -> Array:
    """For each row of the PMT table, whether its times are too few, or follow no track, to give an offset."""
    share = sums.in_time / np.maximum(sums.prompt, 1e-9)
    lacking = (sums.in_time < _FEWEST_IN_TIME) | (share < _LEAST_IN_TIME_SHARE * np.median(share))
    return np.isin(np.arange(len(found.channels)), slot_rows(found)[lacking])
