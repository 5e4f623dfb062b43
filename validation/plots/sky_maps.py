"""Draw maps of the upper sky side by side, as SVG.

A map is seen from above, with North at the top and East to the right. Its radius is the zenith angle.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple
from xml.etree.ElementTree import Element

import matplotlib
import numpy as np
from matplotlib.colors import to_hex

from recon.base.arrays import Array
from validation.plots import svg
from validation.plots.axis import Axis
from validation.plots.svg import Box, add, add_text

_TEXT_PX = 18
_BAR_PX = 14
_BAR_STEPS = 40
# This much lies to the right of a map's circle: the letter E, the colour bar, its ticks and its label.
_BESIDE_PX = 125
_LARGEST_RADIUS_PX = 175
_ZENITH_RINGS_DEG = (30, 60)
_NO_VALUE = "#d5dbe1"


class SkyMap(NamedTuple):
    """A value for each bin, or NaN. Maps that share a ``scale`` share their range of colours.

    ``edges`` has each bin's lowest and highest cos zenith, and its first and last bearing in degrees.
    """

    title: str
    edges: Array
    values: Array
    scale: Axis
    colours: str = "viridis"


@dataclass(frozen=True)
class SkyMaps:
    maps: Sequence[SkyMap]

    def svg(self) -> str:
        for each in self.maps:
            each.scale.include(each.values)
        width = svg.WIDTH / len(self.maps)
        radius = min((width - _BESIDE_PX - _TEXT_PX) / 2, _LARGEST_RADIUS_PX)
        root = svg.canvas(2 * radius + 3.5 * _TEXT_PX)
        for index, each in enumerate(self.maps):
            centre = np.array([(index + 0.5) * width - (_BESIDE_PX - _TEXT_PX) / 2, radius + 2.4 * _TEXT_PX])
            add_text(root, each.title, centre[0], 0.6 * _TEXT_PX, font_weight="600")
            _draw_bins(root, each, centre, radius)
            _draw_compass(root, centre, radius)
            _draw_colour_bar(
                root, each, Box(centre[0] + radius + 1.6 * _TEXT_PX, centre[1] - radius, _BAR_PX, 2 * radius)
            )
        return svg.markup(root)


def _point(centre: Array, distance_px: float, bearing_deg: float) -> Array:
    bearing = np.radians(bearing_deg)
    return np.asarray(centre + distance_px * np.array([np.sin(bearing), -np.cos(bearing)]))


def _colour(sky: SkyMap, place: float) -> str:
    return _NO_VALUE if np.isnan(place) else to_hex(matplotlib.colormaps[sky.colours](float(place)))


def _draw_bins(root: Element, sky: SkyMap, centre: Array, radius_px: float) -> None:
    places = sky.scale.places_px(sky.values, 2 * radius_px) / (2 * radius_px)
    for (low, high, first_deg, last_deg), value, place in zip(sky.edges, sky.values, places, strict=True):
        outer_px, inner_px = radius_px * np.degrees(np.arccos([low, high])) / 90
        # An SVG arc of half a circle or more is ill-defined by its ends, so each is drawn in quarters.
        bearings_deg = np.linspace(first_deg, last_deg, 5)
        outline = f"M{_arc(centre, outer_px, bearings_deg)}L{_arc(centre, inner_px, bearings_deg[::-1])}Z"
        colour = _colour(sky, place)
        path = add(root, "path", d=outline, fill=colour, stroke=colour, stroke_width=0.5)
        add(path, "title").text = "no value" if np.isnan(value) else f"{value:.4g}"


def _arc(centre: Array, radius_px: float, bearings_deg: Array) -> str:
    command = f"A{radius_px:.1f} {radius_px:.1f} 0 0 {int(bearings_deg[1] > bearings_deg[0])} "
    return command.join("{:.1f} {:.1f}".format(*_point(centre, radius_px, each)) for each in bearings_deg)


def _draw_compass(root: Element, centre: Array, radius_px: float) -> None:
    x, y = centre
    add(root, "circle", cx=x, cy=y, r=radius_px, fill="none", stroke=svg.FRAME)
    for zenith_deg in _ZENITH_RINGS_DEG:
        add(
            root,
            "circle",
            cx=x,
            cy=y,
            r=radius_px * zenith_deg / 90,
            fill="none",
            stroke="#fff",
            stroke_dasharray="2 4",
        )
    for quarter, letter in enumerate("NESW"):
        weight = "700" if letter == "N" else "400"
        add_text(root, letter, *_point(centre, radius_px + 0.6 * _TEXT_PX, 90 * quarter), font_weight=weight)


def _draw_colour_bar(root: Element, sky: SkyMap, box: Box) -> None:
    bottom, step_px = box.y + box.height, box.height / _BAR_STEPS
    for step in range(_BAR_STEPS):
        colour = _colour(sky, (step + 0.5) / _BAR_STEPS)
        add(root, "rect", x=box.x, y=bottom - (step + 1) * step_px, width=box.width, height=step_px + 0.5, fill=colour)
    ticks = sky.scale.ticks(6)
    left = box.x + box.width + 4
    for place_px, label in zip(sky.scale.places_px(list(ticks), box.height), ticks.values(), strict=True):
        add_text(root, label, left, bottom - place_px, "start")
    x, y = left + max(map(svg.text_width, ticks.values()), default=0) + 0.6 * _TEXT_PX, box.y + box.height / 2
    add_text(root, sky.scale.label, x, y, transform=f"rotate(-90 {x:.1f} {y:.1f})")
