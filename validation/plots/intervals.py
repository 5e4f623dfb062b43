"""Draw a grid of forest plots, each with the changes of some metrics and their confidence intervals.

A change x is given in units of its tolerance, and is drawn at asinh(2 x). That scale is roughly linear within the
tolerance, and logarithmic beyond it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from xml.etree.ElementTree import Element

from validation.plots import svg
from validation.plots.svg import Box, add, add_text, text_width

_TEXT_PX = 18
_STRIP_PX = 20
_GAP_PX = 8
_BAND_COLOUR = "#dde8f6"
# The axis ends at this many tolerances.
_END = 100
_TICKS = (-10, -1, 1, 10)


class Interval(NamedTuple):
    """A change and its confidence interval, in units of the tolerance, where positive means worse.

    ``title`` is its tooltip.
    """

    value: float
    low: float
    high: float
    colour: str
    title: str


class Cell(NamedTuple):
    """One forest plot, whose first interval stands out, under the first of the ``texts`` that fits."""

    texts: Sequence[str]
    colour: str
    intervals: Sequence[Interval] = ()


@dataclass(frozen=True)
class IntervalGrid:
    """A grid of forest plots, whose ``cells`` are keyed by row and column. ``legend`` maps meanings to colours."""

    rows: Sequence[str]
    columns: Sequence[str]
    cells: Mapping[tuple[str, str], Cell]
    legend: Mapping[str, str]

    def svg(self) -> str:
        left = max(map(text_width, self.rows)) + _GAP_PX
        width = (svg.WIDTH - left) / len(self.columns)
        lefts = [left + index * width for index in range(len(self.columns))]
        heights = [_TEXT_PX + _STRIP_PX * self._has_intervals(row) + _GAP_PX / 2 for row in self.rows]
        top: float = _TEXT_PX + _GAP_PX
        root = svg.canvas(top + sum(heights) + 2 * _TEXT_PX + _GAP_PX)
        for column, x in zip(self.columns, lefts, strict=True):
            add(root, "rect", x=x, y=0, width=width - _GAP_PX, height=_TEXT_PX + 2, fill=svg.GRID)
            name = svg.shortened(column, int((width - _GAP_PX) / text_width("x")))
            add_text(root, name, x + (width - _GAP_PX) / 2, _TEXT_PX / 2 + 1, font_weight="600")
        for row, height in zip(self.rows, heights, strict=True):
            add_text(root, row, 0, top + height / 2, "start")
            for column, x in zip(self.columns, lefts, strict=True):
                if cell := self.cells.get((row, column)):
                    _draw_cell(root, cell, Box(x, top, width - _GAP_PX, height))
            top += height
        for x in lefts:
            for tick in _TICKS:
                add_text(root, f"{tick:+d}", _place(tick, Box(x, top, width - _GAP_PX, 0)), top + _TEXT_PX / 2)
        self._draw_legend(root, left, top + 1.5 * _TEXT_PX + _GAP_PX / 2)
        return svg.markup(root)

    def _has_intervals(self, row: str) -> bool:
        return any(cell.intervals for (own_row, _), cell in self.cells.items() if own_row == row)

    def _draw_legend(self, root: Element, x: float, y: float) -> None:
        for meaning, colour in self.legend.items():
            add(root, "circle", cx=x + _GAP_PX / 2, cy=y, r=4, fill=colour)
            add_text(root, meaning, x + 1.5 * _GAP_PX, y, "start")
            x += text_width(meaning) + 3 * _GAP_PX


def _place(tolerances: float, box: Box) -> float:
    """Return the x coordinate, in pixels, of a change of so many tolerances."""
    share = math.asinh(2 * min(max(tolerances, -_END), _END)) / math.asinh(2 * _END)
    return box.x + box.width / 2 + share * (box.width - _GAP_PX) / 2


def _draw_cell(root: Element, cell: Cell, box: Box) -> None:
    if text := next((text for text in cell.texts if text_width(text) <= box.width), None):
        add_text(root, text, box.x + box.width / 2, box.y + _TEXT_PX / 2 + 1, fill=cell.colour)
    if not cell.intervals:
        return
    strip = Box(box.x, box.y + _TEXT_PX, box.width, _STRIP_PX)
    low, high = _place(-1, strip), _place(1, strip)
    add(root, "rect", x=low, y=strip.y, width=high - low, height=strip.height, fill=_BAND_COLOUR)
    add(root, "rect", **strip._asdict(), fill="none", stroke=svg.GRID)
    add(root, "path", d=f"M{_place(0, strip):.1f} {strip.y}v{strip.height}", stroke=svg.FRAME)
    foremost, *others = cell.intervals
    for index, interval in enumerate(reversed(others)):
        y = strip.y + strip.height * (0.45 + 0.5 * (index + 0.5) / len(others))
        _draw_interval(root, interval, strip, y, size_px=1, opacity=0.5)
    _draw_interval(root, foremost, strip, strip.y + strip.height / 4, size_px=2.5, opacity=1)


def _draw_interval(root: Element, interval: Interval, strip: Box, y: float, size_px: float, opacity: float) -> None:
    group = add(root, "g", opacity=opacity)
    add(group, "title").text = interval.title
    line = f"M{_place(interval.low, strip):.1f} {y:.1f}H{_place(interval.high, strip):.1f}"
    add(group, "path", d=line, stroke=interval.colour, stroke_width=size_px)
    add(group, "circle", cx=_place(interval.value, strip), cy=y, r=1.6 * size_px, fill=interval.colour)
