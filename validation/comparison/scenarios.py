"""Compare the two sides of one scenario, for ``compare``, ``regress`` and the reference alike.

Efficiencies get McNemar's test on all events. Resolutions, biases and the other metrics get a paired bootstrap on the
events that both sides found. Offsets are compared in the same two ways, with PMTs in the place of events.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Self

import pandas as pd

from validation.comparison.columns import column_problems, judged_columns, meaningless_columns
from validation.comparison.judging import RUIN, Change
from validation.comparison.records import Record
from validation.comparison.significance import FEWEST_ENTRIES, bootstrap, mcnemar, t_test
from validation.comparison.turnover import Discordant, Turnover
from validation.measure.bundles import BUNDLE_COLUMNS, BUNDLE_EFFICIENCY, FALSE_SECOND_TRACKS
from validation.measure.large_tables import blocks, side_by_side, stacked, taken
from validation.measure.metrics import HEADLINE, METRICS, Metric
from validation.measure.offsets import CONVERGED, MEASURED_PMTS, OFFSET_PULL_WIDTH, OFFSET_RMS
from validation.measure.outcomes import JUDGED_TRACK_COLUMNS
from validation.measure.zones import named

TRACK_METRICS = [*HEADLINE, BUNDLE_EFFICIENCY, FALSE_SECOND_TRACKS]
OFFSET_METRICS = [CONVERGED, MEASURED_PMTS, OFFSET_RMS, OFFSET_PULL_WIDTH]

_ON_ALL_EVENTS = [METRICS["efficiency"], METRICS["efficiency_one_rpc"], BUNDLE_EFFICIENCY]
_ON_KEPT_TRACKS = [m for m in TRACK_METRICS if m.kind != "efficiency" and m.name != "junk_share"]
# A PMT that only the new side measures must be as good as the rest.
_OFFSET_RMS_OF_ALL = replace(OFFSET_RMS, name="offset_rms_all_ns", label="Offset error, RMS of each side's PMTs (ns)")
# The methods recover from a bad start, so a fault in the starting offsets hardly shows in their result.
_START_RMS = Metric(
    "start_rms_ns", "Error of the starting offsets, RMS (ns)", "rms", itemgetter("d_start_ns"), "offset error"
)
# An offset is ruined if its error is this many times the worst that the other side has in any PMT.
_RUINED_IN_WORST_ERRORS = 3
_RUINED_OFFSETS = Metric(
    "ruined_offsets", "Ruined offsets, against mended ones", "count", itemgetter("d_offset_ns"), RUIN
)


@dataclass(frozen=True)
class Comparison:
    """The measured changes of one scenario, before they get their verdicts.

    Attributes:
        problems: The reasons to fail other than a change.
        unjudged: The columns that differ, or that one side lacks, and that no metric judges.
        turnover: The table of lost and gained tracks.
        part: The tracker or the calibration method. The scenarios of one part are pooled.
        sample: A label that scenarios share if they may have the same muons.
        discordant: The events by which scenarios of tracks are pooled.
        pmts: The two sides' tables by which scenarios of offsets are pooled.
    """

    scenario: str
    changes: Sequence[Change]
    identical: bool = False
    problems: Sequence[str] = ()
    unjudged: Sequence[str] = ()
    turnover: pd.DataFrame | None = None
    part: str = ""
    sample: str = ""
    discordant: Discordant | None = None
    pmts: tuple[pd.DataFrame, pd.DataFrame] | None = None

    def named(self, zone_names: Sequence[str]) -> Self:
        """Return a copy whose metrics' labels have these names for the zones."""
        metrics = (replace(change.metric, label=named(change.metric.label, zone_names)) for change in self.changes)
        changes = [replace(change, metric=metric) for change, metric in zip(self.changes, metrics, strict=True)]
        return replace(self, changes=changes)


