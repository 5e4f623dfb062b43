"""Draw the symbols that all views share: hits, light paths, tracks, crossings and RPC hits."""

import itertools

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import BoundaryNorm, ListedColormap, to_rgba
from scipy.linalg import null_space

from recon.base.arrays import Array
from recon.hall import OWS
from validation.display.detector import Projection
from validation.display.scene import Scene, surface_crossings
from validation.measure.lines import points_and_directions
from validation.plots.labels import Labels
from validation.plots.unfolded import plain_text

TIME_EDGES_NS = [0, 3, 6, 10, 15, 20, 26, 33, 41, 50, 65, 80]
TIME_COLOURS = ListedColormap(colormaps["turbo"](np.linspace(0.93, 0.08, len(TIME_EDGES_NS) - 1))).with_extremes(
    over="#30343a", bad="#c9ced3"
)
TIME_NORM = BoundaryNorm(TIME_EDGES_NS, TIME_COLOURS.N)
TRACK_TOP = "#101418"
TRACK_BOTTOM = "#a9b1b9"
TRUE_COLOUR = "#0a8f4c"
LIGHT_COLOUR = "#4f93dd"
LATE_COLOUR = "#e01ed0"
EARLY_COLOUR = "#e01e1e"
BEFORE_ZERO_COLOUR = "#1442d8"
OUTWARD_COLOUR = "#0a9b32"
INWARD_COLOUR = "#c41414"
CROSSING_COLOUR = "#6b3fa0"
# The colours of a cube's x, y and z faces.
RPC_FACES = ("#8b5a2b", "#2e8b57", "black")
TELESCOPE_FACES = ("magenta", "cyan", "grey")
_BORDERED_PE = 3.0
# A track is drawn this far beyond the walls, and this far beyond the top, the floor or the RPC.
_BEYOND_WALLS_M = 2.0
_BEYOND_ENDS_M = 0.8
_RING_RADIUS_M = 0.3
_RING_CLEARANCE_PT = 3.0


def draw_hits(axes: Axes, labels: Labels, scene: Scene, places: Array, largest_area: float, label_size: float) -> None:
    """Draw the hits at ``places`` (hits, 2), with areas proportional to charge and a separate scale for the ADs."""
    table = scene.hall.pmts
    charge_pe = scene.event.hit_charge_pe.clip(0)
    in_pool = table.in_pool[scene.rows]
    largest_pe = np.where(in_pool, charge_pe[in_pool].max(initial=1e-9), 6 * charge_pe[~in_pool].max(initial=1e-9))
    faces = TIME_COLOURS(TIME_NORM(np.nan_to_num(scene.time_ns).clip(0)))
    faces[np.isnan(scene.time_ns)] = TIME_COLOURS.get_bad()
    edges = np.zeros_like(faces)
    outward = (table.facing * (table.position_m - scene.hall.tank.centre_m))[:, :2].sum(axis=1)[scene.rows] > 0
    bordered = (table.detector[scene.rows] == OWS) & (charge_pe > _BORDERED_PE)
    edges[bordered] = np.where(outward[bordered, None], to_rgba(OUTWARD_COLOUR), to_rgba(INWARD_COLOUR))
    for chosen, edge in ((scene.time_ns < 0, BEFORE_ZERO_COLOUR), ((scene.time_ns == 0) & scene.used, "black")):
        faces[chosen] = to_rgba("white")
        edges[chosen] = to_rgba(edge)
    faces[:, 3] = 0.88
    order = np.argsort(-charge_pe / largest_pe)
    areas = np.maximum(largest_area * charge_pe / largest_pe, 1.0)
    axes.scatter(
        places[order, 0],
        places[order, 1],
        s=areas[order],
        c=faces[order],
        edgecolors=edges[order],
        linewidths=0.8,
        zorder=4,
    )
    for hit in np.flatnonzero(scene.used & in_pool):
        labels.add(str(scene.event.hit_pmt[hit]), places[hit], 0.36 * np.sqrt(areas[hit]), label_size, "black")


