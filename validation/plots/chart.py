"""Lay out a chart as SVG: rows of panels with their ticks and labels, under one legend."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from xml.etree.ElementTree import Element

import numpy as np

from validation.plots import svg
from validation.plots.panel import Mark, Panel, draw_mark
from validation.plots.svg import Box, add, add_text, text_width

_TEXT_PX = 18
_GAP_PX = 8
# Holds the right half of the last tick's label.
_RIGHT_PX = 22
_SWATCH_PX = 24
_LONGEST_LABEL = 60
_PX_PER_X_TICK = 48
_PX_PER_Y_TICK = 26


@dataclass(frozen=True)
class Chart:
    """A grid of panels, whose frames are each ``height_px`` high. A shorter row leaves its last places empty."""

    rows: Sequence[Sequence[Panel]]
    height_px: int = 200

    def svg(self) -> str:
        legend = self._legend()
        top = max((box.y + box.height + _GAP_PX for box, _ in legend), default=0) + _GAP_PX
        lefts = [max(map(self._left_margin_px, filter(None, column))) for column in zip_longest(*self.rows)]
        width = (svg.WIDTH - sum(lefts)) / max(len(lefts), 1) - _RIGHT_PX
        frames = []
        for row in self.rows:
            top += _TEXT_PX * any(panel.title for panel in row)
            for index, panel in enumerate(row):
                left = sum(lefts[: index + 1]) + index * (width + _RIGHT_PX)
                frames.append((panel, Box(left, top, width, self.height_px), lefts[index]))
            top += self.height_px + _TEXT_PX * (1 + any(panel.x.label for panel in row)) + 1.5 * _GAP_PX

        root = svg.canvas(top)
        for box, mark in legend:
            _draw_legend_entry(root, box, mark)
        for panel, box, margin in frames:
            self._draw_ticks(root, panel, box)
            _draw_labels(root, panel, box, margin)
            panel.draw(root, box)
        return svg.markup(root)

    def _legend(self) -> list[tuple[Box, Mark]]:
        """Lay out the legend, and return a box and the first mark for each label."""
        marks: dict[str, Mark] = {}
        for mark in (mark for row in self.rows for panel in row for mark in panel.marks if mark.style.label):
            marks.setdefault(mark.style.label, mark)
        entries = []
        x = y = 0.0
        for label, mark in marks.items():
            width = _SWATCH_PX + text_width(svg.shortened(label, _LONGEST_LABEL)) + 2 * _GAP_PX
            if x + width > svg.WIDTH:
                x, y = 0, y + _TEXT_PX
            entries.append((Box(x, y, width, _TEXT_PX), mark))
            x += width
        return entries

    def _y_ticks(self, panel: Panel) -> dict[float, str]:
        return panel.y.ticks(min(self.height_px // _PX_PER_Y_TICK, 6))

    def _left_margin_px(self, panel: Panel) -> float:
        ticks_px = max(map(text_width, self._y_ticks(panel).values()), default=0)
        return ticks_px + _GAP_PX + _TEXT_PX * len(panel.y.label.splitlines())

    def _draw_ticks(self, root: Element, panel: Panel, box: Box) -> None:
        bottom = box.y + box.height
        grid = ""
        ticks = panel.x.ticks(min(int(box.width) // _PX_PER_X_TICK, 8))
        for x, label in zip(box.x + panel.x.places_px(list(ticks), box.width), ticks.values(), strict=True):
            grid += f"M{x:.1f} {box.y:.1f}V{bottom:.1f}"
            add_text(root, label, x, bottom + 0.65 * _TEXT_PX)
        ticks = self._y_ticks(panel)
        for y, label in zip(bottom - panel.y.places_px(list(ticks), box.height), ticks.values(), strict=True):
            grid += f"M{box.x:.1f} {y:.1f}h{box.width:.1f}"
            add_text(root, label, box.x - _GAP_PX / 2, y, "end")
        add(root, "path", d=grid, stroke=svg.GRID)
        add(root, "rect", **box._asdict(), fill="none", stroke=svg.FRAME)


def _draw_labels(root: Element, panel: Panel, box: Box, margin_px: float) -> None:
    middle = box.x + box.width / 2
    if panel.title:
        add_text(root, panel.title, middle, box.y - 0.6 * _TEXT_PX, font_weight="600")
    if panel.x.label:
        add_text(root, panel.x.label, middle, box.y + box.height + 1.6 * _TEXT_PX)
    for number, line in enumerate(panel.y.label.splitlines()):
        x, y = box.x - margin_px + _TEXT_PX * (number + 0.5), box.y + box.height / 2
        add_text(root, line, x, y, transform=f"rotate(-90 {x:.1f} {y:.1f})")


def _draw_legend_entry(root: Element, box: Box, mark: Mark) -> None:
    y = box.y + box.height / 2
    x = box.x + _SWATCH_PX * np.array([0.5] if mark.dot_px else [0, 0.85])
    draw_mark(root, Mark(x, np.full(len(x), y), mark.style, 2.5, 1.5 * mark.dot_px))
    add_text(root, svg.shortened(mark.style.label, _LONGEST_LABEL), box.x + _SWATCH_PX, y, "start")
