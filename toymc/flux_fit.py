"""Fit a terrain of Gaussian hills to a sample of muon directions, by binned maximum likelihood.

The directions are histogrammed in cos zenith and bearing, and L-BFGS-B minimises the multinomial -sum(n log p), where p
is the share of the flux that the terrain gives to each bin.
"""

import numpy as np
from scipy.optimize import minimize

from recon.base.arrays import Array
from recon.base.outputs import PathLike
from recon.hall import Hall
from recon.hall.terrain import Hill, Terrain
from toymc.directions import read_directions
from toymc.flux import sky_map

# The mountain to the North, whose height is the unit, and lesser hills to start from.
_MOUNTAIN = (0.0, 8.0, 5.0)
_HILLS = ((1.0, 0.0, 1.5, 0.2), (-2.0, -0.7, 0.5, 0.1), (-1.0, 2.0, 0.7, 0.1))
_PLACE_BOUNDS = [(-12, 12), (-12, 12), (0.3, 10)]


def _terrain(values: Array) -> Terrain:
    """Build a terrain from the plain's height, the mountain's position and width, and four numbers for each hill."""
    plain, east, north, width, *of_hills = values.tolist()
    hills = np.reshape(of_hills, (-1, len(Hill._fields))).tolist()
    return Terrain(plain, (Hill(east, north, width, 1.0), *(Hill(*hill) for hill in hills)))


def fit_terrain(directions_file: PathLike, hall: Hall) -> Terrain:
    """Fit the terrain over a hall to a sample of its muons.

    Args:
        directions_file: A CSV file of the flux through a sphere: theta_deg and phi_deg, or cos_zenith and
            bearing_from_deg; optionally weight. The flux.csv of ``measure_flux`` serves too.
        hall: The hall that they were seen in.

    Returns:
        The plain and the hills under which those directions are most likely, for a description's [site.terrain].
        Lengths are in units of the rock's thickness over the hall.

    Raises:
        InputError: The file cannot be read, or holds an impossible angle or weight.
    """
    listed = read_directions(directions_file, hall)
    above_horizon = listed._replace(cos_zenith=listed.cos_zenith.clip(0))
    counts = above_horizon.on_grid(hall) * len(listed.share)

    def cost(values: Array) -> float:
        return -float((counts * np.log(sky_map(_terrain(values), hall.overburden_mwe).share + 1e-12)).sum())

    start = np.r_[0.03, _MOUNTAIN, np.ravel(_HILLS)]
    bounds = [(0, 2), *_PLACE_BOUNDS, *[*_PLACE_BOUNDS, (0, 5)] * len(_HILLS)]
    best = minimize(cost, start, method="L-BFGS-B", bounds=bounds, options={"eps": 1e-5, "maxiter": 150})
    return _terrain(best.x.round(3))
