"""Estimate each track's direction error by quantile regression, and its covariance by linear error propagation.

The inverse Hessian of the cost underestimates the error if the muon stopped or showered, or if the cost has a second
minimum. So the error is exp(w . x), where x holds the logarithm of the Hessian's error and indicators of those cases
(``ErrorTerms``). The weights w are fitted so that 68% of simulated tracks lie within it. Multiple scattering is added
in quadrature.

The covariance of x0, y0, theta and phi is J C J^T, where C is the fit's covariance and J the Jacobian of that change of
parameters. It is then scaled to agree with the direction error.
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.geometry.trajectory import FIRST_SHIFT, FIRST_TILT, SECOND_SHIFT, SECOND_TILT, TRACK_PARAMETERS
from recon.tracks import PARAMETERS

# The share of tracks that lie within their stated error.
COVERAGE = 0.68
# The radius that holds this share of a circular two-dimensional Gaussian, in standard deviations.
_RADIUS_IN_SIGMAS = math.sqrt(-2 * math.log(1 - COVERAGE))
# The model's muons are straight. A typical one turns by this much in the pool, as a 68% radius.
_SCATTERING_DEG = 0.45

# A zone counts as dim below this log light scale, which is 60% of the expected light.
_DIM_LOG_SCALE = -0.5
# Each term is capped, so that an unusual event does not extrapolate the regression far beyond its training range.
_MOST_OUTLIER_SHARE = 0.3
_MOST_DIMNESS = 1
_MOST_IMBALANCE = 1.5
_MOST_DARK_PATH_M = 1
_MOST_RPC_PULL = 5
# An RPC this near to z = 0 is taken to lie there.
_NEGLIGIBLE_HEIGHT_M = 1.0
# These guard against overflow, and against the undefined phi of a vertical track.
_MOST_EXPONENT = 50
_LEAST_SINE = 1e-9

_X0, _Y0, _THETA, _PHI = range(len(PARAMETERS))


class ErrorTerms(NamedTuple):
    """The regressors of the logarithm of the direction error, each of shape (events,).

    None depends on the light yield, unless that is far off. The model file stores these names.
    """

    constant: Array
    log_curvature_error: Array
    """The logarithm of the error that the inverse Hessian alone gives, in degrees."""
    rival: Array
    """The logarithm of the factor by which the second-best minimum, weighted by its probability, widens that error."""
    charge_misfit: Array
    """The number of outlying charges per hit, which indicates a shower."""
    time_misfit: Array
    """The number of outlying times per hit."""
    dimness: Array
    """How far the dimmer zone's log light scale is below _DIM_LOG_SCALE, which indicates a muon that stopped."""
    imbalance: Array
    """The difference between the zones' log light scales."""
    dark_path_m: Array
    """The track's path through a zone that has no hit."""
    one_zone: Array
    """Whether only one zone took part in the fit."""
    has_rpc: Array
    """Whether an RPC hit took part in the fit."""
    squared_rpc_pull: Array
    """The squared distance of the track from the RPC hit, in units of the RPC's resolution."""


def hessian_error_deg(fits: Array) -> Array:
    """Return the 68% radius of each fit's direction that follows from the inverse Hessian alone."""
    covariance = fits["covariance"]
    mean_variance = (covariance[:, FIRST_TILT, FIRST_TILT] + covariance[:, SECOND_TILT, SECOND_TILT]) / 2
    return np.asarray(np.degrees(_RADIUS_IN_SIGMAS * np.sqrt(mean_variance)))


