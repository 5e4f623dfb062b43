"""Set one downward muon against two parallel ones and against an upward one, by their likelihood ratios."""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, plain
from recon.events import Points
from recon.hits import Hits, take_hits
from recon.likelihood.cost import STRAY_RPC_COST
from recon.likelihood.fit import FIT
from recon.likelihood.pairs.fit import PairFits, fit_pairs
from recon.likelihood.rpc_choice import best_fits, credited_costs, nearest_hits
from recon.likelihood.setups import Kind, Setups
from recon.likelihood.uncertainty import direction_errors_deg

# To save time, another hypothesis is tried only where one downward muon leaves something unexplained: this many
# outlying charges and times for each hit, or this much more light than expected, as a logarithm.
_POOR_MISFIT = 0.13
_BRIGHT_LOG_SCALE = 0.35

# A downward muon that stops in the pool can pass for one that leaves through the surface. So an upward muon must
# also beat those that stop after these paths.
_RANGES_M = (2.0, 4.0, 6.0, 8.5, 12.0)
# And it must rise above the horizontal by this many of its stated errors.
_LEAST_RISE_IN_ERRORS = 2.0
# Where it gains this much, but is not certain, the downward track is not certain either.
_DOUBTING_GAIN = 5.0


class Choice(NamedTuple):
    """Each event's likeliest muons, (events, 2) FIT records, of which the second is zeros where there is only one.

    ``gains`` says for each hypothesis how much lower its cost is than one downward muon's; NaN where it was not tried.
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
    """The switches say which hypotheses are tried. The one wins that most exceeds the gain that it needs."""
    switches, settings = setups.settings.lms, setups.settings.likelihood
    lone = best_fits(hits, rpc, setups.of(Kind()))
    choice = Choice(np.zeros((len(lone), 2), FIT), np.zeros(len(lone), bool), {})
    choice.muons[:, 0] = lone
    is_unexplained = _is_unexplained(lone, settings.light_scale)
    pair_margin = np.zeros(len(lone))

    if switches.max_tracks > 1:
        tried = np.flatnonzero(is_unexplained | (lone["fitted"] & (rpc.counts > 1)))
        gain, pairs = _two_muons(take_hits(hits, tried), rpc.take(tried), lone[tried], setups)
        choice.gains["pair_gain"] = _for_all_events(gain, tried, len(lone))
        pair_margin[tried] = np.fmax(gain - settings.min_pair_gain, 0)
        choice.muons[pair_margin > 0] = pairs[pair_margin[tried] > 0]

    if switches.upward:
        tried = np.flatnonzero(is_unexplained)
        gain, rising = _upward_muon(take_hits(hits, tried), rpc.take(tried), lone[tried], setups)
        choice.gains["upward_gain"] = _for_all_events(gain, tried, len(lone))
        lead = gain - pair_margin[tried]
        wins = (lead > settings.min_upward_gain) & _rises_clearly(rising, setups.error_weights)
        choice.muons[tried[wins]] = np.zeros(1, FIT)
        choice.muons[tried[wins], 0] = rising[wins]
        choice.is_sense_uncertain[tried] = ~wins & (lead > _DOUBTING_GAIN) & ~choice.is_pair[tried]
    return choice


def _is_unexplained(fits: Array, light_scale: float) -> Array:
    is_bright = (fits["log_scale"] - np.log(light_scale) > _BRIGHT_LOG_SCALE).any(axis=1)
    is_poor = fits["charge_misfit"] + fits["time_misfit"] > _POOR_MISFIT * fits["hit_count"]
    return np.asarray(np.isfinite(credited_costs(fits)) & (is_bright | is_poor))


def _for_all_events(gain: Array, tried: Array, event_count: int) -> Array:
    gains = np.full(event_count, np.nan)
    gains[tried] = np.where(np.isfinite(gain), gain, np.nan)
    return gains


def _two_muons(hits: Hits, rpc: Points, lone: Array, setups: Setups) -> tuple[Array, Array]:
    """The gains, and (events, 2) FIT records."""
    near = nearest_hits(rpc, lone)
    found = PairFits(np.zeros((len(lone), 2), FIT), np.zeros(len(lone)))
    fit_pairs(hits, setups.of(Kind()), plain(near.start, np.int64), near.xyz_m, found)
    cost = credited_costs(found.fits[:, 0]) - STRAY_RPC_COST * found.fits["rpc_used"][:, 1]
    return np.fmin(credited_costs(lone), found.lone_cost) - cost, found.fits


def _upward_muon(hits: Hits, rpc: Points, lone: Array, setups: Setups) -> tuple[Array, Array]:
    """The gains, and FIT records."""
    rising = best_fits(hits, rpc, setups.of(Kind(upward=True)))
    cost = credited_costs(rising)
    gain = credited_costs(lone) - cost
    for range_m in _RANGES_M:
        left = np.flatnonzero(gain > setups.settings.likelihood.min_upward_gain)
        if len(left):
            stopping = best_fits(take_hits(hits, left), rpc.take(left), setups.of(Kind(range_m=range_m)))
            gain[left] = np.minimum(gain[left], credited_costs(stopping) - cost[left])
    return gain, rising


def _rises_clearly(fits: Array, error_weights: Array) -> Array:
    rise_deg = np.degrees(np.arcsin(fits["travel"][:, 2].clip(-1, 1)))
    return np.asarray(rise_deg > _LEAST_RISE_IN_ERRORS * direction_errors_deg(fits, error_weights))
