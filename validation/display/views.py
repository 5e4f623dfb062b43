"""Draw three orthographic projections in the track's frame, and the unfolded pool with its compass."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Polygon
from matplotlib.ticker import MultipleLocator
from scipy.spatial import ConvexHull

from recon.base.arrays import Array
from recon.hall import AD_BOTTOM_M, AD_RADIUS_M, AD_TOP_M, HALL_NAMES, WATER_SURFACE_M, Hall, Octagon, load_hall
from recon.hall.shapes import AD_MIDDLE_M
from validation.display import symbols
from validation.display.scene import Scene
from validation.display.symbols import Projection
from validation.measure.lines import points_and_directions
from validation.plots.labels import Labels
from validation.plots.unfolded import AD_COLOUR, EDGE_COLOUR, WATER_COLOUR, draw_unfolded_pool, unfolded_positions

# A little above the pool's centre, to leave room for the RPC.
_VIEW_CENTRE_M = np.array([0.0, 0.0, -4.5])
# For each view, which of the frame's axes run across the page, up it, and towards the viewer, and that one's sign.
VIEWS = {"xy": (0, 1, 2, 1), "zy": (2, 1, 0, -1), "xz": (0, 2, 1, -1)}


def _frame(scene: Scene) -> Array:
    """Return the view's unit vectors x, y, z as rows: z up the track and y horizontal, or the hall's if no track."""
    if scene.found.empty:
        return np.eye(3)
    z = points_and_directions(scene.found)[1][0]
    phi = np.radians(scene.track["phi_deg"])
    y = np.array([-np.sin(phi), np.cos(phi), 0])
    return np.array([np.cross(y, z), y, z])


def _ring(flat: Array, z_m: float) -> Array:
    """Place points (x, y) at the height ``z_m``."""
    return np.column_stack([flat, np.full(len(flat), z_m)])


def _fill_outline(axes: Axes, points: Array, colour: str, order: float) -> None:
    """Fill the convex hull of projected points."""
    outline = points[ConvexHull(points[:, :2]).vertices, :2]
    axes.add_patch(Polygon(outline, facecolor=colour, edgecolor=EDGE_COLOUR, linewidth=0.4, alpha=0.8, zorder=order))


def _draw_prism(axes: Axes, shape: Octagon, project: Projection, width: float) -> Array:
    """Draw a prism's edges, the nearer ones darker, and return its projected corners."""
    top, bottom = (project(_ring(shape.corners(), z_m)) for z_m in (WATER_SURFACE_M, shape.floor_m))
    joined_corners = (top, np.roll(top, 1, 0)), (bottom, np.roll(bottom, 1, 0)), (top, bottom)
    edges = np.concatenate([np.stack(ends, axis=1) for ends in joined_corners])
    nearness = np.interp(edges[:, :, 2].mean(axis=1), (-8, 8), (0.2, 0.95))
    colours = [(0.22, 0.32, 0.42, alpha) for alpha in nearness]
    lines = LineCollection(list(edges[:, :, :2]), colors=colours, linewidths=width, zorder=2)
    axes.add_collection(lines, autolim=False)
    return np.concatenate([top, bottom])


def draw_projection(axes: Axes, scene: Scene, view: str) -> None:
    *order, sign = VIEWS[view]
    basis = _frame(scene)[order] * np.array([[1], [1], [sign]])
    pool = scene.hall.pool

    def project(points: Array) -> Array:
        return np.asarray((points - _VIEW_CENTRE_M) @ basis.T)

    half_range_m = np.hypot(np.linalg.norm(pool.outer.corners()[0]), 5.5) + 0.7
    axes.set(xlim=(-half_range_m, half_range_m), ylim=(-half_range_m, half_range_m), aspect="equal")
    _fill_outline(axes, _draw_prism(axes, pool.outer, project, 0.8), WATER_COLOUR, 0)
    _draw_prism(axes, pool.inner, project, 0.4)
    turn = np.linspace(0, 2 * np.pi, 49)
    for centre in pool.ads():
        circle = centre + AD_RADIUS_M * np.c_[np.cos(turn), np.sin(turn)]
        top, bottom = (project(_ring(circle, z_m)) for z_m in (AD_TOP_M, AD_BOTTOM_M))
        _fill_outline(axes, np.concatenate([top, bottom]), AD_COLOUR, 1)
        axes.plot(*top[:, :2].T, color=EDGE_COLOUR, linewidth=0.5, zorder=1.5)
    labels = Labels(axes)
    walls = project(_ring(1.06 * pool.outer.wall_middles(), 0.3))
    labels.name_nearest([str(n + 1) for n in range(len(walls))], walls, 8, color="#44586a", weight="bold", zorder=2.5)
    ads = project(np.column_stack([pool.ads(), AD_MIDDLE_M + 0.9 * (-1) ** np.arange(pool.ad_count)]))
    labels.name_nearest([f"AD{n + 1}" for n in range(len(ads))], ads, 7, color="#66788a", zorder=2)

    places = project(scene.hall.pmts.position_m[scene.rows])[:, :2]
    symbols.draw_light_paths(axes, scene, places, project)
    symbols.draw_crossings(axes, labels, scene, project, 6.5)
    symbols.draw_hits(axes, labels, scene, places, 260, 4)
    symbols.draw_tracks(axes, scene, project)
    symbols.draw_rpc_hits(axes, scene, project)
    frame = "hall" if scene.found.empty else "track"
    axes.set_xlabel(f"{frame} {view[0]} (m)", fontsize=9, labelpad=1)
    axes.set_ylabel(f"{frame} {view[1]} (m)", fontsize=9, labelpad=0)
    axes.xaxis.set_major_locator(MultipleLocator(5))
    axes.yaxis.set_major_locator(MultipleLocator(5))
    axes.tick_params(labelsize=8, color=EDGE_COLOUR)
    axes.spines[:].set_color("#c5ced6")


def draw_unfolded(axes: Axes, scene: Scene) -> None:
    """Draw the pool from above with its walls unfolded, and light paths from the track to the unfolded PMTs."""
    hall = scene.hall
    draw_unfolded_pool(axes, hall, 10)
    everywhere = unfolded_positions(hall)
    axes.plot(*everywhere[hall.pmts.in_pool & hall.pmts.live].T, ".", markersize=1.5, color="#b4c3cf", zorder=1)
    axes.plot(*everywhere[~hall.pmts.live].T, "x", markersize=3.5, color="#7d8791", markeredgewidth=0.6, zorder=1)
    symbols.draw_light_paths(axes, scene, everywhere[scene.rows], np.asarray)
    labels = Labels(axes)
    symbols.draw_crossings(axes, labels, scene, np.asarray, 7.5)
    symbols.draw_hits(axes, labels, scene, everywhere[scene.rows], 620, 6)
    symbols.draw_tracks(axes, scene, np.asarray)
    symbols.draw_rpc_hits(axes, scene, np.asarray)
    _draw_arrow(axes, hall, (0.06, 0.94), 0.0, 36, "N", "#d21f1f")
    others = [load_hall(name) for name in HALL_NAMES if name != hall.name]
    # The arrows differ in length, since from EH3 both point much the same way.
    for other, colour, length_pt in zip(others, ("#168a3e", "#1f5fd0"), (42, 28), strict=True):
        east, north = np.subtract(other.site_m, hall.site_m)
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