def error_terms(fits: Array) -> Array:
    """Return the design matrix (events, terms) of FIT records, with its columns in the order of ErrorTerms."""
    error_deg = hessian_error_deg(fits)
    hit_count = np.maximum(fits["hit_count"], 1)
    likelihood_ratio = np.exp(np.minimum(fits["next_minimum_gap"] / 2, _MOST_EXPONENT))
    next_minimum_deg = np.degrees(fits["next_minimum_rad"]) / np.sqrt(1 + likelihood_ratio)
    iws_scale, ows_scale = fits["log_scale"].T
    terms = ErrorTerms(
        constant=np.ones(len(fits)),
        log_curvature_error=np.log(error_deg),
        rival=np.log(np.hypot(error_deg, next_minimum_deg) / error_deg),
        charge_misfit=np.minimum(fits["charge_outliers"] / hit_count, _MOST_OUTLIER_SHARE),
        time_misfit=np.minimum(fits["time_outliers"] / hit_count, _MOST_OUTLIER_SHARE),
        dimness=np.clip(_DIM_LOG_SCALE - np.nan_to_num(np.fmin(iws_scale, ows_scale)), 0, _MOST_DIMNESS),
        imbalance=np.minimum(np.nan_to_num(abs(iws_scale - ows_scale)), _MOST_IMBALANCE),
        dark_path_m=np.minimum(fits["dark_path_m"], _MOST_DARK_PATH_M),
        one_zone=np.isnan(iws_scale) | np.isnan(ows_scale),
        has_rpc=fits["rpc_used"],
        squared_rpc_pull=np.minimum(fits["rpc_pull"], _MOST_RPC_PULL) ** 2,
    )
    return np.column_stack(terms)


def direction_errors_deg(fits: Array, weights: Array) -> Array:
    """Return the 68% radius of each FIT record's direction; NaN for an event that was not fitted."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(fits["fitted"], np.hypot(np.exp(error_terms(fits) @ weights), _SCATTERING_DEG), np.nan)


def _parameter_jacobian(fits: Array, z_m: float) -> Array:
    """Return the Jacobian (events, 4, 4) of x and y at this height, theta and phi, by the fit's shifts and tilts."""
    travel = fits["travel"]
    x, y, z = travel.T
    from_surface_m = (fits["point"][:, 2] - z_m) / z
    sine = np.maximum(np.hypot(x, y), _LEAST_SINE)
    level = np.column_stack([-y / sine, x / sine, np.zeros(len(fits))])
    jacobian = np.zeros((len(fits), len(PARAMETERS), TRACK_PARAMETERS))
    for shift, tilt, vector in ((FIRST_SHIFT, FIRST_TILT, level), (SECOND_SHIFT, SECOND_TILT, np.cross(travel, level))):
        at_surface = (vector - travel * vector[:, 2:] / travel[:, 2:])[:, :2]
        jacobian[:, [_X0, _Y0], shift] = at_surface
        jacobian[:, [_X0, _Y0], tilt] = -at_surface * from_surface_m[:, None]
    jacobian[:, _THETA, SECOND_TILT] = np.degrees(1)
    jacobian[:, _PHI, FIRST_TILT] = np.degrees(1 / sine)
    return jacobian


def track_covariances(fits: Array, error_deg: Array, rpc_z_m: float | None) -> Array:
    """Return the covariance (events, 4, 4) of x0, y0 (m), theta and phi (deg), scaled to agree with ``error_deg``."""
    z_m = rpc_z_m if rpc_z_m and abs(rpc_z_m) > _NEGLIGIBLE_HEIGHT_M else 0.0
    jacobian = _parameter_jacobian(fits, z_m)
    covariance = jacobian @ fits["covariance"] @ jacobian.transpose(0, 2, 1)
    scale = np.ones((len(fits), len(PARAMETERS))) * (error_deg / hessian_error_deg(fits))[:, None]
    # With an RPC hit, the position at its height rests on that hit, whose error is known.
    scale[fits["rpc_used"], _X0] = 1
    scale[fits["rpc_used"], _Y0] = 1
    covariance = covariance * scale[:, :, None] * scale[:, None, :]
    return _carried_to_zero(covariance, fits, jacobian) if z_m else np.asarray(covariance)


def _carried_to_zero(covariance: Array, fits: Array, jacobian: Array) -> Array:
    """Propagate a covariance along the tracks, from the height of ``jacobian`` to z = 0."""
    by_tilt = _parameter_jacobian(fits, 0.0) - jacobian
    transport = np.tile(np.eye(len(PARAMETERS)), (len(fits), 1, 1))
    for angle, tilt in ((_THETA, SECOND_TILT), (_PHI, FIRST_TILT)):
        transport[:, :, angle] += by_tilt[:, :, tilt] / jacobian[:, angle, tilt, None]
    return np.asarray(transport @ covariance @ transport.transpose(0, 2, 1))
