"""Write a report's files, and return its result to the caller."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from recon.base.errors import InputError
from recon.base.outputs import PathLike, check_outputs, write_texts
from validation.reporting.page import Page, Table, metrics_json, plain_json
from validation.tuning.tuned import is_tuned_folder

REPORT_FILES = ("index.html", "metrics.json", "summary.md", "junit.xml")


@dataclass(frozen=True)
class Report:
    """The verdict, the metrics and the path of a report that has been written.

    Attributes:
        passed: False if a check failed; True if all passed, or if nothing was judged.
        verdict: One sentence.
        notes: Sentences on what failed, and on how the report was made.
        summary: A short table of the results, with ``columns`` and ``rows``.
        metrics: The content of metrics.json. A metric's unit is in its name.
        index: The path of the page.
        summaries: Where scenarios of several kinds ran, a table for each kind with the figures that suit it. The
            command prints these, or else ``summary``.
    """

    passed: bool
    verdict: str
    notes: Sequence[str]
    summary: Table
    metrics: dict[str, Any]
    index: Path
    summaries: Sequence[Table] = ()


def check_report_folder(folder: PathLike, inputs: Iterable[PathLike | None] = ()) -> None:
    """Raise InputError if a report cannot be written there, or would overwrite an input or a tuned pool."""
    check_outputs([Path(folder) / name for name in REPORT_FILES], inputs)
    if is_tuned_folder(Path(folder)):
        raise InputError(f"{folder}: holds a tuned pool, which this report would overwrite; choose another output")


def write_report(
    folder: PathLike, page: Page, summary: Table, metrics: Mapping[str, Any], more: Mapping[str, str] | None = None
) -> Report:
    """Write index.html, metrics.json and any ``more`` texts, which are keyed by file name."""
    passed = page.passed is not False
    content = plain_json({"passed": passed, "verdict": page.verdict, "notes": list(page.notes), **metrics})
    write_texts(folder, {"index.html": page.html(), "metrics.json": metrics_json(content), **(more or {})})
    return Report(passed, page.verdict, page.notes, summary, content, Path(folder) / "index.html")
