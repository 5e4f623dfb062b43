"""Draw the detector itself, on which every view of the display is built: in a projection, and unfolded."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Polygon
from matplotlib.ticker import MaxNLocator
from scipy.spatial import ConvexHull

from recon.base.arrays import Array
from recon.hall import Hall, Vessel, Zone
from recon.hall.daya_bay import other_halls
from recon.hall.tank import cylinder_corners
from validation.plots.labels import Labels
from validation.plots.unfolded import (
    EDGE_COLOUR,
    MOST_NUMBERED_WALLS,
    NAME_COLOUR,
    VESSEL_COLOUR,
    WATER_COLOUR,
    draw_unfolded_pool,
    plain_text,
    unfolded_positions,
)

# It maps points in the hall, (..., 3), to coordinates across the page, up the page, and towards the viewer.
Projection = Callable[[Array], Array]

# For each view, which of the frame's axes run across the page, up it, and towards the viewer, and that one's sign.
VIEWS = {"xy": (0, 1, 2, 1), "zy": (2, 1, 0, -1), "xz": (0, 2, 1, -1)}
# A view reaches this many of the tank's radii from its centre, and takes in the RPC with this margin.
_VIEW_RADII = 1.12
_RPC_MARGIN_M = 0.8


def projection(frame: Array, view: str) -> Projection:
    """Return one of the VIEWS in a frame whose unit vectors x, y and z are the rows of ``frame``."""
    *order, sign = VIEWS[view]
    basis = frame[order] * np.array([[1], [1], [sign]])
    return lambda points: np.asarray(points @ basis.T)


def at_height(flat: Array, z_m: float) -> Array:
    """Place points (x, y) at the height ``z_m``."""
    return np.column_stack([flat, np.full(len(flat), z_m)])


def _draw_silhouette(axes: Axes, points: Array, colour: str, order: float) -> None:
    """Draw the convex hull of projected points, filled with this colour."""
    outline = points[ConvexHull(points[:, :2]).vertices, :2]
    axes.add_patch(Polygon(outline, facecolor=colour, edgecolor=EDGE_COLOUR, linewidth=0.4, alpha=0.8, zorder=order))


def _draw_zone(axes: Axes, zone: Zone, project: Projection, *, is_outermost: bool) -> None:
    """Draw a prism's edges, the nearer ones darker. A cylinder has only its rims and its silhouette."""
    top, bottom = (project(at_height(zone.corners(), z_m)) for z_m in (zone.top_m, zone.floor_m))
    corners = np.concatenate([top, bottom])
    joined = [(top, np.roll(top, 1, 0)), (bottom, np.roll(bottom, 1, 0)), *([] if zone.radius_m else [(top, bottom)])]
    edges = np.concatenate([np.stack(ends, axis=1) for ends in joined])
    nearness = np.interp(edges[:, :, 2].mean(axis=1), (corners[:, 2].min(), corners[:, 2].max()), (0.25, 0.9))
    colours = [(0.22, 0.32, 0.42, alpha) for alpha in nearness]
    lines = LineCollection(list(edges[:, :, :2]), colors=colours, linewidths=0.8 if is_outermost else 0.4, zorder=2)
    axes.add_collection(lines, autolim=False)
    if is_outermost or zone.radius_m:
        _draw_silhouette(axes, corners, WATER_COLOUR, 0)


def _draw_vessel(axes: Axes, vessel: Vessel, project: Projection) -> None:
    circle = np.add(cylinder_corners(vessel.radius_m), vessel.centre_m)
    top, bottom = (project(at_height(circle, z_m)) for z_m in (vessel.top_m, vessel.bottom_m))
    _draw_silhouette(axes, np.concatenate([top, bottom]), VESSEL_COLOUR, 1)
    axes.add_patch(Polygon(top[:, :2], fill=False, edgecolor=EDGE_COLOUR, linewidth=0.5, zorder=1.5))


