"""Set one downward muon against two parallel ones and against an upward one, by their likelihood ratios."""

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

# To save time, two muons are tried only where one leaves something unexplained: this many outlying charges and times
# for each hit, or this much more light than expected, as a logarithm.
_POOR_MISFIT = 0.13
_BRIGHT_LOG_SCALE = 0.35

# Two downward muons can pass for an upward one, and so can one that stops in the pool, for one that leaves through the
# surface. So an upward muon must also beat a pair, and the muons that stop after these paths.
_RANGES_M = (2.0, 4.0, 6.0, 8.5, 12.0)
# It must rise above the horizontal by this many of its stated errors. And it must fit, which a shower does not.
_LEAST_RISE_IN_ERRORS = 2.0
_MOST_UPWARD_MISFIT = 0.2
# Where it gains this much, but is not certain, the downward track is not certain either.
_DOUBTING_GAIN = 5.0
# The ADs may move a track as far as raises the pool's cost by this much.
_MOST_AD_DRAG = 6.0

# From events and their best fits of one downward muon, to the gains and (events, 2) FIT records.
_Hypothesis = Callable[[Hits, Points, Array, Setups], tuple[Array, Array]]


class Choice(NamedTuple):
    """Each event's likeliest muons, (events, 2) FIT records, of which the second is zeros where there is only one.

    ``gains`` says for each hypothesis how much lower its cost is than its rivals'; NaN where it was not tried.
    """

    muons: Array
    is_sense_uncertain: Array
    gains: dict[str, Array]

    @property
    def is_pair(self) -> Array:
        return np.asarray(self.muons["fitted"][:, 1])

    def joint_fits(self) -> Array:
        """The first muons' records, with all that a pair's common direction error follows from."""
        joint = self.muons[:, 0].copy()
        pairs = self.muons[self.is_pair]
        for name in ("charge_misfit", "time_misfit", "dark_path_m"):
            joint[name][self.is_pair] = pairs[name].sum(axis=1)
        for name in ("rpc_used", "rpc_pull", "log_scale"):
            joint[name][self.is_pair] = np.fmax(pairs[name][:, 0], pairs[name][:, 1])
        return np.asarray(joint)


def likeliest_muons(hits: Hits, rpc: Points, setups: Setups) -> Choice:
    """An AD may have been lit by something else, so its light is set aside where it disagrees with the pool's."""
    choice = _likeliest(hits, rpc, setups)
    lit = np.flatnonzero(choice.muons["ad_count"].any(axis=1))
    if len(lit) == 0:
        return choice
    without_ads = setups._replace(settings=setups.settings.changed(lms={"use_ads": False}))
    by_pool = _likeliest(take_hits(hits, lit), rpc.take(lit), without_ads)
    drag = _pool_costs(choice.muons[lit], setups) - _pool_costs(by_pool.muons, setups)
    disagrees = (drag > _MOST_AD_DRAG) | choice.muons["ads_missed"][lit].any(axis=1)
    choice.muons[lit[disagrees]] = by_pool.muons[disagrees]
    choice.is_sense_uncertain[lit[disagrees]] = by_pool.is_sense_uncertain[disagrees]
    for name, gain in choice.gains.items():
        gain[lit[disagrees]] = by_pool.gains[name][disagrees]
    return choice


def _pool_costs(muons: Array, setups: Setups) -> Array:
    """Without the ADs' part, and with the gain that a second muon needs."""
    second_muon = setups.settings.likelihood.min_pair_gain * muons["fitted"][:, 1]
    return np.asarray(_joint_costs(muons) - muons["ad_cost"].sum(axis=1) + second_muon)


def _joint_costs(muons: Array) -> Array:
    return np.asarray(credited_costs(muons[:, 0]) - STRAY_RPC_COST * muons["rpc_used"][:, 1])


