"""Fit a model of each channel's level through a campaign, and test further steps and drifts against it.

    level = the channel's constant + sum over its changes of size x shape + a term that its zone has in common

A shape rises from 0 to 1, at once or along a straight line. The common term is free in each bin, since the events' own
T0s and light scales take up whatever all of a zone's channels do. Row 0 stands for the given constants, as a prior that
the level is zero there, and row i for bin i - 1.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.changes.evidence import Evidence, Means
from recon.changes.scan import dispersions

# Reweighting converges within this many iterations, even from 100 ns off.
_ROBUST_ITERATIONS = 6
# It has converged when it gains less than this in chi^2 in every column.
_LEAST_COLUMN_GAIN = 0.05
# Where the bins' scores are bounded, so is the prior's, at this many of its errors. It would outweigh them otherwise.
_MOST_PRIOR_PULL = 8.0
# The sizes and the common terms are fitted in turn, until a sweep gains less than this in chi^2.
_MOST_SWEEPS, _LEAST_GAIN = 12, 2.0
_POLISHES = 2
# The first keeps the fit of a channel without data defined, and the second that of one with very precise data.
_RIDGE, _RELATIVE_RIDGE = 1e-6, 1e-12


class Term(NamedTuple):
    """One change in the model: it begins with row ``first``, is complete at the start of ``last``, in these columns."""

    first: int
    last: int
    columns: Array


class Sizes(NamedTuple):
    """One column's terms, by their indices in the model, with their sizes and the covariance of those."""

    terms: Array
    values: Array
    covariance: Array

    @property
    def errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))


