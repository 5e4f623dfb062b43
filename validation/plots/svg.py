"""The SVG elements that charts are made of. Lengths are pixels, from the top left.

A page has hundreds of panels. matplotlib takes 40 ms for the barest one, so charts leave the drawing to the browser.
"""

from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

WIDTH = 1150
FONT_SIZE = 13
INK = "#1d2733"
GRID = "#e3e7eb"
FRAME = "#8b96a2"
# A character's width in the widest of the usual sans-serif fonts, DejaVu, as a share of the font's size.
_CHARACTER_WIDTH = 0.64


class Box(NamedTuple):
    x: float
    y: float
    width: float
    height: float


def canvas(height: float) -> Element:
    size = {"viewBox": f"0 0 {WIDTH} {height:.0f}", "width": str(WIDTH), "font-size": str(FONT_SIZE)}
    return Element("svg", size, fill=INK)


def add(parent: Element, tag: str, **attributes: str | float) -> Element:
    """Append an element, with hyphens for the underscores in its attributes' names."""
    written = {
        name.replace("_", "-"): value if isinstance(value, str) else f"{value:.5g}"
        for name, value in attributes.items()
    }
    return ElementTree.SubElement(parent, tag, written)


def add_text(parent: Element, text: str, x: float, y: float, anchor: str = "middle", **attributes: str) -> None:
    """Append a text that is centred vertically on ``y``."""
    add(parent, "text", x=x, y=y, dy="0.35em", text_anchor=anchor, **attributes).text = text


def text_width(text: str) -> float:
    """Estimate a text's width in pixels, on the wide side."""
    return _CHARACTER_WIDTH * FONT_SIZE * len(text)


def shortened(name: str, longest: int) -> str:
    """Shorten a name from its start, since a user's tracker may be named by a long path, whose end tells most."""
    return name if len(name) <= longest else f"\N{HORIZONTAL ELLIPSIS}{name[1 - longest :]}"


def markup(root: Element) -> str:
    """Serialise an element, which escapes all its text."""
    return ElementTree.tostring(root, "unicode")
