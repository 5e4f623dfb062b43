"""Write a report for a CI system: as JUnit XML, and as Markdown for a pull request."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple
from xml.etree import ElementTree

from recon.base.version import FULL_VERSION
from validation.reporting.page import Table


class JunitCase(NamedTuple):
    """One check in the JUnit file, with the reason for its ``failure``, or None if it passed."""

    group: str
    name: str
    failure: str | None


def junit(cases: Sequence[JunitCase]) -> str:
    """Return the JUnit XML. Equal names are numbered, since GitLab shows only the first of those that share one."""
    failures = sum(case.failure is not None for case in cases)
    suites = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(
        suites, "testsuite", name="muonpool", tests=str(len(cases)), failures=str(failures), errors="0"
    )
    ElementTree.SubElement(ElementTree.SubElement(suite, "properties"), "property", name="muonpool", value=FULL_VERSION)
    seen: Counter[str] = Counter()
    for group, name, failure in cases:
        title = _printable(f"{group}: {name}")
        seen[title] += 1
        unique = title if seen[title] == 1 else f"{title} ({seen[title]})"
        case = ElementTree.SubElement(suite, "testcase", classname=_printable(group), name=unique)
        if failure is not None:
            ElementTree.SubElement(case, "failure", message=_printable(failure))
    ElementTree.indent(suites)
    return ElementTree.tostring(suites, "unicode", xml_declaration=True) + "\n"


def markdown(sentence: str, notes: Sequence[str], shown: Sequence[Table], folded: Sequence[Table]) -> str:
    """Return a report's verdict, notes and tables as Markdown, with the ``folded`` tables collapsed."""
    lines = [f"### muonpool {_escaped(sentence)}", "", *(f"- {_escaped(note)}" for note in notes), ""]
    for table in shown:
        lines += _table_lines(table)
    lines += ["<details><summary>All metrics</summary>", ""]
    for table in folded:
        lines += _table_lines(table)
    return "\n".join([*lines, "</details>", "", f"muonpool {FULL_VERSION}", ""])


def _table_lines(table: Table) -> list[str]:
    if not table.rows:
        return []
    header, *body = ([_escaped(cell) for cell in row] for row in [table.columns, *table.rows])
    return [*(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *body]), ""]


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _escaped(cell: object) -> str:
    """Escape Markdown's special characters, and what a pull request would read as an HTML tag or a mention."""
    text = re.sub(r"([\\`*_\[\]|#~$!])", r"\\\1", _printable(str(cell)))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;").replace("@", "@&#8203;")
