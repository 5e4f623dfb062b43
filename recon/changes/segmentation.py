"""Find the steps and drifts in a level of many channels, by forward selection and backward elimination.

Each round adds the most significant step that the scan finds in what the model leaves unexplained. Its place and its
channels are chosen in turn, and it becomes a drift if that fits better than two steps do. Then each term is taken out
and found anew among all the others, or dropped, and the scan looks again.
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, plain
from recon.changes.evidence import Evidence
from recon.changes.groups import Groups
from recon.changes.model import Model, Term
from recon.changes.records import Change
from recon.changes.scan import Scan
from recon.changes.states import RUN_START_COST, cheapest_paths

# In standard errors. A campaign has some 10^5 independent places and channels, so chance gives a change in under 1%.
_SIGNIFICANCE = 6.0
_KEPT_SIGNIFICANCE = 5.0
_MOST_ROUNDS, _MOST_CLOSED = 200, 12
_MOST_REVIEWS = 2
# The following are differences in chi^2. A drift must beat one step by the first, and may trail two by the second.
_DRIFT_LEAD, _DRIFT_LAG = 9.0, 6.0
# A channel stays out of a change if a step elsewhere fits it better by this much, and by this share. One late hit
# beside a large step can gain the first.
_ELSEWHERE_LEAD, _ELSEWHERE_SHARE = 16.0, 0.2
# A drift's ends are sought among this many places, and then among the neighbours of the best.
_DRIFT_PLACES = 24
# A step within a bin looks like a short drift.
_FEWEST_DRIFT_BINS = 4
_TINY = 1e-12


class Rules(NamedTuple):
    """How one kind of change is sought.

    Attributes:
        kind: What the changes are called.
        least_size: No smaller step is found, however many events there are.
        prior_errors: How far each column may differ from zero at the start; infinite where nothing is given.
        zones: Each column's zone if the columns are channels, and otherwise None.
        drifts: Whether drifts are sought besides steps.
    """

    kind: str
    least_size: float
    prior_errors: Array
    zones: Array | None = None
    drifts: bool = True


class Segmentation(NamedTuple):
    """The changes, and the level that they give each bin and column. A column without a prior has its constant too.

    ``fitted`` are the levels with every column's constant.
    """

    changes: list[Change]
    levels: Array
    fitted: Array


def segmentation_of(evidence: Evidence, rules: Rules, events: Array, is_likely: Array) -> Segmentation:
    """Find the changes. ``events`` is each bin's number of events, and ``is_likely`` marks where changes tend to be."""
    model = Model(evidence, rules.prior_errors, events, rules.zones)
    search = _Search(model, rules, np.r_[False, is_likely])
    scan = Scan.of(model.score, model.information, pools=rules.zones is not None)
    _select(search, scan)
    for _ in range(_MOST_REVIEWS if model.terms else 0):
        before = _outline(model)
        _review(search)
        _select(search, scan)
        if _outline(model) == before:
            break
    if rules.zones is not None:
        _without_foreign_members(model)
    return _result(model, rules)


def _outline(model: Model) -> list[tuple[int, int, list[int]]]:
    return [(term.first, term.last, term.columns.tolist()) for term in model.terms]


def _select(search: "_Search", scan: Scan) -> None:
    """Add terms for as long as the scan finds a significant step. A series whose step gives no term is closed."""
    model = search.model
    is_open = np.ones(len(scan.ranges), bool)
    for _ in range(_MOST_ROUNDS):
        step = scan.best(model.score, model.information, search.floor, is_open)
        if step.squared_z < _SIGNIFICANCE**2 or np.count_nonzero(~is_open) >= _MOST_CLOSED:
            return
        if term := search.term_from(np.arange(*scan.ranges[step.series]), step.rows):
            model.add(term)
        else:
            is_open[step.series] = False


def _review(search: "_Search") -> None:
    """Take each term out in turn, and put back what is found in its place among all the others."""
    model = search.model
    for _ in range(len(model.terms)):
        if term := search.term_from(model.remove(0).columns, slice(None)):
            model.add(term)
        else:
            model.refit(model.every_column)


