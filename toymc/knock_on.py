"""Simulate the Cherenkov light of knock-on electrons (delta rays), whose kinetic energies T follow 1 / T^2.

Soft electrons are a continuous line source along the muon. Hard ones are short tracks of their own, with multiple
scattering. The light of both is a Cherenkov cone convolved with a von Mises-Fisher spread of directions, and is drawn
by inverse-transform sampling from tables.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import i0e

from recon.base.arrays import Array, Vector
from recon.base.jit import kernel, lean_kernel
from toymc.photons import Collected, Emitter, Optics, acceptance, beside, collect, flight, is_clear
from toymc.rays import turned

HARD_THRESHOLD_GEV = 0.030
ELECTRON_LOSS_GEV_PER_M = 0.22
# In water dN / (dT dx) = this / T^2.
_KNOCK_ON_GEV_PER_M = 0.00852
_ELECTRON_GEV = 0.000511
_MUON_GEV = 0.10566
_RADIATION_LENGTH_M = 0.361

# How far electrons stray from their mean direction, in radians: soft ones, and hard ones under and over 200 MeV.
SOFT, SLOW, FAST = range(3)
_SPREADS = (0.55, 0.25, 0.10)
_FAST_GEV = 0.2
_TABLE_STEPS = 256


class Profiles(NamedTuple):
    """Cherenkov cones smeared by the electrons' spread; a row for each spread, on even grids from 0 to 1.

    ``cosine`` is the quantile function of the cosine of the emission angle psi. A line source gives a PMT at
    distance d the share (seen(psi_2) - seen(psi_1)) / d of its light, with ``seen`` tabulated in psi / pi;
    ``seen_angle`` is the inverse, in seen / seen(pi).
    """

    cosine: Array
    seen: Array
    seen_angle: Array


@functools.cache
def profiles_for(cos_cherenkov: float) -> Profiles:
    grid = np.linspace(0, 1, _TABLE_STEPS + 1)
    psi = np.pi * grid
    alpha = math.acos(cos_cherenkov)
    rows = []
    for spread in _SPREADS:
        # A von Mises-Fisher spread of directions, averaged around the cone.
        density = np.exp((np.cos(psi - alpha) - 1) / spread**2) * i0e(np.sin(psi) * math.sin(alpha) / spread**2) + 1e-9
        emitted = cumulative_trapezoid(density * np.sin(psi), psi, initial=0)
        seen = cumulative_trapezoid(density, psi, initial=0) / emitted[-1]
        levels = np.clip(grid, 1e-4, 1 - 1e-4)
        rows.append(
            (np.interp(levels, emitted / emitted[-1], np.cos(psi)), seen, np.interp(levels, seen / seen[-1], psi))
        )
    return Profiles(*map(np.array, zip(*rows, strict=True)))


@lean_kernel
def look_up(table: Array, profile: int, place: float) -> float:
    """Interpolate linearly in one profile's row of a table, at a ``place`` between 0 and 1."""
    step = min(int(place * _TABLE_STEPS), _TABLE_STEPS - 1)
    return table[profile, step] + (place * _TABLE_STEPS - step) * (table[profile, step + 1] - table[profile, step])


@kernel
def smeared_light(
    rng: np.random.Generator,
    optics: Optics,
    emitter: Emitter,
    profiles: Profiles,
    profile: int,
    brightness: float,
    collected: Collected,
) -> None:
    """Collect the unreflected light of electrons that are ``brightness`` times as bright as a muon.

    Shadows are tested only for the photons that are drawn.
    """
    for index, tube in enumerate(optics.tubes):
        if tube.detector != emitter.zone:
            continue
        along, off = beside(emitter.ray, tube)
        off = max(off, optics.pmt_radius_m)
        first = look_up(profiles.seen, profile, 0.5 - math.atan((along - emitter.begin) / off) / math.pi)
        last = look_up(profiles.seen, profile, 0.5 - math.atan((along - emitter.end) / off) / math.pi)
        mean = brightness * optics.photons_per_m * optics.pmt_area_m2 / (2 * math.pi * off) * max(0.0, last - first)
        for _ in range(rng.poisson(mean)):
            level = (first + rng.random() * (last - first)) / profiles.seen[profile, _TABLE_STEPS]
            apex = along - off / math.tan(look_up(profiles.seen_angle, profile, level))
            inside = min(max(apex, emitter.begin + 1e-6), emitter.end - 1e-6)
            light, length, arrival_ns = flight(optics, emitter, inside, tube)
            if rng.random() < acceptance(optics, light, length, tube) and is_clear(optics, emitter.zone, light, length):
                collect(collected, index, arrival_ns, 1, False)


@kernel
def most_transfer_gev(muon_gev: float) -> float:
    """Return the largest kinetic energy that a muon can give to an electron."""
    return muon_gev**2 / (muon_gev + _MUON_GEV**2 / (2 * _ELECTRON_GEV))


@kernel
def hard_electrons_per_m(muon_gev: float) -> float:
    return _KNOCK_ON_GEV_PER_M * max(0.0, 1 / HARD_THRESHOLD_GEV - 1 / most_transfer_gev(muon_gev))


@kernel
def draw_hard_electron(rng: np.random.Generator, travel: Vector, muon_gev: float) -> tuple[Vector, float, int]:
    """Draw a hard electron, and return its mean direction, its range in metres and its angular profile."""
    least, most = 1 / most_transfer_gev(muon_gev), 1 / HARD_THRESHOLD_GEV
    energy_gev = 1 / (least + rng.random() * (most - least))
    range_m = energy_gev / ELECTRON_LOSS_GEV_PER_M
    scattering = 0.0136 / energy_gev * math.sqrt(min(range_m, 10.0) / 2 / _RADIATION_LENGTH_M)
    angle = math.sqrt(2 * _ELECTRON_GEV / energy_gev + 2 * scattering**2 * rng.standard_exponential())
    return (
        turned(travel, math.cos(angle), 2 * math.pi * rng.random()),
        range_m,
        FAST if energy_gev > _FAST_GEV else SLOW,
    )
