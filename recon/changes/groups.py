"""Measure the sizes of channels that change together, with a random-effects model (DerSimonian and Laird's).

A board's channels share one delay, which is then measured by all of them: each size is pulled towards its group's mean,
as far as the group agrees. A channel may be in several groups whose shapes its own hits hardly tell apart, so all its
sizes are pulled at once.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from recon.base.arrays import Array
from recon.changes.model import Sizes

# As the variance of the sizes in a group of one, this pulls nothing.
_ANY_SIZE = 1e8
# These are in chi^2. A channel leaves a group if that gains the first, and keeps its own sizes beyond the second.
_LEAVING_GAIN, _MOST_MISFIT = 4.0, 16.0


class Groups(NamedTuple):
    """For each term: the mean of its channels' true sizes, their variance, and the variance of that mean."""

    mean: Array
    spread: Array
    mean_variance: Array

    @classmethod
    def of(cls, columns: Mapping[int, Sizes]) -> Self:
        each = [(own.terms, own.values, own.errors) for own in columns.values()]
        term, size, error = map(np.concatenate, zip(*each, strict=True))
        return cls(*np.transpose([_moments(size[term == t], error[term == t]) for t in range(term.max() + 1)]))

    def _misfit(self, own: Sizes, is_member: Array | bool = True) -> float:
        """Return the chi^2 of a channel's sizes, if it has those of its groups, and none where it is no member."""
        apart = own.values - self.mean[own.terms] * is_member
        covariance = own.covariance + np.diag((self.spread + self.mean_variance)[own.terms] * is_member)
        return float(apart @ np.linalg.solve(covariance, apart))

    def foreign_term(self, own: Sizes) -> int | None:
        """Return the term without which a channel in several fits its groups clearly better, if there is one."""
        misfits = [self._misfit(own, own.terms != term) for term in own.terms]
        is_better = len(own.terms) > 1 and min(misfits) + _LEAVING_GAIN < self._misfit(own)
        return int(own.terms[np.argmin(misfits)]) if is_better else None

    def shrunk(self, own: Sizes) -> Sizes:
        """Return a channel's sizes, pulled towards its groups' means."""
        if self._misfit(own) > _MOST_MISFIT:
            return own
        mean, spread = self.mean[own.terms], np.diag(self.spread[own.terms])
        pull = own.covariance @ np.linalg.inv(own.covariance + spread)
        covariance = pull @ spread + pull * self.mean_variance[own.terms] @ pull.T
        return Sizes(own.terms, own.values + pull @ (mean - own.values), covariance)


def _moments(sizes: Array, errors: Array) -> tuple[float, float, float]:
    if len(sizes) == 1:
        return sizes[0], _ANY_SIZE, 0.0
    weight = errors**-2.0
    chi2 = (weight * (sizes - np.average(sizes, weights=weight)) ** 2).sum()
    spread = max(chi2 - (len(sizes) - 1), 0) / (weight.sum() - (weight**2).sum() / weight.sum())
    weight = 1 / (errors**2 + spread)
    return np.average(sizes, weights=weight), spread, 1 / weight.sum()