def compare_tracks(scenario: str, base: Record, new: Record) -> Comparison:
    """Compare two sets of tracks of the same events: their metrics, their columns and whether they are identical."""
    identical = base.digests == new.digests
    paired = compare_outcomes(scenario, base.table, new.table)
    both = base.table["found"].to_numpy() & new.table["found"].to_numpy()
    problems = [
        f"the {side} side has no tracks"
        for side, record in (("base", base), ("new", new))
        if not record.table["found"].any()
    ]
    if not problems and not identical and base.table["miss_deg"][both].count() < FEWEST_ENTRIES:
        problems.append(f"fewer than {FEWEST_ENTRIES} events have truth and a track on both sides")
    problems += column_problems(base, new, both)
    differing = [name for name in base.digests | new.digests if base.digests.get(name) != new.digests.get(name)]
    judged = set(judged_columns(new)) & set(base.digests) & set(new.digests)
    return replace(
        paired,
        identical=identical,
        problems=[f"{scenario}: {problem}" for problem in problems],
        unjudged=[name for name in differing if name not in judged or name in paired.unjudged],
    )


def compare_outcomes(scenario: str, base: pd.DataFrame, new: pd.DataFrame) -> Comparison:
    """Measure the changes between two outcome tables of the same events."""
    turnover = Turnover(base, new)
    constant = meaningless_columns(base, new, turnover.both)
    meaningless = [name for column in constant for name in JUDGED_TRACK_COLUMNS[column]]
    base, new = _with_bundle_columns(base, new), side_by_side(_with_bundle_columns(new, base), without=meaningless)
    changes = [
        *_counted(scenario, _ON_ALL_EVENTS, base, new),
        *turnover.changes(scenario),
        *bootstrap(scenario, _ON_KEPT_TRACKS, base, new, turnover.both),
    ]
    return Comparison(scenario, changes, unjudged=constant, turnover=turnover.table(), discordant=turnover.discordant)


def _with_bundle_columns(table: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """Give a side that has no further tracks the other's bundle columns, as zeros: no match and no false track."""
    lacking = [name for name in BUNDLE_COLUMNS if name in other and name not in table]
    if not lacking:
        return table
    return side_by_side(table, stacked(0 * taken(other, rows, lacking) for rows in blocks(other)))


def _counted(scenario: str, metrics: Iterable[Metric], base: pd.DataFrame, new: pd.DataFrame) -> Iterator[Change]:
    for metric in metrics:
        yield from mcnemar(scenario, metric, metric.of(base), metric.of(new))


def compare_offsets(scenario: str, base: Record, new: Record) -> Comparison:
    """Compare two sets of offsets PMT by PMT."""
    before, after = (side.table["measured"].to_numpy() for side in (base, new))
    converged_before, converged_after = (CONVERGED.measure(side.table).value for side in (base, new))
    on_both = [OFFSET_RMS, OFFSET_PULL_WIDTH, *([_START_RMS] if "d_start_ns" in base.table else [])]
    changes = [
        t_test(scenario, CONVERGED, converged_before, converged_after, 0.0),
        *_counted(scenario, [MEASURED_PMTS], base.table, new.table),
        *bootstrap(scenario, on_both, base.table, new.table, before & after),
        *bootstrap(scenario, [_OFFSET_RMS_OF_ALL], base.table, new.table, before | after),
        _ruined_offsets(scenario, base.table, new.table),
    ]
    identical = base.digests == new.digests
    problems = []
    if before.sum() < FEWEST_ENTRIES and not identical:
        problems.append(f"{scenario}: the base side measures fewer than {FEWEST_ENTRIES} PMTs")
    return Comparison(scenario, changes, identical, problems, pmts=(base.table, new.table))


def _ruined_offsets(scenario: str, base: pd.DataFrame, new: pd.DataFrame) -> Change:
    """Count the offsets whose error is far beyond the other side's largest.

    No sign test on a few PMTs could be significant, but an error so far beyond hundreds of others is no chance.
    """
    before, after = (pd.Series(abs(_RUINED_OFFSETS.of(table))) for table in (base, new))
    mended = (before > _RUINED_IN_WORST_ERRORS * after.max()).sum()
    ruined = (after > _RUINED_IN_WORST_ERRORS * before.max()).sum()
    return t_test(scenario, _RUINED_OFFSETS, float(mended), float(ruined), 0.0)
