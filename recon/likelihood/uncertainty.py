"""Each track's direction error and covariance.

The likelihood's curvature alone promises too much for a muon that stopped, showered or has a rival track. So the
logarithm of the error is a linear function of such signs, fitted to hold 68% of simulated tracks.
"""

import math

import numpy as np

from muonpool_base.arrays import Array

# The radius that holds 68% of a round two-dimensional Gaussian, in units of its width.
_RADIUS_68 = math.sqrt(-2 * math.log(1 - 0.68))
# The model's muons are straight. A typical one turns by this much in the pool, as a 68% radius.
SCATTERING_DEG = 0.45


def _curvature_error_deg(fits: Array) -> Array:
    return np.asarray(np.degrees(_RADIUS_68 * np.sqrt((fits["covariance"][:, 2, 2] + fits["covariance"][:, 3, 3]) / 2)))


def error_terms(fits: Array) -> Array:
    """(events, terms). None depends on the overall light yield, unless that is far off."""
    error_deg, hit_count = _curvature_error_deg(fits), np.maximum(fits["hit_count"], 1)
    rival_deg = np.degrees(fits["rival_rad"]) / np.sqrt(1 + np.exp(np.minimum(fits["rival_gap"] / 2, 50)))
    iws_scale, ows_scale = fits["log_scale"].T
    return np.column_stack(
        [
            np.ones(len(fits)),
            np.log(error_deg),
            np.log(np.hypot(error_deg, rival_deg) / error_deg),
            np.minimum(fits["misfit"] / hit_count[:, None], 0.3),
            np.clip(-0.5 - np.nan_to_num(np.fmin(iws_scale, ows_scale)), 0, 1),
            np.minimum(np.nan_to_num(abs(iws_scale - ows_scale)), 1.5),
            np.minimum(fits["dark_path_m"], 1),
            np.isnan(iws_scale) | np.isnan(ows_scale),
            fits["rpc_pull"] > 0,
            np.minimum(fits["rpc_pull"], 5) ** 2,
        ]
    )


def direction_errors_deg(fits: Array, weights: Array) -> Array:
    return np.asarray(np.hypot(np.exp(error_terms(fits) @ weights), SCATTERING_DEG))


def track_covariances(fits: Array, error_deg: Array) -> Array:
    """(events, 4, 4) of x0 (m), y0 (m), theta (degrees) and phi (degrees), scaled to agree with ``error_deg``."""
    travel, height = fits["travel"], fits["point"][:, 2]
    sine = np.maximum(np.hypot(travel[:, 0], travel[:, 1]), 1e-9)
    level = np.column_stack([-travel[:, 1] / sine, travel[:, 0] / sine, np.zeros(len(fits))])
    slopes = np.zeros((len(fits), 4, 4))
    for axis, vector in enumerate((level, np.cross(travel, level))):
        at_surface = (vector - travel * vector[:, 2:] / travel[:, 2:])[:, :2]
        slopes[:, :2, axis], slopes[:, :2, 2 + axis] = at_surface, -at_surface * (height / travel[:, 2])[:, None]
    slopes[:, 2, 3], slopes[:, 3, 2] = np.degrees(1), np.degrees(1 / sine)
    covariance = slopes @ fits["covariance"] @ slopes.transpose(0, 2, 1)
    widening = np.ones((len(fits), 4)) * (error_deg / _curvature_error_deg(fits))[:, None]
    # With an RPC hit, x0 and y0 rest on that hit, whose error is known.
    widening[fits["rpc_pull"] > 0, :2] = 1
    return np.asarray(covariance * widening[:, :, None] * widening[:, None, :])
