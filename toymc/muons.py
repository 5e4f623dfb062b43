"""Sample straight muons, alone or in parallel bundles, that are aimed at the pool.

A direction is drawn from the hall's flux or from a user's list; that of an upward muon is isotropic. The impact point
is uniform on the disc, perpendicular to that direction, of a sphere around the water.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, plain
from recon.base.jit import entry_kernel
from recon.hall import Hall, Zone
from toymc.directions import Directions, read_directions
from toymc.flux import sample_sky, sky_over
from toymc.rays import Ray, row_of, through_prism
from toymc.settings import MuonSettings

LOSS_GEV_PER_M = 0.21
# An exactly horizontal muon never reaches z = 0, where x0 and y0 are defined.
_LEAST_COSINE = 1e-9
# Every bundle has as many places, and an empty one holds a muon that passes this far from the hall.
_ABSENT_M = 1e6


class Muons(NamedTuple):
    """Bundles of parallel muons: ``point_m`` (events, muons, 3) is where each is at time zero.

    ``travel`` (events, 3) is the unit vector of motion, and ``energy_gev`` (events, muons) that on entering the water.
    """

    point_m: Array
    travel: Array
    energy_gev: Array

    @property
    def present(self) -> Array:
        """Return a mask (events, muons) that is false for the empty places of smaller bundles."""
        return np.asarray(np.linalg.norm(self.point_m, axis=-1) < _ABSENT_M / 2)

    def take(self, events: Array) -> "Muons":
        return Muons(*(values[events] for values in self))

    def crossings_m(self, z_m: float) -> Array:
        """Return the points (events, muons, 3) at which the muons pass the height ``z_m``."""
        travel = self.travel[:, None, :]
        return np.asarray(self.point_m + travel * (z_m - self.point_m[..., 2:]) / travel[..., 2:])

    def stop_in(self, zone: Zone) -> Array:
        """Return a mask (events, muons) of those whose range is shorter than their path through a zone's prism."""
        path_m = _paths_m(zone.planes(), plain(self.point_m, float), plain(self.travel, float))
        return np.asarray(self.energy_gev / LOSS_GEV_PER_M < path_m)


@entry_kernel
def _paths_m(planes: Array, point_m: Array, travel: Array) -> Array:
    """Return the length of each muon's line within a prism, which is negative if it misses."""
    events, muons, _ = point_m.shape
    path_m = np.empty((events, muons))
    for event in range(events):
        for muon in range(muons):
            passage = through_prism(planes, Ray(row_of(point_m[event], muon), row_of(travel, event)))
            path_m[event, muon] = passage.leave - passage.enter
    return path_m


def chosen_directions(settings: MuonSettings, hall: Hall) -> Directions | None:
    """Return the directions that the settings give, or None for the mountain's flux."""
    if settings.direction_deg:
        theta_deg, phi_deg = settings.direction_deg
        return Directions(np.cos(np.radians([theta_deg])), np.array([phi_deg]), np.ones(1))
    return read_directions(settings.directions_file, hall) if settings.directions_file else None


def target_sphere(hall: Hall) -> tuple[Array, float]:
    """Return the centre and radius of a sphere around the water."""
    outer = hall.tank.outer
    axis = np.array(hall.tank.centre_m[:2])
    half_depth = (outer.top_m - outer.floor_m) / 2
    radius = np.hypot(np.linalg.norm(outer.corners() - axis, axis=1).max(), half_depth)
    return np.r_[axis, outer.floor_m + half_depth], float(radius)


def target_area_m2(hall: Hall) -> float:
    """Return the cross-section that muons are thrown at."""
    return float(np.pi * target_sphere(hall)[1] ** 2)


def travel_vectors(cos_zenith: Array, phi_deg: Array) -> Array:
    cosine = np.where(abs(cos_zenith) < _LEAST_COSINE, _LEAST_COSINE, cos_zenith)
    sine = np.sqrt(1 - cosine**2)
    phi = np.radians(phi_deg)
    return -np.column_stack([sine * np.cos(phi), sine * np.sin(phi), cosine])


def throw(hall: Hall, settings: MuonSettings, listed: Directions | None, rng: np.random.Generator, count: int) -> Muons:
    """Draw muons evenly over the target sphere's cross-section, so that each face gets its projected area's share."""
    cosine, bearing_deg, energy_gev = sample_sky(sky_over(hall), rng, count * settings.bundle_size)
    cosine = cosine[:count]
    phi_deg = hall.azimuth_deg(bearing_deg[:count])
    if listed is not None:
        cosine, phi_deg = listed.draw(rng, count)
    upward = rng.random(count) < settings.upward_share
    cosine = np.where(upward, -rng.random(count), cosine)
    phi_deg = np.where(upward, rng.uniform(-180, 180, count), phi_deg)
    travel = travel_vectors(cosine, phi_deg)

    phi = np.radians(phi_deg)
    level = np.column_stack([-np.sin(phi), np.cos(phi), np.zeros(count)])
    across = np.cross(travel, level)
    centre, radius = target_sphere(hall)
    least, most = sorted(settings.bundle_separation_m)
    distance = rng.uniform(least, most, (count, settings.bundle_size, 1))
    distance[:, 0, 0] = radius * np.sqrt(rng.random(count))
    angle = rng.uniform(0, 2 * np.pi, distance.shape)
    shift = distance * (np.cos(angle) * level[:, None] + np.sin(angle) * across[:, None])
    shift[:, 1:] += shift[:, :1]
    if settings.bundle_share < 1:
        alone = rng.random(count) >= settings.bundle_share
        shift[alone, 1:] = _far_beside(travel[alone])[:, None]
    return Muons(plain(centre + shift, float), plain(travel, float), energy_gev.reshape(count, -1))


def muons_on(x0_m: Array, y0_m: Array, theta_deg: Array, phi_deg: Array, energy_gev: Array) -> Muons:
    """Return one muon for each event, on the given tracks."""
    travel = travel_vectors(np.cos(np.radians(theta_deg)), phi_deg)
    nearest = _nearest_to_origin(x0_m, y0_m, travel)
    return Muons(plain(nearest[:, None, :], float), plain(travel, float), plain(energy_gev[:, None], float))


def with_companions(muons: Muons, x0_m: Sequence[Array], y0_m: Sequence[Array]) -> Muons:
    """Add to each single muon any number of others that travel side by side with it, with its energy."""
    counts = np.array([len(values) for values in x0_m], np.int64)
    size = 1 + counts.max(initial=0)
    point_m = np.repeat(_far_beside(muons.travel)[:, None], size, axis=1)
    point_m[:, 0] = muons.point_m[:, 0]
    flat_x0_m, flat_y0_m = (np.concatenate([np.empty(0), *lists]) for lists in (x0_m, y0_m))
    taken = np.arange(size - 1) < counts[:, None]
    point_m[:, 1:][taken] = _nearest_to_origin(flat_x0_m, flat_y0_m, np.repeat(muons.travel, counts, axis=0))
    return Muons(point_m, muons.travel, np.repeat(muons.energy_gev, size, axis=1))


def _far_beside(travel: Array) -> Array:
    bearing = np.arctan2(travel[:, 1], travel[:, 0])
    return _ABSENT_M * np.column_stack([-np.sin(bearing), np.cos(bearing), np.zeros(len(travel))])


def _nearest_to_origin(x0_m: Array, y0_m: Array, travel: Array) -> Array:
    crossing = np.column_stack([x0_m, y0_m, np.zeros(len(travel))])
    return np.asarray(crossing - travel * (crossing * travel).sum(axis=1, keepdims=True))
