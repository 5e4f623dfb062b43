"""Draw a table of bars, with a row for each thing measured and a column for each metric, with errors and limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple
from xml.etree.ElementTree import Element

from validation.plots import svg
from validation.plots.style import REFERENCE_COLOUR
from validation.plots.svg import Box, add, add_text, text_width

_ROW_PX = 19
_HEADING_PX = 18
_GAP_PX = 8
_BAR_PX = 11
_VALUE_PX = 56
_LONGEST_NAME = 24


class Bar(NamedTuple):
    """A value with its error and limits, and the text beside it. If the value is not finite, no bar is drawn."""

    value: float
    text: str
    error: float = 0.0
    limits: Sequence[float] = ()
    broken: bool = False


class BarRow(NamedTuple):
    """A row with a bar, or None, for each column. Neighbouring rows of one ``group`` show its name once."""

    group: str
    name: str
    colour: str
    bars: Sequence[Bar | None]


class BarColumn(NamedTuple):
    """A column of bars, whose scale ends at ``most``, or else just beyond the longest bar or limit.

    The name of a ``group`` is written once, above all its columns.
    """

    group: str
    heading: Sequence[str]
    most: float | None = None


@dataclass(frozen=True)
class BarTable:
    columns: Sequence[BarColumn]
    rows: Sequence[BarRow]

    def svg(self) -> str:
        names = [svg.shortened(row.name, _LONGEST_NAME) for row in self.rows]
        names_left = max(text_width(row.group) for row in self.rows) + 2 * _GAP_PX
        left = names_left + max(map(text_width, names)) + _GAP_PX
        top = _HEADING_PX * (1 + max(len(column.heading) for column in self.columns)) + _GAP_PX
        starts = [index == 0 or row.group != self.rows[index - 1].group for index, row in enumerate(self.rows)]
        tops = [top + _ROW_PX * index + _GAP_PX * (sum(starts[: index + 1]) - 0.5) for index in range(len(self.rows))]
        root = svg.canvas(tops[-1] + _ROW_PX + _GAP_PX)
        for row, name, y, starts_group in zip(self.rows, names, tops, starts, strict=True):
            if starts_group:
                add(root, "path", d=f"M0 {y - _GAP_PX / 2}H{svg.WIDTH}", stroke=svg.GRID)
                add_text(root, row.group, 0, y + _ROW_PX / 2, "start", font_weight="600")
            add_text(root, name, names_left, y + _ROW_PX / 2, "start", fill=row.colour)
        width = (svg.WIDTH - left) / len(self.columns)
        for index in range(len(self.columns)):
            boxes = [Box(left + index * width, y, width - _GAP_PX, _ROW_PX) for y in tops]
            self._draw_heading(root, index, boxes[0])
            self._draw_bars(root, index, boxes)
        return svg.markup(root)

    def _draw_heading(self, root: Element, index: int, box: Box) -> None:
        column = self.columns[index]
        if index == 0 or column.group != self.columns[index - 1].group:
            width = sum(other.group == column.group for other in self.columns) * (box.width + _GAP_PX) - _GAP_PX
            add(root, "rect", x=box.x, y=0, width=width, height=_HEADING_PX + 2, fill=svg.GRID)
            add_text(root, column.group, box.x + width / 2, _HEADING_PX / 2 + 1, font_weight="600")
        for number, line in enumerate(column.heading):
            add_text(root, line, box.x + _GAP_PX / 2, _HEADING_PX * (number + 1.75), "start")

    def _draw_bars(self, root: Element, index: int, boxes: Sequence[Box]) -> None:
        cells = [(bar, row.colour, box) for row, box in zip(self.rows, boxes, strict=True) if (bar := row.bars[index])]
        lengths = [length for bar, _, _ in cells for length in (bar.value, *bar.limits) if 0 < length < math.inf]
        most = self.columns[index].most or 1.05 * max(lengths, default=1)
        for bar, colour, box in cells:
            _draw_bar(root, bar, colour, box, most)


def _draw_bar(root: Element, bar: Bar, colour: str, box: Box, most: float) -> None:
    def place(value: float) -> float:
        return box.x + _VALUE_PX + min(max(value / most, 0), 1) * (box.width - _VALUE_PX)

    middle = box.y + box.height / 2
    emphasis = {}
    if bar.broken:
        add(root, "rect", **box._asdict(), fill="#fbe9e7", stroke=REFERENCE_COLOUR)
        emphasis = {"fill": REFERENCE_COLOUR, "font_weight": "600"}
    add_text(root, bar.text, box.x + _GAP_PX / 2, middle, "start", **emphasis)
    if math.isfinite(bar.value):
        add(root, "path", d=f"M{place(0):.1f} {middle}H{place(bar.value):.1f}", stroke=colour, stroke_width=_BAR_PX)
    if bar.error > 0:
        ends = place(bar.value - bar.error), place(bar.value + bar.error)
        add(root, "path", d=f"M{ends[0]:.1f} {middle}H{ends[1]:.1f}", stroke=svg.INK, stroke_width=1.5)
    for limit in bar.limits:
        line = f"M{place(limit):.1f} {box.y + 1}v{box.height - 2}"
        add(root, "path", d=line, stroke=REFERENCE_COLOUR, stroke_width=3)
