"""Compare two sets of tracks of the same events, event by event."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recon.base.outputs import PathLike
from recon.files.event_files import EventFiles
from recon.files.table_file import Paths
from recon.files.track_files import TrackFiles
from recon.geometry.directions import angle_between_deg, unit_vectors
from recon.tracks import PARAMETERS
from validation.comparison.changes import FEWEST_TRACKS, judge, paired_changes
from validation.comparison.plots import error_overlays, whereabouts
from validation.comparison.verdict import Verdict, markdown
from validation.config import CompareSettings
from validation.display.pictures import event_pictures
from validation.measure.event_summary import EventSummary, summarise_events
from validation.measure.outcomes import Outcomes, load_outcomes
from validation.measure.truth import require_truth
from validation.pages.page import Item, Page, Section, Table, picture
from validation.pages.result import Report, check_report_folder, write_report

_EVENTS_LISTED = 10
_EVENTS_DRAWN = 2


class Pair(NamedTuple):
    base: Outcomes
    new: Outcomes

    @property
    def identical(self) -> bool:
        base, new = self.base.table, self.new.table
        return base[PARAMETERS].equals(new[PARAMETERS]) and np.array_equal(base["status"], new["status"])


def load_pair(events: EventSummary, base: TrackFiles, new: TrackFiles) -> Pair:
    return Pair(load_outcomes(events, base), load_outcomes(events, new))


def compare(
    events: EventFiles, base: Paths, new: Paths, output: PathLike, *, settings: CompareSettings | None = None
) -> Report:
    """Compare two sets of tracks of the same events, event by event.

    Args:
        events: The event files, with truth. A hall or offsets that they lack are taken from the track files.
        base: The earlier tracks: files named one by one, by pattern or by folder.
        new: The later ones.
        output: The folder for index.html, summary.md, junit.xml and metrics.json.
        settings: The false-alarm rate and the tolerances.

    Returns:
        The report. It fails if a metric is worse beyond its tolerance, or the sides cannot be compared.

    Raises:
        InputError: A file cannot be read, the events have no truth, the tracks are not those of these events, or the
            folder is not writable.
    """
    base_files, new_files = TrackFiles(base), TrackFiles(new)
    check_report_folder(output, [*events.inputs, *base_files.paths, *new_files.paths])
    require_truth(events, "a comparison")
    events = events.fall_back_on(base_files.metadata).fall_back_on(new_files.metadata)
    pair = load_pair(summarise_events(events), base_files, new_files)
    notes = [f"Events: {events}. Base: {base_files}. New: {new_files}."]
    return write_comparison(output, {events.hall.name: pair}, settings or CompareSettings(), notes)


def write_comparison(
    output: PathLike,
    pairs: Mapping[str, Pair],
    settings: CompareSettings,
    notes: Sequence[str],
    more: Mapping[str, Any] | None = None,
) -> Report:
    changes = [c for name, pair in pairs.items() for c in paired_changes(name, pair.base.table, pair.new.table)]
    problems = [problem for name, pair in pairs.items() for problem in _problems(name, pair)]
    verdict = Verdict(judge(changes, settings), all(pair.identical for pair in pairs.values()), problems)
    method = (
        "Efficiency is compared on all triggered events, and everything else on the events that both sides found. "
        f"The chance of any false verdict is held at {settings.false_alarm_rate:g}."
    )
    sections = [Section("Changes", [method, verdict.table()])]
    worst = max(
        pairs, key=lambda name: (sum(c.fails for c in verdict.changes if c.scenario == name), not pairs[name].identical)
    )
    moves = {name: _status_moves(pair) for name, pair in pairs.items()}
    changed = {name: _most_changed(pair) for name, pair in pairs.items()}
    for name, pair in pairs.items():
        sections.append(
            Section(name, _details(pair, moves[name], changed[name], drawn=name == worst), folded=name != worst)
        )
    page = Page("muonpool comparison", verdict.sentence, verdict.passed, notes, sections)
    content = verdict.to_json() | {
        "settings": settings.model_dump(),
        "status_moves": moves,
        "most_changed": changed,
        **(more or {}),
    }
    texts = {
        "summary.md": markdown(verdict.sentence, notes, verdict.table(changed_only=True), verdict.table()),
        "junit.xml": verdict.junit(),
    }
    return write_report(output, page, verdict.table(changed_only=True), content, texts)


def _problems(name: str, pair: Pair) -> list[str]:
    base, new = pair.base.table["found"], pair.new.table["found"]
    if empty := [side for side, found in (("base", base), ("new", new)) if not found.any()]:
        return [f"{name}: the {side} side has no tracks" for side in empty]
    if (base & new).sum() < FEWEST_TRACKS and not pair.identical:
        return [f"{name}: fewer than {FEWEST_TRACKS} events have a track on both sides"]
    return []


def _status_moves(pair: Pair) -> pd.DataFrame:
    statuses = pd.DataFrame({"base": pair.base.table["status"], "new": pair.new.table["status"]})
    counts = statuses.groupby(["base", "new"], observed=True).size().sort_values(ascending=False)
    return counts.reset_index(name="events").astype({"base": str, "new": str})


def _most_changed(pair: Pair) -> pd.DataFrame:
    """By how far the track turned, then by how far it moved; lost and gained tracks come after those."""
    base, new = pair.base.table, pair.new.table
    table = pd.DataFrame(
        {
            "event_id": base["event_id"],
            "base_error_deg": base["miss_deg"],
            "new_error_deg": new["miss_deg"],
            "turned_deg": angle_between_deg(*(unit_vectors(t["theta_deg"], t["phi_deg"]) for t in (base, new))),
            "moved_m": np.hypot(new["x0_m"] - base["x0_m"], new["y0_m"] - base["y0_m"]),
        }
    )
    differs = (table["turned_deg"] + table["moved_m"] > 0) | (base["found"] != new["found"])
    return table[differs].sort_values(["turned_deg", "moved_m"], ascending=False)[:_EVENTS_LISTED]


def _details(pair: Pair, moves: pd.DataFrame, changed: pd.DataFrame, *, drawn: bool) -> list[Item]:
    base, new = pair.base.table, pair.new.table
    totals = pd.concat([moves.groupby(side)["events"].sum() for side in ("base", "new")], axis=1).fillna(0).astype(int)
    items: list[Item] = [
        picture(error_overlays(base, new), "Errors of the tracks that both sides found, and the ratio of the counts."),
        picture(whereabouts(base, new), "Where the change sits. Errors are paired."),
        Table(
            ["Status", "Base", "New", "Change"],
            [[s, a, b, f"{b - a:+d}"] for s, a, b in totals.itertuples()],
            "Events by status.",
        ),
    ]
    if len(moved := moves[moves["base"] != moves["new"]]):
        items.append(Table(["Base status", "New status", "Events"], moved.to_numpy().tolist(), "How statuses moved."))
    if changed.empty:
        return items
    rows = [
        [event_id, *("no track" if np.isnan(v) else f"{v:.2f}" for v in values)]
        for event_id, *values in changed.itertuples(index=False)
    ]
    items.append(
        Table(
            ["Event", "Base error (deg)", "New error (deg)", "Turned (deg)", "Moved (m)"],
            rows,
            "The events that changed most.",
        )
    )
    ids = changed["event_id"][:_EVENTS_DRAWN].tolist() if drawn else []
    sides = [event_pictures(side, {i: f"Event {i}, {name}." for i in ids}) for name, side in pair._asdict().items()]
    return items + [drawing for both in zip(*sides, strict=True) for drawing in both]