def _likeliest(hits: Hits, rpc: Points, setups: Setups) -> Choice:
    """The switches say which hypotheses may win. The winner is the one that most exceeds the gain that it needs."""
    switches, settings = setups.settings.lms, setups.settings.likelihood
    lone = best_fits(hits, rpc, setups.of(Kind()))
    is_fitted = np.isfinite(credited_costs(lone))

    def rival(hypothesis: _Hypothesis, is_tried: Array) -> tuple[Array, Array]:
        gain, muons = np.full(len(lone), np.nan), np.zeros((len(lone), 2), FIT)
        if is_tried.any():
            at = np.flatnonzero(is_tried)
            gain[at], muons[at] = hypothesis(take_hits(hits, at), rpc.take(at), lone[at], setups)
        return np.where(np.isfinite(gain), gain, np.nan), muons

    upward_gain, rising = rival(_upward_muon, is_fitted & switches.upward)
    may_be_two = is_fitted & (switches.max_tracks > 1)
    may_be_two &= _is_unexplained(lone, settings.light_scale) | (rpc.counts > 1)
    pair_gain, pairs = rival(_two_muons, may_be_two | (upward_gain > settings.min_upward_gain))
    pair_margin = np.fmax(pair_gain - settings.min_pair_gain, 0)
    upward_gain -= pair_margin

    is_upward = (upward_gain > settings.min_upward_gain) & _is_sound_and_rises(rising[:, 0], setups.error_weights)
    is_pair = ~is_upward & (pair_margin > 0) & (switches.max_tracks > 1)
    muons = _alone(lone)
    muons[is_pair] = pairs[is_pair]
    muons[is_upward] = rising[is_upward]
    gains = {"pair_gain": pair_gain} if switches.max_tracks > 1 else {}
    gains |= {"upward_gain": upward_gain} if switches.upward else {}
    return Choice(muons, ~is_upward & ~is_pair & (upward_gain > _DOUBTING_GAIN), gains)


def _alone(fits: Array) -> Array:
    muons = np.zeros((len(fits), 2), FIT)
    muons[:, 0] = fits
    return muons


def _misfits_over(fits: Array, share: float) -> Array:
    return np.asarray(fits["charge_misfit"] + fits["time_misfit"] > share * fits["hit_count"])


def _is_unexplained(fits: Array, light_scale: float) -> Array:
    is_bright = (fits["log_scale"] - np.log(light_scale) > _BRIGHT_LOG_SCALE).any(axis=1)
    return np.asarray(is_bright | _misfits_over(fits, _POOR_MISFIT))


def _two_muons(hits: Hits, rpc: Points, lone: Array, setups: Setups) -> tuple[Array, Array]:
    near = RpcHits.of(nearest_hits(rpc, lone))
    searcher, fitter = setups.of(Kind())
    pairs = refine(hits, near, pair_starts(hits, near, searcher), fitter, schedules.PAIR)
    return np.fmin(credited_costs(lone), pairs["lone_cost"].min(axis=1)) - _joint_costs(pairs), pairs


def _upward_muon(hits: Hits, rpc: Points, lone: Array, setups: Setups) -> tuple[Array, Array]:
    rising = best_fits(hits, rpc, setups.of(Kind(upward=True)))
    cost = credited_costs(rising)
    gain = credited_costs(lone) - cost
    for range_m in _RANGES_M:
        left = np.flatnonzero(gain > setups.settings.likelihood.min_upward_gain)
        if len(left):
            stopping = best_fits(take_hits(hits, left), rpc.take(left), setups.of(Kind(range_m=range_m)))
            gain[left] = np.minimum(gain[left], credited_costs(stopping) - cost[left])
    return gain, _alone(rising)


def _is_sound_and_rises(fits: Array, error_weights: Array) -> Array:
    rise_deg = np.degrees(np.arcsin(fits["travel"][:, 2].clip(-1, 1)))
    rises = rise_deg > _LEAST_RISE_IN_ERRORS * direction_errors_deg(fits, error_weights)
    return np.asarray(rises & ~_misfits_over(fits, _MOST_UPWARD_MISFIT))
