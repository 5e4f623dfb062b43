"""What the checks need to know of where some events come from."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from recon.base.errors import InputError

_FEWEST_LATE_ROWS = 100


class Origin(NamedTuple):
    """Where some events come from and how they were stored. The defaults describe events in memory.

    ``scales`` are the factors that the columns were multiplied by. ``has_slots`` says that every event has equally many
    entries, so that empty ones are to be expected. The slacks widen the checks by the smearing that a simulation
    records. ``checks_whole_columns`` allows a column to be refused, as for a wrong unit.
    """

    name: str = "events"
    is_file: bool = False
    time_column: str = "hit_time_ns"
    time_type: type[np.floating] = np.float64
    scales: Mapping[str, float] = {}
    has_slots: bool = False
    time_slack_ns: float = 0.0
    rpc_slack_m: float = 0.0
    checks_whole_columns: bool = True

    def for_chunk(self, rows: int, rows_before: int) -> Self:
        """Return the origin for one chunk. A short one cannot refuse a column that more rows have passed."""
        return self._replace(checks_whole_columns=rows >= min(rows_before, _FEWEST_LATE_ROWS))

    def scale_of(self, column: str) -> float:
        return self.scales.get(column, 1.0)

    def wrong_unit(self, columns: Sequence[str], finding: str, factor: float, otherwise: str = "") -> InputError:
        """Return the error for columns in another unit, which gives the factor that would correct them."""
        cure = f"multiply by {factor:.7g}"
        if self.is_file:
            settings = ", ".join(f"{name} = {factor * self.scale_of(name):.7g}" for name in columns)
            cure = f"put {settings} under [input.scales] in a --config file"
        return InputError(f"{self.name}: {', '.join(columns)} {finding}; {cure}{otherwise}")
