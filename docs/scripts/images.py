"""Photograph reports with Chromium, and store pictures compactly in docs/images."""

import subprocess
import tempfile
from pathlib import Path
from typing import BinaryIO

from PIL import Image, ImageOps

from tests.browser import CHROMIUM, FLAGS

IMAGES = Path(__file__).parents[1] / "images"
_MOST_WIDTH = 1680
_WINDOW = "1200,1600"
_MARGIN = 12

# HTML that is appended to a report, and hides all but its title, verdict and first chart.
TOP_OF_PAGE = "<style>#failures, .guide, .section, footer { display: none }</style>"


def only_figure(caption: str) -> str:
    """Return the HTML that reduces a report to the figure whose caption begins with these words."""
    captions = "[...document.querySelectorAll('figcaption')]"
    figure = f"{captions}.find(caption => caption.textContent.startsWith({caption!r})).parentNode"
    return f"<script>document.body.replaceChildren({figure})</script>"


def require_chromium() -> None:
    if CHROMIUM is None:
        raise SystemExit("Pictures of the reports need Chromium or Google Chrome on PATH.")


def save_small(picture: Path | BinaryIO, name: str) -> None:
    """Save a picture without its white border, and with a palette, which makes the file several times smaller."""
    image = Image.open(picture).convert("RGB")
    image = ImageOps.expand(image.crop(ImageOps.invert(image).getbbox()), _MARGIN, "white")
    image.thumbnail((_MOST_WIDTH, image.height), Image.Resampling.LANCZOS)
    image.quantize(method=Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE).save(IMAGES / name, optimize=True)


def photograph(report: Path, part: str, name: str) -> None:
    """Save a picture of the page in a report's folder. ``part`` is ``TOP_OF_PAGE`` or comes from ``only_figure``."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        page, picture = Path(folder, "page.html"), Path(folder, "page.png")
        page.write_bytes((report / "index.html").read_bytes() + part.encode())
        options = f"--user-data-dir={folder}/profile", f"--window-size={_WINDOW}", f"--screenshot={picture}"
        command = [CHROMIUM, *FLAGS, "--hide-scrollbars", *options, page.as_uri()]
        subprocess.run(command, check=True, capture_output=True, timeout=300)
        save_small(picture, name)
