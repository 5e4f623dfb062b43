"""Draw docs/images/pool.png from the description of EH1: ``python -m docs.scripts.draw_pool``."""

import io
import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Arc, Circle, Polygon, Rectangle

import muonpool
from docs.scripts.images import save_small
from recon import hall as dimensions
from recon.settings import PHASE_INDEX

HALL = muonpool.load_hall("EH1")
INNER, OUTER = HALL.pool.inner, HALL.pool.outer
SURFACE_M = dimensions.WATER_SURFACE_M

# The muon comes from phi = 0 and passes in front of the ADs, so the side view shows its true angles.
X0_M, Y0_M, THETA_DEG = 1.6, -3.0, 20.0
TRAVEL = -np.array([math.sin(math.radians(THETA_DEG)), math.cos(math.radians(THETA_DEG))])
CHERENKOV_DEG = math.degrees(math.acos(1 / PHASE_INDEX))

WATER = {"IWS": "#dceefb", "OWS": "#a9d1ee"}
PMT = {dimensions.IWS: "#1f6fd6", dimensions.OWS: "#12355b"}
INK, AD, RPC, MUON, LIGHT = "#1d2733", "#cfd3d8", "#1b9e77", "#c0332b", "#e08a00"


def muon_at(z_m: float) -> np.ndarray:
    """Return x and z of the muon at this height."""
    return np.array([X0_M, 0.0]) + TRAVEL * z_m / TRAVEL[1]


def label(axes: Axes, text: str, place: tuple, target: tuple | None = None, colour: str = INK, **style) -> None:
    """Write a text at ``place``, with a line to ``target`` if there is one."""
    line = {"arrowstyle": "-", "color": colour, "linewidth": 0.7, "shrinkB": 0} if target else None
    style = {"ha": "center", "va": "center"} | style
    axes.annotate(text, target or place, place, color=colour, arrowprops=line, annotation_clip=False, **style)


