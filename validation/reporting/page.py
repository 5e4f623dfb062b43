"""A self-contained HTML page of tables and pictures. All text is escaped: by the template, or by a chart."""

import base64
import io
import json
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from recon.base.version import FULL_VERSION, SOURCE_DIGEST, __version__

REPORT_FORMAT_VERSION = 1
# This many failures fit on the first screen; the others are collapsed.
_FAILURES_ABOVE_HEADLINE = 6
_FAILURES_ALONE = 12
_LONGEST_UNBROKEN_CELL = 10
_LONGEST_UNBROKEN_WORD = 20
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("validation", "reporting"), autoescape=True, trim_blocks=True, lstrip_blocks=True
)


@dataclass(frozen=True)
class Table:
    """A table on a page, whose ``marks`` give each row a style: "good", "bad" or none."""

    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    caption: str = ""
    marks: Sequence[str] = ()


@dataclass(frozen=True)
class Picture:
    png_base64: str
    caption: str


class Drawable(Protocol):
    def svg(self) -> str: ...


@dataclass(frozen=True)
class Plot:
    chart: Drawable
    caption: str


Item = str | Table | Picture | Plot


@dataclass(frozen=True)
class Section:
    title: str
    items: Sequence[Item]
    folded: bool = True


@dataclass(frozen=True)
class Page:
    """A report's page, which shows the verdict, the failures, the headline, the contents and notes, and the sections.

    ``passed`` is None where nothing was judged. ``tabled_notes`` are those of the notes that say in words what
    ``failures`` shows; they are for the terminal and the files beside the page. With ``headline_first``, the headline
    stands above the failures.
    """

    title: str
    verdict: str
    passed: bool | None
    notes: Sequence[str] = ()
    sections: Sequence[Section] = field(default_factory=list)
    failures: Table | None = None
    headline: Item | None = None
    tabled_notes: Collection[str] = ()
    headline_first: bool = False

    def html(self) -> str:
        notes = [note for note in self.notes if note not in self.tabled_notes]
        shown = _FAILURES_ABOVE_HEADLINE if self.headline else _FAILURES_ALONE
        template = _TEMPLATES.get_template("page.html")
        return template.render(page=self, notes=notes, failures_shown=shown, version=FULL_VERSION)


def _wrapping(cell: object) -> str:
    """Return a cell's CSS class, which keeps a number on one line with its error, and lets a long name break."""
    text = str(cell)
    if max(map(len, text.split()), default=0) > _LONGEST_UNBROKEN_WORD:
        return "anywhere"
    is_number = len(text) <= _LONGEST_UNBROKEN_CELL or text.split()[1:-1] == ["\N{PLUS-MINUS SIGN}"]
    return "whole" if is_number else ""


_TEMPLATES.filters["wrapping"] = _wrapping


def picture(figure: Figure, caption: str, dpi: int = 100) -> Picture:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=dpi, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return Picture(base64.b64encode(image.getvalue()).decode(), caption)


def plain_json(value: Any) -> Any:
    """Convert a value to JSON's types: named tuples and table rows to objects, and NaN to null for strict parsers."""
    # Most values are plain numbers, so these tests come first, for speed.
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, int):
        return value
    if isinstance(value, pd.DataFrame):
        return plain_json(value.to_dict("records"))
    if hasattr(value, "_asdict"):
        return plain_json(value._asdict())
    if isinstance(value, Mapping):
        return {str(key): plain_json(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain_json(value.tolist())
    if isinstance(value, list | tuple):
        return [plain_json(item) for item in value]
    return value


def metrics_json(content: dict[str, Any]) -> str:
    """Return the text of metrics.json, for content that ``plain_json`` has converted."""
    versions = {"format_version": REPORT_FORMAT_VERSION, "program_version": __version__, "source_digest": SOURCE_DIGEST}
    return json.dumps(versions | content, indent=1, allow_nan=False) + "\n"
