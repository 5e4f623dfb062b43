"""Each track's direction error and covariance.

The likelihood's curvature alone promises too much for a muon that stopped, showered or has a rival track. So the
logarithm of the error is a linear function of such signs, fitted to hold 68% of simulated tracks.
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.geometry.trajectory import FIRST_SHIFT, FIRST_TILT, SECOND_SHIFT, SECOND_TILT, TRACK_PARAMETERS
from recon.tracks import PARAMETERS

# The share of tracks that lie within their stated error.
COVERAGE = 0.68
# The radius that holds this share of a round two-dimensional Gaussian, in units of its width.
_RADIUS_IN_WIDTHS = math.sqrt(-2 * math.log(1 - COVERAGE))
# The model's muons are straight. A typical one turns by this much in the pool, as a 68% radius.
_SCATTERING_DEG = 0.45

# A zone counts as dim below this log light scale, which is 60% of the expected light.
_DIM_LOG_SCALE = -0.5
# Each sign counts only up to a cap, so that an odd event does not carry the linear function far from its fit.
_MOST_MISFIT_SHARE = 0.3
_MOST_DIMNESS = 1
_MOST_IMBALANCE = 1.5
_MOST_DARK_PATH_M = 1
_MOST_RPC_PULL = 5
# Against overflow, and against the undefined phi of a vertical track.
_MOST_EXPONENT = 50
_LEAST_SINE = 1e-9

_X0, _Y0, _THETA, _PHI = range(len(PARAMETERS))


class ErrorTerms(NamedTuple):
    """The terms of that linear function, each (events,). None depends on the light yield, unless that is far off."""

    constant: Array
    log_curvature_error: Array
    """The logarithm of the error that the curvature alone gives, in degrees."""
    rival: Array
    """The logarithm of the factor by which the next best minimum, weighted by its chance, widens that."""
    charge_misfit: Array
    """Outlying charges for each hit: a sign of a shower."""
    time_misfit: Array
    """Outlying times for each hit."""
    dimness: Array
    """How far the dimmer zone's log light scale is below dim: a sign of a muon that stopped."""
    imbalance: Array
    """The difference between the zones' log light scales."""
    dark_path_m: Array
    """The track's path through a zone that has no hit."""
    one_zone: Array
    """Whether only one zone took part in the fit."""
    has_rpc: Array
    """Whether an RPC hit did."""
    squared_rpc_pull: Array
    """The track's miss of that hit, in resolutions, squared."""


def curvature_error_deg(fits: Array) -> Array:
    covariance = fits["covariance"]
    mean_variance = (covariance[:, FIRST_TILT, FIRST_TILT] + covariance[:, SECOND_TILT, SECOND_TILT]) / 2
    return np.asarray(np.degrees(_RADIUS_IN_WIDTHS * np.sqrt(mean_variance)))


def error_terms(fits: Array) -> Array:
    """(events, terms) of FIT records, in the order of ErrorTerms."""
    error_deg = curvature_error_deg(fits)
    hit_count = np.maximum(fits["hit_count"], 1)
    odds_against_rival = np.exp(np.minimum(fits["rival_gap"] / 2, _MOST_EXPONENT))
    rival_deg = np.degrees(fits["rival_rad"]) / np.sqrt(1 + odds_against_rival)
    iws_scale, ows_scale = fits["log_scale"].T
    terms = ErrorTerms(
        constant=np.ones(len(fits)),
        log_curvature_error=np.log(error_deg),
        rival=np.log(np.hypot(error_deg, rival_deg) / error_deg),
        charge_misfit=np.minimum(fits["charge_misfit"] / hit_count, _MOST_MISFIT_SHARE),
        time_misfit=np.minimum(fits["time_misfit"] / hit_count, _MOST_MISFIT_SHARE),
        dimness=np.clip(_DIM_LOG_SCALE - np.nan_to_num(np.fmin(iws_scale, ows_scale)), 0, _MOST_DIMNESS),
        imbalance=np.minimum(np.nan_to_num(abs(iws_scale - ows_scale)), _MOST_IMBALANCE),
        dark_path_m=np.minimum(fits["dark_path_m"], _MOST_DARK_PATH_M),
        one_zone=np.isnan(iws_scale) | np.isnan(ows_scale),
        has_rpc=fits["rpc_used"],
        squared_rpc_pull=np.minimum(fits["rpc_pull"], _MOST_RPC_PULL) ** 2,
    )
    return np.column_stack(terms)


def direction_errors_deg(fits: Array, weights: Array) -> Array:
    """NaN for an event that was not fitted, whose record is zeros."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(fits["fitted"], np.hypot(np.exp(error_terms(fits) @ weights), _SCATTERING_DEG), np.nan)


def _parameter_slopes(fits: Array) -> Array:
    """(events, 4, 4): the slopes of x0, y0, theta and phi by the fit's shifts and tilts."""
    travel = fits["travel"]
    x, y, z = travel.T
    from_surface_m = fits["point"][:, 2] / z
    sine = np.maximum(np.hypot(x, y), _LEAST_SINE)
    level = np.column_stack([-y / sine, x / sine, np.zeros(len(fits))])
    slopes = np.zeros((len(fits), len(PARAMETERS), TRACK_PARAMETERS))
    for shift, tilt, vector in ((FIRST_SHIFT, FIRST_TILT, level), (SECOND_SHIFT, SECOND_TILT, np.cross(travel, level))):
        at_surface = (vector - travel * vector[:, 2:] / travel[:, 2:])[:, :2]
        slopes[:, [_X0, _Y0], shift] = at_surface
        slopes[:, [_X0, _Y0], tilt] = -at_surface * from_surface_m[:, None]
    slopes[:, _THETA, SECOND_TILT] = np.degrees(1)
    slopes[:, _PHI, FIRST_TILT] = np.degrees(1 / sine)
    return slopes


def track_covariances(fits: Array, error_deg: Array) -> Array:
    """(events, 4, 4) of x0 (m), y0 (m), theta (degrees) and phi (degrees), scaled to agree with ``error_deg``."""
    slopes = _parameter_slopes(fits)
    covariance = slopes @ fits["covariance"] @ slopes.transpose(0, 2, 1)
    widening = np.ones((len(fits), len(PARAMETERS))) * (error_deg / curvature_error_deg(fits))[:, None]
    # With an RPC hit, x0 and y0 rest on that hit, whose error is known.
    widening[fits["rpc_used"], _X0] = 1
    widening[fits["rpc_used"], _Y0] = 1
    return np.asarray(covariance * widening[:, :, None] * widening[:, None, :])
