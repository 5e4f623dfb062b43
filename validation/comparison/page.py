"""Write the page of a comparison, and the files beside it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from recon.base.outputs import PathLike
from recon.events import EventKey
from recon.tracks import RUN
from validation.comparison.judging import BETTER, MAY_BE_WORSE, RUIN, UNCHANGED, WORSE, Change, is_bias
from validation.comparison.overview import overview
from validation.comparison.pairs import Pair
from validation.comparison.plots import binned_changes, drawn_events, error_overlays
from validation.comparison.ruined import ruined_tracks
from validation.comparison.verdict import Verdict, place_of
from validation.reporting.ci_files import junit, markdown
from validation.reporting.page import Item, Page, Plot, Section, Table
from validation.reporting.result import Report, write_report
from validation.reporting.tables import failures_table, off_by
from validation.settings import CompareSettings

_VISIBLE_DEG, _VISIBLE_M = 0.01, 0.001
_EVENTS_DRAWN = 2


@dataclass(frozen=True)
class Context:
    """What a report says beside its verdict.

    ``scope`` goes on the end of the verdict's sentence, and ``content`` into metrics.json. ``figures`` are tables by
    their titles.
    """

    notes: Sequence[str]
    scope: str = ""
    content: Mapping[str, Any] = field(default_factory=dict)
    figures: Mapping[str, Table] = field(default_factory=dict)


def write_comparison(
    output: PathLike, verdict: Verdict, pairs: Mapping[str, Pair], settings: CompareSettings, context: Context
) -> Report:
    sentence = f"{verdict.sentence}; {context.scope}" if context.scope else verdict.sentence
    ruined = ruined_tracks(verdict, pairs)
    notes = [*(group.sentence for group in ruined), *verdict.notes, *context.notes]
    moves = {name: pair.status_moves() for name, pair in pairs.items()}
    most_changed = {name: pair.most_changed() for name, pair in pairs.items()}
    sections = [group.section() for group in ruined]
    sections += change_sections(verdict, settings)
    sections += [Section(title, [table]) for title, table in context.figures.items()]
    for rank, name in enumerate(_by_how_much_changed(verdict, pairs)):
        items = _plots(pairs[name])
        items += [verdict.turnover_table(name), *_status_tables(moves[name]), *_events_table(most_changed[name])]
        if rank == 0 and not ruined:
            items += drawn_events(pairs[name], _visibly_changed(most_changed[name])[:_EVENTS_DRAWN])
        sections.append(Section(name, items))

    changed = verdict.table(changed_only=True)
    content = verdict.to_json() | {"settings": settings.model_dump(), "status_moves": moves}
    content |= {"most_changed": most_changed, "in_common": [group.to_json() for group in ruined], **context.content}
    shown = [changed, verdict.turnover_table(), *context.figures.values()]
    texts = {
        "summary.md": markdown(sentence, notes, shown, [verdict.table()]),
        "junit.xml": junit(verdict.junit_cases()),
    }
    failures = failures_table(*worse_rows(verdict, "base"))
    page = Page(
        "muonpool comparison",
        sentence,
        verdict.passed,
        notes,
        sections,
        failures,
        overview(verdict),
        headline_first=True,
    )
    report = write_report(output, page, changed, content, texts)
    return replace(report, summaries=[changed, *context.figures.values()] if context.figures else ())


def worse_rows(verdict: Verdict, base_name: str) -> tuple[list[list[object]], list[list[object]]]:
    """Return the rows for ``failures_table`` that fail, and those that do not, with how each is judged.

    The metrics that are furthest beyond their tolerance come first.
    """
    worse = [change for change in verdict.changes if change.verdict in (WORSE, MAY_BE_WORSE)]
    worse.sort(key=lambda change: abs(change.change) / change.tolerance if change.tolerance else np.inf, reverse=True)
    failing = [_worse_row(change, base_name) for change in worse if verdict.is_failure(change)]
    others = [
        [*_worse_row(change, base_name), "tolerated" if change.verdict == WORSE else change.verdict]
        for change in worse
        if not verdict.is_failure(change)
    ]
    return failing, others


def _worse_row(change: Change, base_name: str) -> list[object]:
    against = f"{base_name}: {change.base:.4g}, within {change.tolerance:.2g}"
    return [
        place_of(change),
        change.metric.label,
        f"{change.new:.4g}",
        f"mended: {change.base:.4g}" if change.metric.kind == RUIN else against,
        f"{change.change:+.3g} in size" if is_bias(change.metric) else off_by(change.change, change.base),
    ]


def change_sections(verdict: Verdict, settings: CompareSettings, title: str = "Changes") -> list[Section]:
    if not verdict.changes:
        return []
    method = (
        "Efficiencies are compared on all triggered events, by McNemar's test. Junk tracks are outliers, far from "
        "their muon; a good track that turns into junk is ruined, and the reverse is mended. Those counts have tests "
        "of their own. All else is compared by a paired bootstrap on the events that both sides found, and the last "
        "column has each side's whole sample. Holm's correction holds the chance of any false verdict at "
        f"{settings.false_alarm_rate:g}."
    )
    changed = verdict.table(changed_only=True)
    shown = changed if changed.rows else "No metric changed significantly."
    # What got worse is at the top of the page already.
    sections = [Section(title, [method, shown], folded=not any(change.verdict == BETTER for change in verdict.changes))]
    if (turnover := verdict.turnover_table()).rows:
        sections.append(Section("Lost and gained tracks", [turnover]))
    return [*sections, Section("All compared metrics", [verdict.table()])]


def _by_how_much_changed(verdict: Verdict, pairs: Mapping[str, Pair]) -> list[str]:
    """Order the scenarios that differ by their failures and changes. If none differs, return only the first."""

    def weight(name: str) -> tuple[int, int]:
        changes = [change for change in verdict.changes if change.scenario == name]
        return sum(change.fails for change in changes), sum(change.verdict != UNCHANGED for change in changes)

    differing = [c.scenario for c in verdict.comparisons if c.scenario in pairs and not c.identical]
    return sorted(differing, key=weight, reverse=True) or list(pairs)[:1]


def _plots(pair: Pair) -> list[Item]:
    base, new = pair.base.table, pair.new.table
    caption = (
        "The errors of the tracks that both sides found, with the ratio new / base below. Dashed lines are the tracks "
        "that were lost or gained. The outer bins hold all that lies beyond."
    )
    return [
        Plot(error_overlays(base, new), caption),
        Plot(binned_changes(base, new), "New minus base, in bins of the true track, with paired errors."),
    ]


def _status_tables(moves: pd.DataFrame) -> list[Item]:
    totals = pd.concat([moves.groupby(side)["events"].sum() for side in ("base", "new")], axis=1).fillna(0).astype(int)
    rows = [[status, base, new, f"{new - base:+d}"] for status, base, new in totals.itertuples()]
    tables: list[Item] = [Table(["Status", "Base", "New", "Change"], rows, "Events by status.")]
    if len(moved := moves[moves["base"] != moves["new"]]):
        tables.append(Table(["Base status", "New status", "Events"], moved.to_numpy().tolist(), "How statuses moved."))
    return tables


def _visibly_changed(moves: pd.DataFrame) -> pd.Index:
    """Return the rows of the tracks that were lost or gained, or moved enough for two displays to differ."""
    return moves.index[~((moves["turned_deg"] < _VISIBLE_DEG) & (moves["moved_m"] < _VISIBLE_M))]


def _events_table(most_changed: pd.DataFrame) -> list[Item]:
    rows = [
        [str(EventKey(event_id, run)), *("no track" if np.isnan(value) else f"{value:.2f}" for value in values)]
        for event_id, *values, run in most_changed.assign(run=most_changed.get(RUN)).itertuples(index=False)
    ]
    columns = ["Event", "Base error (deg)", "New error (deg)", "Turned (deg)", "Moved (m)"]
    return [Table(columns, rows, "The events that changed most.")] if rows else []