def draw_light_paths(axes: Axes, scene: Scene, places: Array, project: Projection) -> None:
    """Draw each used hit's path from the track, and its time residual as a length along that path."""
    emission = project(scene.emission_m)[:, :2]
    timed = project(scene.timed_m)[:, :2]
    # The hundreds of paths in an AD would hide all else.
    opacity = np.where(scene.hall.pmts.in_pool[scene.rows][scene.used], 0.75, 0.1)
    for start, end, colours, width in [
        (places[scene.used], emission, np.full(len(opacity), LIGHT_COLOUR), 0.6),
        (emission, timed, np.where(scene.residual_ns > 0, LATE_COLOUR, EARLY_COLOUR), 1.3),
    ]:
        shades = [to_rgba(colour, alpha) for colour, alpha in zip(colours, opacity, strict=True)]
        paths = LineCollection(list(np.stack([start, end], axis=1)), colors=shades, linewidths=width, zorder=3)
        axes.add_collection(paths, autolim=False)


def _drawn_lines(tracks: pd.DataFrame, scene: Scene) -> list[Array]:
    """Return points along each track, top first, from just above the RPC to just below the floor."""
    tank = scene.hall.tank
    point, towards = points_and_directions(tracks, tank)
    along_m = (tank.radius_m + 3 * _BEYOND_WALLS_M) * np.linspace(1, -1, 121)
    lines = point[:, None] + along_m[:, None] * (towards * np.sign(towards[:, 2:]))[:, None]
    heights_m = [tank.outer.floor_m, tank.outer.top_m, *scene.event.telescope_m[:, 2]]
    heights_m += [] if scene.hall.rpc_z_m is None else [scene.hall.rpc_z_m]
    corners = tank.outer.corners()
    low = np.r_[corners.min(axis=0) - _BEYOND_WALLS_M, np.nanmin(heights_m) - _BEYOND_ENDS_M]
    high = np.r_[corners.max(axis=0) + _BEYOND_WALLS_M, np.nanmax(heights_m) + _BEYOND_ENDS_M]
    return [line[((line > low) & (line < high)).all(axis=1)] for line in lines]


def draw_tracks(axes: Axes, scene: Scene, project: Projection) -> None:
    for line in _drawn_lines(scene.truth, scene):
        axes.plot(*project(line)[:, :2].T, color=TRUE_COLOUR, linestyle=(0, (4, 2)), linewidth=1.5, zorder=5.2)
    for line in _drawn_lines(scene.found, scene):
        flat = project(line)[:, :2]
        shades = np.linspace(to_rgba(TRACK_TOP), to_rgba(TRACK_BOTTOM), max(len(line) - 1, 1))
        segments = list(np.stack([flat[:-1], flat[1:]], axis=1))
        pieces = LineCollection(segments, colors=shades, linewidths=2.2, capstyle="round", zorder=5)
        axes.add_collection(pieces, autolim=False)


def draw_crossings(axes: Axes, labels: Labels, scene: Scene, project: Projection, label_size: float) -> None:
    """Draw a labelled ring where a track crosses a surface. Of rings that coincide, only the first is labelled."""
    turn = np.linspace(0, 2 * np.pi, 25)
    rings = []
    labelled: list[Array] = []
    for point, normal, label in surface_crossings(scene):
        ring = point + _RING_RADIUS_M * np.c_[np.cos(turn), np.sin(turn)] @ null_space(normal[None]).T
        rings.append(project(ring)[:, :2])
        place = project(point)[:2]
        if not any(np.allclose(place, other, atol=1e-3) for other in labelled):
            labels.add(plain_text(label), place, _RING_CLEARANCE_PT, label_size, CROSSING_COLOUR)
            labelled.append(place)
    axes.add_collection(LineCollection(rings, colors=CROSSING_COLOUR, linewidths=0.9, zorder=5.5), autolim=False)


def draw_rpc_hits(axes: Axes, scene: Scene, project: Projection) -> None:
    """Draw each RPC and telescope hit as a cube, whose farthest faces are painted first."""
    square = np.array([(-1, -1), (-1, 1), (1, 1), (1, -1)])
    for points, colours in ((scene.event.rpc_m, RPC_FACES), (scene.event.telescope_m, TELESCOPE_FACES)):
        for point in points[np.isfinite(points).all(axis=1)]:
            sides = list(itertools.product(range(3), (-1, 1)))
            faces = [project(point + 0.24 * np.insert(square, axis, sign, axis=1)) for axis, sign in sides]
            order = np.argsort([face[:, 2].mean() for face in faces])
            face_colours = [colours[sides[i][0]] for i in order]
            cube = PolyCollection([faces[i][:, :2] for i in order], facecolors=face_colours, zorder=6)
            axes.add_collection(cube, autolim=False)
