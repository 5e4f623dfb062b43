"""Draw the forest plots that open a comparison's page: each tracker's changes, with intervals and tolerances."""

import math
from collections.abc import Sequence

from validation.comparison.judging import (
    BETTER,
    KINDS,
    MAY_BE_WORSE,
    RUIN,
    WORSE,
    Z_95,
    Change,
    kind_of,
)
from validation.comparison.verdict import Verdict, place_of
from validation.plots.intervals import Cell, Interval, IntervalGrid
from validation.plots.style import COLOURS, REFERENCE_COLOUR
from validation.reporting.page import Plot

_FAILS, _TOLERATED, _OTHER = "fails", "worse, but tolerated", "no significant change"
# The worst outcome first.
_COLOURS = {
    _FAILS: REFERENCE_COLOUR,
    MAY_BE_WORSE: "#b8860b",
    _TOLERATED: COLOURS[4],
    BETTER: "#1a7f4b",
    _OTHER: "#55616e",
}
_CAPTION = (
    "Each change with its 95% interval, in units of its tolerance, which is the band. Worse is to the right. In "
    "each cell the most serious change is bold, with its values above it. Ruined tracks have no tolerance."
)


def overview(verdict: Verdict) -> Plot | None:
    groups: dict[tuple[str, str], list[Change]] = {}
    for change in sorted(verdict.changes, key=_severity):
        if math.isfinite(change.harm + change.error):
            groups.setdefault((kind_of(change.metric).topic, change.part), []).append(change)
    if not groups:
        return None
    topics = dict.fromkeys(kind.topic for kind in KINDS.values() if any(kind.topic == topic for topic, _ in groups))
    parts = dict.fromkeys(change.part for change in verdict.changes)
    cells = {
        key: _ruin_cell(changes) if key[0] == KINDS[RUIN].topic else _cell(changes) for key, changes in groups.items()
    }
    return Plot(IntervalGrid(list(topics), list(parts), cells, _COLOURS), _CAPTION)


def _outcome(change: Change) -> str:
    if change.verdict == WORSE:
        return _FAILS if change.fails else _TOLERATED
    return change.verdict if change.verdict in _COLOURS else _OTHER


def _in_tolerances(value: float, change: Change) -> float:
    if change.tolerance:
        return value / change.tolerance
    return math.copysign(math.inf, value) if value else 0.0


def _severity(change: Change) -> tuple[int, float]:
    """Return a key that sorts changes by their outcome, the worst first, and then by their size."""
    return list(_COLOURS).index(_outcome(change)), -_in_tolerances(abs(change.harm), change)


def _ruin_cell(changes: Sequence[Change]) -> Cell:
    """Make the cell of ruined tracks. It shows the pooled count, unless one scenario's own outcome is worse."""
    shown = min(changes, key=lambda change: (_severity(change)[0], not change.is_pooled, -change.new))
    counts = f"{shown.new:,.0f} ruined, {shown.base:,.0f} mended"
    texts = [f"{counts} in {place_of(shown)}", counts, f"{shown.new:,.0f} against {shown.base:,.0f}"]
    return Cell(texts if shown.new + shown.base else ["none"], _COLOURS[_outcome(shown)])


def _cell(changes: Sequence[Change]) -> Cell:
    worst = changes[0]
    moved = [change for change in changes if change.change]
    values = f"{worst.base:.3g} to {worst.new:.3g}"
    texts = [_described(worst), f"{worst.metric.label}: {values}", f"{worst.metric.name}: {values}", values]
    intervals = [_interval(change) for change in moved or changes[:1]]
    return Cell(texts if moved else ["no change"], _COLOURS[_outcome(worst)], intervals)


def _described(change: Change) -> str:
    return f"{change.metric.label}: {change.base:.3g} to {change.new:.3g} in {place_of(change)}"


def _interval(change: Change) -> Interval:
    half = Z_95 * change.error
    value, low, high = (_in_tolerances(change.harm + shift, change) for shift in (0, -half, half))
    return Interval(value, low, high, _COLOURS[_outcome(change)], _described(change))
