"""Reflected light: rays from the track to the first wall, and from there the photon transfer."""

import math

import numpy as np

from recon.base.jit import kernel
from toymc.knock_on import Profiles, look_up
from toymc.patches import cell_of, locate
from toymc.photons import Collected, Emitter, Optics, collect
from toymc.rays import VACUUM_NS_PER_M, Ray, dot, moved, next_surface, turned
from toymc.transfer import PATH_STEP_M, PATH_ZERO_M, Transfer

SHARP_CONE = -1
# About three photoelectrons follow from each ray, on different PMTs, so the grain of the rays does not show.
_PHOTONS_PER_RAY = 100.0
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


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
    """Of a source ``brightness`` times as bright as a muon, with one of the profiles or the SHARP_CONE."""
    length = emitter.end - emitter.begin
    photons = brightness * optics.photons_per_m * length
    rays = int(photons / _PHOTONS_PER_RAY) + 2
    loss_per_m = 1 / optics.absorption_length_m + transfer.blocking_per_m[emitter.zone]
    phase = 0.001 + 0.998 * rng.random()
    azimuth = 2 * math.pi * rng.random()
    # Photoelectrons are one Poisson process along all the rays; this is the wait for the next.
    wait = rng.standard_exponential()
    for index in range(rays):
        along = emitter.begin + (index + phase) / rays * length
        cosine = optics.cos_cherenkov if profile == SHARP_CONE else look_up(profiles.cosine, profile, rng.random())
        azimuth += _GOLDEN_ANGLE
        azimuth -= 2 * math.pi if azimuth >= 2 * math.pi else 0.0
        ray = Ray(
            moved(emitter.ray.origin, emitter.ray.direction, along), turned(emitter.ray.direction, cosine, azimuth)
        )
        reach, number = next_surface(optics.scenery, emitter.zone, ray)
        if not reach > 0:
            continue
        spot = locate(transfer.surfaces, number, moved(ray.origin, ray.direction, reach))
        a, b = dot(ray.direction, spot.u), dot(ray.direction, spot.v)
        cell = transfer.cells[cell_of(spot, a, b)]
        wait -= photons / rays * math.exp(-reach * loss_per_m) * cell.chance
        to_centre_m = reach - a * spot.u_off_m - b * spot.v_off_m + PATH_ZERO_M
        while wait < 0:
            way = transfer.ways[cell.first + int(rng.random() * cell.count)]
            light_ns = (to_centre_m + way.path * PATH_STEP_M) * optics.light_ns_per_m
            collect(collected, way.tube, emitter.time_ns + along * VACUUM_NS_PER_M + light_ns, 1, False)
            wait += rng.standard_exponential()
