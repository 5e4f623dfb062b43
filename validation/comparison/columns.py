"""Find the judged columns of a track table that have lost their meaning: dropped, turned to NaN, or constant."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.base.errors import first_few
from recon.tracks import REQUIRED_COLUMNS, RUN, t0_column
from validation.comparison.records import Record
from validation.comparison.significance import FEWEST_ENTRIES
from validation.measure.outcomes import JUDGED_TRACK_COLUMNS
from validation.measure.zones import ZONE_KEYS, t0_keys

# A changed tracker may well give a T0, a chi2 or a beta for somewhat fewer of the same tracks, but not a stated error.
_LEAST_SHARE_LEFT = 0.75
_LEAST_SHARE_OF_ERRORS_LEFT = 0.995
# A constant could meet the ideal of these columns, so they count as constant under these relative spreads. Each is
# under half of what any built-in tracker gives, and more than the reference's rounding does.
# T0 is not among them, as a constant one's error would spread.
_CONSTANT_SPREADS = {"chi2_per_dof": 0.25, "beta": 0.05, "direction_error_deg": 0.15}
# A base's column that is merely narrow still sets the standard, so it counts as constant only under this spread.
_CONSTANT_SPREAD_OF_BASE = 0.001
# The other side must vary this many times more, so that a column that lies near such a limit does not just cross it.
_VARYING_FACTOR = 3


def judged_columns(record: Record) -> dict[str, tuple[str, ...]]:
    """Return JUDGED_TRACK_COLUMNS, with the columns of T0 under the names that this side's file gives them."""
    keys = {column: column for column in JUDGED_TRACK_COLUMNS if column not in map(t0_column, ZONE_KEYS)}
    return {column: JUDGED_TRACK_COLUMNS[key] for column, key in (keys | t0_keys(record.zone_names)).items()}


def column_problems(base: Record, new: Record, both: Array) -> Iterator[str]:
    """Say which columns the new side has lost. ``both`` marks the events that have a track on both sides.

    Another tracker need not have the base's columns, but those that it has must hold numbers.
    """
    if emptied := _emptied_columns(base, new, both):
        yield f"the new side's {first_few(emptied)} is not a number for tracks where the base's is"
    if not _are_of_one_tracker(base, new):
        return
    judged = [column for column, measured_as in judged_columns(new).items() if measured_as]
    if dropped := [column for column in judged if column in base.digests and column not in new.digests]:
        yield f"the new side has dropped {first_few(dropped)}"
    if constant := _constant_columns(new.table, base.table, both, _CONSTANT_SPREADS):
        yield f"the new side's {first_few(constant)} is nearly the same for all tracks"


def meaningless_columns(base: pd.DataFrame, new: pd.DataFrame, both: Array) -> list[str]:
    """Return the track file's columns that cannot be compared, since they are constant on one side."""
    of_base = _constant_columns(base, new, both, dict.fromkeys(_CONSTANT_SPREADS, _CONSTANT_SPREAD_OF_BASE))
    return of_base + _constant_columns(new, base, both, _CONSTANT_SPREADS)


def _constant_columns(table: pd.DataFrame, other: pd.DataFrame, both: Array, limits: Mapping[str, float]) -> list[str]:
    """Return the track file's columns that vary in ``other`` and hardly in ``table``."""
    constant = []
    for column, limit in limits.items():
        (name,) = JUDGED_TRACK_COLUMNS[column]
        if name in table and name in other:
            own, others = (_relative_spread(side[name].to_numpy()[both]) for side in (table, other))
            if own < limit and others > _VARYING_FACTOR * own:
                constant.append(column)
    return constant


def _relative_spread(values: Array) -> float:
    """Return the interquartile range of the values' sizes over their median, or NaN if they are too few."""
    sizes = abs(values[np.isfinite(values)])
    if len(sizes) < FEWEST_ENTRIES:
        return np.nan
    low, median, high = np.quantile(sizes, [0.25, 0.5, 0.75])
    return float((high - low) / median) if median else 0.0


def _are_of_one_tracker(base: Record, new: Record) -> bool:
    """Tell whether one tracker made both sides.

    Where a file does not name its tracker, another one shows by columns of its own, or by having no optional one.
    """
    if base.tracker and new.tracker:
        return base.tracker == new.tracker
    optional = set(new.digests) - {*REQUIRED_COLUMNS, RUN}
    return bool(optional) and optional <= set(base.digests)


def _emptied_columns(base: Record, new: Record, both: Array) -> list[str]:
    emptied = []
    for column, measured_as in judged_columns(new).items():
        least_share = _LEAST_SHARE_OF_ERRORS_LEFT if column == "direction_error_deg" else _LEAST_SHARE_LEFT
        for name in (name for name in measured_as if name in base.table and column in new.digests):
            before, after = (np.isfinite(side.table[name].to_numpy()[both]).sum() for side in (base, new))
            if before >= FEWEST_ENTRIES and after < least_share * before:
                emptied.append(column)
    return emptied
