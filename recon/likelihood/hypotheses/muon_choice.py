"""Test one downward muon against two parallel muons and against an upward one, by likelihood-ratio tests.

The test statistic, called the gain, is the log-likelihood ratio: the cost of the null hypothesis minus that of the
alternative. An alternative is accepted if its gain exceeds a threshold from the settings.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.events import Points
from recon.hits import Hits, take_hits
from recon.likelihood.cost.reading import RpcHits
from recon.likelihood.cost.single import STRAY_RPC_COST
from recon.likelihood.hypotheses.rpc_choice import best_fits, credited_costs, nearest_hits
from recon.likelihood.hypotheses.setups import Kind, Setups
from recon.likelihood.minimiser import schedules
from recon.likelihood.minimiser.fit import refine
from recon.likelihood.minimiser.records import FIT
from recon.likelihood.search.pair import pair_starts
from recon.likelihood.uncertainty import direction_errors_deg

# To save time, two muons are tried only where one fits poorly: with this many outlying charges and times per hit, or
# with a log light scale this far above the expected one.
_POOR_OUTLIER_SHARE = 0.13
_BRIGHT_LOG_SCALE = 0.35

# Two downward muons can mimic an upward one. So can a muon that stops in the pool, whose light resembles that of one
# that leaves through the surface. So an upward muon must also fit better than a pair, and than muons of these ranges.
_RANGES_M = (2.0, 4.0, 6.0, 8.5, 12.0)
# It must rise above the horizontal by this many of its stated errors, and have fewer outliers per hit than a shower.
_LEAST_RISE_IN_ERRORS = 2.0
_MOST_UPWARD_OUTLIER_SHARE = 0.2
# If an upward muon has this gain but is not accepted, the event's sense of motion is reported as uncertain.
_AMBIGUOUS_GAIN = 5.0
# The ADs are left out if including them raises the pool's part of the cost by more than this.
_MOST_POOL_COST_INCREASE = 6.0

# An alternative takes events and their best fits of one downward muon, and returns gains and (events, 2) FIT records.
_Hypothesis = Callable[[Hits, Points, Array, Setups], tuple[Array, Array]]


class Choice(NamedTuple):
    """The hypothesis that was chosen for each event.

    ``muons`` holds (events, 2) FIT records, of which the second is zeros where there is only one muon. ``gains`` holds
    each alternative's log-likelihood ratio, by the name of its column; NaN where it was not tried.
    """

    muons: Array
    is_sense_uncertain: Array
    gains: dict[str, Array]

    @property
    def is_pair(self) -> Array:
        return np.asarray(self.muons["fitted"][:, 1])

    def joint_fits(self) -> Array:
        """Return one FIT record for each event, in which a pair is merged for estimating its direction error."""
        joint = self.muons[:, 0].copy()
        pairs = self.muons[self.is_pair]
        for name in ("charge_outliers", "time_outliers", "dark_path_m"):
            joint[name][self.is_pair] = pairs[name].sum(axis=1)
        for name in ("rpc_used", "rpc_pull", "log_scale"):
            joint[name][self.is_pair] = np.fmax(pairs[name][:, 0], pairs[name][:, 1])
        return np.asarray(joint)


def likeliest_muons(hits: Hits, rpc: Points, setups: Setups) -> Choice:
    """Return the likeliest hypothesis for each event, among those that the switches allow.

    An AD may have been lit by something else, so an event is fitted without the ADs where they disagree with the pool.
    """
    choice = _likeliest(hits, rpc, setups)
    lit = np.flatnonzero(choice.muons["ad_count"].any(axis=1))
    if len(lit) == 0:
        return choice
    without_ads = setups._replace(settings=setups.settings.changed(switches={"use_ads": False}))
    by_pool = _likeliest(take_hits(hits, lit), rpc.take(lit), without_ads)
    increase = _pool_costs(choice.muons[lit], setups) - _pool_costs(by_pool.muons, setups)
    disagrees = (increase > _MOST_POOL_COST_INCREASE) | choice.muons["ads_missed"][lit].any(axis=1)
    choice.muons[lit[disagrees]] = by_pool.muons[disagrees]
    choice.is_sense_uncertain[lit[disagrees]] = by_pool.is_sense_uncertain[disagrees]
    for name, gain in choice.gains.items():
        gain[lit[disagrees]] = by_pool.gains[name][disagrees]
    return choice


def _pool_costs(muons: Array, setups: Setups) -> Array:
    """Return the costs without the ADs' part, and with the threshold on the gain added for a second muon."""
    second_muon = setups.settings.likelihood.min_pair_gain * muons["fitted"][:, 1]
    return np.asarray(_joint_costs(muons) - muons["ad_cost"].sum(axis=1) + second_muon)


