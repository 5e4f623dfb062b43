"""Draw the tank as the net of a prism: seen from above, with its walls folded outwards about the floor's edges.

A cylinder's wall becomes a ring round its floor. A lid that has PMTs stands beside the net, also seen from above.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Annulus, Circle, Polygon

from recon.base.arrays import Array
from recon.hall import FIRST_AD, Hall, Zone
from recon.hall.pmts import UPRIGHT_COSINE
from recon.hall.tank import PLANE_DISTANCE, ads_of, edges_of

WATER_COLOUR = "#eaf4fb"
EDGE_COLOUR = "#7d93a5"
VESSEL_COLOUR = "#d9dde1"
NAME_COLOUR = "#44586a"
# More walls than this are not numbered.
MOST_NUMBERED_WALLS = 16
# In units of the tank's depth: the gap at each hinge, the distance of a wall's number, and the margin round the net.
_HINGE_GAP, _NUMBER_GAP, _MARGIN = 0.025, 0.1, 0.18
# A PMT belongs to the nearest wall, but one that is square to its axis counts as this much nearer.
_FACING_BONUS_M = 1.0
_WATER = {"facecolor": WATER_COLOUR, "edgecolor": EDGE_COLOUR, "linewidth": 0.8, "zorder": 0}


def plain_text(name: str) -> str:
    """Keep matplotlib from reading a user's name as a formula."""
    return name.replace("$", r"\$")


def _depth_m(zone: Zone) -> float:
    return zone.top_m - zone.floor_m


def _is_level(hall: Hall) -> Array:
    """Mark the pool's PMTs that look up or down, and so are not on a wall."""
    return np.asarray(hall.pmts.in_pool & (abs(hall.pmts.facing[:, 2]) > UPRIGHT_COSINE))


def _is_on_lid(hall: Hall) -> Array:
    return np.asarray(_is_level(hall) & (hall.pmts.position_m[:, 2] > hall.tank.centre_m[2]))


def _lid_shift_m(outer: Zone) -> Array:
    return np.array([np.ptp(outer.corners()[:, 0]) + (1 + _MARGIN) * _depth_m(outer), 0])


def _folds(outer: Zone, place_m: Array, facing: Array) -> tuple[Array, Array]:
    """Return the outward normal of each PMT's wall, and how far the PMT stands inside that wall."""
    if outer.radius_m:
        bearing = np.arctan2(place_m[:, 1], place_m[:, 0])
        return np.column_stack([np.cos(bearing), np.sin(bearing)]), outer.radius_m - np.linalg.norm(place_m, axis=1)
    normals = outer.wall_normals()
    inside_m = outer.planes()[:-2, PLANE_DISTANCE] - place_m @ normals.T
    wall = np.argmin(inside_m - _FACING_BONUS_M * (facing @ normals.T) ** 4, axis=1)
    return normals[wall], inside_m[np.arange(len(wall)), wall]


def unfolded_positions(hall: Hall) -> Array:
    """Return the PMTs' positions in the net, as (PMTs, 2). An AD's rings become circles, the lowest innermost."""
    table, outer = hall.pmts, hall.tank.outer
    place = table.position_m[:, :2].copy()
    z = table.position_m[:, 2]
    on_wall = table.in_pool & ~_is_level(hall)
    outward, inside_m = _folds(outer, place[on_wall], table.facing[on_wall, :2])
    place[on_wall] += outward * (inside_m + _HINGE_GAP * _depth_m(outer) + z[on_wall] - outer.floor_m)[:, None]
    place[_is_on_lid(hall)] += _lid_shift_m(outer)
    for detector, ad in enumerate(ads_of(hall.tank), FIRST_AD):
        inside = table.detector == detector
        inwards_m = 1.7 * (ad.top_m - z[inside]) / (ad.top_m - ad.bottom_m) - 0.2
        place[inside] += table.facing[inside, :2] * inwards_m[:, None]
    return place


def _draw_walls(axes: Axes, outer: Zone, font_size: float) -> None:
    depth_m = _depth_m(outer)
    gap_m = _HINGE_GAP * depth_m
    if outer.radius_m:
        axes.add_patch(Annulus((0, 0), outer.radius_m + gap_m + depth_m, depth_m, **_WATER))  # type: ignore[arg-type]
        return
    corners = outer.corners()
    for number, (corner, edge, normal) in enumerate(
        zip(corners, edges_of(corners), outer.wall_normals(), strict=True), 1
    ):
        foot = np.array([corner, corner + edge]) + gap_m * normal
        axes.add_patch(Polygon(np.r_[foot, foot[::-1] + depth_m * normal], **_WATER))  # type: ignore[arg-type]
        if len(corners) <= MOST_NUMBERED_WALLS:
            _write(axes, corner + edge / 2 + (1 + _NUMBER_GAP) * depth_m * normal, str(number), font_size + 1, "bold")


def _write(axes: Axes, place: Array | tuple[float, float], text: str, font_size: float, weight: str = "normal") -> None:
    axes.text(place[0], place[1], text, ha="center", va="center", fontsize=font_size, color=NAME_COLOUR, weight=weight)


def draw_unfolded_pool(axes: Axes, hall: Hall, font_size: float = 9) -> None:
    outer = hall.tank.outer
    corners = outer.corners()
    axes.add_patch(Polygon(corners, **_WATER))  # type: ignore[arg-type]
    for inner in hall.tank.zones[:-1]:
        axes.add_patch(Polygon(inner.corners(), fill=False, edgecolor=EDGE_COLOUR, linewidth=0.6, linestyle="--"))
    _draw_walls(axes, outer, font_size)
    for vessel in hall.tank.vessels:
        style = {"facecolor": VESSEL_COLOUR, "edgecolor": EDGE_COLOUR, "linewidth": 0.6, "zorder": 0.5}
        axes.add_patch(Circle(vessel.centre_m, vessel.radius_m, **style))
        _write(axes, vessel.centre_m, plain_text(vessel.name), font_size - 1.5)
    reach_m = (1 + _MARGIN) * _depth_m(outer)
    low, high = corners.min(axis=0) - reach_m, corners.max(axis=0) + reach_m
    if _is_on_lid(hall).any():
        lid = corners + _lid_shift_m(outer)
        axes.add_patch(Polygon(lid, **_WATER))  # type: ignore[arg-type]
        _write(axes, (lid[:, 0].mean(), lid[:, 1].max() + _NUMBER_GAP * _depth_m(outer)), "top", font_size + 1, "bold")
        high[0] = lid[:, 0].max() + _HINGE_GAP * _depth_m(outer)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    axes.set_axis_off()


def unfolded_zones(hall: Hall) -> tuple[Figure, list[Axes], Axes]:
    """Return a figure with the tank once for each zone, those axes, and the axes for a colour bar.

    There is room for a legend below.
    """
    figure = Figure(figsize=(11.5, 5.2))
    width = 0.89 / len(hall.zone_names)
    panels = []
    for zone, name in enumerate(hall.zone_names):
        panels.append(figure.add_axes((0.005 + zone * width, 0.07, width - 0.005, 0.86)))
        draw_unfolded_pool(panels[zone], hall)
        panels[zone].set_title(name, y=1)
    return figure, panels, figure.add_axes((0.9, 0.17, 0.015, 0.66))
