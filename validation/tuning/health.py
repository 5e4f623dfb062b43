"""Find the dead channels by their silence, and the hot ones by their hits before the muon comes."""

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

# A dead channel may still pick up noise. The worst placed sound one has a third of the hits of its zone's busy ones.
_DEAD_SHARE = 0.03
_BUSY_QUANTILE = 0.9
# A zone's light has begun by its hit of this rank, which noise in a few channels does not move.
_STARTING_RANK = 6
# Noise is counted in this window around that hit.
_WINDOW_NS = (-100.0, -40.0)
_KHZ_PER_NS = 1e6
# A channel is hot if its rate is over this many times the typical one, or the least, beyond this chance.
_HOT_FACTOR = 5
_LEAST_TYPICAL_KHZ = 10.0
_CHANCE = 1e-4
# From several MHz on, a channel fires in this share of the triggers, and its offset has been fitted to its noise.
_ALWAYS = 0.95
# The typical rate leaves out the noisiest channels, by how far they stand above this quantile of the rates.
_QUIET_QUANTILE = 0.75
# A mildly hot channel passes that, so those over this many times the others' mean rate are then left out too.
_MILDLY_HOT_FACTOR = 2


def with_dead(found: Findings, data: Data) -> Findings:
    table = found.pool.pmts
    hits = np.bincount(table.rows(data.events.hit_pmt[data.events.hit_charge_pe > 0]), minlength=len(table))
    busy = pd.Series(hits).groupby(table.detector).transform("quantile", _BUSY_QUANTILE).to_numpy()
    return found.with_status(DEAD, table.live & table.in_pool & (hits <= _DEAD_SHARE * busy))


class _Noise(NamedTuple):
    """For each channel: its hits in the window, its time there, and its shares of the triggers.

    Only a first hit is seen, and ends that time. ``fired`` counts any hit, and ``early`` those before the window ends.
    """

    counts: Array
    exposure_ns: Array
    fired: Array
    early: Array


def with_hot(found: Findings, data: Data) -> Findings:
    """It needs offsets that are good to a few ns. The other channels give the toy its dark rate."""
    status = found.channels["status"]
    listening = found.with_status(SOUND, status == ERRATIC)
    own = _noise(listening, data)
    typical_ns = found.channels["offset_ns"].groupby(found.pool.pmts.detector).transform("median")
    always = own.fired > _ALWAYS
    uncalibrated = _noise(listening.with_channels(offset_ns=found.channels["offset_ns"].mask(always, typical_ns)), data)
    swamped = always & (uncalibrated.early > 0.5)
    counts = np.where(swamped, uncalibrated.counts, own.counts)
    exposure_ns = np.where(swamped, uncalibrated.exposure_ns, own.exposure_ns)
    judged = (swamped | (status == SOUND).to_numpy()) & (exposure_ns > 0)
    unseen_khz = np.where(swamped, MOST_HOT_KHZ, np.nan)
    rate_khz = np.divide(_KHZ_PER_NS * counts, exposure_ns, out=unseen_khz, where=judged)

    def stand_out(typical_khz: float, factor: float = _HOT_FACTOR) -> Array:
        allowed = factor * max(typical_khz, _LEAST_TYPICAL_KHZ) * exposure_ns / _KHZ_PER_NS
        return np.asarray(swamped | (judged & (counts > 0) & (pdtrc(counts - 1, allowed) < _CHANCE)))

    quiet = judged & ~stand_out(float(np.nanquantile(rate_khz, _QUIET_QUANTILE)))
    quiet &= ~stand_out(float(_KHZ_PER_NS * counts[quiet].sum() / exposure_ns[quiet].sum()), _MILDLY_HOT_FACTOR)
    khz_per_count = _KHZ_PER_NS / exposure_ns[quiet].sum()
    typical_khz = float(khz_per_count * counts[quiet].sum())
    errors = {"dark_rate_khz": float(khz_per_count * np.sqrt(counts[quiet].sum() + 1))}
    dark_rate_khz = round(min(typical_khz, MOST_DARK_KHZ), 1)
    found = found.with_constants(errors, simulation={"electronics": {"dark_rate_khz": dark_rate_khz}})
    return found.with_channels(noise_khz=rate_khz).with_status(HOT, stand_out(typical_khz))


def _noise(found: Findings, data: Data) -> _Noise:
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

    begin_ns, end_ns = _WINDOW_NS
    return _Noise(
        counts=total((time_ns >= begin_ns) & (time_ns < end_ns)),
        exposure_ns=triggers * (end_ns - begin_ns) - total(end_ns - np.clip(time_ns, begin_ns, end_ns)),
        fired=total(np.ones(len(frame))) / np.maximum(triggers, 1),
        early=total(time_ns < end_ns) / np.maximum(triggers, 1),
    )
