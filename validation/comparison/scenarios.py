"""The one comparison of a scenario's two sides, for ``compare``, ``regress`` and the reference alike."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from recon.base.errors import first_few
from validation.comparison.judging import Change
from validation.comparison.records import Record
from validation.comparison.significance import FEWEST_ENTRIES, bootstrap, mcnemar, tested
from validation.comparison.turnover import Turnover
from validation.measure.bundles import BUNDLE_COLUMNS, BUNDLE_EFFICIENCY, FALSE_SECOND_TRACKS
from validation.measure.large_tables import blocks, side_by_side, stacked, taken
from validation.measure.metrics import HEADLINE, METRICS, Metric
from validation.measure.offsets import CONVERGED, MEASURED_PMTS, OFFSET_PULL_WIDTH, OFFSET_RMS
from validation.measure.outcomes import JUDGED_TRACK_COLUMNS

TRACK_METRICS = [*HEADLINE, BUNDLE_EFFICIENCY, FALSE_SECOND_TRACKS]
OFFSET_METRICS = [CONVERGED, MEASURED_PMTS, OFFSET_RMS, OFFSET_PULL_WIDTH]

# A changed tracker may well give a T0 or a beta for somewhat fewer of the same tracks.
_LEAST_SHARE_LEFT = 0.75
_ON_ALL_EVENTS = [METRICS["efficiency"], METRICS["efficiency_one_rpc"], BUNDLE_EFFICIENCY]
_ON_KEPT_TRACKS = [m for m in TRACK_METRICS if m.kind != "efficiency" and m.name != "junk_share"]
# A PMT that only the new side measures must be as good as the rest.
_OFFSET_RMS_OF_ALL = replace(OFFSET_RMS, name="offset_rms_all_ns", label="Offset error, RMS of each side's PMTs (ns)")


@dataclass(frozen=True)
class Comparison:
    """One scenario's changes, not yet judged.

    ``problems`` are reasons to fail other than a change. ``unjudged`` names the columns that differ, or that one
    side lacks, and that no metric holds. ``turnover`` is the table of lost and gained tracks.
    """

    scenario: str
    changes: Sequence[Change]
    identical: bool = False
    problems: Sequence[str] = ()
    unjudged: Sequence[str] = ()
    turnover: pd.DataFrame | None = None


def compare_tracks(scenario: str, base: Record, new: Record) -> Comparison:
    identical = base.digests == new.digests
    turnover = Turnover(base.table, new.table)
    problems = [
        f"{scenario}: the {side} side has no tracks"
        for side, record in (("base", base), ("new", new))
        if not record.table["found"].any()
    ]
    if not problems and not identical and base.table["miss_deg"][turnover.both].count() < FEWEST_ENTRIES:
        problems.append(f"{scenario}: fewer than {FEWEST_ENTRIES} events have truth and a track on both sides")
    problems += _emptied_columns(scenario, base, new, turnover)
    differing = [name for name in base.digests | new.digests if base.digests.get(name) != new.digests.get(name)]
    judged = set(JUDGED_TRACK_COLUMNS) & set(base.digests) & set(new.digests)
    unjudged = [name for name in differing if name not in judged]
    changes = _track_changes(scenario, base.table, new.table, turnover)
    return Comparison(scenario, changes, identical, problems, unjudged, turnover.table())


def paired_changes(scenario: str, base: pd.DataFrame, new: pd.DataFrame) -> list[Change]:
    """Of two outcome tables of the same events."""
    return _track_changes(scenario, base, new, Turnover(base, new))


def _track_changes(scenario: str, base: pd.DataFrame, new: pd.DataFrame, turnover: Turnover) -> list[Change]:
    base, new = _with_bundle_columns(base, new), _with_bundle_columns(new, base)
    return [
        *_counted(scenario, _ON_ALL_EVENTS, base, new),
        *turnover.changes(scenario),
        *bootstrap(scenario, _ON_KEPT_TRACKS, base, new, turnover.both),
    ]


def _with_bundle_columns(table: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """A side that has no further tracks at all has matched no bundle, and has invented no second track."""
    lacking = [name for name in BUNDLE_COLUMNS if name in other and name not in table]
    if not lacking:
        return table
    return side_by_side(table, stacked(0 * taken(other, rows, lacking) for rows in blocks(other)))


def _counted(scenario: str, metrics: Iterable[Metric], base: pd.DataFrame, new: pd.DataFrame) -> Iterator[Change]:
    for metric in metrics:
        yield from mcnemar(scenario, metric, metric.of(base), metric.of(new))


def _emptied_columns(scenario: str, base: Record, new: Record, turnover: Turnover) -> list[str]:
    """A column that is still there, but has turned to NaN for many tracks, would otherwise just not be compared."""
    emptied = []
    for column, measured_as in JUDGED_TRACK_COLUMNS.items():
        for name in (name for name in measured_as if name in base.table and column in new.digests):
            before, after = (np.isfinite(side.table[name].to_numpy()[turnover.both]).sum() for side in (base, new))
            if before >= FEWEST_ENTRIES and after < _LEAST_SHARE_LEFT * before:
                emptied.append(column)
    return [f"{scenario}: much of the new side's {first_few(emptied)} is not a number"] if emptied else []


def compare_offsets(scenario: str, base: Record, new: Record) -> Comparison:
    """PMT by PMT."""
    before, after = (side.table["measured"].to_numpy() for side in (base, new))
    converged_before, converged_after = (CONVERGED.measure(side.table).value for side in (base, new))
    changes = [
        tested(scenario, CONVERGED, converged_before, converged_after, 0.0),
        *_counted(scenario, [MEASURED_PMTS], base.table, new.table),
        *bootstrap(scenario, [OFFSET_RMS, OFFSET_PULL_WIDTH], base.table, new.table, before & after),
        *bootstrap(scenario, [_OFFSET_RMS_OF_ALL], base.table, new.table, before | after),
    ]
    identical = base.digests == new.digests
    problems = []
    if before.sum() < FEWEST_ENTRIES and not identical:
        problems.append(f"{scenario}: the base side measures fewer than {FEWEST_ENTRIES} PMTs")
    return Comparison(scenario, changes, identical, problems)
