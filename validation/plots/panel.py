"""Collect the lines and points of one panel of a chart, and draw them as SVG."""

from dataclasses import dataclass, field
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import ArrayLike

from recon.base.arrays import Array
from validation.plots.axis import Axis
from validation.plots.svg import FONT_SIZE, Box, add, add_text

_LINE_PX = 1.6
_BAR_PX = 1.2
DOT_PX = 5.0


class Style(NamedTuple):
    """The look of a series, which is in the chart's legend if it has a ``label``.

    ``shift`` moves its points sideways, as a share of the narrowest bin.
    """

    colour: str
    label: str = ""
    dashed: bool = False
    shift: float = 0.0


class Mark(NamedTuple):
    """A line through some points, with a gap at each NaN; or dots at them, if ``dot_px`` gives their size."""

    x: Array
    y: Array
    style: Style
    width_px: float = _LINE_PX
    dot_px: float = 0.0


@dataclass
class Panel:
    """Two axes with the marks between them, and lines of ``remarks`` in the top right corner."""

    x: Axis
    y: Axis
    title: str = ""
    remarks: list[str] = field(default_factory=list)
    marks: list[Mark] = field(default_factory=list)

    def line(self, x: ArrayLike, y: ArrayLike, style: Style) -> None:
        self._add(Mark(np.asarray(x, float), np.asarray(y, float), style))

    def dots(self, x: ArrayLike, y: ArrayLike, style: Style, size_px: float = DOT_PX) -> None:
        self._add(Mark(np.asarray(x, float), np.asarray(y, float), style, dot_px=size_px))

    def dotted_line(self, x: ArrayLike, y: ArrayLike, style: Style) -> None:
        self.line(x, y, style)
        self.dots(x, y, style)

    def steps(self, edges: Array, values: ArrayLike, style: Style) -> None:
        """Add the outline of a histogram."""
        self.line(np.repeat(edges, 2)[1:-1], np.repeat(values, 2), style)

    def level(self, y: float, style: Style) -> None:
        """Add a horizontal line across the whole panel."""
        self._add(Mark(np.array([-np.inf, np.inf]), np.array([y, y]), style, _BAR_PX))

    def points(self, edges: Array, values: ArrayLike, low: ArrayLike, high: ArrayLike, style: Style) -> None:
        """Add a dot in each bin, on an error bar from ``low`` to ``high``."""
        x = (edges[:-1] + edges[1:]) / 2 + style.shift * np.diff(edges).min()
        bars = np.column_stack([low, high, np.full(len(x), np.nan)])
        self.x.include(edges)
        self._add(Mark(np.repeat(x, 3), bars.ravel(), style, _BAR_PX))
        self.dots(x, values, style)

    def _add(self, mark: Mark) -> None:
        self.x.include(mark.x)
        self.y.include(mark.y)
        self.marks.append(mark)

    def draw(self, parent: Element, box: Box) -> None:
        """Draw the marks in a nested SVG element, which clips what lies beyond the axes, and then the remarks."""
        inside = add(parent, "svg", **box._asdict(), fill="none", stroke_linejoin="round")
        for mark in self.marks:
            x_px = self.x.places_px(mark.x, box.width)
            y_px = box.height - self.y.places_px(mark.y, box.height)
            draw_mark(inside, mark._replace(x=x_px, y=y_px))
        for index, remark in enumerate(self.remarks):
            add_text(parent, remark, box.x + box.width - 6, box.y + 1.25 * FONT_SIZE * (index + 0.7), "end")


def draw_mark(parent: Element, mark: Mark) -> None:
    """Draw a mark whose coordinates are in pixels."""
    known = ~np.isnan(mark.x + mark.y)
    points = [f"{x:.1f} {y:.1f}" for x, y in zip(mark.x[known].tolist(), mark.y[known].tolist(), strict=True)]
    if mark.dot_px:
        path = "".join(f"M{point}h0" for point in points)
        add(parent, "path", d=path, stroke=mark.style.colour, stroke_width=mark.dot_px, stroke_linecap="round")
        return
    commands = np.where(np.r_[False, known[:-1]], "L", "M")[known].tolist()
    path = "".join(command + point for command, point in zip(commands, points, strict=True))
    dashes = "5 3" if mark.style.dashed else "none"
    add(parent, "path", d=path, stroke=mark.style.colour, stroke_width=mark.width_px, stroke_dasharray=dashes)
