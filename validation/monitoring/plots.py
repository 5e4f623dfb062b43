"""Draw a campaign: each channel's offset and response against time, over the pool's light and the RPC's agreement."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from recon.base.arrays import Array
from recon.changes.evidence import Means
from recon.changes.records import DEAD, ERRATIC, HOT, LIGHT, OFFSET, RESPONSE, RPC
from recon.hall.pmts import SOUND
from recon.monitoring.follow import Followed
from recon.monitoring.sums import AGREES, HAS_HIT
from validation.monitoring.listing import bin_times
from validation.plots.style import COLOURS

# Bins are joined into up to this many columns of about this many events or more, so that noise does not fill the map.
_MOST_COLUMNS, _COLUMN_EVENTS = 60, 400
_OFFSET_TICKS_NS = (-30, -10, -3, 0, 3, 10, 30)
_LINEAR_NS = 3.0
_MOST_RESPONSE = 0.8
_STATUS_COLOURS = {DEAD: "#1a1a1a", HOT: "#f2b705", ERRATIC: "#1b9e77", "left out": "#b9c0c7"}
_X_TICKS, _Y_TICKS = 6, 8
_MOST_NAMED_RUNS = 12
_NS_PER_DAY = 86_400 * 10**9


def _column_firsts(followed: Followed, positions: Array) -> Array:
    """Return the bins with which columns begin. Each change begins one."""
    width = max(positions[-1] / _MOST_COLUMNS, _COLUMN_EVENTS)
    bounds = np.unique([0, *(change.first for change in followed.findings.changes), followed.bins.count])
    starts = [
        np.linspace(begin, end, max(round((end - begin) / width), 1), endpoint=False)
        for begin, end in zip(positions[bounds[:-1]], positions[bounds[1:]], strict=True)
    ]
    return np.unique(np.searchsorted(positions, np.concatenate(starts)).clip(max=followed.bins.count - 1))


def _joined(means: Means, firsts: Array) -> tuple[Array, Array]:
    """Return the mean and its error in each column; NaN where nothing was measured."""
    information = np.add.reduceat(means.information, firsts)
    information = np.where(information > 0, information, np.nan)
    return np.add.reduceat(means.values * means.information, firsts) / information, information**-0.5


def _channel_map(axes: Axes, followed: Followed, values: Array, edges: Array, positions: Array, **style: Any) -> Any:
    table = followed.constants.hall.pmts
    rows = np.flatnonzero(table.in_pool)
    heights = np.arange(len(rows) + 1)
    mesh = axes.pcolormesh(edges, heights, values[:, rows].T, cmap="RdBu_r", **style)
    status = followed.findings.levels.status[:, rows].T
    flips = np.flatnonzero(np.r_[True, (status[:, 1:] != status[:, :-1]).any(axis=0)])
    kinds = [status[:, flips] == kind for kind in (SOUND, DEAD, HOT, ERRATIC)]
    codes = np.select(kinds, [np.nan, 0, 1, 2], 3)
    colours = ListedColormap(list(_STATUS_COLOURS.values()))
    axes.pcolormesh(np.r_[positions[flips], positions[-1]], heights, codes, cmap=colours, vmin=-0.5, vmax=3.5)
    ticks = np.linspace(0, len(rows) - 1, _Y_TICKS).astype(int)
    axes.set_yticks(ticks + 0.5, [str(pmt) for pmt in table.pmt[rows[ticks]]])
    axes.set_ylabel("PMT")
    return mesh


def _series(axes: Axes, values: Array, errors: Array, edges: Array, labels: dict[int, str]) -> None:
    for (column, label), colour in zip(labels.items(), COLOURS, strict=False):
        centres = (edges[1:] + edges[:-1]) / 2
        axes.errorbar(centres, values[:, column], errors[:, column], fmt="o", markersize=3, color=colour, label=label)
    legend = axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8, handletextpad=0)
    for text in legend.get_texts():
        text.set_parse_math(False)


def _label_time(axes: Axes, followed: Followed, positions: Array) -> None:
    """Label the events' axis with their times if they have any, and else with their ids."""
    times = bin_times(followed)
    labelled = np.flatnonzero(~np.isnat(times))
    if len(labelled) == 0:
        ticks = np.searchsorted(positions, np.linspace(0, positions[-2], _X_TICKS))
        axes.set_xticks(positions[ticks], [str(followed.bins.first_event(index).event_id) for index in ticks])
        axes.set_xlabel("event_id")
        return
    begin, end = positions[labelled[[0, -1]]]
    nearest = np.searchsorted(positions[labelled], np.linspace(begin, end, _X_TICKS))
    ticks = labelled[nearest.clip(max=len(labelled) - 1)]
    is_long = np.ptp(times[labelled].view(np.int64)) > _NS_PER_DAY
    labels = np.datetime_as_string(times[ticks], "m" if is_long else "s")
    axes.set_xticks(positions[ticks], [label.replace("T", "\n") for label in labels])
    axes.set_xlabel("time (UTC), on an axis that counts events")


