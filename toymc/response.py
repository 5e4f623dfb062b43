"""Simulate the detector's response to muons by Monte Carlo: the light along each track, and then the electronics.

Direct light is the muon's own Cherenkov cone. Realistic light adds reflections and knock-on electrons, and lets the
muon stop after a range that follows from a constant energy loss.
"""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, i64
from recon.base.errors import InputError
from recon.base.jit import entry_kernel, kernel
from recon.base.stored import stored_result
from recon.hall import Hall
from toymc.channels import Channels
from toymc.cherenkov import direct_light
from toymc.electronics import DETECTOR_COUNT, HIT, Electronics, electronics_of, read_out
from toymc.knock_on import SOFT, Profiles, draw_hard_electron, hard_electrons_per_m, profiles_for, smeared_light
from toymc.muons import LOSS_GEV_PER_M, Muons
from toymc.photons import PHOTOELECTRON, STRETCH, Collected, Emitter, Optics, optics_of
from toymc.rays import VACUUM_NS_PER_M, Ray, find_stretches, most_stretches, moved, row_of, through_prism
from toymc.reflections import SHARP_CONE, reflected_light
from toymc.scintillation import LOSS_MEV_PER_M, PE_PER_MEV, Scintillator, scintillation_light
from toymc.settings import SimulationSettings
from toymc.transfer import Transfer, no_transfer

_MOST_PHOTOELECTRONS = 4_000_000
_OVERFLOW = -1


class Detector(NamedTuple):
    """The optics, electronics and tables of a hall, as the simulation's kernels take them."""

    optics: Optics
    electronics: Electronics
    scintillator: Scintillator
    realistic: bool
    transfer: Transfer
    profiles: Profiles
    soft_knock_on_share: float
    hard_knock_on_scale: float


class Readout(NamedTuple):
    """The simulated hits, and for each bundle tried its hit count (zero without a trigger) and clocks at time zero."""

    hit_counts: Array
    clock_ns: Array
    hits: Array


def detector_of(
    hall: Hall, channels: Channels, offset_ns: Array, settings: SimulationSettings, transfer: Transfer | None
) -> Detector:
    """Return the Detector of a hall. Light is made as for the best PMT, and the electronics thin it for the others."""
    best = float(channels.response[channels.fires].max()) if channels.fires.any() else 1.0
    optics = optics_of(hall, settings)
    optics = optics._replace(photons_per_m=best * optics.photons_per_m)
    scintillator = Scintillator(
        glows=settings.ad_light,
        pe_per_m=best * PE_PER_MEV * LOSS_MEV_PER_M * settings.optics.light_yield_scale,
        light_ns_per_m=VACUUM_NS_PER_M * settings.optics.scintillator_index,
    )
    return Detector(
        optics=optics,
        electronics=electronics_of(hall, channels._replace(response=channels.response / best), offset_ns, settings),
        scintillator=scintillator,
        realistic=settings.light == "realistic",
        transfer=transfer or no_transfer(),
        profiles=profiles_for(optics.cos_cherenkov),
        soft_knock_on_share=settings.fitted.soft_knock_on_share,
        hard_knock_on_scale=settings.fitted.hard_knock_on_scale,
    )


def respond(detector: Detector, muons: Muons, rng: np.random.Generator, wanted: int) -> Readout:
    """Simulate the muons in turn, until ``wanted`` of them have triggered."""
    return _readout(*_respond(rng, detector, muons, wanted))


def respond_cached(detector: Detector, muons: Muons, rng: np.random.Generator, wanted: int) -> Readout:
    """Return the result of ``respond`` from the disk cache if it is there. ``rng`` must not be used again."""
    return _readout(*stored_result(_respond, rng, detector, muons, wanted, shelf="hits"))


def _readout(hit_counts: Array, clock_ns: Array, hits: Array) -> Readout:
    if _OVERFLOW in hit_counts[-1:]:
        raise InputError(
            f"an event has over {_MOST_PHOTOELECTRONS:,} photoelectrons; lower the light or the bundle size"
        )
    return Readout(hit_counts, clock_ns, hits.view(HIT))


