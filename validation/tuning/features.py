"""Features of a sample's light that need no track, so that they are taken from data and from the toy alike."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from recon.base.arrays import Array, owners_of
from recon.geometry.light_path import LIGHT_M_PER_NS
from recon.geometry.water import GROUP_INDEX
from recon.hall import DETECTORS, Hall
from recon.hall.pmts import ZONES
from recon.hits import Hits

# A zone is lit from this many hits on. That is above any likely trigger threshold, so the threshold does not matter.
LIT_HITS = 13
# A hit counts with this charge at most, so that neither a shower nor saturation decides a total.
_MOST_CHARGE_PE = 50.0
# The events with the most hits are left out: showers and second muons would decide the features of far PMTs.
_ORDINARY_SHARE = 0.75
_BRIGHTEST = 5
_BRIGHT_PE = (2.0, 6.0)
_LATE_NS = (15.0, 30.0, 50.0, 80.0)
# Any later hit is mostly noise, or beyond the readout window.
_LATEST_NS = 150.0
# The brightest hit stands in for the track. Specular light runs on from there, and down; diffuse light does not.
_DISTANCES_M = (0.0, 3.0, 6.0, 10.0, 30.0)
_BELOW_M = 0.5
_PROMPT_NS = 12.0
# Keeps the logarithm of a feature finite where nothing was counted.
_HALF_A_COUNT = 0.5


class Light(NamedTuple):
    """One zone in the events in which it is lit. Each is (events, live PMTs); a silent PMT has no charge and no time.

    Times and places count from the event's brightest hit.
    """

    charge_pe: Array
    time_ns: Array
    distance_m: Array
    depth_m: Array

    @property
    def hit_counts(self) -> Array:
        return np.asarray((self.charge_pe > 0).sum(axis=1))

    @property
    def total_pe(self) -> Array:
        return np.asarray(np.minimum(self.charge_pe, _MOST_CHARGE_PE).sum(axis=1))


class Features(NamedTuple):
    """The features' logarithms, and the statistical covariance of those."""

    names: list[str]
    logs: Array
    covariance: Array


def light_by_zone(hits: Hits, hall: Hall) -> dict[str, Light]:
    table = hall.pmts
    charge_pe = np.zeros((len(hits.origin_ns), len(table)), np.float32)
    time_ns = np.full_like(charge_pe, np.nan)
    charge_pe[owners_of(hits.start), hits.row] = np.maximum(hits.charge_pe, 0)
    time_ns[owners_of(hits.start), hits.row] = hits.time_ns
    zones = {}
    for zone in ZONES:
        rows = np.flatnonzero(table.live & (table.detector == zone))
        lit = np.ix_((charge_pe[:, rows] > 0).sum(axis=1) >= LIT_HITS, rows)
        zones[DETECTORS[zone]] = _from_brightest(charge_pe[lit], time_ns[lit], table.position_m[rows])
    return zones


def _from_brightest(charge_pe: Array, time_ns: Array, position_m: Array) -> Light:
    brightest = np.argmax(charge_pe * np.isfinite(time_ns), axis=1)
    apart_m = (position_m[:, None] - position_m).astype(np.float32)
    start_ns = np.take_along_axis(time_ns, brightest[:, None], axis=1)
    return Light(charge_pe, time_ns - start_ns, np.linalg.norm(apart_m, axis=2)[brightest], apart_m[brightest, :, 2])


def features_of(zones: dict[str, Light]) -> Features:
    """The zones' samples share muons, but are taken as independent."""
    names: list[str] = []
    logs: list[float] = []
    influences = []
    for zone, light in zones.items():
        measured = list(_measured(_ordinary(light)))
        names += [f"{zone}: {name}" for name, _, _ in measured]
        logs += [log for _, log, _ in measured]
        influences.append(np.array([influence for _, _, influence in measured]))
    return Features(names, np.array(logs), block_diag(*(influence @ influence.T for influence in influences)))


def _ordinary(light: Light) -> Light:
    counts = light.hit_counts
    if len(counts) == 0:
        return Light(*(np.ones((1, values.shape[1])) for values in light))
    kept = np.argsort(counts, kind="stable")[: math.ceil(_ORDINARY_SHARE * len(counts))]
    return Light(*(values[kept] for values in light))


def _measured(light: Light) -> Iterator[tuple[str, float, Array]]:
    """Each feature's name and logarithm, and how much each event moves that."""
    fired = light.charge_pe > 0
    yield "hits", *_typical(light.hit_counts)
    yield "charge (pe)", *_typical(light.total_pe)
    brightest_pe = np.sort(light.charge_pe, axis=1)[:, -_BRIGHTEST:]
    yield f"charge of the {_BRIGHTEST} brightest hits (pe)", *_typical(np.exp(np.log(brightest_pe).mean(axis=1)))
    for least_pe in _BRIGHT_PE:
        yield f"share of hits over {least_pe:g} pe", *_share(light.charge_pe > least_pe, fired)
    in_time = light.time_ns < _LATEST_NS
    for late_ns in _LATE_NS:
        yield f"share of hits over {late_ns:g} ns late", *_share(in_time & (light.time_ns > late_ns), in_time)

    prompt = light.time_ns - light.distance_m * (GROUP_INDEX / LIGHT_M_PER_NS) < _PROMPT_NS
    sides = {"below": light.depth_m > _BELOW_M, "above": light.depth_m <= _BELOW_M}
    for near_m, far_m in pairwise(_DISTANCES_M):
        for side, on_side in sides.items():
            there = on_side & (light.distance_m > near_m) & (light.distance_m <= far_m)
            place = f"{near_m:g}-{far_m:g} m {side} the brightest"
            yield f"share of PMTs hit, {place}", *_share(there & fired, there)
            yield f"share of hits prompt, {place}", *_share(there & prompt, there & in_time)


def _typical(values: Array) -> tuple[float, Array]:
    """The geometric mean."""
    logs = np.log(values.astype(float))
    return float(logs.mean()), (logs - logs.mean()) / len(logs)


def _share(part: Array, whole: Array) -> tuple[float, Array]:
    above, below = (marks.sum(axis=1) + _HALF_A_COUNT / len(marks) for marks in (part, whole))
    return float(np.log(above.sum() / below.sum())), above / above.sum() - below / below.sum()