def arrow(axes: Axes, start: np.ndarray, end: np.ndarray, colour: str, width: float) -> None:
    style = {"arrowstyle": "-|>", "color": colour, "linewidth": width, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", end, start, arrowprops=style)


def draw_pmts(axes: Axes, walls: list[int], upward_axis: int) -> None:
    for zone, colour in PMT.items():
        chosen = (HALL.pmts.detector == zone) & np.isin(HALL.pmts.wall, walls)
        for place in np.unique(HALL.pmts.position_m[chosen][:, [0, upward_axis]], axis=0):
            axes.add_patch(Circle(place, dimensions.PMT_RADIUS_M, color=colour, linewidth=0))


def draw_cone(axes: Axes) -> None:
    """Draw the two rays that leave one point of the track in the plane of the picture, and the cone between them."""
    apex, length_m = muon_at(-2.6), 4.6
    axis_deg = math.degrees(math.atan2(TRAVEL[1], TRAVEL[0]))
    angles = np.radians([axis_deg - CHERENKOV_DEG, axis_deg + CHERENKOV_DEG])
    ends = apex + length_m * np.column_stack([np.cos(angles), np.sin(angles)])
    axes.add_patch(Polygon([apex, *ends], color=LIGHT, alpha=0.3, linewidth=0))
    for end in ends:
        arrow(axes, apex, end, LIGHT, 1.6)
    axes.add_patch(Arc(apex, 3.2, 3.2, theta1=axis_deg, theta2=axis_deg + CHERENKOV_DEG, color=INK, linewidth=0.8))
    label(axes, f"{CHERENKOV_DEG:.0f}°", apex + np.array([0.1, -2.1]))
    label(axes, "Cherenkov cone", (-2.9, -1.5), tuple(apex + np.array([-0.9, -0.8])), "#9a5f00")


def draw_side(axes: Axes) -> None:
    for zone, shape in (("OWS", OUTER), ("IWS", INNER)):
        size = 2 * shape.half_x_m, SURFACE_M - shape.floor_m
        axes.add_patch(Rectangle((-shape.half_x_m, shape.floor_m), *size, facecolor=WATER[zone], edgecolor=INK))
    for number, (x_m, _) in enumerate(HALL.pool.ads(), 1):
        size = 2 * dimensions.AD_RADIUS_M, dimensions.AD_TOP_M - dimensions.AD_BOTTOM_M
        corner = x_m - dimensions.AD_RADIUS_M, dimensions.AD_BOTTOM_M
        axes.add_patch(Rectangle(corner, *size, facecolor=AD, edgecolor=INK, linewidth=0.7))
        label(axes, f"AD{number}", (1.3 * x_m, -6.6), weight="bold")
    draw_pmts(axes, [1, 5, dimensions.FLOOR], 2)
    rpc_m, telescope_m = HALL.rpc_half_size_m[0], dimensions.TELESCOPE_HALF_SIZE_M
    axes.hlines([HALL.rpc_z_m, HALL.telescope_z_m], [-rpc_m, -telescope_m], [rpc_m, telescope_m], RPC, linewidth=4)
    label(axes, "RPC array", (-7.3, HALL.rpc_z_m + 0.6), colour=RPC)
    label(axes, "RPC telescopes", (-telescope_m - 0.3, HALL.telescope_z_m), colour=RPC, ha="right")
    label(axes, "IWS", (5.2, -1.3), weight="bold")
    label(axes, "OWS", (9.5, -1.9), (7.4, -1.9), weight="bold")
    label(axes, "Tyvek", (9.5, -5.0), (INNER.half_x_m, -5.0))
    on_wall_1 = HALL.pmts.position_m[(HALL.pmts.detector == dimensions.OWS) & (HALL.pmts.wall == 1)]
    outermost = max(on_wall_1, key=lambda place: (round(place[0], 1), -place[2]))
    label(axes, "PMT", (9.5, outermost[2]), (outermost[0], outermost[2]))

    draw_cone(axes)
    arrow(axes, muon_at(3.9), muon_at(-10.8), MUON, 2)
    label(axes, "muon", muon_at(3.6) + np.array([0.3, 0]), colour=MUON, ha="left")
    hit = muon_at(HALL.rpc_z_m)
    axes.plot(*hit, "o", color=MUON)
    label(axes, "RPC hit", (5.0, 1.8), tuple(hit), MUON)
    axes.plot([hit[0], hit[0]], [hit[1], 3.7], ":", color=INK, linewidth=0.9)
    axes.add_patch(Arc(hit, 3.8, 3.8, theta1=90 - THETA_DEG, theta2=90, color=INK, linewidth=0.8))
    label(axes, r"$\theta$", hit + np.array([0.42, 2.35]))
    axes.set(title="From the side", xlabel="x (m)", ylabel="z (m)", xlim=(-9.6, 10.6), ylim=(-11, 4.2))


def draw_plan(axes: Axes) -> None:
    half_x_m, half_y_m = HALL.rpc_half_size_m
    corner = -half_x_m, -half_y_m
    axes.add_patch(Rectangle(corner, 2 * half_x_m, 2 * half_y_m, fill=False, edgecolor=RPC, linestyle="--"))
    label(axes, "edge of the RPC array", (-half_x_m, half_y_m + 0.5), colour=RPC, ha="left")
    for zone, shape in (("OWS", OUTER), ("IWS", INNER)):
        axes.add_patch(Polygon(shape.corners(), facecolor=WATER[zone], edgecolor=INK))
    for number, centre in enumerate(HALL.pool.ads(), 1):
        axes.add_patch(Circle(centre, dimensions.AD_RADIUS_M, facecolor=AD, edgecolor=INK, linewidth=0.7))
        label(axes, f"AD{number}", centre, weight="bold")
    draw_pmts(axes, list(range(1, dimensions.FLOOR)), 1)
    for number, (middle, plane) in enumerate(zip(OUTER.wall_middles(), OUTER.planes(), strict=False), 1):
        label(axes, str(number), middle + 0.55 * plane[:2])
    label(axes, "IWS", (0, 2.6), weight="bold")
    label(axes, "OWS", (5.0, 6.8), (3.4, 4.4), weight="bold")
    label(axes, "Walls are 1 to 8; the floor is 9", (-half_x_m, -7.1), ha="left")
    arrow(axes, (X0_M, Y0_M), (muon_at(OUTER.floor_m)[0], Y0_M), MUON, 2)
    axes.plot(X0_M, Y0_M, "o", color=MUON)
    label(axes, "muon at z = 0: (x0, y0)", (5.4, -7.1), (X0_M, Y0_M), MUON)
    axes.set(title="From above", xlabel="x (m)", ylabel="y (m)", xlim=(-10.1, 10.1), ylim=(-7.6, 7.6))


def main() -> None:
    figure = Figure(figsize=(12, 4.9), dpi=125, layout="constrained")
    for axes, draw in zip(figure.subplots(1, 2), (draw_side, draw_plan), strict=True):
        draw(axes)
        axes.set_aspect("equal")
        axes.locator_params(steps=[1, 2, 5], integer=True)
        axes.spines[["top", "right"]].set_visible(False)
    drawing = io.BytesIO()
    figure.savefig(drawing, format="png")
    save_small(drawing, "pool.png")


if __name__ == "__main__":
    main()
