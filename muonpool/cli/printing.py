"""Print lines, tables and reports on the terminal."""

import os
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import typer

if TYPE_CHECKING:
    import pandas as pd

    from muonpool import Report


def say(*lines: object, error: bool = False) -> None:
    """Print lines. Control characters become spaces, so that text from a user's file cannot steer the terminal."""
    stream = sys.stderr if error else sys.stdout
    text = "\n".join("".join(each if each.isprintable() else " " for each in str(line)) for line in lines)
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:
        # A reader such as `head` has closed the pipe. The command goes on, so that its exit status is its verdict.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table in aligned columns, or nothing if it has no rows."""
    cells = [[str(cell) for cell in row] for row in [columns, *rows]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells if len(cells) > 1 else []:
        say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def print_frame(frame: "pd.DataFrame") -> None:
    print_table(list(frame.columns), frame.astype(object).fillna("-").itertuples(index=False))


def finish(report: "Report") -> None:
    """Print a report's tables, notes and verdict, and exit with 0 if it passed and 1 if not."""
    for index, table in enumerate(report.summaries or [report.summary]):
        if index:
            say("")
        print_table(table.columns, table.rows)
    say(*report.notes, report.verdict, f"Report: {report.index}")
    raise typer.Exit(0 if report.passed else 1)