class _Search(NamedTuple):
    """The search for one term of a model. ``is_likely`` has an element for each of its rows."""

    model: Model
    rules: Rules
    is_likely: Array

    @property
    def floor(self) -> float:
        return self.rules.least_size / _SIGNIFICANCE

    def term_from(self, columns: Array, rows: slice) -> Term | None:
        """Find the change that these columns have within these rows, with all that share it; None if it is too weak."""
        model = self.model
        places = np.arange(len(model.levels))
        steps = model.shapes(places, places)
        scores, variances = model.test(steps, model.every_column, rows)
        for _ in range(2):
            seed = columns
            bonus = 2 * RUN_START_COST * (self.is_likely | np.isin(places, [term.first for term in model.terms]))
            squared_z = _pooled(scores[:, columns], variances[:, columns])
            # Among places without data between them, the last is where the new level is first seen.
            first = last = len(places) - 1 - int(np.argmax((squared_z + bonus * (squared_z > 0)).round(6)[::-1]))
            score, variance = scores[first], variances[first]
            own_best = (scores**2 / (variances + _TINY)).max(axis=0)
            if self.rules.drifts and (drift := self._drift(columns, steps)):
                first, last = drift
                shape = model.shapes(np.array([first]), np.array([last]))
                (score,), (variance,) = model.test(shape, model.every_column, slice(None))
                own_best = np.zeros_like(own_best) if rows != slice(None) else own_best
            here = score**2 / (variance + _TINY)
            fits_here = own_best - here < np.maximum(_ELSEWHERE_LEAD, _ELSEWHERE_SHARE * own_best)
            # A channel may have several changes, so the one that fits this change best stays in any case.
            fits_here[columns[np.argmax(here[columns])]] = True
            columns = self._sharing(columns, score * fits_here, variance * fits_here)
            columns = self._of_minorities(columns)
            if len(columns) == 0:
                return None
            if np.array_equal(columns, seed):
                break
        size, information = score[columns].sum() / variance[columns].sum(), variance[columns].sum()
        is_significant = size**2 > _KEPT_SIGNIFICANCE**2 * (1 / information + self.floor**2)
        return Term(first, last, columns) if is_significant else None

    def _sharing(self, seed: Array, score: Array, variance: Array) -> Array:
        """Return the columns that share the seed's change, by a hidden Markov model along their ids.

        Each column either has the common size or none. To begin or end a range of members costs about the logarithm of
        the number of places where it could, so a weak channel goes with its neighbours, and a lone one needs more.
        """
        columns = seed
        for _ in range(3):
            if variance[columns].sum() == 0:
                return columns[:0]
            size = score[columns].sum() / variance[columns].sum()
            ranges = 1 + np.count_nonzero(np.diff(np.searchsorted(np.flatnonzero(variance), columns)) > 1)
            switch_cost = 0.5 * math.log(4 * len(score) / ranges) if self.rules.zones is not None else 0.0
            # The first and the last step stand for no column, and are no members.
            of_member = np.r_[np.inf, size**2 * variance / 2 - size * score, np.inf]
            costs = plain(np.column_stack([np.zeros(len(of_member)), of_member])[None], float)
            is_member = cheapest_paths(costs, np.full((1, len(of_member)), switch_cost))[0, 1:-1]
            columns = np.flatnonzero((is_member == 1) & (variance > 0))
        return columns

    def _of_minorities(self, columns: Array) -> Array:
        """Leave out the columns of a zone most of whose channels are among them: that is its common term."""
        zones = self.rules.zones
        if zones is None:
            return columns
        is_measured = self.model.information[1:].any(axis=0)
        members = np.bincount(zones[columns], minlength=zones.max() + 1)
        measured = np.bincount(zones[is_measured], minlength=zones.max() + 1)
        return columns[(2 * members <= measured)[zones[columns]]]

    def _drift(self, columns: Array, steps: Array) -> tuple[int, int] | None:
        """Return the first and the last row of a drift in these columns, unless one or two steps explain them."""
        model, everywhere = self.model, slice(None)

        def best_of(firsts: Array, lasts: Array) -> tuple[float, int, int]:
            ends = np.meshgrid(*(np.unique(rows.clip(1, len(steps))) for rows in (firsts, lasts)))
            first, last = (each.ravel() for each in ends)
            first, last = first[first < last], last[first < last]
            squared_z = _pooled(*model.test(model.shapes(first, last), columns, everywhere))
            best = np.argmax(squared_z)
            return squared_z[best], int(first[best]), int(last[best])

        grid = np.linspace(1, len(steps), _DRIFT_PLACES).astype(int)
        _, first, last = best_of(grid, grid)
        near = np.linspace(-1, 1, _DRIFT_PLACES + 1) * len(steps) / _DRIFT_PLACES
        of_drift, first, last = best_of(first + near.astype(int), last + near.astype(int))
        of_steps = _pooled(*model.test(steps, columns, everywhere))
        if of_drift < of_steps.max() + _DRIFT_LEAD or last - first < _FEWEST_DRIFT_BINS:
            return None
        of_second = _pooled(*model.test(steps, columns, everywhere, [steps[np.argmax(of_steps)]]))
        return (first, last) if of_drift > of_steps.max() + of_second.max() - _DRIFT_LAG else None


def _pooled(scores: Array, variances: Array) -> Array:
    """Return z^2 of each shape, for one size that all the columns have in common."""
    return np.asarray(scores.sum(axis=1) ** 2 / (variances.sum(axis=1) + _TINY))


def _without_foreign_members(model: Model) -> None:
    """Take channels out of the groups that only stood in for another of their changes."""
    while sizes := model.sizes():
        groups = Groups.of(sizes)
        foreign = {column: term for column, own in sizes.items() if (term := groups.foreign_term(own)) is not None}
        if not foreign:
            return
        kept = [[c for c in term.columns if foreign.get(c) != index] for index, term in enumerate(model.terms)]
        model.terms = [term._replace(columns=np.array(own)) for term, own in zip(model.terms, kept, strict=True) if own]
        model.refit(np.array(sorted(foreign)))


def _result(model: Model, rules: Rules) -> Segmentation:
    fitted = model.sizes()
    if fitted and rules.zones is not None:
        groups = Groups.of(fitted)
        fitted = {column: groups.shrunk(own) for column, own in fitted.items()}
    sizes, errors = np.zeros((2, len(model.terms), len(rules.prior_errors)))
    for column, own in fitted.items():
        sizes[own.terms, column], errors[own.terms, column] = own.values, own.errors
    levels = np.zeros(model.levels.shape) + np.where(np.isinf(rules.prior_errors), model.levels[0], 0)
    changes = []
    for (first, last, columns), size, error in zip(model.terms, sizes, errors, strict=True):
        levels += model.shapes(np.array([first]), np.array([last])).T * size
        changes.append(Change(rules.kind, first - 1, last - 1, columns, size[columns], error[columns]))
    return Segmentation(changes, levels[1:], model.levels[1:])
