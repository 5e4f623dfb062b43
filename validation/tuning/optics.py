"""Fit the toy's optical constants to the data by the method of simulated moments.

The moments are the logarithms f of the light's ``features``. The fit minimises

    chi2 = r^T C^-1 r + the squared pulls of a weak Gaussian prior, with r = f(data) - f(toy with these constants).

C is the sum of both samples' covariances and a model error. It is reweighted iteratively, so that an outlying feature
cannot dominate. The minimiser takes Gauss-Newton steps within bounds and a trust region, with a backtracking line
search. The Jacobian is from finite differences of toy samples that share their random seed.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear

from recon.base.arrays import Array
from toymc.settings import OpticsSettings
from validation.tuning.data import Data
from validation.tuning.features import Features, features_of, light_by_zone
from validation.tuning.findings import Findings
from validation.tuning.twin import twin_hits

# The toy is taken to have this relative error in every feature, however many events there are.
_MODEL_ERROR = 0.02
# Rough steps, far from the minimum, make do with this many traced photons, and this share of the events.
_ROUGH_PHOTONS = 400_000
_ROUGH_EVENT_SHARE = 0.5
# The rough steps end once one moves no parameter by more than this share of its trust radius.
_ROUGH_TOLERANCE = 0.7
_MAX_ROUGH_STEPS = 5
# The last steps reuse one Jacobian. They end once the predicted decrease of chi2 is below the toy's own noise.
_MIN_PREDICTED_DECREASE = 2.0
_MAX_LAST_STEPS = 3
# A finite difference along a principal axis of the covariance is at most this many standard errors long.
_DIFFERENCE_IN_ERRORS = 20
# A feature with a larger pull than this has its variance raised until its pull is this.
_MAX_PULL = 2.0
_REWEIGHTINGS = 3
# The line search's last trial is this share of the step.
_SHORT_STEP = 0.4


class _Constant(NamedTuple):
    """An optical constant. The fit's parameter is its ``transform``, in which the features are nearly linear.

    ``low`` and ``high`` bound the constant itself. ``difference_step``, ``trust_radius`` and ``prior_sigma`` apply to
    the parameter; the prior is centred on the shipped pool. ``systematic`` is the relative error from the toy's
    imperfections, which is large where two constants are nearly degenerate.
    """

    name: str
    low: float
    high: float
    difference_step: float
    trust_radius: float
    prior_sigma: float
    systematic: float
    transform: Callable[[float], float] = float
    inverse: Callable[[float], float] = float


def _log_gain(reflectivity_scale: float) -> float:
    """Return the logarithm of the light's gain by repeated reflection, 1 / (loss at the wall + 0.05 in the water)."""
    return float(-np.log(1.05 - reflectivity_scale))


_YIELD = _Constant("light_yield_scale", 0.05, 10.0, 0.3, 0.6, 2.0, 0.05, np.log, np.exp)
_CONSTANTS = (
    _YIELD,
    _Constant("absorption_length_scale", 0.05, 5.0, 0.5, 0.6, 1.0, 0.35, np.log, np.exp),
    _Constant("reflectivity_scale", 0.0, 1.0, 0.5, 0.9, 2.0, 0.04, _log_gain, lambda gain: 1.05 - np.exp(-gain)),
    _Constant("specular_share", 0.0, 1.0, 0.35, 0.4, 1.0, 0.12),
    _Constant("ad_reflectivity", 0.0, 1.0, 0.3, 0.3, 0.25, 0.2),
)
_LOW, _HIGH = (np.array([c.transform(getattr(c, bound)) for c in _CONSTANTS]) for bound in ("low", "high"))
_DIFFERENCE_STEPS = np.array([c.difference_step for c in _CONSTANTS])
_TRUST_RADII = np.array([c.trust_radius for c in _CONSTANTS])
_PRIOR_SIGMAS = np.array([c.prior_sigma for c in _CONSTANTS])


class _Point(NamedTuple):
    """A value of the parameters, and the features that the toy has there."""

    parameters: Array
    toy: Features


class _Step(NamedTuple):
    """A Gauss-Newton step, the parameters' covariance, and the Cholesky factor of the features' covariance C."""

    change: Array
    covariance: Array
    cholesky: Array

    @property
    def predicted_decrease(self) -> float:
        """The decrease of chi2 that the quadratic model predicts for the step."""
        return float(self.change @ np.linalg.solve(self.covariance, self.change))


