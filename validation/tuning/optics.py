"""Fit the toy's optics to the features of the light, by Gauss-Newton steps with a backtracking line search."""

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

# No feature of the toy is trusted to be better than this share, however many events there are.
_MODEL_ERROR = 0.02
# Steps that are far from the minimum make do with this many traced photons, and this share of the events.
_ROUGH_PHOTONS = 400_000
_ROUGH_EVENTS = 0.5
# The constants are near their minimum once a step moves none by more than this share of its reach.
_NEAR = 0.7
_MOST_ROUNDS = 5
# The last steps keep their slopes. They end once one would lower chi2 by less than the toy's own noise does.
_LEAST_GAIN = 2.0
_MOST_LAST_STEPS = 3
_NUDGE_IN_ERRORS = 20
# A feature that is off by more than this many errors pulls no harder for it.
_OUTLYING_PULL = 2.0
_REWEIGHTINGS = 3
_SHORT_STEP = 0.4


class _Constant(NamedTuple):
    """It is fitted on an axis along which the features are nearly linear.

    ``nudge`` is the step for its slopes, ``reach`` the longest step of a round, and ``prior`` the width of a weak pull
    towards the shipped pool, which holds what the data do not. All three are on that axis. ``floor``
    is the error that the toy's own faults leave, as a share of the value: a small fault goes far along a valley.
    """

    name: str
    least: float
    most: float
    nudge: float
    reach: float
    prior: float
    floor: float
    to_axis: Callable[[float], float] = float
    from_axis: Callable[[float], float] = float


def _log_gain(reflectivity_scale: float) -> float:
    """Light bounces on until it is lost, at the walls or, for this further share, in the water."""
    return float(-np.log(1.05 - reflectivity_scale))


_YIELD = _Constant("light_yield_scale", 0.05, 10.0, 0.3, 0.6, 2.0, 0.05, np.log, np.exp)
_CONSTANTS = (
    _YIELD,
    _Constant("absorption_length_scale", 0.05, 5.0, 0.5, 0.6, 1.0, 0.35, np.log, np.exp),
    _Constant("reflectivity_scale", 0.0, 1.0, 0.5, 0.9, 2.0, 0.04, _log_gain, lambda axis: 1.05 - np.exp(-axis)),
    _Constant("specular_share", 0.0, 1.0, 0.35, 0.4, 1.0, 0.12),
    _Constant("ad_reflectivity", 0.0, 1.0, 0.3, 0.3, 0.25, 0.2),
)
_LEAST, _MOST = (np.array([c.to_axis(getattr(c, bound)) for c in _CONSTANTS]) for bound in ("least", "most"))
_NUDGE, _REACH, _PRIOR = (np.array([getattr(c, name) for c in _CONSTANTS]) for name in ("nudge", "reach", "prior"))


class _Point(NamedTuple):
    """A value of each constant, on its axis, and the features that the toy has there."""

    place: Array
    toy: Features


class _Step(NamedTuple):
    """A step, the constants' covariance, and the Cholesky factor of the covariance that weighs the features."""

    change: Array
    covariance: Array
    cholesky: Array

    @property
    def gain(self) -> float:
        """The fall in chi2 that the step promises."""
        return float(self.change @ np.linalg.solve(self.covariance, self.change))


def with_rough_optics(found: Findings, data: Data) -> Findings:
    wanted = _features_of_data(found, data)
    point = _point_at(_place_of(found.config.simulation.optics), found, rough=True)
    for _ in range(_MOST_ROUNDS):
        slopes = _slopes(point, _along_axes(point.place), found, data, rough=True)
        before, point = point, _downhill(point, wanted, slopes, found, rough=True)
        if abs((point.place - before.place) / _REACH).max() < _NEAR:
            break
    return _after_last_steps(found, _point_at(point.place, found, rough=False), wanted, slopes)


def with_optics(found: Findings, data: Data) -> Findings:
    """Refine the optics with slopes from the toy as it will be used, starting from the rough fit."""
    wanted = _features_of_data(found, data)
    place = _place_of(found.config.simulation.optics)
    rough = _point_at(place, found, rough=True)
    covariance = _step(rough, wanted, _slopes(rough, _along_axes(place), found, data, rough=True)).covariance
    point = _point_at(place, found, rough=False)
    slopes = _slopes(point, _along_valleys(covariance), found, data, rough=False)
    return _after_last_steps(found, point, wanted, slopes)


def with_single_muons_yield(found: Findings, log_ratio: float) -> Findings:
    """``log_ratio`` is that of the light under good tracks, in the data over the twin.

    The features cannot leave out every second muon, and so give too much light. A track that fits well has none.
    """
    if not np.isfinite(log_ratio):
        return found
    factor = float(np.exp(log_ratio))
    scale = np.clip(factor * found.config.simulation.optics.light_yield_scale, _YIELD.least, _YIELD.most)
    optics = {_YIELD.name: round(float(scale), 3)}
    # The light model keeps the yield that it was fitted to.
    likelihood = {"light_scale": round(factor, 3)}
    return found.with_constants({}, simulation={"optics": optics}, likelihood=likelihood)


def _features_of_data(found: Findings, data: Data) -> Features:
    hits = found.hits_of(data.events)
    return features_of(light_by_zone(hits, found.hall))


def _along_axes(place: Array) -> Array:
    """A nudge of each constant, as rows."""
    return np.diag(np.where(place + _NUDGE <= _MOST, _NUDGE, -_NUDGE))


