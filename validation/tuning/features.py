"""Summary statistics (features) of a sample's light, with their covariance by the delta method.

They need no track, so they are computed alike for the data and for the toy, whose optics are fitted to them. A feature
is a geometric mean over the events, such as that of the total charge, or a ratio of two sums, such as the share of late
hits. Its logarithm is used. The covariance of two such logarithms is the sum over the events of the products of their
influence functions: how much each event moves each logarithm, to first order.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from recon.base.arrays import Array, owners_of
from recon.changes.noise import LIT_HITS
from recon.geometry.light_path import LIGHT_M_PER_NS
from recon.geometry.water import GROUP_INDEX
from recon.hall import Hall
from recon.hits import Hits
from recon.likelihood.light_model.model import live_rows

# A hit counts with this charge at most, so that neither a shower nor saturation decides a total.
_MAX_CHARGE_PE = 50.0
# Only this share of the events, those with the fewest hits, is used: showers and second muons would dominate the
# features of distant PMTs.
_KEPT_SHARE = 0.75
_BRIGHTEST = 5
_BRIGHT_PE = (2.0, 6.0)
_LATE_NS = (15.0, 30.0, 50.0, 80.0)
# Any later hit is mostly noise, or beyond the readout window.
_LATEST_NS = 150.0
# The brightest hit stands in for the track. Specular light runs on from there, and down; diffuse light does not.
_DISTANCES_M = (0.0, 3.0, 6.0, 10.0, 30.0)
_BELOW_M = 0.5
_PROMPT_NS = 12.0
# This is added to each count, to keep the logarithm of a feature finite where nothing was counted.
_PSEUDOCOUNT = 0.5


class Light(NamedTuple):
    """The hits of one zone in the events that light it, as arrays of (events, live PMTs).

    A PMT without a hit has zero charge and a time of NaN. Times, distances and depths are relative to the event's
    brightest hit.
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
        return np.asarray(np.minimum(self.charge_pe, _MAX_CHARGE_PE).sum(axis=1))


class Features(NamedTuple):
    """The names and logarithms of the features, and the statistical covariance of those logarithms."""

    names: list[str]
    logs: Array
    covariance: Array


def light_by_zone(hits: Hits, hall: Hall) -> dict[str, Light]:
    """Arrange the hits as a ``Light`` for each zone, under the zone's name."""
    table = hall.pmts
    charge_pe = np.zeros((len(hits.origin_ns), len(table)), np.float32)
    time_ns = np.full_like(charge_pe, np.nan)
    charge_pe[owners_of(hits.start), hits.row] = np.maximum(hits.charge_pe, 0)
    time_ns[owners_of(hits.start), hits.row] = hits.time_ns
    zones = {}
    for zone, name in enumerate(hall.zone_names):
        rows = live_rows(hall, zone)
        lit = np.ix_((charge_pe[:, rows] > 0).sum(axis=1) >= LIT_HITS, rows)
        zones[name] = _relative_to_brightest(charge_pe[lit], time_ns[lit], table.position_m[rows])
    return zones


def _relative_to_brightest(charge_pe: Array, time_ns: Array, position_m: Array) -> Light:
    brightest = np.argmax(charge_pe * np.isfinite(time_ns), axis=1)
    apart_m = (position_m[:, None] - position_m).astype(np.float32)
    start_ns = np.take_along_axis(time_ns, brightest[:, None], axis=1)
    return Light(charge_pe, time_ns - start_ns, np.linalg.norm(apart_m, axis=2)[brightest], apart_m[brightest, :, 2])


def features_of(zones: dict[str, Light]) -> Features:
    """Return the features of all zones. The zones share muons, but their features are taken as uncorrelated."""
    names: list[str] = []
    logs: list[float] = []
    influences = []
    for zone, light in zones.items():
        measured = list(_statistics(_without_busiest(light)))
        names += [f"{zone}: {name}" for name, _, _ in measured]
        logs += [log for _, log, _ in measured]
        influences.append(np.array([influence for _, _, influence in measured]))
    return Features(names, np.array(logs), block_diag(*(influence @ influence.T for influence in influences)))


def _without_busiest(light: Light) -> Light:
    """Leave out the events with the most hits. An empty sample gets one dummy event, so that its features exist."""
    counts = light.hit_counts
    if len(counts) == 0:
        return Light(*(np.ones((1, values.shape[1])) for values in light))
    kept = np.argsort(counts, kind="stable")[: math.ceil(_KEPT_SHARE * len(counts))]
    return Light(*(values[kept] for values in light))


def _statistics(light: Light) -> Iterator[tuple[str, float, Array]]:
    """Yield each feature's name, its logarithm, and each event's influence on that logarithm."""
    fired = light.charge_pe > 0
    yield "hits", *_log_geometric_mean(light.hit_counts)
    yield "charge (pe)", *_log_geometric_mean(light.total_pe)
    brightest_pe = np.sort(light.charge_pe, axis=1)[:, -_BRIGHTEST:]
    typical_pe = np.exp(np.log(brightest_pe).mean(axis=1))
    yield f"charge of the {_BRIGHTEST} brightest hits (pe)", *_log_geometric_mean(typical_pe)
    for min_pe in _BRIGHT_PE:
        yield f"share of hits over {min_pe:g} pe", *_log_share(light.charge_pe > min_pe, fired)
    in_time = light.time_ns < _LATEST_NS
    for late_ns in _LATE_NS:
        yield f"share of hits over {late_ns:g} ns late", *_log_share(in_time & (light.time_ns > late_ns), in_time)

    prompt = light.time_ns - light.distance_m * (GROUP_INDEX / LIGHT_M_PER_NS) < _PROMPT_NS
    sides = {"below": light.depth_m > _BELOW_M, "above": light.depth_m <= _BELOW_M}
    for near_m, far_m in pairwise(_DISTANCES_M):
        for side, on_side in sides.items():
            there = on_side & (light.distance_m > near_m) & (light.distance_m <= far_m)
            place = f"{near_m:g}-{far_m:g} m {side} the brightest"
            yield f"share of PMTs hit, {place}", *_log_share(there & fired, there)
            yield f"share of hits prompt, {place}", *_log_share(there & prompt, there & in_time)


def _log_geometric_mean(values: Array) -> tuple[float, Array]:
    """Return the logarithm of the values' geometric mean, and each value's influence on it."""
    logs = np.log(values.astype(float))
    return float(logs.mean()), (logs - logs.mean()) / len(logs)


def _log_share(part: Array, whole: Array) -> tuple[float, Array]:
    """Return the logarithm of the ratio of two masks' totals, and each event's influence on it."""
    numerator, denominator = (mask.sum(axis=1) + _PSEUDOCOUNT / len(mask) for mask in (part, whole))
    influence = numerator / numerator.sum() - denominator / denominator.sum()
    return float(np.log(numerator.sum() / denominator.sum())), influence