def with_rough_optics(found: Findings, data: Data) -> Findings:
    """Fit the optics from their starting values, with a cheaper toy for all but the last steps."""
    observed = _features_of_data(found, data)
    point = _point_at(_parameters_of(found.config.simulation.optics), found, rough=True)
    for _ in range(_MAX_ROUGH_STEPS):
        jacobian = _jacobian(point, _axis_differences(point.parameters), found, data, rough=True)
        before, point = point, _line_search(point, observed, jacobian, found, rough=True)
        if abs((point.parameters - before.parameters) / _TRUST_RADII).max() < _ROUGH_TOLERANCE:
            break
    return _with_last_steps(found, _point_at(point.parameters, found, rough=False), observed, jacobian)


def with_optics(found: Findings, data: Data) -> Findings:
    """Refine the optics from the rough fit, with a Jacobian from the toy at its full precision."""
    observed = _features_of_data(found, data)
    parameters = _parameters_of(found.config.simulation.optics)
    rough = _point_at(parameters, found, rough=True)
    rough_jacobian = _jacobian(rough, _axis_differences(parameters), found, data, rough=True)
    covariance = _gauss_newton_step(rough, observed, rough_jacobian).covariance
    point = _point_at(parameters, found, rough=False)
    jacobian = _jacobian(point, _principal_differences(covariance), found, data, rough=False)
    return _with_last_steps(found, point, observed, jacobian)


def with_corrected_yield(found: Findings, log_ratio: float) -> Findings:
    """Scale the light yield by exp(``log_ratio``), the light under well-measured tracks in the data over the twin.

    The features cannot exclude all events with a second muon, and so give too high a yield. An event whose track fits
    well has no second muon.
    """
    if not np.isfinite(log_ratio):
        return found
    factor = float(np.exp(log_ratio))
    scale = np.clip(factor * found.config.simulation.optics.light_yield_scale, _YIELD.low, _YIELD.high)
    optics = {_YIELD.name: round(float(scale), 3)}
    # The light model keeps the yield that it was fitted to.
    likelihood = {"light_scale": round(factor, 3)}
    return found.with_constants({}, simulation={"optics": optics}, likelihood=likelihood)


def _features_of_data(found: Findings, data: Data) -> Features:
    return features_of(light_by_zone(found.hits_of(data.events), found.hall))


def _axis_differences(parameters: Array) -> Array:
    """Return a finite-difference step for each parameter, as rows: forward, or backward near the upper bound."""
    return np.diag(np.where(parameters + _DIFFERENCE_STEPS <= _HIGH, _DIFFERENCE_STEPS, -_DIFFERENCE_STEPS))


def _principal_differences(covariance: Array) -> Array:
    """Return central finite-difference steps along the principal axes of the covariance, as rows.

    Where two constants nearly cancel, the toy's noise would swamp the difference of their separate derivatives, and the
    fit would understate its errors.
    """
    variances, axes = np.linalg.eigh(covariance / np.outer(_DIFFERENCE_STEPS, _DIFFERENCE_STEPS))
    lengths = np.minimum(_DIFFERENCE_IN_ERRORS * np.sqrt(variances), 1 / abs(axes).max(axis=0))
    differences = (axes * lengths).T * _DIFFERENCE_STEPS
    return np.vstack([differences, -differences])


def _with_last_steps(found: Findings, point: _Point, observed: Features, jacobian: Array) -> Findings:
    """Finish the fit with the toy at its full precision, since few traced photons make its light uneven."""
    for _ in range(_MAX_LAST_STEPS):
        if _gauss_newton_step(point, observed, jacobian).predicted_decrease < _MIN_PREDICTED_DECREASE:
            break
        before, point = point, _line_search(point, observed, jacobian, found, rough=False)
        if point is before:
            break
    return _with_result(found, point.parameters, _gauss_newton_step(point, observed, jacobian).covariance)


def _line_search(point: _Point, observed: Features, jacobian: Array, found: Findings, *, rough: bool) -> _Point:
    """Return the first trial point that does not raise chi2, with C kept fixed; or else ``point``."""
    step = _gauss_newton_step(point, observed, jacobian)

    def chi2(at: _Point) -> float:
        pulls = solve_triangular(step.cholesky, observed.logs - at.toy.logs, lower=True)
        return float((pulls**2).sum() + (_prior_pulls(at.parameters) ** 2).sum())

    def trials() -> Iterator[_Point]:
        full = _point_at(point.parameters + step.change, found, rough=rough)
        yield full
        # A straight step leaves the curved valley of chi2. A second-order correction leads back into it.
        yield _point_at(full.parameters + _gauss_newton_step(full, observed, jacobian).change, found, rough=rough)
        yield _point_at(point.parameters + _SHORT_STEP * step.change, found, rough=rough)

    return next((trial for trial in trials() if chi2(trial) <= chi2(point)), point)


