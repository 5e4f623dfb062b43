"""Draw the plots of one scenario of a comparison."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from validation.comparison.pairs import Pair
from validation.display.pictures import event_pictures
from validation.measure.estimates import estimate
from validation.measure.metrics import PHI_EDGES_DEG, theta_edges
from validation.plots.axis import Axis
from validation.plots.chart import Chart
from validation.plots.panel import Panel, Style
from validation.plots.quality import DIFFERENCES
from validation.plots.style import COLOURS, GUIDE, REFERENCE_COLOUR, coloured, counts_in, ratio, with_errors
from validation.reporting.page import Item

_POSITION_EDGES_M = np.linspace(-15, 15, 11)
_CHANGE = Style(COLOURS[1])
_LOST = Style(REFERENCE_COLOUR, "lost", dashed=True)
_GAINED = Style(COLOURS[3], "gained", dashed=True)


def _clipped_counts(errors: pd.Series, rows: pd.Series, edges: Array) -> Array:
    """Histogram the errors, with overflows in the outer bins so that a tracker that is far off stays in the plot."""
    return counts_in(errors.to_numpy()[rows].clip(edges[0], edges[-1]), edges)


def error_overlays(base: pd.DataFrame, new: pd.DataFrame) -> Chart:
    """Overlay both sides' distributions of each error, above their ratio."""
    both = base["found"] & new["found"]
    tops, bottoms = [], []
    for column, (label, edges) in DIFFERENCES.items():
        edges = edges[::2]
        top = Panel(Axis(), Axis(log=True))
        before, after = (_clipped_counts(table[column], both, edges) for table in (base, new))
        for counts, style in coloured({"base": before, "new": after}):
            top.steps(edges, counts, style)
        for table, style in ((base, _LOST), (new, _GAINED)):
            if (only := table["found"] & ~both).any():
                top.steps(edges, _clipped_counts(table[column], only, edges), style)
        bottom = Panel(Axis(label), Axis("", 0, 2.5))
        bottom.level(1, GUIDE)
        ratio(bottom, edges, after, before, _CHANGE)
        tops.append(top)
        bottoms.append(bottom)
    tops[0].y.label = "Tracks"
    bottoms[0].y.label = "new / base"
    return Chart([tops, bottoms], 160)


def binned_changes(base: pd.DataFrame, new: pd.DataFrame) -> Chart:
    """Plot the paired change in efficiency and mean error, in bins of each true parameter."""
    binnings = {
        "true_theta_deg": (Axis("true theta (deg)", step=45), theta_edges(base)),
        "true_phi_deg": (Axis("true phi (deg)", step=90), PHI_EDGES_DEG),
        "true_x0_m": (Axis("true x0 (m)"), _POSITION_EDGES_M),
        "true_y0_m": (Axis("true y0 (m)"), _POSITION_EDGES_M),
    }
    gained = new["found"].to_numpy(np.float32) - base["found"].to_numpy()
    changes = [
        (Axis("efficiency"), np.where(base["attempted"], gained, np.nan)),
        (Axis("mean error (deg)"), (new["miss_deg"] - base["miss_deg"]).to_numpy()),
    ]
    rows: list[list[Panel]] = [[] for _ in changes]
    for column, (x, edges) in binnings.items():
        index = np.digitize(base[column], edges)
        for row, (y, change) in zip(rows, changes, strict=True):
            value, error, _ = np.array([estimate(change[index == i], "mean") for i in range(1, len(edges))]).T
            panel = Panel(x, y)
            panel.level(0, GUIDE)
            with_errors(panel, edges, value, error, _CHANGE)
            row.append(panel)
    return Chart(rows, 170)


def drawn_events(pair: Pair, rows: Sequence[int], where: str = "") -> list[Item]:
    """Draw each of these events as the base side tracked it, and then as the new side did."""
    if len(rows) == 0:
        return []
    event_ids, key_of = pair.base.table["event_id"][rows], pair.base.events.key_of
    sides = [
        event_pictures(outcomes, {event_id: f"Event {key_of(event_id)}{where}, {side}." for event_id in event_ids})
        for side, outcomes in pair._asdict().items()
    ]
    return [drawing for both in zip(*sides, strict=True) for drawing in both]
