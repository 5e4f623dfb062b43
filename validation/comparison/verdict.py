"""The outcome of a comparison, as a sentence, tables and JSON."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from recon.base.errors import first_few
from validation.comparison.judging import BETTER, UNCHANGED, WORSE, Change, is_bias, judge
from validation.comparison.scenarios import Comparison
from validation.config import CompareSettings
from validation.pages.ci_files import JunitCase
from validation.pages.page import Table


@dataclass(frozen=True)
class Verdict:
    """``changes`` are those of the ``comparisons``, judged.

    ``whole`` is false if something that may have changed was left out, so that the sides cannot be called identical.
    """

    comparisons: Sequence[Comparison]
    changes: Sequence[Change]
    problems: Sequence[str] = ()
    whole: bool = True

    @property
    def identical(self) -> bool:
        return self.whole and all(comparison.identical for comparison in self.comparisons)

    @property
    def passed(self) -> bool:
        return not self.problems and not any(change.fails for change in self.changes)

    @property
    def word(self) -> str:
        if any(change.fails for change in self.changes):
            return WORSE
        if self.problems:
            return "not comparable"
        if self.identical:
            return "identical"
        verdicts = {change.verdict for change in self.changes}
        if {BETTER, WORSE} <= verdicts:
            return "mixed"
        return next((word for word in (WORSE, BETTER) if word in verdicts), UNCHANGED)

    def __str__(self) -> str:
        if self.word == "identical":
            return self.word
        failing = sum(change.fails for change in self.changes)
        better, worse = (sum(c.verdict == verdict for c in self.changes) for verdict in (BETTER, WORSE))
        counts = f"of {len(self.changes)} metrics, {better} better and {worse} worse, {failing} beyond tolerance"
        return f"{self.word} ({'; '.join([counts, first_few(self.problems, 3)]) if self.problems else counts})"

    @property
    def sentence(self) -> str:
        return f"{'PASSED' if self.passed else 'FAILED'}: {self}"

    @property
    def notes(self) -> list[str]:
        columns = dict.fromkeys(name for comparison in self.comparisons for name in comparison.unjudged)
        if not columns:
            return []
        return [f"Not judged, though they differ or only one side has them: the columns {first_few(columns, 12)}."]

    def table(self, *, changed_only: bool = False) -> Table:
        """Failures first."""
        changes = sorted(self.changes, key=lambda change: (not change.fails, change.verdict == UNCHANGED))
        changes = [c for c in changes if c.verdict != UNCHANGED or c.only_junk or not changed_only]
        columns = ["Scenario", "Metric", "Base", "New", "Change", "95% interval", "p", "Tolerance", "Verdict"]
        return Table([*columns, "Whole samples"], list(map(_row, changes)), marks=list(map(_mark, changes)))

    def turnover_table(self, scenario: str | None = None) -> Table:
        """Of one scenario, or of all those that lost or gained a track."""
        rows = []
        for comparison in self.comparisons:
            table = comparison.turnover
            if table is None or scenario not in (None, comparison.scenario):
                continue
            if scenario or table.loc[table["tracks"].isin(["lost", "gained"]), "count"].any():
                for name, count, junk, median, mean, beyond in table.itertuples(index=False):
                    errors = ["-" if np.isnan(value) else f"{value:.2f}" for value in (median, mean)]
                    rows.append([comparison.scenario, name, count, *errors, junk, f"{beyond:.1f}"])
        columns = ["Scenario", "Tracks", "Number", "Median error (deg)", "Mean error (deg)", "Junk", "Junk from (deg)"]
        return Table(columns, rows, "The tracks that were lost and gained, beside those that both sides found.")

    def junit_cases(self) -> list[JunitCase]:
        cases = [JunitCase(c.scenario, c.metric.name, _failure(c) if c.fails else None) for c in self.changes]
        return cases + [JunitCase("comparison", "comparable", problem) for problem in self.problems]

    def to_json(self) -> dict[str, object]:
        return {
            "result": self.word,
            "identical": self.identical,
            "problems": self.problems,
            "changes": [change.to_json() for change in self.changes],
            "turnover": {c.scenario: c.turnover for c in self.comparisons if c.turnover is not None},
            "not_identical": [c.scenario for c in self.comparisons if not c.identical],
            "unjudged_columns": {c.scenario: c.unjudged for c in self.comparisons if c.unjudged},
        }


def verdict_of(
    comparisons: Iterable[Comparison], settings: CompareSettings, *, problems: Sequence[str] = (), whole: bool = True
) -> Verdict:
    """All the changes are judged together, so that the false-alarm rate holds for the lot."""
    comparisons = list(comparisons)
    changes = judge((change for comparison in comparisons for change in comparison.changes), settings)
    return Verdict(comparisons, changes, [*problems, *(p for c in comparisons for p in c.problems)], whole)


def _row(change: Change) -> list[str]:
    verdict = "not for good tracks" if change.only_junk else change.verdict
    return [
        change.scenario,
        change.metric.label,
        f"{change.base:.4g}",
        f"{change.new:.4g}",
        f"{change.change:+.3g}" + (" in size" if is_bias(change.metric) else ""),
        "{:+.3g} to {:+.3g}".format(*change.interval),
        f"{change.p_value:.1g}",
        f"{change.tolerance:.2g}",
        f"{verdict}, FAILS" if change.fails else verdict,
        f"{change.base_all:.4g} to {change.new_all:.4g}",
    ]


def _mark(change: Change) -> str:
    if change.fails:
        return "bad"
    return "good" if change.verdict == BETTER else ""


def _failure(change: Change) -> str:
    return f"{change.metric.label}: {change.base:.4g} to {change.new:.4g} (p = {change.p_value:.1g})"