@entry_kernel
def _respond(rng: np.random.Generator, detector: Detector, muons: Muons, wanted: int) -> tuple[Array, Array, Array]:
    """Return the fields of a Readout. They end early at an event with too much light, whose count is _OVERFLOW."""
    tubes = detector.optics.tubes
    hit_counts = np.zeros(len(muons.travel), np.int64)
    clock_ns = np.full((len(muons.travel), DETECTOR_COUNT), np.nan)
    hits = np.empty(wanted * len(tubes), HIT)
    collected = Collected(np.empty(_MOST_PHOTOELECTRONS, PHOTOELECTRON), np.zeros(1, np.int64))
    tried = filled = triggered = 0
    while tried < len(muons.travel) and triggered < wanted:
        event = tried
        tried += 1
        collected.filled[0] = 0
        for muon in range(muons.point_m.shape[1]):
            ray = Ray(row_of(muons.point_m[event], muon), row_of(muons.travel, event))
            _shine(rng, detector, ray, muons.energy_gev[event, muon], collected)
        if collected.filled[0] > len(collected.buffer):
            hit_counts[event] = _OVERFLOW
            break
        if collected.filled[0] > 0:
            hit_counts[event] = read_out(rng, detector.electronics, tubes, collected, clock_ns[event], hits[filled:])
            filled += hit_counts[event]
            triggered += hit_counts[event] > 0
    return hit_counts[:tried], clock_ns[:tried], hits[:filled]


@kernel
def _shine(rng: np.random.Generator, detector: Detector, muon: Ray, energy_gev: float, collected: Collected) -> None:
    """Collect the photoelectrons of all the light of one muon."""
    optics = detector.optics
    water = through_prism(optics.scenery.outer, muon)
    if not water.enter < water.leave:
        return
    end = water.enter + energy_gev / LOSS_GEV_PER_M if detector.realistic else water.leave
    stretches = np.empty(most_stretches(detector.optics.scenery), STRETCH)
    for stretch in stretches[: find_stretches(optics.scenery, muon, water.enter, end, stretches)]:
        emitter = Emitter(muon, 0.0, stretch.zone, stretch.begin, stretch.end)
        direct_light(rng, optics, emitter, collected)
        if detector.realistic:
            reflected_light(rng, optics, emitter, detector.transfer, detector.profiles, i64(SHARP_CONE), 1.0, collected)
            _electron_light(rng, detector, emitter, i64(SOFT), detector.soft_knock_on_share, collected)
    if detector.realistic:
        _hard_electrons(rng, detector, muon, (water.enter, min(water.leave, end)), energy_gev, collected)
    if detector.scintillator.glows:
        for ad in range(len(optics.scenery.ads)):
            scintillation_light(rng, optics, detector.scintillator, ad, muon, end, collected)


@kernel
def _hard_electrons(
    rng: np.random.Generator,
    detector: Detector,
    muon: Ray,
    span: tuple[float, float],
    energy_gev: float,
    collected: Collected,
) -> None:
    """Draw the hard knock-on electrons along a muon as a Poisson process, and collect their light."""
    stretches = np.empty(most_stretches(detector.optics.scenery), STRETCH)
    begin, end = span
    length = end - begin
    for _ in range(rng.poisson(detector.hard_knock_on_scale * hard_electrons_per_m(energy_gev) * length)):
        along = begin + rng.random() * length
        direction, range_m, profile = draw_hard_electron(rng, muon.direction, energy_gev)
        electron = Ray(moved(muon.origin, muon.direction, along), direction)
        for stretch in stretches[: find_stretches(detector.optics.scenery, electron, 0.0, range_m, stretches)]:
            emitter = Emitter(electron, along * VACUUM_NS_PER_M, stretch.zone, stretch.begin, stretch.end)
            _electron_light(rng, detector, emitter, profile, 1.0, collected)


@kernel
def _electron_light(
    rng: np.random.Generator,
    detector: Detector,
    emitter: Emitter,
    profile: int,
    brightness: float,
    collected: Collected,
) -> None:
    smeared_light(rng, detector.optics, emitter, detector.profiles, profile, brightness, collected)
    reflected_light(rng, detector.optics, emitter, detector.transfer, detector.profiles, profile, brightness, collected)
