"""What the checks need to know of where some events come from."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from recon.base.errors import InputError

_FEWEST_LATE_ROWS = 100


class Origin(NamedTuple):
    """By default, events in memory.

    ``scales`` are those that the columns were multiplied by. ``has_slots`` says that every event has equally many
    entries, so that empty ones are to be expected. The slacks widen the checks by what a simulation says it added.
    """

    name: str = "events"
    is_file: bool = False
    time_column: str = "hit_time_ns"
    time_type: type[np.floating] = np.float64
    scales: Mapping[str, float] = {}
    has_slots: bool = False
    time_slack_ns: float = 0.0
    rpc_slack_m: float = 0.0
    judges_columns: bool = True

    def for_chunk(self, rows: int, rows_before: int) -> Self:
        """A few late rows cannot speak for a column that earlier ones have passed."""
        return self._replace(judges_columns=rows >= min(rows_before, _FEWEST_LATE_ROWS))

    def scale_of(self, column: str) -> float:
        return self.scales.get(column, 1.0)

    def wrong_unit(self, columns: Sequence[str], finding: str, factor: float, otherwise: str = "") -> InputError:
        cure = f"multiply by {factor:.7g}"
        if self.is_file:
            settings = ", ".join(f"{name} = {factor * self.scale_of(name):.7g}" for name in columns)
            cure = f"put {settings} under [input.scales] in a --config file"
        return InputError(f"{self.name}: {', '.join(columns)} {finding}; {cure}{otherwise}")
