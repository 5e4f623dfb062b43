"""Unfold the counts of tracks into the fluence from each bin of the sky: the muons per square metre of a sphere.

The sky is the smooth one, times factors that are interpolated between the bins' centres. So the tracks n in the bins
depend linearly on the bins' fluences g,

    n = A g,

which is solved for g >= 0 with no regularisation. The twin predicts better which muons light the pool than which get a
track, so g is then scaled to give the data's number of lit events. Errors are propagated linearly.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import optimize, sparse

from recon.base.arrays import Array
from validation.flux.bins import Bins
from validation.flux.cells import CELL_COSINE
from validation.flux.response import Response
from validation.flux.smooth_sky import SmoothSky
from validation.measure.estimates import Estimate


class Correlated(NamedTuple):
    """Values with their covariance."""

    values: Array
    covariance: Array

    @property
    def errors(self) -> Array:
        return np.asarray(np.sqrt(np.diag(self.covariance).clip(0)))

    def times(self, factor: float) -> "Correlated":
        return Correlated(factor * self.values, factor**2 * self.covariance)

    def over_sum_of(self, chosen: Array | bool = True) -> "Correlated":
        """Divide the values by the sum of the chosen ones; by default of all."""
        weights = np.broadcast_to(chosen, self.values.shape).astype(float)
        total = weights @ self.values
        jacobian = (np.eye(len(weights)) - np.outer(self.values / total, weights)) / total
        return Correlated(self.values / total, jacobian @ self.covariance @ jacobian.T)


class Covariances(NamedTuple):
    """The covariance of the bins from each source of error."""

    data_statistics: Array
    twin_statistics: Array
    shape_within_bins: Array
    twin_mismatch: Array


@dataclass(frozen=True)
class Unfolded:
    """The fluence from each bin, and from each cell if it follows the smooth sky within its bin.

    ``tracks`` counts them in each bin. ``tracked_ratio`` is the share of lit events that have a track, in the data over
    that in the twin under this sky.
    """

    bins: Bins
    tracks: Array
    per_m2: Array
    cells_per_m2: Array
    covariances: Covariances
    tracked_ratio: Estimate

    @cached_property
    def fluence(self) -> Correlated:
        return Correlated(self.per_m2, np.sum(self.covariances, axis=0))

    @cached_property
    def shares(self) -> Correlated:
        return self.fluence.over_sum_of()

    def with_mismatch_of_total(self, relative_variance: float) -> Self:
        mismatch = self.covariances.twin_mismatch + relative_variance * np.outer(self.per_m2, self.per_m2)
        return replace(self, covariances=self.covariances._replace(twin_mismatch=mismatch))

    @property
    def is_limited_by_mismatch(self) -> bool:
        """Whether the twin's mismatch makes up most of the variance of a typical bin's share."""
        mismatch = Correlated(self.per_m2, self.covariances.twin_mismatch).over_sum_of()
        return bool(np.median(2 * mismatch.errors**2 - self.shares.errors**2) > 0)

    def flux_hz_m2(self, live_time_s: float) -> Estimate:
        """Return the total flux."""
        flux = self.fluence.times(1 / live_time_s)
        return Estimate(flux.values.sum(), np.sqrt(flux.covariance.sum()), int(self.tracks.sum()))

    @property
    def mean_cos_zenith(self) -> Array:
        """The mean in each bin; NaN in an empty one."""
        return np.asarray(
            self.bins.summing @ (self.cells_per_m2 * CELL_COSINE) / np.where(self.per_m2, self.per_m2, np.nan)
        )


def unfold(by_outcome: Array, response: Response, smooth: SmoothSky, bins: Bins) -> Unfolded:
    """Unfold the lit events. Raises LinAlgError if the twin's tracks cannot tell the bins apart."""
    # Each vector over the outcomes has the tracks in each bin, and last the lit events without one.
    grouping = sparse.block_diag([bins.summing, [[1]]], format="csr")
    observed, twin_events, areas_m2 = (grouping @ each for each in (by_outcome, response.events, response.areas_m2()))
    basis = sparse.diags_array(smooth.per_m2) @ bins.interpolating
    folding_m2 = (areas_m2 @ basis) @ np.linalg.inv((bins.summing @ basis).toarray())
    lit_m2 = folding_m2.sum(axis=0)

    # This is the posterior mean of a Poisson variance under a flat prior, and so is not zero in an empty bin.
    variance = observed + 1
    weights = variance[:-1] ** -0.5
    from_tracks = _non_negative_solution(weights[:, None] * folding_m2[:-1], weights * observed[:-1])
    ratio = lit_m2 @ from_tracks / observed.sum()
    per_m2 = from_tracks / ratio
    cells_per_m2 = smooth.per_m2 * (per_m2 / (bins.summing @ smooth.per_m2))[bins.of_cell]

    # These are the derivatives by the observed counts: of from_tracks, of the ratio's logarithm, and of per_m2.
    inverse = np.c_[np.linalg.inv(folding_m2[:-1]), np.zeros(len(bins))]
    of_log_ratio = (lit_m2 @ inverse / ratio - 1) / observed.sum()
    jacobian = inverse / ratio - np.outer(per_m2, of_log_ratio)
    twin_variance = twin_events @ (response.area_m2 * cells_per_m2) ** 2
    # Muons from a cell should add to their own bin alone. What they add to others, or fail to add, depends on the cell.
    shape_errors = ((jacobian @ areas_m2 - bins.summing) * cells_per_m2) @ smooth.log_errors
    tracked_ratio = Estimate(ratio, ratio * np.sqrt(of_log_ratio**2 @ (variance + twin_variance)), int(observed.sum()))
    covariances = Covariances(
        data_statistics=(jacobian * variance) @ jacobian.T,
        twin_statistics=(jacobian * twin_variance) @ jacobian.T,
        shape_within_bins=shape_errors @ shape_errors.T,
        twin_mismatch=_mismatch_covariance(per_m2, tracked_ratio),
    )
    return Unfolded(bins, observed[:-1], per_m2, cells_per_m2, covariances, tracked_ratio)


def _mismatch_covariance(per_m2: Array, tracked_ratio: Estimate) -> Array:
    """Give the total, and each bin by itself, the relative error by which the ratio is off 1 beyond its statistics."""
    relative_variance = max((tracked_ratio.value - 1) ** 2 - tracked_ratio.error**2, 0)
    of_shares = Correlated(per_m2, np.diag(per_m2**2)).over_sum_of().covariance
    return np.asarray(relative_variance * (np.outer(per_m2, per_m2) + per_m2.sum() ** 2 * of_shares))


def _non_negative_solution(matrix: Array, target: Array) -> Array:
    """Solve by least squares with no value under zero. The ``nnls`` of SciPy 1.13 can cycle where values are zero."""
    fit = optimize.lsq_linear(matrix, target, (0, np.inf), method="bvls", max_iter=10 * len(target))
    return np.where(fit.active_mask, 0, fit.x)
