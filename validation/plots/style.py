"""Give all charts the same colours, and the same error bars: Wilson's for efficiencies, and Poisson's for counts."""

from collections.abc import Iterator, Mapping
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from recon.base.arrays import Array
from validation.measure.estimates import wilson_interval
from validation.plots.panel import Panel, Style

T = TypeVar("T")
# Black and blue first, as in the paper: without and with the RPC.
COLOURS = ("#1a1a1a", "#1f6fd6", "#d9622b", "#1b9e77", "#9b59b6", "#b8860b")
REFERENCE_COLOUR = "#c0332b"
GUIDE = Style("#8b96a2")
_MIN_ENTRIES_IN_BIN = 5
# The points of all the series in a bin lie side by side within this share of it.
_SPREAD = 0.6
Tables = Mapping[str, pd.DataFrame]


def coloured(series: Mapping[str, T]) -> Iterator[tuple[T, Style]]:
    """Yield each series with a style: its label, the next colour, and a shift that keeps its points apart."""
    for index, (label, item) in enumerate(series.items()):
        shift = _SPREAD * ((index + 0.5) / len(series) - 0.5)
        yield item, Style(COLOURS[index % len(COLOURS)], label, shift=shift)


def counts_in(values: ArrayLike, edges: Array) -> Array:
    """Histogram the values, leaving out NaN."""
    return np.histogram(values, edges)[0]


def shares_in(values: ArrayLike, edges: Array) -> Array:
    """Histogram the values as shares of all that are not NaN, so that samples of any size can be overlaid."""
    return counts_in(values, edges) / max(np.count_nonzero(~np.isnan(values)), 1)


def with_errors(panel: Panel, edges: Array, values: Array, errors: Array, style: Style) -> None:
    panel.points(edges, values, values - errors, values + errors, style)


def profile(panel: Panel, bins: pd.DataFrame, style: Style) -> None:
    """Plot a metric's table of bins, without the bins of so few events that their errors would set the axis."""
    values = np.where(bins["entries"] >= _MIN_ENTRIES_IN_BIN, bins["value"], np.nan)
    with_errors(panel, np.r_[bins["low"], bins["high"].iloc[-1]], values, bins["error"].to_numpy(), style)


def efficiency(panel: Panel, edges: Array, passed: Array, total: Array, style: Style) -> None:
    """Plot ``passed / total`` in each bin, with Wilson's interval."""
    known = np.where(total > 0, total, np.nan)
    panel.points(edges, passed / known, *wilson_interval(passed, known), style)


def ratio(panel: Panel, edges: Array, above: Array, below: ArrayLike, style: Style) -> None:
    """Plot ``above / below`` in each bin, with the Poisson error of the numerator alone."""
    known = np.where(np.greater(below, 0), below, np.nan)
    with_errors(panel, edges, above / known, np.sqrt(above) / known, style)
