"""Map values linearly or logarithmically onto a chart's axis, and choose its range and its round-numbered ticks."""

import math
from dataclasses import dataclass, field

import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from recon.base.arrays import Array

# Keeps a point at the very end of the range, such as an efficiency of 0 or 1, clear of the frame.
_INSET_PX = 5
# What lies far beyond the range, infinity too, is drawn this many times the axis's length away.
_FAR = 20
_MIN_LOG_RATIO = 3.0


@dataclass
class Axis:
    """An axis of a chart, whose range is that of the data unless ``low`` or ``high`` is given.

    Panels that share an axis share its range. ``step`` sets the ticks' spacing, and ``whole`` keeps them to integers.
    """

    label: str = ""
    low: float | None = None
    high: float | None = None
    log: bool = False
    step: float | None = None
    whole: bool = False
    _extremes: list[float] = field(default_factory=list)

    def include(self, values: Array) -> None:
        """Widen the data's range to cover those of the values that the axis can show."""
        shown = values[np.isfinite(values)]
        if self.log:
            shown = shown[shown > 0]
        if len(shown):
            self._extremes += [shown.min(), shown.max()]

    def ends(self) -> tuple[float, float]:
        low = min(self._extremes, default=float(self.log)) if self.low is None else self.low
        high = max(self._extremes, default=low) if self.high is None else self.high
        if self.log:
            # The room below tells a bin of one entry from an empty one.
            low = low / 1.5 if self.low is None else low
            return low, max(high, _MIN_LOG_RATIO * low)
        if np.isclose(low, high, atol=1e-12):
            return (low - 1 if self.low is None else low), high + 1
        return low, high

    def places_px(self, values: ArrayLike, length_px: float) -> Array:
        """Convert values to pixels from the axis's low end. On a logarithmic axis, zero lies far below that end."""
        places, ends = np.asarray(values, float), np.array(self.ends())
        if self.log:
            with np.errstate(divide="ignore"):
                places, ends = np.log(places.clip(0)), np.log(ends)
        shares = np.clip((places - ends[0]) / (ends[1] - ends[0]), -_FAR, _FAR)
        return np.asarray(_INSET_PX + shares * (length_px - 2 * _INSET_PX))

    def ticks(self, most: int) -> dict[float, str]:
        """Return about ``most`` ticks or fewer, each value with its label."""
        low, high = self.ends()
        if self.log:
            values = _log_ticks(low, high, most)
        elif self.step:
            values = self.step * np.arange(low // self.step, high // self.step + 1)
        else:
            values = np.array(MaxNLocator(most, steps=[1, 2, 5, 10], integer=self.whole).tick_values(low, high))
        tolerance = 1e-9 * (low if self.log else high - low)
        return {value: _tick_label(value) for value in values if low - tolerance <= value <= high + tolerance}


def _log_ticks(low: float, high: float, most: int) -> Array:
    """Return ticks at 1, 2 and 5 times the powers of ten if there is room, and else at some or all of the powers."""
    powers = 10 ** np.arange(np.floor(np.log10(low)), np.floor(np.log10(high)) + 1)
    fine = np.outer(powers, [1, 2, 5]).ravel()
    if np.count_nonzero((low <= fine) & (fine <= high)) <= most + 1:
        return fine
    powers = powers[powers >= low]
    return np.asarray(powers[:: math.ceil(len(powers) / most)])


def _tick_label(value: float) -> str:
    for threshold, unit, suffix in ((1e6, 1e6, "M"), (1e4, 1e3, "k")):
        if abs(value) >= threshold:
            return f"{value / unit:g}{suffix}"
    return f"{round(value, 14) + 0:g}".replace("e-0", "e-")
