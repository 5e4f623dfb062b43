"""What all the plots share."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from recon.base.arrays import Array

T = TypeVar("T")
# Black and blue first, as in the paper: without and with the RPC.
COLOURS = ("#1a1a1a", "#1f6fd6", "#d9622b", "#1b9e77", "#9b59b6", "#b8860b")
REFERENCE_COLOUR = "#c0332b"
_FEWEST_IN_BIN = 5
Tables = Mapping[str, pd.DataFrame]


def panels(rows: int, columns: int, row_height: float = 2.7, **options: Any) -> tuple[Figure, Array]:
    figure = Figure(figsize=(11.5, rows * row_height + 0.3), layout="tight")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for panel in axes.flat:
        panel.grid(alpha=0.25, linewidth=0.5)
        panel.tick_params(labelsize=9)
    return figure, axes


def coloured(series: Mapping[str, T]) -> Iterator[tuple[T, dict[str, Any]]]:
    """Each item with its colour and its label, which is escaped so that a user's text stays text."""
    for index, (label, item) in enumerate(series.items()):
        yield item, {"label": label.replace("$", r"\$").lstrip("_"), "color": COLOURS[index % len(COLOURS)]}


def counts_in(values: ArrayLike, edges: Array) -> Array:
    values = np.asarray(values, float)
    return np.histogram(values[np.isfinite(values)], edges)[0]


def histogram(axes: Axes, values: ArrayLike, edges: Array, **style: Any) -> None:
    axes.stairs(counts_in(values, edges), edges, linewidth=1.3, **style)


def points(axes: Axes, edges: Array, value: ArrayLike, error: ArrayLike, **style: Any) -> None:
    axes.errorbar((edges[1:] + edges[:-1]) / 2, value, error, fmt="o", markersize=3, linewidth=1, **style)


def profile(axes: Axes, bins: pd.DataFrame, **style: Any) -> None:
    """A bin of a few events would set the axis by its error bar, and is left out."""
    value = bins["value"].where(bins["entries"] >= _FEWEST_IN_BIN)
    points(axes, np.r_[bins["low"], bins["high"].iloc[-1]], value, bins["error"], **style)


def ratio(axes: Axes, edges: Array, above: Array, below: Array, *, binomial: bool = False, **style: Any) -> None:
    """The error is binomial for a subset, and otherwise that of the numerator's counts alone."""
    with np.errstate(divide="ignore", invalid="ignore"):
        value = np.where(below > 0, above / below, np.nan)
        error = np.sqrt(value * (1 - value) / below) if binomial else value / np.sqrt(above)
    points(axes, edges, value, error, **style)


def log_scale(axes: Axes) -> None:
    """Only where there is something to show on it."""
    if axes.dataLim.y1 > 0:
        axes.set_yscale("log")


def legend(axes: Axes, **options: Any) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=8.5, framealpha=0.8, **options)
