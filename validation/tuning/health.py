"""Find the dead channels by their occupancy, and the hot ones by a Poisson test of their noise rate.

A channel is hot if its count in ``recon.changes.noise`` is significantly above that expected at five times the typical
rate.
"""

import numpy as np
import pandas as pd
from scipy.special import pdtrc

from recon.base.arrays import Array
from recon.changes.health import BUSY_QUANTILE
from recon.changes.noise import KHZ_PER_GHZ, MIN_TYPICAL_KHZ, Noise, noise_of
from recon.changes.records import DEAD, ERRATIC, HOT
from recon.hall.pmts import SOUND
from toymc.settings import MOST_DARK_KHZ, MOST_HOT_KHZ
from validation.tuning.data import Data
from validation.tuning.findings import Findings

# A channel is dead if it has at most 3% of the hits of its zone's busy ones, those at the 90th percentile. It may still
# pick up noise, while the worst placed good channel has a third of their hits.
_DEAD_SHARE = 0.03
# The null hypothesis of the test is a rate of _HOT_FACTOR times the typical one, or times MIN_TYPICAL_KHZ if more.
_HOT_FACTOR = 5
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
    busy = pd.Series(hits).groupby(table.detector).transform("quantile", BUSY_QUANTILE).to_numpy()
    return found.with_status(DEAD, table.live & table.in_pool & (hits <= _DEAD_SHARE * busy))


def with_hot(found: Findings, data: Data) -> Findings:
    """Mark the hot channels, and set the toy's dark rate from the others. The offsets must be good to a few ns."""
    status = found.channels["status"]
    with_erratic = found.with_status(SOUND, status == ERRATIC)
    calibrated = _noise(with_erratic, data)
    typical_ns = found.channels["offset_ns"].groupby(found.pool.pmts.detector).transform("median")
    always_fires = calibrated.fired > _SATURATED_SHARE * calibrated.triggers
    offset_ns = found.channels["offset_ns"].mask(always_fires, typical_ns)
    uncalibrated = _noise(with_erratic.with_channels(offset_ns=offset_ns), data)
    saturated = always_fires & (uncalibrated.early > 0.5 * uncalibrated.triggers)
    counts = np.where(saturated, uncalibrated.counts, calibrated.counts)
    exposure_ns = np.where(saturated, uncalibrated.exposure_ns, calibrated.exposure_ns)
    tested = (saturated | (status == SOUND).to_numpy()) & (exposure_ns > 0)
    default_khz = np.where(saturated, MOST_HOT_KHZ, np.nan)
    rate_khz = np.divide(KHZ_PER_GHZ * counts, exposure_ns, out=default_khz, where=tested)

    def exceeds(typical_khz: float, factor: float = _HOT_FACTOR) -> Array:
        expected = factor * max(typical_khz, MIN_TYPICAL_KHZ) * exposure_ns / KHZ_PER_GHZ
        return np.asarray(saturated | (tested & (counts > 0) & (pdtrc(counts - 1, expected) < _SIGNIFICANCE)))

    quiet = tested & ~exceeds(float(np.nanquantile(rate_khz, _QUIET_QUANTILE)))
    quiet &= ~exceeds(float(KHZ_PER_GHZ * counts[quiet].sum() / exposure_ns[quiet].sum()), _MILDLY_HOT_FACTOR)
    khz_per_count = KHZ_PER_GHZ / exposure_ns[quiet].sum()
    typical_khz = float(khz_per_count * counts[quiet].sum())
    errors = {"dark_rate_khz": float(khz_per_count * np.sqrt(counts[quiet].sum() + 1))}
    dark_rate_khz = round(min(typical_khz, MOST_DARK_KHZ), 1)
    found = found.with_constants(errors, simulation={"electronics": {"dark_rate_khz": dark_rate_khz}})
    return found.with_channels(noise_khz=rate_khz).with_status(HOT, exceeds(typical_khz))


def _noise(found: Findings, data: Data) -> Noise:
    """Count each channel's noise in all the events."""
    in_one_group = noise_of(found.hits_of(data.events), found.hall, np.zeros(len(data.events), int), 1)
    return Noise(*(values[0] for values in in_one_group))
