"""Fit one event's track and T0s to its direct hits, then eliminate them from the normal equations (Millepede)."""

import math
from typing import NamedTuple

import numpy as np

from muonpool_base.arrays import Array, Vector
from muonpool_base.jit import entry_kernel, kernel
from recon.calibration.sights import FIRST_T0, LOCAL_COUNT, SIGHT, Fit, Model, look_at_hits, ramp, weigh
from recon.calibration.time_model import TERM_COUNT
from recon.hits import Hits
from recon.trajectory import Trajectory, across, inverse, miss_at_height, nearest_to, plus, times, unit, varied

# One step moves each local parameter by about this much at most: m, m, rad, rad, ns, ns.
_TRUSTED_STEP = (0.7, 0.7, 0.2, 0.2, 30.0, 30.0)
# The robust weights start wide and narrow down.
_WIDENINGS = (2.0, 1.5, 1.2, 1.0, 1.0, 1.0, 1.0, 1.0)
_FEWEST_HITS = 4.0
# A fit has not settled if its last step would still gain this much in chi2.
_UNSETTLED_CHI2 = 3.0


class Sums(NamedTuple):
    """Over the offsets and then the model's terms: the normal matrix, its right side, and that side's scatter.

    ``totals`` holds the number of tracks, the sums of the weights and of the stiffnesses, the hits of the events used,
    and those of them in time with direct light. ``of_hits`` (3, hits) gets the residual, the pull and the charge over
    the expected direct charge of each hit that was lit.
    """

    matrix: Array
    vector: Array
    scatter: Array
    entries: Array
    totals: Array
    of_hits: Array


@kernel
def _local_equations(model: Model, track: Trajectory, rpc: Vector, sights: Array) -> tuple[Array, Array]:
    """The covariance of the event's own parameters, and the right side of their normal equations."""
    matrix, vector = np.zeros((LOCAL_COUNT, LOCAL_COUNT)), np.zeros(LOCAL_COUNT)
    for sight in sights:
        for i in range(LOCAL_COUNT):
            vector[i] += sight.weight * sight.slopes[i] * sight.residual_ns
            for j in range(LOCAL_COUNT):
                matrix[i, j] += sight.weight * sight.slopes[i] * sight.slopes[j]
    if not np.isnan(rpc[0]):
        miss, lever = miss_at_height(track, rpc), (rpc[2] - track.point[2]) / track.travel[2]
        first, second = across(track.travel)
        first, second = (
            plus(first, -first[2] / track.travel[2], track.travel),
            plus(second, -second[2] / track.travel[2], track.travel),
        )
        for axis in range(2):
            slopes = first[axis], second[axis], lever * first[axis], lever * second[axis]
            for i in range(4):
                vector[i] -= slopes[i] * miss[axis] / model.rpc_resolution_m**2
                for j in range(4):
                    matrix[i, j] += slopes[i] * slopes[j] / model.rpc_resolution_m**2
    for i in range(LOCAL_COUNT):
        matrix[i, i] += 1 / _TRUSTED_STEP[i] ** 2
    return inverse(matrix), vector


@kernel
def _centre_t0(fit: Fit, sights: Array) -> None:
    """Each zone's T0 becomes its median residual: the one with the least distance to all the others."""
    for zone in range(2):
        least = np.inf
        for candidate in sights:
            distance = 0.0
            for sight in sights:
                distance += (sight.zone == zone) * sight.trust * abs(sight.residual_ns - candidate.residual_ns)
            if candidate.zone == zone and distance < least:
                least, fit.t0_ns[zone] = distance, candidate.residual_ns


