"""Place labels beside the symbols of a matplotlib view, by greedy search over a fixed set of candidate positions.

Each label in turn takes the position where its bounding box overlaps the least with earlier labels and with the outside
of the axes. Of equally good positions it takes the nearest.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.text import Text
from matplotlib.transforms import Affine2D

from recon.base.arrays import Array

_POINTS_PER_INCH = 72
# A label's size as a share of its font's, for each character and in height, with a little room around it.
_CHARACTER_WIDTH = 0.7
_HEIGHT = 1.3
# To which side of its symbol a label may go, best first.
_SIDES = np.array([(1, 1), (1, -1), (-1, 1), (-1, -1), (0, 1), (0, -1), (1, 0), (-1, 0)])
# How much further out it may go, in its own heights. From there a line leads back to the symbol.
_STEPS_OUT = np.arange(5)
_BACKING = {"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.2}


def _half_size_pt(text: str, font_size: float) -> Array:
    return font_size * np.array([_CHARACTER_WIDTH * len(text), _HEIGHT]) / 2


class Labels:
    """The labels of one view, which avoid each other and the texts that it already holds.

    The limits and the aspect of the axes must be final.
    """

    def __init__(self, axes: Axes) -> None:
        axes.apply_aspect()
        self._axes = axes
        self._to_points = axes.transData + axes.figure.dpi_scale_trans.inverted() + Affine2D().scale(_POINTS_PER_INCH)
        self._taken = [self._box_of(text) for text in axes.texts]

    def _box_of(self, text: Text) -> Array:
        """Return the centre and the half size, in points, of a text that is centred on its position."""
        middle = self._to_points.transform(text.get_position())
        return np.array([middle, _half_size_pt(text.get_text(), float(text.get_fontsize()))])

    def add(self, text: str, place: Array, clearance_pt: float, font_size: float, colour: str) -> None:
        """Label the symbol at ``place``, which extends ``clearance_pt`` from there along x and y."""
        half = _half_size_pt(text, font_size)
        distances_pt = clearance_pt + half + 2 * half[1] * _STEPS_OUT[:, None]
        middles = self._to_points.transform(place) + (distances_pt[:, None] * _SIDES).reshape(-1, 2)
        best = int(np.argmin(self._covered_areas(middles, half)))
        self._taken.append(np.array([middles[best], half]))
        to_data = self._to_points.inverted()
        x, y = to_data.transform(middles[best])
        self._axes.text(x, y, text, fontsize=font_size, color=colour, ha="center", va="center", zorder=7, bbox=_BACKING)
        if best >= len(_SIDES):
            end = to_data.transform(middles[best] - half * _SIDES[best % len(_SIDES)])
            self._axes.plot(*np.transpose([place, end]), color=colour, linewidth=0.4, zorder=6.5)

    def name_nearest(self, names: Sequence[str], places: Array, font_size: float, **style: Any) -> None:
        """Write each name on its place (x, y, nearness), unless a nearer name or an earlier label is in the way.

        Each keeps a character's width free, so that two numbers do not read as one.
        """
        for index in np.argsort(-places[:, 2], kind="stable"):
            x, y, _ = places[index]
            middle, half = self._to_points.transform((x, y)), _half_size_pt(f" {names[index]}", font_size)
            if not self._covered_areas(middle[None], half).any():
                self._taken.append(np.array([middle, half]))
                self._axes.text(x, y, names[index], fontsize=font_size, ha="center", va="center", **style)

    def _covered_areas(self, middles: Array, half: Array) -> Array:
        """Return the penalty of each candidate position: its overlap with other labels, plus its area off the axes."""
        taken = np.reshape(self._taken, (-1, 2, 2))
        overlaps = (half + taken[:, 1] - abs(middles[:, None] - taken[:, 0])).clip(0)
        low, high = self._to_points.transform(self._axes.viewLim.get_points())
        outside = np.maximum(low - middles + half, middles + half - high).clip(0)
        return np.asarray(overlaps.prod(axis=2).sum(axis=1) + outside @ (2 * half[::-1]))
