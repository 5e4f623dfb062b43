"""The records and the straight-line light transport that all of the toy's sources of light share.

Light travels straight from its emission point to a PMT, unless a surface is in the way. It is detected with the
probability (1 + cos incidence) / 2 x exp(-path / absorption length), within the PMT's cross-section.
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record, Vector, record_type
from recon.base.jit import lean_kernel
from recon.hall import Hall
from recon.hall.tank import ROUNDING_M
from toymc.rays import VACUUM_NS_PER_M, Ray, Scenery, dot, moved, next_surface, scaled, scenery_of
from toymc.settings import SimulationSettings

# This counts only the photons that a PMT would convert, so quantum and collection efficiency are included.
PHOTONS_PER_M = 4770.0
MEAN_ABSORPTION_LENGTH_M = 17.0
# In realistic light, as in the Geant4 samples, the photocathode's centre is this many radii before the listed point.
_CATHODE_SHIFT = 0.31

TUBE = record_type(x=float, y=float, z=float, nx=float, ny=float, nz=float, detector=np.int64)
STRETCH = record_type(zone=np.int64, begin=float, end=float)
PHOTOELECTRON = record_type(time_ns=float, tube=np.int32, count=np.int32, direct=bool)


class Optics(NamedTuple):
    scenery: Scenery
    tubes: Array
    pmt_radius_m: float
    pmt_area_m2: float
    photons_per_m: float
    absorption_length_m: float
    cos_cherenkov: float
    light_ns_per_m: float


class Emitter(NamedTuple):
    """A particle at the speed of light, over one segment of its path. It is at its ray's origin at ``time_ns``."""

    ray: Ray
    time_ns: float
    zone: int
    begin: float
    end: float


class Collected(NamedTuple):
    """One event's photoelectrons so far. ``filled[0]`` counts them, and may run past the buffer's end."""

    buffer: Array
    filled: Array


def optics_of(hall: Hall, settings: SimulationSettings) -> Optics:
    table = hall.pmts
    realistic = settings.light == "realistic"
    shift_m = np.where(realistic & table.in_pool, _CATHODE_SHIFT * hall.pmt_radius_m, 0.0)
    position = table.position_m + table.facing * shift_m[:, None]
    tubes = np.asarray(np.rec.fromarrays([*position.T, *table.facing.T, table.detector], dtype=TUBE))
    optics = settings.optics
    return Optics(
        scenery=scenery_of(hall.tank),
        tubes=tubes,
        pmt_radius_m=hall.pmt_radius_m,
        pmt_area_m2=math.pi * hall.pmt_radius_m**2,
        photons_per_m=PHOTONS_PER_M * optics.light_yield_scale,
        absorption_length_m=MEAN_ABSORPTION_LENGTH_M * optics.absorption_length_scale,
        cos_cherenkov=1 / optics.phase_index,
        light_ns_per_m=VACUUM_NS_PER_M * (optics.group_index if realistic else optics.phase_index),
    )


@lean_kernel
def collect(collected: Collected, tube: int, time_ns: float, count: int, direct: bool) -> None:
    """Add ``count`` photoelectrons. Only the first of them can set the hit's time."""
    if collected.filled[0] < len(collected.buffer):
        entry = collected.buffer[collected.filled[0]]
        entry.tube = tube
        entry.time_ns = time_ns
        entry.count = count
        entry.direct = direct
    collected.filled[0] += 1


@lean_kernel
def place_of(tube: Record) -> Vector:
    return tube.x, tube.y, tube.z


@lean_kernel
def beside(ray: Ray, tube: Record) -> tuple[float, float]:
    """Return the distance along the ray to its closest approach to the PMT, and the PMT's distance from there."""
    apart = moved(place_of(tube), ray.origin, -1.0)
    along = dot(apart, ray.direction)
    off = moved(apart, ray.direction, -along)
    return along, math.sqrt(dot(off, off))


@lean_kernel
def flight(optics: Optics, emitter: Emitter, along: float, tube: Record) -> tuple[Ray, float, float]:
    """Return the ray, the path length and the arrival time of light emitted at ``along`` towards a PMT."""
    start = moved(emitter.ray.origin, emitter.ray.direction, along)
    apart = moved(place_of(tube), start, -1.0)
    length = max(math.sqrt(dot(apart, apart)), 1e-9)
    arrival_ns = emitter.time_ns + along * VACUUM_NS_PER_M + length * optics.light_ns_per_m
    return Ray(start, scaled(apart, 1 / length)), length, arrival_ns


@lean_kernel
def acceptance(optics: Optics, light: Ray, length: float, tube: Record) -> float:
    """Return the share of a PMT's cross-section that is photocathode, times the water's transmission."""
    return (1 - dot(light.direction, (tube.nx, tube.ny, tube.nz))) / 2 * math.exp(-length / optics.absorption_length_m)


@lean_kernel
def is_clear(optics: Optics, zone: int, light: Ray, length: float) -> bool:
    """Return whether light travels this length without meeting a surface, other than one that its PMT lies on."""
    distance, _ = next_surface(optics.scenery, zone, light)
    return distance >= length - ROUNDING_M