class Model:
    """The terms, and the levels that they give when fitted to the evidence."""

    def __init__(self, evidence: Evidence, prior_errors: Array, events: Array, zones: Array | None) -> None:
        """``events`` is each bin's number of events, and ``zones`` each column's zone, or None for no common term."""
        self._evidence, self._zones = evidence, zones
        self._is_robust = not isinstance(evidence, Means)
        self._edges = np.r_[-1, 0, np.cumsum(events)].astype(float)
        self._scales = np.ones(len(prior_errors))
        self.information = np.vstack([prior_errors**-2.0, evidence.information])
        self.terms: list[Term] = []
        self.levels = np.zeros(self.information.shape)
        self.score = np.zeros(self.information.shape)
        self._common = np.zeros(self.information.shape)
        self.refit(self.every_column)
        self._scales = 1 / dispersions(self.score[1:], self.information[1:])
        self.information[1:] *= self._scales
        self.refit(self.every_column)

    @property
    def every_column(self) -> Array:
        return np.arange(self.information.shape[1])

    def shapes(self, first: Array, last: Array) -> Array:
        """Return the shapes (shapes, rows) that begin with the rows ``first``, and are complete from ``last`` on."""
        centres = (self._edges[1:] + self._edges[:-1]) / 2
        begin, end = self._edges[first, None], self._edges[last, None]
        return np.asarray(((centres - begin) / np.maximum(end - begin, 0.25)).clip(0, 1))

    def _designs(self, columns: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield each set of these columns that have the same terms: their places, those terms, and their design."""
        has_term = np.array([np.ones(len(columns), bool), *(np.isin(columns, term.columns) for term in self.terms)])
        first, last = np.array([(term.first, term.last) for term in self.terms], int).reshape(-1, 2).T
        design = np.vstack([np.ones(len(self.levels)), self.shapes(first, last)])
        patterns, pattern_of = np.unique(has_term, axis=1, return_inverse=True)
        for index, pattern in enumerate(patterns.T):
            yield np.flatnonzero(pattern_of.ravel() == index), np.flatnonzero(pattern[1:]), design[pattern]

    def _terms_at_levels(self, columns: Array) -> tuple[Array, Array]:
        levels = self.levels[:, columns]
        score, weight = self._evidence.terms(levels[1:] + self._common[1:, columns], columns)
        prior, scales = self.information[0, columns], self._scales[columns]
        if self._is_robust:
            prior = prior / np.maximum(abs(levels[0]) * np.sqrt(prior) / _MOST_PRIOR_PULL, 1)
        return np.vstack([-prior * levels[0], scales * score]), np.vstack([prior, scales * weight])

    def _fit_sizes(self, columns: Array) -> None:
        designs = list(self._designs(columns))
        for _ in range(_ROBUST_ITERATIONS if self._is_robust else 1):
            score, weight = self._terms_at_levels(columns)
            before = self.levels[:, columns]
            weighted = weight * before + score
            for places, _, design in designs:
                sizes = _covariances(design, weight[:, places]) @ (design @ weighted[:, places]).T[..., None]
                self.levels[:, columns[places]] = (sizes[..., 0] @ design).T
            if (weight * (self.levels[:, columns] - before) ** 2).sum(axis=0).max() < _LEAST_COLUMN_GAIN:
                break

    def refit(self, columns: Array) -> None:
        """Fit the sizes of these columns, with the common terms and every column's constant, and renew the score."""
        for _ in range(_MOST_SWEEPS):
            self._fit_sizes(columns)
            self.score, weight = self._terms_at_levels(self.every_column)
            zones = () if self._zones is None else np.unique(self._zones)
            if sum(self._fit_common(np.flatnonzero(self._zones == zone), weight) for zone in zones) < _LEAST_GAIN:
                break

    def _fit_common(self, mine: Array, weights: Array) -> float:
        """Step a zone's common terms and its columns' constants in turn, and return the gain in chi^2."""
        score, weight = self.score[:, mine], weights[:, mine]
        gain = 0.0
        for _ in range(_POLISHES):
            of_rows = score.sum(axis=1) / (weight.sum(axis=1) + _RIDGE)
            score -= of_rows[:, None] * weight
            of_columns = score.sum(axis=0) / (weight.sum(axis=0) + _RIDGE)
            score -= of_columns * weight
            # The given constants' row has no common term, so its step goes to the columns' constants.
            self._common[:, mine] += (of_rows - of_rows[0])[:, None]
            self.levels[:, mine] += of_columns + of_rows[0]
            gain += of_rows**2 @ weight.sum(axis=1) + of_columns**2 @ weight.sum(axis=0)
        self.score[:, mine] = score
        return gain

    def add(self, term: Term) -> None:
        self.terms.append(term)
        self.refit(term.columns)

    def remove(self, index: int) -> Term:
        """Take a term out. The common terms stay as they are, so that its change shows whole in its own columns."""
        term = self.terms.pop(index)
        columns, before = term.columns, self.levels[:, term.columns]
        self._fit_sizes(columns)
        if term.last > term.first:
            # A bounded score would flatten the ends of a large drift, so it is extrapolated from the fit with the term.
            self.score[:, columns] += self.information[:, columns] * (before - self.levels[:, columns])
        else:
            self.score[:, columns] = self._terms_at_levels(columns)[0]
        return term

    def test(self, shapes: Array, columns: Array, rows: slice, also: Sequence[Array] = ()) -> tuple[Array, Array]:
        """Return the score of each shape in each column, and its variance, as (shapes, columns): Rao's score test.

        Only these rows count, and each column's constant, its terms and the shapes ``also`` are profiled out.
        """
        scores, variances = np.zeros((2, len(shapes), len(columns)))
        shapes = shapes[:, rows]
        for places, _, whole in self._designs(columns):
            design = np.vstack([whole, *also])[:, rows]
            score, information = self.score[rows, columns[places]], self.information[rows, columns[places]]
            overlap = np.stack([(shapes * each) @ information for each in design], axis=2).transpose(1, 0, 2)
            taken = overlap @ _covariances(design, information)
            scores[:, places] = shapes @ score - (taken @ (design @ score).T[..., None])[..., 0].T
            variances[:, places] = shapes**2 @ information - (taken * overlap).sum(axis=2).T
        # What rounding and the ridge leave of a shape that a column has already is no information.
        is_new = variances > 10 * _RIDGE + 1e-6 * self.information[rows][:, columns].sum(axis=0)
        return scores * is_new, variances * is_new

    def sizes(self) -> dict[int, Sizes]:
        """Return the fitted sizes of each column that has a term."""
        found = {}
        for columns, terms, design in self._designs(self.every_column):
            if len(terms):
                values = np.linalg.lstsq(design.T, self.levels[:, columns])[0][1:].T
                covariances = _covariances(design, self.information[:, columns])[:, 1:, 1:]
                for column, *own in zip(columns.tolist(), values, covariances, strict=True):
                    found[column] = Sizes(terms, *own)
        return found


def _covariances(design: Array, weight: Array) -> Array:
    """Return the inverse of the normal matrix of each column, as (columns, parameters, parameters)."""
    products = (design[:, None] * design).reshape(-1, design.shape[1])
    normal = (products @ weight).T.reshape(-1, len(design), len(design))
    ridge = _RIDGE + _RELATIVE_RIDGE * normal[:, :1, :1]
    return np.asarray(np.linalg.inv(normal + ridge * np.eye(len(design))))
