"""Find the dead channels by their occupancy, and the hot ones by a Poisson test of their noise rate.

Noise is counted in a window before the muon's light arrives. A channel records only its first hit, so its rate is the
maximum-likelihood estimate for censored exponential waiting times,

    rate = hits in the window / exposure,

where the exposure is the time in the window before that first hit, summed over the triggers. A channel is hot if its
count is significantly above that expected at five times the typical rate.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import pdtrc

from recon.base.arrays import Array, owners_of
from recon.hall.pmts import SOUND, ZONE_COUNT
from toymc.settings import MOST_DARK_KHZ, MOST_HOT_KHZ
from validation.tuning.data import Data
from validation.tuning.features import LIT_HITS
from validation.tuning.findings import DEAD, ERRATIC, HOT, Findings

# A channel is dead if it has at most 3% of the hits of its zone's busy ones, those at the 90th percentile. It may still
# pick up noise, while the worst placed good channel has a third of their hits.
_DEAD_SHARE = 0.03
_BUSY_QUANTILE = 0.9
# A zone's light has begun by its sixth hit. Unlike the first, that is not moved by noise in a few channels.
_STARTING_RANK = 6
# Noise is counted between these times, relative to that hit.
_WINDOW_NS = (-100.0, -40.0)
# In a large tank the first light can come earlier than that, so the window ends sooner, down to this length.
_LEAD_NS_PER_RADIUS_M = 3.5
_SHORTEST_WINDOW_NS = 20.0
_KHZ_PER_GHZ = 1e6
# The null hypothesis of the test is a rate of _HOT_FACTOR times the typical one, or times _MIN_TYPICAL_KHZ if more.
_HOT_FACTOR = 5
_MIN_TYPICAL_KHZ = 10.0
_SIGNIFICANCE = 1e-4
# From several MHz on, a channel fires in this share of the triggers, and its offset has been fitted to its noise. Its
# rate is then counted with its zone's median offset.
_SATURATED_SHARE = 0.95
# The typical rate leaves out the noisiest channels, by how far they stand above this quantile of the rates.
_QUIET_QUANTILE = 0.75
# A mildly hot channel passes that cut, so those over this many times the others' mean rate are then left out too.
_MILDLY_HOT_FACTOR = 2


def with_dead(found: Findings, data: Data) -> Findings:
    """Mark the pool's channels that give almost no hits as dead."""
    table = found.pool.pmts
    hits = np.bincount(table.rows(data.events.hit_pmt[data.events.hit_charge_pe > 0]), minlength=len(table))
    busy = pd.Series(hits).groupby(table.detector).transform("quantile", _BUSY_QUANTILE).to_numpy()
    return found.with_status(DEAD, table.live & table.in_pool & (hits <= _DEAD_SHARE * busy))


class _Noise(NamedTuple):
    """The noise counts of each channel.

    ``counts`` are its hits in the window, and ``exposure_ns`` its time there before its first hit. ``fired`` is the
    share of the triggers in which it has a hit, and ``early`` the share in which that comes before the window's end.
    """

    counts: Array
    exposure_ns: Array
    fired: Array
    early: Array


def with_hot(found: Findings, data: Data) -> Findings:
    """Mark the hot channels, and set the toy's dark rate from the others. The offsets must be good to a few ns."""
    status = found.channels["status"]
    with_erratic = found.with_status(SOUND, status == ERRATIC)
    calibrated = _noise(with_erratic, data)
    typical_ns = found.channels["offset_ns"].groupby(found.pool.pmts.detector).transform("median")
    always_fires = calibrated.fired > _SATURATED_SHARE
    offset_ns = found.channels["offset_ns"].mask(always_fires, typical_ns)
    uncalibrated = _noise(with_erratic.with_channels(offset_ns=offset_ns), data)
    saturated = always_fires & (uncalibrated.early > 0.5)
    counts = np.where(saturated, uncalibrated.counts, calibrated.counts)
    exposure_ns = np.where(saturated, uncalibrated.exposure_ns, calibrated.exposure_ns)
    tested = (saturated | (status == SOUND).to_numpy()) & (exposure_ns > 0)
    default_khz = np.where(saturated, MOST_HOT_KHZ, np.nan)
    rate_khz = np.divide(_KHZ_PER_GHZ * counts, exposure_ns, out=default_khz, where=tested)

    def exceeds(typical_khz: float, factor: float = _HOT_FACTOR) -> Array:
        expected = factor * max(typical_khz, _MIN_TYPICAL_KHZ) * exposure_ns / _KHZ_PER_GHZ
        return np.asarray(saturated | (tested & (counts > 0) & (pdtrc(counts - 1, expected) < _SIGNIFICANCE)))

    quiet = tested & ~exceeds(float(np.nanquantile(rate_khz, _QUIET_QUANTILE)))
    quiet &= ~exceeds(float(_KHZ_PER_GHZ * counts[quiet].sum() / exposure_ns[quiet].sum()), _MILDLY_HOT_FACTOR)
    khz_per_count = _KHZ_PER_GHZ / exposure_ns[quiet].sum()
    typical_khz = float(khz_per_count * counts[quiet].sum())
    errors = {"dark_rate_khz": float(khz_per_count * np.sqrt(counts[quiet].sum() + 1))}
    dark_rate_khz = round(min(typical_khz, MOST_DARK_KHZ), 1)
    found = found.with_constants(errors, simulation={"electronics": {"dark_rate_khz": dark_rate_khz}})
    return found.with_channels(noise_khz=rate_khz).with_status(HOT, exceeds(typical_khz))


def _noise(found: Findings, data: Data) -> _Noise:
    """Count each channel's noise in the triggers that light its zone."""
    table = found.hall.pmts
    hits = found.hits_of(data.events)
    detector = table.detector[hits.row]
    frame = pd.DataFrame({"row": hits.row, "time_ns": hits.time_ns, "detector": detector})
    frame = frame.assign(trigger=ZONE_COUNT * owners_of(hits.start) + detector)[table.in_pool[hits.row]]
    frame = frame[frame.groupby("trigger")["row"].transform("size") >= LIT_HITS].sort_values("time_ns")
    starts = frame.groupby("trigger").nth(_STARTING_RANK - 1).set_index("trigger")
    time_ns = (frame["time_ns"] - frame["trigger"].map(starts["time_ns"])).to_numpy()
    triggers = np.bincount(starts["detector"], minlength=table.detector.max() + 1)[table.detector]

    def total(values: Array) -> Array:
        return np.bincount(frame["row"], values, len(table))

    begin_ns, latest_ns = _WINDOW_NS
    end_ns = np.clip(-_LEAD_NS_PER_RADIUS_M * found.pool.tank.radius_m, begin_ns + _SHORTEST_WINDOW_NS, latest_ns)
    return _Noise(
        counts=total((time_ns >= begin_ns) & (time_ns < end_ns)),
        exposure_ns=triggers * (end_ns - begin_ns) - total(end_ns - np.clip(time_ns, begin_ns, end_ns)),
        fired=total(np.ones(len(frame))) / np.maximum(triggers, 1),
        early=total(time_ns < end_ns) / np.maximum(triggers, 1),
    )
