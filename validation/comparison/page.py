"""The page of a comparison, and the files beside it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recon.base.outputs import PathLike
from recon.events import EventKey
from recon.geometry.directions import angle_between_deg, unit_vectors
from recon.tracks import RUN
from validation.comparison.judging import BETTER, UNCHANGED, WORSE, is_bias
from validation.comparison.plots import error_overlays, whereabouts
from validation.comparison.records import tracks_record
from validation.comparison.scenarios import Comparison, compare_tracks
from validation.comparison.verdict import Verdict
from validation.config import CompareSettings
from validation.display.pictures import event_pictures
from validation.measure.large_tables import blocks
from validation.measure.outcomes import Outcomes
from validation.pages.ci_files import junit, markdown
from validation.pages.page import Item, Page, Plot, Section, Table
from validation.pages.result import Report, write_report
from validation.reporting.tables import failures_table, off_by

_EVENTS_LISTED = 10
_EVENTS_DRAWN = 2


class Pair(NamedTuple):
    """Two sets of tracks of the same events."""

    base: Outcomes
    new: Outcomes

    def compared(self, scenario: str) -> Comparison:
        return compare_tracks(scenario, tracks_record(self.base), tracks_record(self.new))


def write_comparison(
    output: PathLike,
    verdict: Verdict,
    pairs: Mapping[str, Pair],
    settings: CompareSettings,
    notes: Sequence[str],
    scope: str = "",
    more: Mapping[str, Any] | None = None,
) -> Report:
    """``scope`` goes on the end of the verdict's sentence, and ``more`` into metrics.json."""
    sentence = f"{verdict.sentence}; {scope}" if scope else verdict.sentence
    notes = [*verdict.notes, *notes]
    moves = {name: _status_moves(pair) for name, pair in pairs.items()}
    most_changed = {name: _most_changed(pair) for name, pair in pairs.items()}
    sections = change_sections(verdict, settings)
    for rank, name in enumerate(_by_how_much_changed(verdict, pairs)):
        items = _plots(pairs[name])
        items += [verdict.turnover_table(name), *_status_tables(moves[name]), *_events_table(most_changed[name])]
        if rank == 0:
            items += _drawn_events(pairs[name], most_changed[name].index[:_EVENTS_DRAWN])
        sections.append(Section(name, items))

    changed = verdict.table(changed_only=True)
    content = verdict.to_json() | {"settings": settings.model_dump(), "status_moves": moves}
    content |= {"most_changed": most_changed, **(more or {})}
    texts = {
        "summary.md": markdown(sentence, notes, [changed, verdict.turnover_table()], [verdict.table()]),
        "junit.xml": junit(verdict.junit_cases()),
    }
    failures = failures_table(worse_rows(verdict, "base", failing=True), worse_rows(verdict, "base", failing=False))
    page = Page("muonpool comparison", sentence, verdict.passed, notes, sections, failures)
    return write_report(output, page, changed, content, texts)


def worse_rows(verdict: Verdict, base_name: str, *, failing: bool) -> list[list[object]]:
    """For ``failures_table``: the metrics that got worse, first those that are furthest beyond their tolerance."""
    worse = [change for change in verdict.changes if change.verdict == WORSE and change.fails == failing]
    worse.sort(key=lambda change: abs(change.change) / change.tolerance if change.tolerance else np.inf, reverse=True)
    return [
        [
            change.scenario,
            change.metric.label,
            f"{change.new:.4g}",
            f"{base_name}: {change.base:.4g}, within {change.tolerance:.2g}",
            f"{change.change:+.3g} in size" if is_bias(change.metric) else off_by(change.change, change.base),
        ]
        for change in worse
    ]


def change_sections(verdict: Verdict, settings: CompareSettings, title: str = "Changes") -> list[Section]:
    if not verdict.changes:
        return []
    method = (
        "Efficiency is compared on all triggered events. Good tracks that were lost, and junk that was gained, are "
        "judged by themselves. All else is compared on the events that both sides found; the last column has each "
        f"side's whole sample. The chance of any false verdict is held at {settings.false_alarm_rate:g}."
    )
    changed = verdict.table(changed_only=True)
    shown = changed if changed.rows else "No metric changed significantly."
    # What got worse is at the top of the page already.
    sections = [Section(title, [method, shown], folded=not any(change.verdict == BETTER for change in verdict.changes))]
    if (turnover := verdict.turnover_table()).rows:
        sections.append(Section("Lost and gained tracks", [turnover]))
    return [*sections, Section("All compared metrics", [verdict.table()])]