def _prior_pulls(parameters: Array) -> Array:
    """Return how far the shipped pool's parameters lie from these, in units of the prior's width."""
    return np.asarray((_parameters_of(OpticsSettings()) - parameters) / _PRIOR_SIGMAS)


def _parameters_of(optics: OpticsSettings) -> Array:
    return np.clip([constant.transform(getattr(optics, constant.name)) for constant in _CONSTANTS], _LOW, _HIGH)


def _values_at(parameters: Array) -> dict[str, float]:
    """Return the constants' settings for these parameters."""
    return {
        constant.name: round(float(np.clip(constant.inverse(parameter), constant.low, constant.high)), 3)
        for constant, parameter in zip(_CONSTANTS, parameters, strict=True)
    }


def _point_at(parameters: Array, found: Findings, *, rough: bool) -> _Point:
    """Simulate the twin with these parameters, and return its features."""
    settings = found.config.simulation.changed(optics=_values_at(parameters))
    count = found.config.tune.twin_events
    if rough:
        settings = settings.changed(optics={"traced_photons": min(_ROUGH_PHOTONS, settings.optics.traced_photons)})
        count = round(_ROUGH_EVENT_SHARE * count)
    return _Point(parameters, features_of(light_by_zone(twin_hits(found.hall, settings, count), found.hall)))


def _jacobian(point: _Point, differences: Array, found: Findings, data: Data, *, rough: bool) -> Array:
    """Return the Jacobian, as (features, parameters), by linear regression on the point and its neighbours."""
    neighbours = np.clip(point.parameters + differences, _LOW, _HIGH)
    simulate = partial(_point_at, found=found, rough=rough)
    points = [point, *data.workers.map(simulate, neighbours, "optics", len(neighbours))]
    design = np.array([[1, *(each.parameters - point.parameters)] for each in points])
    return np.linalg.lstsq(design, np.array([each.toy.logs for each in points]))[0][1:].T


def _gauss_newton_step(point: _Point, observed: Features, jacobian: Array) -> _Step:
    """Solve the linearised problem within the bounds and the trust region, by iteratively reweighted least squares.

    The parameters' covariance is scaled by chi2 per feature, if that is over 1.
    """
    parameters, toy = point
    residuals = observed.logs - toy.logs
    covariance = observed.covariance + toy.covariance + _MODEL_ERROR**2 * np.eye(len(residuals))
    bounds = np.maximum(_LOW - parameters, -_TRUST_RADII), np.minimum(_HIGH - parameters, _TRUST_RADII)
    extra_variance = np.zeros(len(residuals))
    for _ in range(_REWEIGHTINGS):
        cholesky = np.linalg.cholesky(covariance + np.diag(extra_variance))
        design = np.vstack([solve_triangular(cholesky, jacobian, lower=True), np.diag(1 / _PRIOR_SIGMAS)])
        pulls = np.r_[solve_triangular(cholesky, residuals, lower=True), _prior_pulls(parameters)]
        fit = lsq_linear(design, pulls, bounds)
        extra_variance = np.maximum(((residuals - jacobian @ fit.x) / _MAX_PULL) ** 2 - np.diag(covariance), 0)
    return _Step(fit.x, np.linalg.inv(design.T @ design) * max(1.0, 2 * fit.cost / len(residuals)), cholesky)


def _total_error(constant: _Constant, parameter: float, fit_error: float) -> float:
    """Return a constant's error: that of its fitted parameter, transformed back, and the systematic in quadrature."""
    statistical = (constant.inverse(parameter + fit_error) - constant.inverse(parameter - fit_error)) / 2
    return float(np.hypot(statistical, constant.systematic * constant.inverse(parameter)))


def _with_result(found: Findings, parameters: Array, covariance: Array) -> Findings:
    """Record the fitted constants, their errors and their correlations."""
    sigma = np.sqrt(np.diag(covariance))
    names = [constant.name for constant in _CONSTANTS]
    errors = dict(zip(names, map(_total_error, _CONSTANTS, parameters, sigma), strict=True))
    rows = (covariance / np.outer(sigma, sigma)).round(2).tolist()
    correlations = {name: dict(zip(names, row, strict=True)) for name, row in zip(names, rows, strict=True)}
    found = found.with_constants(errors, simulation={"optics": _values_at(parameters)})
    return replace(found, correlations=correlations)