def _label_runs(axes: Axes, followed: Followed, positions: Array) -> None:
    firsts = np.flatnonzero(followed.bins.begins_run)
    if followed.bins.first_event(0).run is not None:
        firsts = firsts[:: -(-len(firsts) // _MOST_NAMED_RUNS)]
        above = axes.secondary_xaxis("top")
        above.set_xticks(
            positions[firsts], [f"run {followed.bins.first_event(i).run}" for i in firsts.tolist()], ha="left"
        )
        above.tick_params(labelsize=8)


def campaign(followed: Followed) -> Figure:
    """Draw the channels' maps, and under them the series of the whole detector."""
    hall, measured = followed.constants.hall, followed.findings.measured
    positions = np.r_[0, followed.sums.counts.events.cumsum()]
    firsts = _column_firsts(followed, positions)
    edges = np.r_[positions[firsts], positions[-1]]
    heights = [3.2, 3.2, 1, *[1] * bool(measured[RPC].information[:, AGREES].any())]
    figure = Figure(figsize=(11.5, 1.2 * sum(heights) + 1))
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    figure.subplots_adjust(left=0.07, right=0.86, top=0.93, bottom=0.08, hspace=0.08)

    norms = (
        SymLogNorm(_LINEAR_NS, vmin=_OFFSET_TICKS_NS[0], vmax=_OFFSET_TICKS_NS[-1]),
        Normalize(-_MOST_RESPONSE, _MOST_RESPONSE),
    )
    labels = {OFFSET: "change of offset (ns)", RESPONSE: "relative change of response"}
    for axes, (kind, label), norm in zip(panels, labels.items(), norms, strict=False):
        mesh = _channel_map(axes, followed, _joined(measured[kind], firsts)[0], edges, positions, norm=norm)
        ticks = _OFFSET_TICKS_NS if kind == OFFSET else None
        figure.colorbar(mesh, axes.inset_axes((1.015, 0, 0.02, 1)), label=label, ticks=ticks, format="%g")
    log_light, error = _joined(measured[LIGHT], firsts)
    _series(panels[2], np.exp(log_light), np.exp(log_light) * error, edges, dict(enumerate(hall.zone_names)))
    panels[2].set_ylabel("light")
    for axes in panels[3:]:
        _series(axes, *_joined(measured[RPC], firsts), edges, {AGREES: "hit is on track", HAS_HIT: "track has a hit"})
        axes.set(ylabel="RPC", ylim=(-0.05, 1.05))
    for axes in panels:
        for first in {change.first for change in followed.findings.changes}:
            axes.axvline(positions[first], color="#55616e", linewidth=0.8, linestyle="--")
    panels[-1].set_xlim(0, positions[-1])
    _label_time(panels[-1], followed, positions)
    _label_runs(panels[0], followed, positions)
    handles = [Patch(color=colour, label=status) for status, colour in _STATUS_COLOURS.items()]
    figure.legend(handles=handles, loc="upper center", ncols=len(handles), frameon=False)
    return figure
