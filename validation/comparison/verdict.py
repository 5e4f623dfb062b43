"""The outcome of a comparison, as a sentence, a table, Markdown and JUnit XML."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple
from xml.etree import ElementTree

from validation.comparison.changes import BETTER, UNCHANGED, WORSE, Change, is_bias
from validation.pages.page import Table


class JunitCase(NamedTuple):
    """``failure`` says why it failed, and is None if it passed."""

    group: str
    name: str
    failure: str | None


@dataclass(frozen=True)
class Verdict:
    """``problems`` are reasons to fail other than a change, such as a side without tracks."""

    changes: Sequence[Change]
    identical: bool
    problems: Sequence[str] = ()

    @property
    def passed(self) -> bool:
        return not self.problems and not any(change.fails for change in self.changes)

    @property
    def word(self) -> str:
        verdicts = {change.verdict for change in self.changes}
        if not self.passed:
            return "not comparable" if self.problems else WORSE
        if self.identical:
            return "identical"
        if {BETTER, WORSE} <= verdicts:
            return "mixed"
        return next((word for word in (WORSE, BETTER) if word in verdicts), UNCHANGED)

    def __str__(self) -> str:
        failing = sum(change.fails for change in self.changes)
        better, worse = (sum(c.verdict == verdict for c in self.changes) for verdict in (BETTER, WORSE))
        counts = f"of {len(self.changes)} metrics, {better} better and {worse} worse, {failing} beyond tolerance"
        return self.word if self.word == "identical" else f"{self.word} ({'; '.join(self.problems) or counts})"

    @property
    def sentence(self) -> str:
        return f"{'PASSED' if self.passed else 'FAILED'}: {self}"

    def table(self, *, changed_only: bool = False) -> Table:
        """Failures first."""
        changes = sorted(self.changes, key=lambda change: (not change.fails, change.verdict == UNCHANGED))
        changes = [change for change in changes if change.verdict != UNCHANGED or not changed_only]
        rows = [
            [
                c.scenario,
                c.metric.label,
                f"{c.base:.4g}",
                f"{c.new:.4g}",
                f"{c.change:+.3g}" + (" in size" if is_bias(c.metric) else ""),
                "{:+.3g} to {:+.3g}".format(*c.interval),
                f"{c.p_value:.1g}",
                f"{c.tolerance:.2g}",
                f"{c.verdict}, FAILS" if c.fails else c.verdict,
            ]
            for c in changes
        ]
        columns = ["Scenario", "Metric", "Base", "New", "Change", "95% interval", "p", "Tolerance", "Verdict"]
        return Table(columns, rows, marks=[_mark(change) for change in changes])

    def junit(self, more: Sequence[JunitCase] = ()) -> str:
        cases = [JunitCase(c.scenario, c.metric.name, _failure(c) if c.fails else None) for c in self.changes]
        cases += [JunitCase("comparison", "comparable", problem) for problem in self.problems]
        cases += more
        failures = sum(case.failure is not None for case in cases)
        suites = ElementTree.Element("testsuites")
        suite = ElementTree.SubElement(
            suites, "testsuite", name="muonpool", tests=str(len(cases)), failures=str(failures), errors="0"
        )
        for group, name, failure in cases:
            case = ElementTree.SubElement(suite, "testcase", classname=_printable(group), name=name)
            if failure is not None:
                ElementTree.SubElement(case, "failure", message=_printable(failure))
        ElementTree.indent(suites)
        return ElementTree.tostring(suites, "unicode", xml_declaration=True) + "\n"

    def to_json(self) -> dict[str, object]:
        return {
            "result": self.word,
            "identical": self.identical,
            "changes": [change.to_json() for change in self.changes],
        }


def _mark(change: Change) -> str:
    if change.fails:
        return "bad"
    return "good" if change.verdict == BETTER else ""


def _failure(change: Change) -> str:
    return f"{change.metric.label}: {change.base:.4g} to {change.new:.4g} (p = {change.p_value:.1g})"


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _escaped(cell: object) -> str:
    """Also as entities, what a pull request would read as a tag or a mention."""
    text = re.sub(r"([\\`*_\[\]|#~$!])", r"\\\1", _printable(str(cell)))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;").replace("@", "@&#8203;")


def markdown(sentence: str, notes: Sequence[str], shown: Table, folded: Table) -> str:
    def lines(table: Table) -> list[str]:
        rows = [
            list(map(_escaped, table.columns)),
            ["---"] * len(table.columns),
            *(list(map(_escaped, r)) for r in table.rows),
        ]
        return ["", *(f"| {' | '.join(row)} |" for row in rows), ""] if table.rows else [""]

    details = ["<details><summary>All metrics</summary>", *lines(folded), "</details>"]
    return "\n".join(
        [f"### muonpool {_escaped(sentence)}", "", *(f"- {_escaped(n)}" for n in notes), *lines(shown), *details, ""]
    )
