"""Tabulate the photon transfer by backward (adjoint) Monte Carlo ray tracing from the PMTs.

For light that meets a wall in a given cell of position and direction, the table gives the probability of reaching a
PMT, and a sample of which PMT and after what path. Optical paths are reversible, so photons are traced backwards from
every PMT, through diffuse and specular reflections, with splitting and Russian roulette. Each reflection gives one
sample, and no tracing is spent on photons that are never seen.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Vector, record_type, starts_of
from recon.base.jit import entry_kernel, kernel
from recon.base.keys import frozen
from recon.base.stored import stored_result
from recon.hall import FIRST_AD, IWS, OWS, Tank
from recon.hall.tank import water_m3
from toymc.patches import SURFACE, cell_of, divide, locate
from toymc.photons import Optics, place_of
from toymc.rays import Ray, Scenery, dot, moved, next_surface, scaled, turned, vector_of
from toymc.settings import SimulationSettings

# The values at 600 nm, past the end of the published table, are ours.
_WAVELENGTH_NM = (300, 350, 400, 450, 500, 600)
_QUANTUM_EFFICIENCY = (0.035, 0.22, 0.22, 0.18, 0.11, 0.02)
_TYVEK_REFLECTIVITY = (0.80, 0.93, 0.99, 0.99, 0.98, 0.98)
_ABSORPTION_LENGTH_M = (8.0, 14.0, 20.0, 27.0, 26.0, 5.0)

_MOST_BOUNCES_EACH = 5
_MOST_TRIES = 50
_MOST_PENDING = 1000
_COLOURS = 64
_LONGEST_PATH_M = 120.0
# Paths are stored in 16 bits, with room for the slightly negative ones that referring to a patch's centre gives.
PATH_STEP_M = 0.002
PATH_ZERO_M = -1.0

# One sample of the light's path from a wall to a PMT: which PMT, and the path's length.
WAY = record_type(tube=np.uint16, path=np.uint16)
# A photon that is still to be followed, and the path that it has behind it.
_PENDING = record_type(origin=(float, 3), direction=(float, 3), path_m=float)
CELL = record_type(first=np.int32, count=np.int32, chance=np.float32)


class Transfer(NamedTuple):
    """The photon transfer table of a hall.

    Each of the ``cells`` has its probability of detection, and its range of the samples in ``ways``. ``blocking_per_m``
    is each zone's loss of light to the bodies of its PMTs.
    """

    surfaces: Array
    cells: Array
    ways: Array
    blocking_per_m: tuple[float, float]


class _Medium(NamedTuple):
    """The pool's optical properties. ``tyvek`` and ``absorption_per_m`` are listed for equally likely wavelengths."""

    tyvek: Array
    absorption_per_m: Array
    blocking_per_m: tuple[float, float]
    vessel_reflectivity: float
    specular_share: float
    facet_spread: float


class _Sources(NamedTuple):
    """The pool's PMTs, with their ``rows`` in the table."""

    scenery: Scenery
    cos_cherenkov: float
    tubes: Array
    rows: Array


class _Found(NamedTuple):
    """The WAY samples found so far, each with its cell, and the stack of photons still to follow."""

    surfaces: Array
    ways: Array
    cell_of_way: Array
    pending: Array


_patches_of = functools.lru_cache(maxsize=4)(divide)


def no_transfer() -> Transfer:
    """Return an empty table, for simulations without reflected light."""
    return Transfer(np.zeros(0, SURFACE), frozen(np.zeros(0, CELL)), frozen(np.zeros(0, WAY)), (0.0, 0.0))


def _blocking_per_m(zone: int, tank: Tank, optics: Optics) -> float:
    count = int((optics.tubes["detector"] == zone).sum())
    return optics.pmt_area_m2 * count / water_m3(zone, tank) if count else 0.0