@entry_kernel
def accumulate(hits: Hits, seeds: Array, model: Model, sums: Sums) -> None:
    """``seeds`` (events, 4) holds x0, y0, x' and y' of a first track, NaN where there is none."""
    space, rules = np.zeros(len(model.pmts) + 1, SIGHT), model.selection
    for event, seed in enumerate(seeds):
        if np.isnan(seed[0]):
            continue
        rpc = hits.rpc_m[event, 0], hits.rpc_m[event, 1], hits.rpc_m[event, 2]
        track = nearest_to(Trajectory((seed[0], seed[1], 0.0), unit((-seed[2], -seed[3], -1.0))), (0.0, 0.0, -5.0))
        fit = Fit(track, np.zeros(2), np.zeros((LOCAL_COUNT, LOCAL_COUNT)))
        _centre_t0(fit, space[: look_at_hits(model, fit, hits, event, space)])
        for turn, widening in enumerate(_WIDENINGS):
            sights = space[: look_at_hits(model, fit, hits, event, space)]
            if not weigh(sights, rules, widening) > _FEWEST_HITS:
                break
            covariance, vector = _local_equations(model, fit.track, rpc, sights)
            step, gain = times(covariance, vector)
            tilt_rad = math.sqrt(covariance[2, 2] + covariance[3, 3])
            if turn < len(_WIDENINGS) - 1:
                for zone in range(2):
                    fit.t0_ns[zone] += step[FIRST_T0 + zone]
                fit = Fit(varied(fit.track, (step[0], step[1]), (step[2], step[3])), fit.t0_ns, covariance)
            elif tilt_rad < rules.most_tilt_rad and gain < _UNSETTLED_CHI2:
                share = max(ramp(tilt_rad / rules.sure_tilt_rad, 1.2, 0.8), rules.doubtful_weight)
                _tally(sights, share, hits.row, sums)
                sums.totals[3] += hits.start[event + 1] - hits.start[event]
                _eliminate(sights, share, covariance, step, hits.row, sums)


@kernel
def _tally(sights: Array, share: float, row: Array, sums: Sums) -> None:
    sums.totals[0] += 1
    for sight in sights:
        pull = sight.residual_ns / sight.sigma_ns
        sums.entries[row[sight.hit]] += sight.weight > 0
        sums.totals[1] += share * sight.weight
        sums.totals[2] += share * sight.stiffness
        sums.totals[4] += sight.weight > 0
        sums.of_hits[0, sight.hit], sums.of_hits[2, sight.hit] = sight.residual_ns, sight.charge_ratio
        sums.of_hits[1, sight.hit] = pull if sight.trust > 0.5 else np.nan


@kernel
def _eliminate(sights: Array, share: float, covariance: Array, step: Array, row: Array, sums: Sums) -> None:
    """Add the event's Schur complement: what it says of the offsets once its own parameters are free."""
    size = len(sights) + TERM_COUNT
    place, vector, mixed = np.empty(size, np.int64), np.zeros(size), np.zeros((size, LOCAL_COUNT))
    for term in range(TERM_COUNT):
        place[len(sights) + term] = len(sums.entries) + term
    columns, values = np.empty(TERM_COUNT + 1, np.int64), np.empty(TERM_COUNT + 1)
    for index, sight in enumerate(sights):
        place[index], residual_ns = row[sight.hit], sight.residual_ns
        for k in range(LOCAL_COUNT):
            residual_ns -= sight.slopes[k] * step[k]
        # The hit's derivatives by the global parameters: its own offset, and the few terms that are not zero.
        columns[0], values[0], count = index, 1.0, 1
        for term in range(TERM_COUNT):
            columns[count], values[count] = len(sights) + term, sight.terms[term]
            count += sight.terms[term] != 0
        for i in range(count):
            vector[columns[i]] += share * sight.weight * values[i] * residual_ns
            for k in range(LOCAL_COUNT):
                mixed[columns[i], k] += sight.weight * values[i] * sight.slopes[k]
            for j in range(count):
                sums.matrix[place[columns[i]], place[columns[j]]] += share * sight.weight * values[i] * values[j]
    for i in range(size):
        absorbed = times(covariance, mixed[i])[0]
        sums.vector[place[i]] += vector[i]
        for j in range(size):
            product = 0.0
            for k in range(LOCAL_COUNT):
                product += absorbed[k] * mixed[j, k]
            sums.matrix[place[i], place[j]] -= share * product
            sums.scatter[place[i], place[j]] += vector[i] * vector[j]