def _by_how_much_changed(verdict: Verdict, pairs: Mapping[str, Pair]) -> list[str]:
    """Identical scenarios are left out, unless there are no others: then the first stands for them."""

    def weight(name: str) -> tuple[int, int]:
        changes = [change for change in verdict.changes if change.scenario == name]
        return sum(change.fails for change in changes), sum(change.verdict != UNCHANGED for change in changes)

    differing = [c.scenario for c in verdict.comparisons if c.scenario in pairs and not c.identical]
    return sorted(differing, key=weight, reverse=True) or list(pairs)[:1]


def _status_moves(pair: Pair) -> pd.DataFrame:
    statuses = pd.DataFrame({"base": pair.base.table["status"], "new": pair.new.table["status"]})
    counts = statuses.groupby(["base", "new"], observed=True).size().sort_values(ascending=False)
    return counts.reset_index(name="events").astype({"base": str, "new": str})


def _track_moves(base: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """Of the events whose tracks differ."""
    table = pd.DataFrame(
        {
            "event_id": base["event_id"],
            "base_error_deg": base["miss_deg"],
            "new_error_deg": new["miss_deg"],
            "turned_deg": angle_between_deg(*(unit_vectors(t["theta_deg"], t["phi_deg"]) for t in (base, new))),
            "moved_m": np.hypot(new["x0_m"] - base["x0_m"], new["y0_m"] - base["y0_m"]),
        }
    )
    return table[(table["turned_deg"] + table["moved_m"] > 0) | (base["found"] != new["found"])]


def _furthest(moves: pd.DataFrame) -> pd.DataFrame:
    return moves.sort_values(["turned_deg", "moved_m"], ascending=False)[:_EVENTS_LISTED]


def _most_changed(pair: Pair) -> pd.DataFrame:
    """By how far the track turned, then by how far it moved; lost and gained tracks come after those."""
    base, new = pair.base.table, pair.new.table
    listed = _furthest(pd.concat(_furthest(_track_moves(base[rows], new[rows])) for rows in blocks(base)))
    if (keys := pair.base.events.keys) is None:
        return listed
    return listed.assign(**{name: keys[name].to_numpy()[listed["event_id"]] for name in keys})


def _plots(pair: Pair) -> list[Item]:
    base, new = pair.base.table, pair.new.table
    caption = (
        "Errors of the tracks that both sides found, and the ratio of the counts; and of those lost and gained. "
        "The outer bins hold all that lies beyond."
    )
    return [
        Plot(error_overlays(base, new), caption),
        Plot(whereabouts(base, new), "Where the change sits: new minus base. Errors are paired."),
    ]


def _status_tables(moves: pd.DataFrame) -> list[Item]:
    totals = pd.concat([moves.groupby(side)["events"].sum() for side in ("base", "new")], axis=1).fillna(0).astype(int)
    rows = [[status, base, new, f"{new - base:+d}"] for status, base, new in totals.itertuples()]
    tables: list[Item] = [Table(["Status", "Base", "New", "Change"], rows, "Events by status.")]
    if len(moved := moves[moves["base"] != moves["new"]]):
        tables.append(Table(["Base status", "New status", "Events"], moved.to_numpy().tolist(), "How statuses moved."))
    return tables


def _events_table(most_changed: pd.DataFrame) -> list[Item]:
    rows = [
        [str(EventKey(event_id, run)), *("no track" if np.isnan(value) else f"{value:.2f}" for value in values)]
        for event_id, *values, run in most_changed.assign(run=most_changed.get(RUN)).itertuples(index=False)
    ]
    columns = ["Event", "Base error (deg)", "New error (deg)", "Turned (deg)", "Moved (m)"]
    return [Table(columns, rows, "The events that changed most.")] if rows else []


def _drawn_events(pair: Pair, rows: Sequence[int]) -> list[Item]:
    event_ids, key_of = pair.base.table["event_id"][rows], pair.base.events.key_of
    sides = [
        event_pictures(outcomes, {event_id: f"Event {key_of(event_id)}, {side}." for event_id in event_ids})
        for side, outcomes in pair._asdict().items()
    ]
    return [drawing for both in zip(*sides, strict=True) for drawing in both]
