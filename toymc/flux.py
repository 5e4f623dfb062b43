"""Model the muon flux in a hall: the modified Gaisser spectrum at sea level, attenuated by the rock of Gaussian hills.

The terrain gives the slant depth X in each direction. With the energy loss dE/dX = b (E + E_c), a muon needs the energy
E_c (exp(b X) - 1) to cross it, and the intensity is the integral of the spectrum above that threshold. Energies are
drawn from a power law above the threshold, by inverting its cumulative distribution.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from recon.base.arrays import Array
from recon.hall import Hall
from recon.hall.daya_bay import terrain_of
from recon.hall.terrain import Terrain

COS_ZENITH_EDGES = np.linspace(0, 1, 51)
BEARING_EDGES_DEG = np.linspace(0, 360, 73)
COSINES, BEARINGS_DEG = ((edges[1:] + edges[:-1]) / 2 for edges in (COS_ZENITH_EDGES, BEARING_EDGES_DEG))

# Energy loss in rock: dE/dX = b (E + critical energy).
_CRITICAL_ENERGY_GEV = 500.0
_LOSS_PER_MWE = 4e-4
_ENERGY_GRID_GEV = np.geomspace(1, 1e7, 400)
# This much rock takes 1 GeV, where that grid begins, so a thinner overburden is simulated as this one.
LEAST_DEPTH_MWE = 5.0
_PATH_STEPS = np.r_[0, np.geomspace(0.2, 40, 90)]


class SkyMap(NamedTuple):
    """The flux on the grid (cos zenith, bearing): each cell's share of the flux through a sphere, and its spectrum."""

    share: Array
    threshold_gev: Array
    spectral_index: Array
    flux_hz_m2: float


def slant_depth(terrain: Terrain, cos_zenith: Array, bearing_deg: Array) -> Array:
    """Return the path through rock along each direction, in units of the rock's thickness over the hall."""
    radius = np.sqrt(1 - cos_zenith**2)[..., None] * _PATH_STEPS
    bearing = np.radians(bearing_deg)[..., None]
    cover = terrain.thickness(radius * np.sin(bearing), radius * np.cos(bearing)) - cos_zenith[..., None] * _PATH_STEPS
    near, far = cover[..., :-1], cover[..., 1:]
    in_rock = (np.maximum(near, 0) + np.maximum(far, 0)) / (abs(near) + abs(far))
    return np.asarray(in_rock @ np.diff(_PATH_STEPS))


def sea_level_spectrum(energy_gev: Array, cos_zenith: float) -> Array:
    """Return the muons per (GeV m^2 s sr) by Gaisser's formula, as extended by Guan et al., arXiv:1509.06176."""
    p1, p2, p3, p4, p5 = 0.102573, -0.068287, 0.958633, 0.0407253, 0.817285
    cosine = np.sqrt((cos_zenith**2 + p1**2 + p2 * cos_zenith**p3 + p4 * cos_zenith**p5) / (1 + p1**2 + p2 + p4))
    parents = 1 / (1 + 1.1 * energy_gev * cosine / 115) + 0.054 / (1 + 1.1 * energy_gev * cosine / 850)
    return np.asarray(1400 * (energy_gev + 3.64 / cosine**1.29) ** -2.7 * parents)


@functools.cache
def _log_intensity_above(cos_zenith: float) -> Array:
    """Return the logarithm of the sea-level intensity above each energy of the grid."""
    falling = _ENERGY_GRID_GEV[::-1]
    above = -cumulative_trapezoid(sea_level_spectrum(falling, cos_zenith), falling, initial=0)[::-1]
    return np.asarray(np.log(above + 1e-300))


def _threshold_gev(depth_mwe: Array) -> Array:
    return np.asarray(_CRITICAL_ENERGY_GEV * np.expm1(_LOSS_PER_MWE * depth_mwe))


def _log_intensity(energy_gev: Array) -> Array:
    """Return the logarithm of the sea-level intensity above these energies, which have a row for each of COSINES."""
    rows = zip(np.log(energy_gev), map(_log_intensity_above, COSINES), strict=True)
    return np.array([np.interp(row, np.log(_ENERGY_GRID_GEV), above) for row, above in rows])


def intensity_behind(depth_mwe: Array) -> Array:
    """Return the muons per (m^2 s sr) behind these slant depths, which have a row for each of COSINES."""
    return np.asarray(np.exp(_log_intensity(_threshold_gev(depth_mwe))))


def depth_map_mwe(terrain: Terrain, overburden_mwe: float) -> Array:
    """Return the slant depth in each cell (cos zenith, bearing) of the grid."""
    in_units = slant_depth(terrain, *np.meshgrid(COSINES, BEARINGS_DEG, indexing="ij"))
    return max(overburden_mwe, LEAST_DEPTH_MWE) * in_units


@functools.lru_cache(maxsize=8)
def sky_map(terrain: Terrain, overburden_mwe: float) -> SkyMap:
    depth_mwe = depth_map_mwe(terrain, overburden_mwe)
    threshold_gev, intensity = _threshold_gev(depth_mwe), intensity_behind(depth_mwe)
    index = np.maximum((_log_intensity(threshold_gev) - _log_intensity(3 * threshold_gev)) / np.log(3), 1.0)
    return SkyMap(intensity / intensity.sum(), threshold_gev, index, 2 * np.pi * float(intensity.mean()))


def sky_over(hall: Hall) -> SkyMap:
    return sky_map(terrain_of(hall), hall.overburden_mwe)


def flux_in(hall: Hall) -> float:
    """Return the flux through a sphere in Hz per square metre: as measured in the hall, or else from its rock."""
    return hall.muon_flux_hz_m2 or sky_over(hall).flux_hz_m2


def sample_sky(sky: SkyMap, rng: np.random.Generator, count: int) -> tuple[Array, Array, Array]:
    """Draw the cos zenith, the bearing in degrees, and the energy in GeV in the hall, of muons through a sphere."""
    cell = rng.choice(sky.share.size, count, p=sky.share.ravel())
    row, column = np.unravel_index(cell, sky.share.shape)
    cos_zenith = COS_ZENITH_EDGES[row + 1] - rng.random(count) * COS_ZENITH_EDGES[1]
    bearing_deg = BEARING_EDGES_DEG[column] + rng.random(count) * BEARING_EDGES_DEG[1]
    threshold = sky.threshold_gev[row, column]
    at_surface = threshold * (1 - rng.random(count)) ** (-1 / sky.spectral_index[row, column])
    return cos_zenith, bearing_deg, (at_surface - threshold) / (1 + threshold / _CRITICAL_ENERGY_GEV)
