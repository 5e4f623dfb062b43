"""Simulate the hits in the RPC array and in the telescopes above it, where the hall has them.

A muon's crossing of the plane is smeared by a Gaussian in x and y, and recorded with a fixed efficiency. With realistic
light, a muon that stops in the water reaches no plane beyond it, and some events get a stray hit, uniform over the
array.
"""

import numpy as np

from recon.base.arrays import Array, starts_of
from recon.events import Points
from recon.hall import TELESCOPE_HALF_SIZE_M, Hall
from toymc.muons import Muons
from toymc.settings import SimulationSettings


def _smeared(rng: np.random.Generator, crossings_m: Array, settings: SimulationSettings) -> tuple[Array, Array]:
    """Return the measured position of each crossing, and whether it was detected."""
    error_m = settings.rpc.resolution_m * rng.standard_normal(crossings_m.shape) * (1, 1, 0)
    return crossings_m + error_m, rng.random(crossings_m.shape[:-1]) < settings.rpc.efficiency


def _reach(z_m: float, hall: Hall, muons: Muons, settings: SimulationSettings) -> Array:
    """Return a mask (events, muons) of those that get as far as a plane above or below the water."""
    reach = np.ones(muons.energy_gev.shape, bool)
    meets_water_first = muons.travel[:, 2] * (z_m - hall.tank.centre_m[2]) > 0
    if settings.light == "realistic" and meets_water_first.any():
        reach[meets_water_first] = ~muons.take(meets_water_first).stop_in(hall.tank.outer)
    return reach


def _points(xyz_m: Array, recorded: Array) -> Points:
    return Points(starts_of(recorded.sum(axis=1)), xyz_m[recorded].astype(np.float32).astype(float))


def array_hits(hall: Hall, muons: Muons, settings: SimulationSettings, rng: np.random.Generator) -> Points:
    if hall.rpc_z_m is None or hall.rpc_half_size_m is None:
        return Points.none(len(muons.travel))
    crossings = muons.crossings_m(hall.rpc_z_m)
    measured, fired = _smeared(rng, crossings, settings)
    fired &= (abs(crossings[..., :2] - hall.rpc_centre_m) < hall.rpc_half_size_m).all(axis=-1)
    fired &= _reach(hall.rpc_z_m, hall, muons, settings)
    count = len(crossings)
    anywhere_m = hall.rpc_centre_m + rng.uniform(-1, 1, (count, 2)) * hall.rpc_half_size_m
    strays = np.column_stack([anywhere_m, np.full(count, hall.rpc_z_m)])
    stray_share = settings.rpc.stray_share if settings.light == "realistic" else 0.0
    has_stray = rng.random(count) < stray_share
    return _points(np.concatenate([measured, strays[:, None]], axis=1), np.column_stack([fired, has_stray]))


def telescope_hits(hall: Hall, muons: Muons, settings: SimulationSettings, rng: np.random.Generator) -> Points:
    if hall.telescope_z_m is None:
        return Points.none(len(muons.travel))
    crossings = muons.crossings_m(hall.telescope_z_m)
    measured, fired = _smeared(rng, crossings, settings)
    fired &= _reach(hall.telescope_z_m, hall, muons, settings)
    off_centre_x = abs(crossings[..., 0] - hall.rpc_centre_m[0])
    off_centre_y = abs(crossings[..., 1:2] - hall.telescope_y_m).min(axis=-1)
    return _points(measured, fired & (np.maximum(off_centre_x, off_centre_y) < TELESCOPE_HALF_SIZE_M))