def _along_valleys(covariance: Array) -> Array:
    """Nudges both ways along the covariance's axes.

    Where two constants nearly cancel, the toy's own noise would swamp the difference of their separate slopes, and the
    fit would seem surer than it is.
    """
    variances, axes = np.linalg.eigh(covariance / np.outer(_NUDGE, _NUDGE))
    nudges = (axes * np.minimum(_NUDGE_IN_ERRORS * np.sqrt(variances), 1 / abs(axes).max(axis=0))).T * _NUDGE
    return np.vstack([nudges, -nudges])


def _after_last_steps(found: Findings, point: _Point, wanted: Features, slopes: Array) -> Findings:
    """These steps are with the toy as it will be used, since few photons give a grainier light."""
    for _ in range(_MOST_LAST_STEPS):
        if _step(point, wanted, slopes).gain < _LEAST_GAIN:
            break
        before, point = point, _downhill(point, wanted, slopes, found, rough=False)
        if point is before:
            break
    return _recorded(found, point.place, _step(point, wanted, slopes).covariance)


def _downhill(point: _Point, wanted: Features, slopes: Array, found: Findings, *, rough: bool) -> _Point:
    """Return the first trial that lowers chi2, with the weights that the step was found with; else ``point``."""
    step = _step(point, wanted, slopes)

    def chi2(at: _Point) -> float:
        pulls = solve_triangular(step.cholesky, wanted.logs - at.toy.logs, lower=True)
        return float((pulls**2).sum() + (_to_shipped(at.place) ** 2).sum())

    def trials() -> Iterator[_Point]:
        whole = _point_at(point.place + step.change, found, rough=rough)
        yield whole
        # A straight step leaves a curved valley. A second-order correction leads back to its floor.
        yield _point_at(whole.place + _step(whole, wanted, slopes).change, found, rough=rough)
        yield _point_at(point.place + _SHORT_STEP * step.change, found, rough=rough)

    return next((trial for trial in trials() if chi2(trial) <= chi2(point)), point)


def _to_shipped(place: Array) -> Array:
    """Return the pulls of the prior."""
    return np.asarray((_place_of(OpticsSettings()) - place) / _PRIOR)


def _place_of(optics: OpticsSettings) -> Array:
    return np.clip([constant.to_axis(getattr(optics, constant.name)) for constant in _CONSTANTS], _LEAST, _MOST)


def _values_at(place: Array) -> dict[str, float]:
    return {
        constant.name: round(float(np.clip(constant.from_axis(axis), constant.least, constant.most)), 3)
        for constant, axis in zip(_CONSTANTS, place, strict=True)
    }


def _point_at(place: Array, found: Findings, *, rough: bool) -> _Point:
    settings = found.config.simulation.changed(optics=_values_at(place))
    count = found.config.tune.twin_events
    if rough:
        settings = settings.changed(optics={"traced_photons": min(_ROUGH_PHOTONS, settings.optics.traced_photons)})
        count = round(_ROUGH_EVENTS * count)
    return _Point(place, features_of(light_by_zone(twin_hits(found.hall, settings, count), found.hall)))


def _slopes(point: _Point, nudges: Array, found: Findings, data: Data, *, rough: bool) -> Array:
    """Return the Jacobian, as (features, constants), from a plane through the point and its neighbours."""
    places = np.clip(point.place + nudges, _LEAST, _MOST)
    points = [point, *data.workers.map(partial(_point_at, found=found, rough=rough), places, "optics", len(places))]
    design = np.array([[1, *(each.place - point.place)] for each in points])
    return np.linalg.lstsq(design, np.array([each.toy.logs for each in points]))[0][1:].T


def _step(point: _Point, wanted: Features, slopes: Array) -> _Step:
    """The constants' covariance is widened by as much as the toy still misses the data."""
    place, toy = point
    misses = wanted.logs - toy.logs
    covariance = wanted.covariance + toy.covariance + _MODEL_ERROR**2 * np.eye(len(misses))
    bounds = np.maximum(_LEAST - place, -_REACH), np.minimum(_MOST - place, _REACH)
    leeway = np.zeros(len(misses))
    for _ in range(_REWEIGHTINGS):
        root = np.linalg.cholesky(covariance + np.diag(leeway))
        design = np.vstack([solve_triangular(root, slopes, lower=True), np.diag(1 / _PRIOR)])
        fit = lsq_linear(design, np.r_[solve_triangular(root, misses, lower=True), _to_shipped(place)], bounds)
        leeway = np.maximum(((misses - slopes @ fit.x) / _OUTLYING_PULL) ** 2 - np.diag(covariance), 0)
    return _Step(fit.x, np.linalg.inv(design.T @ design) * max(1.0, 2 * fit.cost / len(misses)), root)


def _whole_error(constant: _Constant, axis: float, error_on_axis: float) -> float:
    fitted = (constant.from_axis(axis + error_on_axis) - constant.from_axis(axis - error_on_axis)) / 2
    return float(np.hypot(fitted, constant.floor * constant.from_axis(axis)))


def _recorded(found: Findings, place: Array, covariance: Array) -> Findings:
    spread = np.sqrt(np.diag(covariance))
    names = [constant.name for constant in _CONSTANTS]
    errors = {
        constant.name: _whole_error(constant, axis, error)
        for constant, axis, error in zip(_CONSTANTS, place, spread, strict=True)
    }
    rows = (covariance / np.outer(spread, spread)).round(2).tolist()
    correlations = {name: dict(zip(names, row, strict=True)) for name, row in zip(names, rows, strict=True)}
    return replace(found, correlations=correlations).with_constants(errors, simulation={"optics": _values_at(place)})