def _joint_costs(muons: Array) -> Array:
    """Return the cost of each event's one or two muons, less STRAY_RPC_COST for each RPC hit that they explain."""
    return np.asarray(credited_costs(muons[:, 0]) - STRAY_RPC_COST * muons["rpc_used"][:, 1])


def _likeliest(hits: Hits, rpc: Points, setups: Setups) -> Choice:
    """Fit the allowed hypotheses, and choose for each event the one whose gain most exceeds its threshold."""
    switches, settings = setups.settings.switches, setups.settings.likelihood
    single = best_fits(hits, rpc, setups.of(Kind()))
    is_fitted = np.isfinite(credited_costs(single))

    def alternative(hypothesis: _Hypothesis, is_tried: Array) -> tuple[Array, Array]:
        gain, muons = np.full(len(single), np.nan), np.zeros((len(single), 2), FIT)
        if is_tried.any():
            at = np.flatnonzero(is_tried)
            gain[at], muons[at] = hypothesis(take_hits(hits, at), rpc.take(at), single[at], setups)
        return np.where(np.isfinite(gain), gain, np.nan), muons

    upward_gain, rising = alternative(_upward_muon, is_fitted & switches.upward)
    may_be_two = is_fitted & (switches.max_tracks > 1)
    may_be_two &= _is_unexplained(single, settings.light_scale) | (rpc.counts > 1)
    pair_gain, pairs = alternative(_two_muons, may_be_two | (upward_gain > settings.min_upward_gain))
    pair_margin = np.fmax(pair_gain - settings.min_pair_gain, 0)
    upward_gain -= pair_margin

    is_upward = (upward_gain > settings.min_upward_gain) & _passes_upward_cuts(rising[:, 0], setups.error_weights)
    is_pair = ~is_upward & (pair_margin > 0) & (switches.max_tracks > 1)
    muons = _as_single_muons(single)
    muons[is_pair] = pairs[is_pair]
    muons[is_upward] = rising[is_upward]
    gains = {"pair_gain": pair_gain} if switches.max_tracks > 1 else {}
    gains |= {"upward_gain": upward_gain} if switches.upward else {}
    return Choice(muons, ~is_upward & ~is_pair & (upward_gain > _AMBIGUOUS_GAIN), gains)


def _as_single_muons(fits: Array) -> Array:
    muons = np.zeros((len(fits), 2), FIT)
    muons[:, 0] = fits
    return muons


def _has_outliers_over(fits: Array, share: float) -> Array:
    return np.asarray(fits["charge_outliers"] + fits["time_outliers"] > share * fits["hit_count"])


def _is_unexplained(fits: Array, light_scale: float) -> Array:
    """Return whether each fit of one muon is too bright, or has too many outliers, to rule out a second."""
    is_bright = (fits["log_scale"] - np.log(light_scale) > _BRIGHT_LOG_SCALE).any(axis=1)
    return np.asarray(is_bright | _has_outliers_over(fits, _POOR_OUTLIER_SHARE))


def _two_muons(hits: Hits, rpc: Points, single: Array, setups: Setups) -> tuple[Array, Array]:
    """Fit two parallel muons, and return their gain over the best single muon, and their FIT records."""
    near = RpcHits.of(nearest_hits(rpc, single))
    searcher, fitter = setups.of(Kind())
    pairs = refine(hits, near, pair_starts(hits, near, searcher), fitter, schedules.PAIR)
    return np.fmin(credited_costs(single), pairs["single_cost"].min(axis=1)) - _joint_costs(pairs), pairs


def _upward_muon(hits: Hits, rpc: Points, single: Array, setups: Setups) -> tuple[Array, Array]:
    """Fit an upward muon, and return its gain over through-going and stopping downward ones, and its records."""
    rising = best_fits(hits, rpc, setups.of(Kind(upward=True)))
    cost = credited_costs(rising)
    gain = credited_costs(single) - cost
    for range_m in _RANGES_M:
        left = np.flatnonzero(gain > setups.settings.likelihood.min_upward_gain)
        if len(left):
            stopping = best_fits(take_hits(hits, left), rpc.take(left), setups.of(Kind(range_m=range_m)))
            gain[left] = np.minimum(gain[left], credited_costs(stopping) - cost[left])
    return gain, _as_single_muons(rising)


def _passes_upward_cuts(fits: Array, error_weights: Array) -> Array:
    """Return whether each track rises significantly above the horizontal, and has few outliers."""
    rise_deg = np.degrees(np.arcsin(fits["travel"][:, 2].clip(-1, 1)))
    rises = rise_deg > _LEAST_RISE_IN_ERRORS * direction_errors_deg(fits, error_weights)
    return np.asarray(rises & ~_has_outliers_over(fits, _MOST_UPWARD_OUTLIER_SHARE))
