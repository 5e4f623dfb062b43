"""Draw the pool as the net of a prism: seen from above, with its walls folded outwards about the floor's edges."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Polygon

from recon.base.arrays import Array
from recon.hall import AD_BOTTOM_M, AD_RADIUS_M, AD_TOP_M, DETECTORS, FLOOR, WATER_SURFACE_M, Hall
from recon.hall.pmts import ZONES
from recon.hall.shapes import PLANE_DISTANCE, WALL_NORMALS

_HINGE_GAP_M = 0.25
WATER_COLOUR = "#eaf4fb"
EDGE_COLOUR = "#7d93a5"
AD_COLOUR = "#d9dde1"


def unfolded_positions(hall: Hall) -> Array:
    """Return the PMTs' positions in the net, as (PMTs, 2). An AD's rings become circles, the lowest innermost."""
    table = hall.pmts
    outer = hall.pool.outer
    place = table.position_m[:, :2].copy()
    z = table.position_m[:, 2]
    on_wall = table.in_pool & (table.wall != FLOOR)
    planes = outer.planes()[table.wall[on_wall] - 1]
    outward = WALL_NORMALS[table.wall[on_wall] - 1]
    to_hinge_m = planes[:, PLANE_DISTANCE] - (place[on_wall] * outward).sum(axis=1) + _HINGE_GAP_M
    place[on_wall] += outward * (to_hinge_m + z[on_wall] - outer.floor_m)[:, None]
    in_ad = ~table.in_pool
    place[in_ad] += table.facing[in_ad, :2] * (1.7 * (AD_TOP_M - z[in_ad]) / (AD_TOP_M - AD_BOTTOM_M) - 0.2)[:, None]
    return place


def draw_unfolded_pool(axes: Axes, hall: Hall, font_size: float = 9) -> None:
    outer = hall.pool.outer
    corners = outer.corners()
    depth_m = WATER_SURFACE_M - outer.floor_m
    style = {"facecolor": WATER_COLOUR, "edgecolor": EDGE_COLOUR, "linewidth": 0.8, "zorder": 0}
    axes.add_patch(Polygon(corners, **style))  # type: ignore[arg-type]
    axes.add_patch(Polygon(hall.pool.inner.corners(), fill=False, edgecolor=EDGE_COLOUR, linewidth=0.6, linestyle="--"))
    for index, (normal, middle) in enumerate(zip(WALL_NORMALS, outer.wall_middles(), strict=True)):
        foot = corners[[index, (index + 1) % 8]] + _HINGE_GAP_M * normal
        axes.add_patch(Polygon(np.r_[foot, foot[::-1] + depth_m * normal], **style))  # type: ignore[arg-type]
        x, y = middle + (depth_m + 1.0) * normal
        axes.text(
            x, y, str(index + 1), ha="center", va="center", fontsize=font_size + 1, color="#44586a", weight="bold"
        )
    for index, (x, y) in enumerate(hall.pool.ads()):
        tank = Circle((x, y), AD_RADIUS_M, facecolor=AD_COLOUR, edgecolor=EDGE_COLOUR, linewidth=0.6, zorder=0.5)
        axes.add_patch(tank)
        axes.text(x, y, f"AD{index + 1}", ha="center", va="center", fontsize=font_size - 1.5, color="#44586a")
    half_range_m = np.array([outer.half_x_m, outer.half_y_m]) + depth_m + 1.8
    axes.set(xlim=(-half_range_m[0], half_range_m[0]), ylim=(-half_range_m[1], half_range_m[1]), aspect="equal")
    axes.set_axis_off()


def unfolded_zones(hall: Hall) -> tuple[Figure, list[Axes], Axes]:
    """Return a figure with the pool once for each of the ZONES, those axes, and the axes for a colour bar.

    There is room for a legend below.
    """
    figure = Figure(figsize=(11.5, 5.2))
    panels = [figure.add_axes((left, 0.07, 0.44, 0.86)) for left in (0.005, 0.45)]
    for panel, zone in zip(panels, ZONES, strict=True):
        draw_unfolded_pool(panel, hall)
        panel.set_title(DETECTORS[zone], y=1)
    return figure, panels, figure.add_axes((0.9, 0.17, 0.015, 0.66))