def _medium(tank: Tank, optics: Optics, settings: SimulationSettings) -> _Medium:
    grid_nm = np.linspace(_WAVELENGTH_NM[0], _WAVELENGTH_NM[-1], 601)
    converted = np.cumsum(np.interp(grid_nm, _WAVELENGTH_NM, _QUANTUM_EFFICIENCY) / grid_nm**2)
    colours_nm = np.interp((np.arange(_COLOURS) + 0.5) / _COLOURS, converted / converted[-1], grid_nm)
    length_scale = settings.optics.absorption_length_scale * settings.fitted.reflected_absorption_scale
    return _Medium(
        tyvek=settings.optics.reflectivity_scale * np.interp(colours_nm, _WAVELENGTH_NM, _TYVEK_REFLECTIVITY),
        absorption_per_m=1 / (length_scale * np.interp(colours_nm, _WAVELENGTH_NM, _ABSORPTION_LENGTH_M)),
        blocking_per_m=(_blocking_per_m(IWS, tank, optics), _blocking_per_m(OWS, tank, optics)),
        vessel_reflectivity=settings.optics.reflectivity_scale * settings.optics.ad_reflectivity,
        specular_share=settings.optics.specular_share,
        facet_spread=settings.fitted.facet_spread_rad,
    )


def build_transfer(tank: Tank, optics: Optics, settings: SimulationSettings) -> Transfer:
    """Return a hall's photon transfer. It has a seed of its own, so is the same in every run and is kept on disk."""
    patches = _patches_of(tank)
    medium = _medium(tank, optics, settings)
    senders = np.flatnonzero(optics.tubes["detector"] < FIRST_AD)
    sources = _Sources(optics.scenery, optics.cos_cherenkov, optics.tubes[senders], senders)
    photons, cell_count = settings.optics.traced_photons, patches.etendue.size
    rng = np.random.default_rng(0)
    ways, counts, (photons_each,) = stored_result(
        _trace_all, rng, photons, sources, medium, patches.surfaces, cell_count
    )
    cells = np.zeros(cell_count, CELL)
    cells["first"], cells["count"] = starts_of(counts)[:-1], counts
    # A photocathode's etendue is its cross-section times 2 pi.
    collected = cells["count"] * (2 * math.pi * optics.pmt_area_m2 / photons_each)
    etendue = patches.etendue.ravel()
    cells["chance"] = np.divide(collected, etendue, out=np.zeros(len(cells)), where=etendue > 0).clip(max=1)
    # An array from the disk cache may have lost its record type, which the view restores.
    return Transfer(patches.surfaces, frozen(cells), frozen(ways.view(WAY)), medium.blocking_per_m)


@entry_kernel
def _trace_all(
    rng: np.random.Generator, photons: int, sources: _Sources, medium: _Medium, surfaces: Array, cell_count: int
) -> tuple[Array, Array, Array]:
    """Return all WAY samples sorted by cell, the number in each cell, and how many photons each PMT sent out."""
    ways = np.empty(photons * _MOST_BOUNCES_EACH, WAY)
    cell_of_way = np.empty(len(ways), np.int32)
    found = _Found(surfaces, ways, cell_of_way, np.empty(_MOST_PENDING, _PENDING))
    count = 0
    rounds = 0
    # In rounds of one photon from each PMT, so that all have sent as many if clear water fills the buffer early.
    while rounds * len(sources.tubes) < photons and count < 0.95 * len(ways):
        for index in range(len(sources.tubes)):
            count = _trace(rng, sources, medium, index, found, count)
        rounds += 1
    counts = np.zeros(cell_count, np.int32)
    for way in range(count):
        counts[cell_of_way[way]] += 1
    ends = np.empty(cell_count, np.int32)
    end = 0
    for cell in range(cell_count):
        end += counts[cell]
        ends[cell] = end
    ordered = np.empty(count, WAY)
    for way in range(count):
        ends[cell_of_way[way]] -= 1
        ordered[ends[cell_of_way[way]]] = ways[way]
    return ordered, counts, np.array([rounds])


