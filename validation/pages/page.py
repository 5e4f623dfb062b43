"""A self-contained HTML page of tables and pictures. All text is escaped by the template."""

import base64
import io
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from recon.base.version import __version__

REPORT_FORMAT_VERSION = 1
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("validation", "pages"), autoescape=True, trim_blocks=True, lstrip_blocks=True
)


@dataclass(frozen=True)
class Table:
    """``marks`` gives each row a style: "good", "bad" or none."""

    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    caption: str = ""
    marks: Sequence[str] = ()


@dataclass(frozen=True)
class Picture:
    png_base64: str
    caption: str


Item = str | Table | Picture


@dataclass(frozen=True)
class Section:
    title: str
    items: Sequence[Item]
    folded: bool = False


@dataclass(frozen=True)
class Page:
    """``passed`` is None where nothing was judged."""

    title: str
    verdict: str
    passed: bool | None
    notes: Sequence[str] = ()
    sections: Sequence[Section] = field(default_factory=list)

    def html(self) -> str:
        return _TEMPLATES.get_template("page.html").render(page=self, version=__version__)


def picture(figure: Figure, caption: str, dpi: int = 100) -> Picture:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=dpi, metadata={"Software": None})
    return Picture(base64.b64encode(image.getvalue()).decode(), caption)


def plain_json(value: Any) -> Any:
    """Named tuples and tables become objects, and NaN becomes null, which strict parsers need."""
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
    return None if isinstance(value, float) and not math.isfinite(value) else value


def metrics_json(**content: Any) -> str:
    versions = {"format_version": REPORT_FORMAT_VERSION, "program_version": __version__}
    return json.dumps(versions | plain_json(content), indent=1, allow_nan=False) + "\n"
