"""Simulate reflected light by Monte Carlo ray tracing to the first wall, and a precomputed table from there on.

Weighted rays leave the track at even spacing, with azimuths a golden angle apart. Where one meets a wall, the photon
transfer of ``transfer`` gives the probability that its light reaches any PMT, and a sample of PMTs and path lengths.
Photoelectrons are drawn from those as a Poisson process.
"""

import math

import numpy as np

from recon.base.arrays import Array, Record, Vector, record_type
from recon.base.jit import kernel, lean_kernel
from toymc.knock_on import Profiles, look_up
from toymc.patches import cell_of, locate
from toymc.photons import Collected, Emitter, Optics, collect
from toymc.rays import VACUUM_NS_PER_M, Ray, dot, moved, next_surface, turned
from toymc.transfer import CELL, PATH_STEP_M, PATH_ZERO_M, Transfer

SHARP_CONE = -1
# About three photoelectrons follow from each ray, on different PMTs, so the grain of the rays does not show.
_PHOTONS_PER_RAY = 100.0
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))

# The transfer is too large for the processor's caches. So it is read for this many rays, or photoelectrons, in one
# short loop, in which the waits for memory overlap.
_READ_AT_ONCE = 64

# A ray at its first wall: when it set out, the photons that it brings, and its path to the patch's centre.
_LANDING = record_type(start_ns=float, photons=float, path_m=float, cell_index=np.int64)
# A photoelectron of such a ray, with the index of its WAY record in the transfer.
_SEEN = record_type(start_ns=float, path_m=float, way=np.int64)


@kernel
def reflected_light(
    rng: np.random.Generator,
    optics: Optics,
    emitter: Emitter,
    transfer: Transfer,
    profiles: Profiles,
    profile: int,
    brightness: float,
    collected: Collected,
) -> None:
    """Collect the reflected light of a source that is ``brightness`` times as bright as a muon.

    ``profile`` is one of the angular profiles of ``knock_on``, or SHARP_CONE for the muon's own light.
    """
    length = emitter.end - emitter.begin
    photons = brightness * optics.photons_per_m * length
    rays = int(photons / _PHOTONS_PER_RAY) + 2
    phase = 0.001 + 0.998 * rng.random()
    azimuth = 2 * math.pi * rng.random()
    # Photoelectrons are one Poisson process along all the rays; this is the wait for the next.
    wait = rng.standard_exponential()
    landings, cells = np.empty(_READ_AT_ONCE, _LANDING), np.empty(_READ_AT_ONCE, CELL)
    seen, seen_count = np.empty(_READ_AT_ONCE, _SEEN), 0
    # A profile's ray is drawn after the photoelectrons of the ray before it. A seed's events rest on that order.
    at_once = _READ_AT_ONCE if profile == SHARP_CONE else 1
    for first in range(0, rays, at_once):
        landed = 0
        for index in range(first, min(first + at_once, rays)):
            along = emitter.begin + (index + phase) / rays * length
            cosine = optics.cos_cherenkov if profile == SHARP_CONE else look_up(profiles.cosine, profile, rng.random())
            azimuth += _GOLDEN_ANGLE
            azimuth -= 2 * math.pi if azimuth >= 2 * math.pi else 0.0
            direction = turned(emitter.ray.direction, cosine, azimuth)
            landed += _land(optics, emitter, transfer, along, direction, photons / rays, landings[landed])
        for index in range(landed):
            cells[index] = transfer.cells[landings[index].cell_index]
        for index in range(landed):
            landing, cell = landings[index], cells[index]
            wait -= landing.photons * cell.chance
            while wait < 0:
                if seen_count == len(seen):
                    _collect_seen(optics, transfer, seen, collected)
                    seen_count = 0
                seen[seen_count].start_ns, seen[seen_count].path_m = landing.start_ns, landing.path_m
                seen[seen_count].way = cell.first + int(rng.random() * cell.count)
                seen_count += 1
                wait += rng.standard_exponential()
    _collect_seen(optics, transfer, seen[:seen_count], collected)


@lean_kernel
def _land(
    optics: Optics,
    emitter: Emitter,
    transfer: Transfer,
    along: float,
    direction: Vector,
    photons: float,
    landing: Record,
) -> bool:
    """Follow a ray that sets out at ``along`` to its first wall and fill ``landing``; return False if it meets none."""
    ray = Ray(moved(emitter.ray.origin, emitter.ray.direction, along), direction)
    distance, number = next_surface(optics.scenery, emitter.zone, ray)
    if not distance > 0:
        return False
    spot = locate(transfer.surfaces, number, moved(ray.origin, ray.direction, distance))
    a, b = dot(ray.direction, spot.u), dot(ray.direction, spot.v)
    loss_per_m = 1 / optics.absorption_length_m + transfer.blocking_per_m[emitter.zone]
    landing.start_ns = emitter.time_ns + along * VACUUM_NS_PER_M
    landing.photons = photons * math.exp(-distance * loss_per_m)
    landing.path_m = distance - a * spot.u_off_m - b * spot.v_off_m + PATH_ZERO_M
    landing.cell_index = cell_of(spot, a, b)
    return True


@lean_kernel
def _collect_seen(optics: Optics, transfer: Transfer, seen: Array, collected: Collected) -> None:
    for photoelectron in seen:
        way = transfer.ways[photoelectron.way]
        light_ns = (photoelectron.path_m + way.path * PATH_STEP_M) * optics.light_ns_per_m
        collect(collected, way.tube, photoelectron.start_ns + light_ns, 1, False)
