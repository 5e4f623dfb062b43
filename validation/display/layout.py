"""Lay out the display's page, which is the same for an event and for the empty detector."""

from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from recon.hall import Hall
from recon.hall.daya_bay import is_daya_bay
from validation.display.detector import VIEWS

TEXT_COLOUR = "#101418"
FAINT_TEXT_COLOUR = "#55616e"
_VIEW_SIZE = 0.205, 0.205 * 16 / 9
_VIEW_CORNERS = (0.036, 0.525), (0.276, 0.525), (0.036, 0.085)


class Layout(NamedTuple):
    """The page, with the axes of each of the VIEWS, of the unfolded tank and of the key."""

    figure: Figure
    views: dict[str, Axes]
    unfolded: Axes
    key: Axes


def new_page(hall: Hall, subject: str, subtitle: str, lines: Sequence[tuple[str, str]]) -> Layout:
    """Begin a page with its title, and a block of ``lines`` that each have a colour."""
    figure = Figure(figsize=(16, 9))
    views = {view: figure.add_axes((*corner, *_VIEW_SIZE)) for view, corner in zip(VIEWS, _VIEW_CORNERS, strict=True)}
    unfolded = figure.add_axes((0.495, 0.015, 0.45, 0.785))
    key = figure.add_axes((0.262, 0.085, 0.225, _VIEW_SIZE[1] - 0.01))
    key.set_axis_off()
    title = f"{'Daya Bay ' * is_daya_bay(hall)}{hall.name}, {subject}"
    figure.text(0.036, 0.945, title, fontsize=19 if len(title) < 42 else 14, weight="bold", parse_math=False)
    figure.text(0.036, 0.912, subtitle, fontsize=10, color=FAINT_TEXT_COLOUR)
    for index, (line, colour) in enumerate(lines):
        font_size = 11 if len(line) < 95 else 9
        figure.text(0.505, 0.962 - 0.026 * index, line, fontsize=font_size, color=colour, parse_math=False)
    return Layout(figure, views, unfolded, key)
