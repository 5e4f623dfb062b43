"""Make the example of docs/own-detector.md from the page's own text."""

import re
from pathlib import Path

from tests.helpers import ROOT, python_output


def blocks(language: str) -> list[str]:
    page = (ROOT / "docs/own-detector.md").read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", page, re.DOTALL | re.MULTILINE)


def write_example(folder: Path) -> Path:
    """Write the description with all its sections, run the script for its PMT table, and return its path."""
    (folder / "tank.toml").write_text("\n".join(blocks("toml")))
    python_output("-c", *blocks("python"), cwd=folder)
    return folder / "tank.toml"
