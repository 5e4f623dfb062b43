"""The outcome of a comparison, as a sentence, tables and JSON."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from recon.base.errors import first_few
from validation.comparison.judging import BETTER, MAY_BE_BETTER, MAY_BE_WORSE, UNCHANGED, WORSE, Change, is_bias, judge
from validation.comparison.pooling import all_changes
from validation.comparison.scenarios import Comparison
from validation.comparison.turnover import RUINED_TRACKS
from validation.reporting.ci_files import JunitCase
from validation.reporting.page import Table
from validation.settings import CompareSettings

_INCONCLUSIVE = "inconclusive"
_MOST_NAMED = 3


@dataclass(frozen=True)
class Verdict:
    """The outcome of a comparison over all its scenarios.

    Attributes:
        comparisons: The scenarios on their first events.
        changes: Their changes with verdicts, or those from the further events that decided them.
        problems: The reasons why the sides cannot be compared.
        whole: False if something that may have changed was left out, so that the sides cannot be called identical.
        strict: Whether a metric that stays open fails too.
        further, further_events: The scenarios that ran again on further events, and on how many.
    """

    comparisons: Sequence[Comparison]
    changes: Sequence[Change]
    problems: Sequence[str] = ()
    whole: bool = True
    strict: bool = False
    further: Sequence[Comparison] = ()
    further_events: Mapping[str, int] = field(default_factory=dict)

    @property
    def identical(self) -> bool:
        return self.whole and all(comparison.identical for comparison in self.comparisons)

    @property
    def open(self) -> list[Change]:
        """The changes for the worse that are beyond their tolerance but not significant, by rising p-value."""
        return sorted((c for c in self.changes if c.verdict == MAY_BE_WORSE), key=lambda change: change.p_value)

    def is_failure(self, change: Change) -> bool:
        return change.fails or (self.strict and change.verdict == MAY_BE_WORSE)

    @property
    def passed(self) -> bool:
        return not self.problems and not any(map(self.is_failure, self.changes))

    @property
    def word(self) -> str:
        """The outcome in a word or two, such as identical, better or worse."""
        if any(change.fails for change in self.changes):
            return WORSE
        if self.problems:
            return "not comparable"
        if self.identical:
            return "identical"
        verdicts = {change.verdict for change in self.changes}
        if MAY_BE_WORSE in verdicts:
            return _INCONCLUSIVE
        if {BETTER, WORSE} <= verdicts:
            return "mixed"
        otherwise = _INCONCLUSIVE if MAY_BE_BETTER in verdicts else UNCHANGED
        return next((word for word in (WORSE, BETTER) if word in verdicts), otherwise)

    def __str__(self) -> str:
        if self.word == "identical":
            return self.word
        failing = [change for change in self.changes if change.fails]
        counts = Counter(change.verdict for change in self.changes)
        clauses = [
            f"of {len(self.changes)} metrics, {counts[BETTER]} better and {counts[WORSE]} worse, "
            f"{len(failing)} beyond tolerance"
        ]
        if ruin := next((change for change in failing if change.metric is RUINED_TRACKS), None):
            clauses.append(f"{ruin.new:,} tracks ruined and {ruin.base:,} mended in {ruin.scenario}")
        if counts[MAY_BE_BETTER]:
            clauses.append(f"{counts[MAY_BE_BETTER]} {MAY_BE_BETTER}")
        if self.open and failing:
            clauses.append(f"{len(self.open)} more {MAY_BE_WORSE}")
        elif self.open:
            clauses.append(f"OPEN: {first_few((f'{c.metric.name} in {c.scenario}' for c in self.open), _MOST_NAMED)}")
        if self.problems:
            clauses.append(first_few(self.problems, _MOST_NAMED))
        return f"{self.word} ({'; '.join(clauses)})"

    @property
    def sentence(self) -> str:
        return f"{'PASSED' if self.passed else 'FAILED'}: {self}"

    @property
    def notes(self) -> list[str]:
        notes = []
        if self.further_events:
            samples = (f"{name} ({count:,})" for name, count in self.further_events.items())
            notes.append(
                f"Metrics that might have been worse were tested again, on further events of {first_few(samples)}."
            )
        if columns := dict.fromkeys(name for comparison in self.comparisons for name in comparison.unjudged):
            listed = first_few(columns, 12)
            notes.append(f"These columns differ, or only one side has them, but no metric judges them: {listed}.")
        return notes

    def table(self, *, changed_only: bool = False) -> Table:
        """Tabulate the changes, failures first."""
        changes = sorted(self.changes, key=lambda change: (not change.fails, change.verdict == UNCHANGED))
        changes = [change for change in changes if change.verdict != UNCHANGED or not changed_only]
        columns = ["Scenario", "Metric", "Base", "New", "Change", "95% interval", "p", "Tolerance", "Verdict"]
        return Table([*columns, "Whole samples"], list(map(_row, changes)), marks=list(map(_mark, changes)))

    def turnover_table(self, scenario: str | None = None) -> Table:
        """Tabulate the lost and gained tracks of one scenario, or of all those that have any."""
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
        cases = [
            JunitCase(c.scenario, c.metric.name, _failure(c) if self.is_failure(c) else None) for c in self.changes
        ]
        return cases + [JunitCase("comparison", "comparable", problem) for problem in self.problems]

    def to_json(self) -> dict[str, object]:
        return {
            "result": self.word,
            "identical": self.identical,
            "problems": self.problems,
            "open": [{"scenario": change.scenario, "metric": change.metric.name} for change in self.open],
            "further_events": self.further_events,
            "changes": [change.to_json() for change in self.changes],
            "turnover": {c.scenario: c.turnover for c in self.comparisons if c.turnover is not None},
            "not_identical": [c.scenario for c in self.comparisons if not c.identical],
            "unjudged_columns": {c.scenario: c.unjudged for c in self.comparisons if c.unjudged},
        }


def verdict_of(comparisons: Iterable[Comparison], settings: CompareSettings, *, looks: int = 1) -> Verdict:
    """Judge all the changes together, so that the false-alarm rate holds for the whole comparison."""
    comparisons = list(comparisons)
    problems = [problem for comparison in comparisons for problem in comparison.problems]
    return Verdict(comparisons, judge(all_changes(comparisons), settings, looks), problems)


def further_name(scenario: str) -> str:
    return f"{scenario} (further events)"


def place_of(change: Change) -> str:
    """Name a change's scenario, and say if the change was measured on further events."""
    return further_name(change.scenario) if change.on_further_events else change.scenario


def _row(change: Change) -> list[str]:
    return [
        place_of(change),
        change.metric.label,
        f"{change.base:.4g}",
        f"{change.new:.4g}",
        f"{change.change:+.3g}" + (" in size" if is_bias(change.metric) else ""),
        "{:+.3g} to {:+.3g}".format(*change.interval),
        f"{change.p_value:.1g}",
        f"{change.tolerance:.2g}",
        f"{change.verdict}, FAILS" if change.fails else change.verdict,
        f"{change.base_all:.4g} to {change.new_all:.4g}",
    ]


def _mark(change: Change) -> str:
    if change.fails:
        return "bad"
    return "good" if change.verdict == BETTER else ""


def _failure(change: Change) -> str:
    return f"{change.metric.label}: {change.base:.4g} to {change.new:.4g} (p = {change.p_value:.1g})"
