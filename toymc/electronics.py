"""Simulate the PMTs and the electronics by Monte Carlo, from photoelectrons to hits.

Photoelectrons are thinned binomially by each PMT's response, get a Gaussian transit-time spread, and are joined by
Poisson dark noise. A hit's time is that of its first photoelectron, plus time walk, offset and jitter. Its charge is
their count within a window, with Gaussian smearing. A detector triggers on its multiplicity of hits over threshold.
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, record_type
from recon.base.jit import kernel
from recon.hall import DETECTORS, FIRST_AD, IWS, OWS, Hall
from recon.hall.daya_bay import daya_bay_pool
from toymc.channels import PER_NS_PER_KHZ, Channels
from toymc.photons import Collected, collect
from toymc.settings import SimulationSettings

DETECTOR_COUNT = len(DETECTORS)
_AD_MULTIPLICITY = 46
# A unit Gaussian exceeds this in 36% of draws.
_EXCEEDED_BY_EMI_SHARE = 0.3585
# The readout window, around the nominal start of the light.
_WINDOW_BEFORE_NS, _WINDOW_AFTER_NS = 120.0, 380.0
# A hit counts as direct if direct light is in its leading edge.
_DIRECT_WITHIN_NS = 5.0
# The tail of the time walk would diverge, so it is level below this charge.
_LEAST_WALKING_PE = 0.5
# With more trials than this numba turns to another binomial sampler, which in its release 0.60 can loop for ever.
_MOST_TRIALS = 60

HIT = record_type(time_ns=float, charge_pe=np.float32, tube=np.int16, direct=bool)


class Electronics(NamedTuple):
    transit_spread_ns: float
    jitter_ns: float
    charge_smearing: float
    threshold_pe: float
    charge_window_ns: float
    dark_rate_per_ns: float
    walk_at_2_pe_ns: float
    walk_halving_pe: float
    walk_tail_at_2_pe_ns: float
    first_light_ns: float
    first_light_spread_ns: float
    multiplicity: tuple[int, ...]
    channels: Channels
    offset_ns: Array


def electronics_of(hall: Hall, channels: Channels, offset_ns: Array, settings: SimulationSettings) -> Electronics:
    chosen = settings.electronics
    values = {name: value for name, value in chosen if name in Electronics._fields}
    for name in ("transit_spread_ns", "jitter_ns"):
        values[name] *= chosen.time_resolution_scale
    # A zone that the hall lacks has no hits, so any multiplicity will do.
    of_zones = hall.trigger_multiplicity[0], hall.trigger_multiplicity[-1]
    return Electronics(
        dark_rate_per_ns=PER_NS_PER_KHZ * chosen.dark_rate_khz if settings.light == "realistic" else 0.0,
        multiplicity=(*of_zones, *[_AD_MULTIPLICITY] * (DETECTOR_COUNT - FIRST_AD)),
        channels=channels,
        offset_ns=offset_ns,
        **values,
    )


def draw_offsets_ns(hall: Hall, settings: SimulationSettings, rng: np.random.Generator) -> Array:
    """Draw each PMT's time offset: the EMI delay plus scatter, with a mean of zero over each detector's live PMTs.

    Where a table of Daya Bay names no models, the EMI PMTs are a random 36%, their share in that experiment.
    """
    table = hall.pmts
    chosen = settings.electronics
    for_model, for_scatter = rng.standard_normal((len(table), 2)).T
    is_drawn = (table.model == "") & (daya_bay_pool(hall) is not None)
    is_emi = np.where(is_drawn, for_model > _EXCEEDED_BY_EMI_SHARE, table.model == "EMI")
    offset_ns = chosen.emi_delay_ns * is_emi + chosen.offset_scatter_ns * for_scatter
    for detector in np.unique(table.detector[table.live]):
        offset_ns[table.detector == detector] -= offset_ns[(table.detector == detector) & table.live].mean()
    return offset_ns


@kernel
def _survivors(rng: np.random.Generator, count: int, chance: float) -> int:
    """Draw from the binomial distribution, in pieces of at most _MOST_TRIALS trials."""
    kept = 0
    for drawn in range(0, count, _MOST_TRIALS):
        kept += rng.binomial(min(count - drawn, _MOST_TRIALS), chance)
    return kept


@kernel
def _thin_out(rng: np.random.Generator, response: Array, collected: Collected) -> None:
    """Keep each photoelectron with the probability of its PMT's response, relative to the best PMT's."""
    kept = 0
    for entry in collected.buffer[: collected.filled[0]]:
        if response[entry.tube] < 1:
            entry.count = _survivors(rng, entry.count, response[entry.tube])
            if entry.count == 0:
                continue
        collected.buffer[kept] = entry
        kept += 1
    collected.filled[0] = kept


@kernel
def _set_clocks(
    rng: np.random.Generator, electronics: Electronics, tubes: Array, collected: Collected, clock_ns: Array
) -> None:
    """Move the photoelectrons onto their detector's clock, and add their transit-time spread.

    ``clock_ns`` is filled with what each clock reads at the muon's time zero, or with NaN for a detector without light.
    """
    first_ns = np.full(DETECTOR_COUNT, np.inf)
    for entry in collected.buffer[: collected.filled[0]]:
        detector = tubes[entry.tube].detector
        first_ns[detector] = min(first_ns[detector], entry.time_ns)
    for detector in range(DETECTOR_COUNT):
        start_ns = electronics.first_light_ns + electronics.first_light_spread_ns * rng.standard_normal()
        clock_ns[detector] = start_ns - first_ns[detector] if first_ns[detector] < np.inf else np.nan
    for entry in collected.buffer[: collected.filled[0]]:
        entry.time_ns += clock_ns[tubes[entry.tube].detector] + electronics.transit_spread_ns * rng.standard_normal()


@kernel
def _add_dark_noise(
    rng: np.random.Generator, electronics: Electronics, tubes: Array, collected: Collected, clock_ns: Array
) -> None:
    window_ns = _WINDOW_BEFORE_NS + _WINDOW_AFTER_NS
    for _ in range(rng.poisson(electronics.dark_rate_per_ns * window_ns * len(tubes))):
        _add_noise_hit(rng, electronics, tubes, int(rng.random() * len(tubes)), collected, clock_ns)
    for tube, rate_per_ns in enumerate(electronics.channels.hot_rate_per_ns):
        for _ in range(rng.poisson(rate_per_ns * window_ns) if rate_per_ns > 0 else 0):
            _add_noise_hit(rng, electronics, tubes, tube, collected, clock_ns)


@kernel
def _add_noise_hit(
    rng: np.random.Generator, electronics: Electronics, tubes: Array, tube: int, collected: Collected, clock_ns: Array
) -> None:
    time_ns = (_WINDOW_BEFORE_NS + _WINDOW_AFTER_NS) * rng.random() - _WINDOW_BEFORE_NS
    if not np.isnan(clock_ns[tubes[tube].detector]):
        collect(collected, tube, electronics.first_light_ns + time_ns, 1, False)


@kernel
def _walk_ns(electronics: Electronics, charge_pe: float) -> float:
    halvings = (charge_pe - 2) / electronics.walk_halving_pe
    tail_ns = electronics.walk_tail_at_2_pe_ns * (max(charge_pe, _LEAST_WALKING_PE) / 2) ** -0.5
    return electronics.walk_at_2_pe_ns * 0.5**halvings + tail_ns


@kernel
def read_out(
    rng: np.random.Generator, electronics: Electronics, tubes: Array, collected: Collected, clock_ns: Array, hits: Array
) -> int:
    """Write the hits of the detectors that triggered, and return their number: zero unless a zone did."""
    _thin_out(rng, electronics.channels.response, collected)
    _set_clocks(rng, electronics, tubes, collected, clock_ns)
    _add_dark_noise(rng, electronics, tubes, collected, clock_ns)
    entries = collected.buffer[: collected.filled[0]]
    first_ns = np.full(len(tubes), electronics.first_light_ns + _WINDOW_AFTER_NS)
    direct = np.zeros(len(tubes), np.bool_)
    photoelectrons = np.zeros(len(tubes))
    for entry in entries:
        if entry.time_ns < first_ns[entry.tube]:
            first_ns[entry.tube] = entry.time_ns
    for entry in entries:
        window_end_ns = min(
            first_ns[entry.tube] + electronics.charge_window_ns, electronics.first_light_ns + _WINDOW_AFTER_NS
        )
        photoelectrons[entry.tube] += entry.count * (entry.time_ns < window_end_ns)
        direct[entry.tube] |= entry.direct and entry.time_ns < first_ns[entry.tube] + _DIRECT_WITHIN_NS

    count = 0
    multiplicity = np.zeros(DETECTOR_COUNT, np.int64)
    for index, tube in enumerate(tubes):
        if photoelectrons[index] == 0 or not electronics.channels.fires[index]:
            continue
        spread = electronics.charge_smearing * math.sqrt(photoelectrons[index])
        hit = hits[count]
        hit.charge_pe = np.rint(100 * (photoelectrons[index] + spread * rng.standard_normal())) / 100
        if hit.charge_pe >= electronics.threshold_pe:
            delay_ns = _walk_ns(electronics, np.float64(hit.charge_pe)) + electronics.offset_ns[index]
            hit.time_ns = first_ns[index] + delay_ns + electronics.jitter_ns * rng.standard_normal()
            hit.tube = index
            hit.direct = direct[index]
            multiplicity[tube.detector] += 1
            count += 1

    for detector in range(DETECTOR_COUNT):
        if multiplicity[detector] < electronics.multiplicity[detector]:
            clock_ns[detector] = np.nan
    if np.isnan(clock_ns[IWS]) and np.isnan(clock_ns[OWS]):
        return 0
    kept = 0
    for hit in hits[:count]:
        if not np.isnan(clock_ns[tubes[hit.tube].detector]):
            hit.tube = electronics.channels.read_as[hit.tube]
            hits[kept] = hit
            kept += 1
    return kept