def draw_tank(axes: Axes, hall: Hall, project: Projection, half_range_m: float = 0.0) -> Labels:
    """Draw the zones and the vessels in a square view of at least this half range, and return the view's labels."""
    tank = hall.tank
    to_rpc_m = 0.0 if hall.rpc_z_m is None else abs(hall.rpc_z_m - tank.centre_m[2]) + _RPC_MARGIN_M
    half_range_m = max(half_range_m, _VIEW_RADII * tank.radius_m, to_rpc_m)
    x_m, y_m, _ = project(np.array(tank.centre_m))
    axes.set(
        xlim=(x_m - half_range_m, x_m + half_range_m), ylim=(y_m - half_range_m, y_m + half_range_m), aspect="equal"
    )
    for zone in reversed(tank.zones):
        _draw_zone(axes, zone, project, is_outermost=zone is tank.outer)
    for vessel in tank.vessels:
        _draw_vessel(axes, vessel, project)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.tick_params(labelsize=8, color=EDGE_COLOUR)
    axes.spines[:].set_color("#c5ced6")
    return _named(axes, hall, project)


def _named(axes: Axes, hall: Hall, project: Projection) -> Labels:
    """Number the walls and name the vessels."""
    labels = Labels(axes)
    outer, vessels = hall.tank.outer, hall.tank.vessels
    if len(outer.corners_m) <= MOST_NUMBERED_WALLS:
        gap_m = 0.045 * hall.tank.radius_m
        walls = project(at_height(outer.wall_middles() + gap_m * outer.wall_normals(), outer.top_m + gap_m))
        numbers = [str(index + 1) for index in range(len(walls))]
        labels.name_nearest(numbers, walls, 8, color=NAME_COLOUR, weight="bold", zorder=2.5)
    # The names stand high and low in turn, so that vessels in a row do not hide each other's.
    places = [(*v.centre_m, v.middle_m[2] + (-1) ** n * 0.18 * (v.top_m - v.bottom_m)) for n, v in enumerate(vessels)]
    names = [plain_text(vessel.name) for vessel in vessels]
    labels.name_nearest(names, project(np.reshape(places, (-1, 3))), 7, color="#66788a", zorder=2)
    return labels


def label_axes(axes: Axes, frame_name: str, view: str) -> None:
    axes.set_xlabel(f"{frame_name} {view[0]} (m)", fontsize=9, labelpad=1)
    axes.set_ylabel(f"{frame_name} {view[1]} (m)", fontsize=9, labelpad=0)


def draw_net(axes: Axes, hall: Hall) -> Array:
    """Draw the unfolded tank with its PMTs, and return the PMTs' places in it."""
    draw_unfolded_pool(axes, hall, 10)
    places = unfolded_positions(hall)
    axes.plot(*places[hall.pmts.in_pool & hall.pmts.live].T, ".", markersize=1.5, color="#b4c3cf", zorder=1)
    axes.plot(*places[~hall.pmts.live].T, "x", markersize=3.5, color="#7d8791", markeredgewidth=0.6, zorder=1)
    return places


def draw_compass(axes: Axes, hall: Hall) -> None:
    """Draw an arrow to the North, and one to each other hall of the site."""
    _draw_arrow(axes, hall, (0.06, 0.94), 0.0, 36, "N", "#d21f1f")
    # The arrows differ in length, since from the far hall both point much the same way.
    for other, colour, length_pt in zip(other_halls(hall), ("#168a3e", "#1f5fd0"), (42, 28), strict=False):
        east, north = np.array(other.site_m) - np.array(hall.site_m)
        _draw_arrow(axes, hall, (0.93, 0.94), np.degrees(np.arctan2(east, north)), length_pt, other.name, colour)


def _draw_arrow(
    axes: Axes, hall: Hall, start: tuple[float, float], bearing_deg: float, length_pt: float, label: str, colour: str
) -> None:
    """Draw a labelled arrow that points to a compass bearing."""
    phi = np.radians(hall.azimuth_deg(bearing_deg))
    tip = length_pt * np.cos(phi), length_pt * np.sin(phi)
    arrow = {"arrowstyle": "<|-", "color": colour, "shrinkB": 0}
    axes.annotate(
        label,
        start,
        tip,
        "axes fraction",
        "offset points",
        arrow,
        color=colour,
        ha="center",
        va="center",
        weight="bold",
    )