@kernel
def _trace(rng: np.random.Generator, sources: _Sources, medium: _Medium, index: int, found: _Found, count: int) -> int:
    """Trace one photon backwards from a PMT, with those that it splits into, and return the new number of samples."""
    tube = sources.tubes[index]
    colour = int(rng.random() * _COLOURS)
    surfaces = found.surfaces
    pending = found.pending
    cosine = 2 * math.sqrt(rng.random()) - 1
    _put(pending, 0, Ray(place_of(tube), turned((tube.nx, tube.ny, tube.nz), cosine, 2 * math.pi * rng.random())), 0.0)
    loss_per_m = medium.absorption_per_m[colour] + medium.blocking_per_m[tube.detector]
    waiting = 1
    while waiting > 0 and count < len(found.ways) - _MOST_TRIES:
        waiting -= 1
        photon = pending[waiting]
        ray = Ray(vector_of(photon.origin), vector_of(photon.direction))
        distance, number = next_surface(sources.scenery, tube.detector, ray)
        path_m = photon.path_m + distance
        if not (0 < distance * loss_per_m < rng.standard_exponential() and path_m < _LONGEST_PATH_M):
            continue
        point = moved(ray.origin, ray.direction, distance)
        spot = locate(surfaces, number, point)
        is_mirror = surfaces[number].is_water_surface
        local = dot(ray.direction, spot.u), dot(ray.direction, spot.v), dot(ray.direction, spot.normal)
        is_on_vessel = number >= sources.scenery.first_vessel_surface
        reflectivity = medium.vessel_reflectivity if is_on_vessel else medium.tyvek[colour]
        # A weight above one becomes several photons, so that all samples have equal weight.
        tries = 1 if is_mirror else int(min(1 / max(-local[2], 1e-9) + 1, _MOST_TRIES))
        for _ in range(min(tries, len(pending) - waiting)):
            if is_mirror:
                # Past the critical angle, whose sine is 1 / n, the surface is a mirror; other light leaves.
                a, b, rise = local[0], local[1], -local[2]
                chance = 1.0 if 1 - rise**2 > sources.cos_cherenkov**2 else 0.0
            else:
                a, b, rise, gain = _reflect(rng, local, medium)
                chance = reflectivity * gain / tries
            if rng.random() < chance:
                leaving = moved(moved(scaled(spot.normal, rise), spot.u, a), spot.v, b)
                _put(pending, waiting, Ray(moved(point, spot.normal, 1e-7), leaving), path_m)
                from_centre_m = path_m - a * spot.u_off_m - b * spot.v_off_m
                found.ways[count].tube = sources.rows[index]
                found.ways[count].path = int((from_centre_m - PATH_ZERO_M) / PATH_STEP_M + 0.5)
                found.cell_of_way[count] = cell_of(spot, -a, -b)
                count += 1
                waiting += 1
    return count


@kernel
def _put(pending: Array, place: int, ray: Ray, path_m: float) -> None:
    for axis in range(3):
        pending[place].origin[axis] = ray.origin[axis]
        pending[place].direction[axis] = ray.direction[axis]
    pending[place].path_m = path_m


@kernel
def _reflect(rng: np.random.Generator, arriving: Vector, medium: _Medium) -> tuple[float, float, float, float]:
    """Draw a reflection, and return the leaving direction in the wall's axes and the factor on the photon's weight.

    The lobe is a mirror reflection on a tilted facet. That is symmetric in solid angle, not in etendue, so running it
    backwards needs the ratio of the two cosines as a weight.
    """
    if rng.random() >= medium.specular_share:
        square = rng.random()
        angle = 2 * math.pi * rng.random()
        return math.sqrt(square) * math.cos(angle), math.sqrt(square) * math.sin(angle), math.sqrt(1 - square), 1.0
    tilt = medium.facet_spread * math.sqrt(2 * rng.standard_exponential())
    facet = turned((0.0, 0.0, 1.0), math.cos(tilt), 2 * math.pi * rng.random())
    a, b, rise = moved(arriving, facet, -2 * dot(arriving, facet))
    return a, b, abs(rise), abs(rise) / max(-arriving[2], 1e-9)
