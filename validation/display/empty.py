"""Draw a detector without an event, so that its description can be checked by eye."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from recon.base.arrays import Array
from recon.hall import TELESCOPE_HALF_SIZE_M, Hall
from validation.display import detector
from validation.display.detector import Projection
from validation.display.layout import TEXT_COLOUR, new_page
from validation.plots.labels import Labels

_ZONE_COLOURS = ("#1f6fd6", "#c46a0a")
_RPC_COLOUR = "#8b5a2b"
# The line that shows where a PMT looks is this share of the tank's radius long.
_FACING_LENGTH = 0.07
# The ids of more PMTs than this would hide each other.
_MOST_LABELLED = 450
_SQUARE = np.array([(1, 1), (-1, 1), (-1, -1), (1, -1), (1, 1)])


def draw_empty(hall: Hall) -> Figure:
    subtitle = "Each PMT has a line that shows where it looks. The unfolded tank has their ids."
    page = new_page(hall, "without an event", subtitle, [(line, TEXT_COLOUR) for line in _summary(hall)])
    outlines = list(_rpc_outlines(hall))
    half_range_m = 1.05 * max((abs(outline - hall.tank.centre_m).max() for outline in outlines), default=0.0)
    for view, axes in page.views.items():
        project = detector.projection(np.eye(3), view)
        detector.draw_tank(axes, hall, project, half_range_m)
        _draw_pmts(axes, hall, project)
        for outline in outlines:
            axes.plot(*project(outline)[:, :2].T, color=_RPC_COLOUR, linewidth=1.2, zorder=3)
        detector.label_axes(axes, "hall", view)
    _draw_unfolded(page.unfolded, hall)
    _draw_key(page.key, hall)
    return page.figure


def _summary(hall: Hall) -> Iterator[str]:
    tank = hall.tank
    for index, zone in enumerate(tank.zones):
        length_m, width_m = np.ptp(zone.corners(), axis=0)
        polygon = f"{len(zone.corners_m)} walls, {length_m:.4g} m by {width_m:.4g} m"
        shape = f"a cylinder of radius {zone.radius_m:g} m" if zone.radius_m else polygon
        pmts = f"{np.sum(hall.pmts.detector == index)} PMTs; {hall.trigger_multiplicity[index]} hits trigger it"
        yield f"{zone.name}: {shape}, floor at z = {zone.floor_m:g} m; {pmts}"
    count = len(tank.vessels)
    yield f"Top at z = {tank.outer.top_m:g} m, {tank.lid}; {count or 'no'} vessel{'s' * (count != 1)}"
    yield (
        f"RPC at z = {hall.rpc_z_m:g} m, with a resolution of {hall.rpc_resolution_m:g} m" if hall.has_rpc else "No RPC"
    )
    yield f"Overburden {hall.overburden_mwe:g} m.w.e.; +x has a bearing of {hall.bearing_of_x_deg:g}\N{DEGREE SIGN}"


def _rpc_outlines(hall: Hall) -> Iterator[Array]:
    if hall.rpc_z_m is not None:
        yield detector.at_height(_SQUARE * np.array(hall.rpc_half_size_m) + hall.rpc_centre_m, hall.rpc_z_m)
    if hall.telescope_z_m is not None:
        for y_m in hall.telescope_y_m:
            yield detector.at_height(_SQUARE * TELESCOPE_HALF_SIZE_M + (hall.rpc_centre_m[0], y_m), hall.telescope_z_m)


def _zones_with_colours(hall: Hall) -> Iterator[tuple[Array, str]]:
    """Yield the mask of each zone's live PMTs, and its colour."""
    for zone, colour in enumerate(_ZONE_COLOURS):
        yield hall.pmts.live & (hall.pmts.detector == zone), colour


def _draw_pmts(axes: Axes, hall: Hall, project: Projection) -> None:
    table = hall.pmts
    places = project(table.position_m)[:, :2]
    tips = project(table.position_m + _FACING_LENGTH * hall.tank.radius_m * table.facing)[:, :2]
    for chosen, colour in _zones_with_colours(hall):
        lines = list(np.stack([places[chosen], tips[chosen]], axis=1))
        axes.add_collection(LineCollection(lines, colors=colour, linewidths=0.7, zorder=4), autolim=False)
        axes.plot(*places[chosen].T, "o", markersize=2.5, color=colour, zorder=4)


def _draw_unfolded(axes: Axes, hall: Hall) -> None:
    places = detector.draw_net(axes, hall)
    labels = Labels(axes)
    for chosen, colour in _zones_with_colours(hall):
        axes.plot(*places[chosen].T, "o", markersize=3.5, color=colour, zorder=8)
        for row in np.flatnonzero(chosen) if hall.pmts.in_pool.sum() <= _MOST_LABELLED else ():
            labels.add(str(hall.pmts.pmt[row]), places[row], 0.5, 5.5, colour)
    detector.draw_compass(axes, hall)


def _draw_key(axes: Axes, hall: Hall) -> None:
    zones = zip(hall.zone_names, _ZONE_COLOURS, strict=False)
    handles = [Line2D([], [], label=f"PMT of {name}", linestyle="", marker="o", color=colour) for name, colour in zones]
    if not hall.pmts.live.all():
        handles.append(Line2D([], [], label="PMT that is not live", linestyle="", marker="x", color="#7d8791"))
    if hall.has_rpc:
        handles.append(Line2D([], [], label="RPC", color=_RPC_COLOUR))
    axes.legend(handles=handles, loc="upper left", frameon=False, fontsize=10, labelspacing=1.15)
