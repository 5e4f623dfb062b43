"""Measure how many events ``monitor`` needs to see a shift of the offsets, in one PMT and in a board.

For each size, the toy shifts a few single PMTs and a board in each zone at once. One pass tracks that campaign, and the
search for each of them is repeated on ever more of the events after the shift.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.base.periods import Periods
from recon.base.tallies import one_run
from recon.base.workers import Workers
from recon.changes.bins import Bins
from recon.changes.counts import Campaign, first_bins
from recon.changes.large import Given, large_changes
from recon.changes.segmentation import segmentation_of
from recon.files.event_files import EventFiles
from recon.hall import Hall
from recon.hall.halls import zones_of
from recon.monitoring.findings import offset_evidence, offset_rules
from recon.monitoring.follow import given_of, one_pass
from recon.monitoring.sums import Sums
from recon.monitoring.tables import Constants
from toymc.generator import Generator
from validation.reporting.page import Table
from validation.samples.production import write_events
from validation.settings import Config

SIZES_NS = (1.0, 2.0, 4.0, 8.0)
PMT, BOARD = "one PMT", "a board"
BOARD_CHANNELS = 16
_SINGLE_PMTS = 7
# A board takes at most this share of a zone's channels, since only a minority can be seen to move.
_MOST_BOARD_SHARE = 0.25
_FEWEST_AFTER = 50
# A shift is seen if a change has at least half of its channels, and begins within this many events of it.
_NEAR_EVENTS = 200


def _shifted_rows(hall: Hall, rng: np.random.Generator) -> list[tuple[str, Array]]:
    """Choose a board in each zone, and single PMTs that are spread over the other channels."""
    is_free = hall.pmts.live & hall.pmts.in_pool
    groups = []
    for zone in zones_of(hall):
        rows = np.flatnonzero(is_free & (hall.pmts.detector == zone))
        width = min(BOARD_CHANNELS, int(_MOST_BOARD_SHARE * len(rows)))
        first = rng.integers(len(rows) - width + 1)
        groups += [(BOARD, rows[first : first + width])] if width > 1 else []
        is_free[rows[first : first + width]] = False
    spread = np.array_split(np.flatnonzero(is_free), _SINGLE_PMTS)
    return groups + [(PMT, rng.choice(rows, 1)) for rows in spread if len(rows)]


def _without(sums: Sums, rows: Array) -> Sums:
    """Blank the times of these rows of the PMT table."""
    times = {name: getattr(sums, name).copy() for name in ("histograms", "time_score", "time_information")}
    for values in times.values():
        values[:, rows] = 0
    return sums._replace(**times)


def _changed_rows(sums: Sums, hall: Hall, given: Given, config: Config, shift_at: int) -> Array:
    """Return the rows of the PMT table whose offsets are found to change near the event at this position."""
    events = sums.counts.events
    unapplied, begins_run = np.zeros(sums.time_score.shape), np.arange(len(events)) == 0
    given = given._replace(status=np.asarray(given.status)[: len(events)])
    large = large_changes(sums.counts, sums.histograms, unapplied, hall, given, begins_run)
    evidence, rules = offset_evidence(sums, large, unapplied), offset_rules(hall, given, config.monitor)
    changes = segmentation_of(evidence, rules, events, begins_run).changes
    near = [change.columns for change in changes if abs(events[: change.first].sum() - shift_at) <= _NEAR_EVENTS]
    return np.concatenate([np.empty(0, int), *near])


def _events_needed(sums: Sums, rows: Array, bins: Bins, constants: Constants, config: Config, shift_at: int) -> float:
    """Double the events after the shift until it is seen in these rows; infinity if as many as before do not do."""
    given, after = given_of(constants, bins), _FEWEST_AFTER
    while after < 2 * shift_at:
        early = first_bins(sums, int(np.searchsorted(bins.firsts, shift_at + after)))
        found = _changed_rows(early, constants.hall, given, config, shift_at)
        if np.isin(rows, found).mean() >= 0.5:
            return min(after, shift_at)
        after *= 2
    return np.inf


def _trials(
    hall: Hall, size_ns: float, events: int, seed: int, config: Config, scratch: Path, workers: Workers
) -> Iterator[dict[str, Any]]:
    groups = _shifted_rows(hall, np.random.default_rng(seed))
    shifted = np.concatenate([rows for _, rows in groups])
    pmts = hall.pmts.pmt[shifted].tolist()
    settings = config.simulation.changed(changes=[{"event_id": events, "pmts": pmts, "offset_ns": size_ns}])
    write_events(scratch / "shifted.parquet", Generator(hall, seed, settings), range(2 * events), workers)
    files = EventFiles(scratch / "shifted.parquet")
    constants, bins = Constants(files.hall, files.offsets), Bins.of(files, len(files), Periods.merged())
    with one_run():
        sums = one_pass(Campaign(files, len(files), workers), bins, constants, constants.with_all_offsets(), config, 1)
    for kind, rows in groups:
        # All shift at one event, so each is sought without the others, which would give its place away.
        alone = _without(sums, np.setdiff1d(shifted, rows))
        yield {"shift_ns": size_ns, "in": kind, "events": _events_needed(alone, rows, bins, constants, config, events)}


def events_to_see(hall: Hall, events: int, seed: int, config: Config, scratch: Path, workers: Workers) -> pd.DataFrame:
    """Return a row for each shifted PMT and board, with the events after the shift that showed it, or infinity.

    ``events`` steady ones come before the shift, and up to as many after it. The light is always realistic.
    """
    config = config.for_light("realistic")
    return pd.DataFrame(
        [row for size in SIZES_NS for row in _trials(hall, size, events, seed, config, scratch, workers)]
    )


def sensitivity_table(trials: pd.DataFrame, events: int) -> Table:
    """Tabulate the median and the range of the events that were needed, for each size."""

    def count(value: float) -> str:
        return f"{value:,.0f}" if np.isfinite(value) else f"over {events:,}"

    def cell(needed: pd.Series) -> str:
        if needed.nunique() <= 1:
            return count(needed.max()) if len(needed) else "-"
        return f"{count(np.quantile(needed, 0.5, method='higher'))} ({count(needed.min())} to {count(needed.max())})"

    rows = [
        [f"{size_ns:g}", *(cell(own["events"][own["in"] == kind]) for kind in (PMT, BOARD))]
        for size_ns, own in trials.groupby("shift_ns")
    ]
    caption = (
        f"Events of realistic light after a shift, until `muonpool monitor` sees it: the median and the range of "
        f"{_SINGLE_PMTS} PMTs, and of a board in each zone. {events:,} steady events come before the shift. The events "
        f"are tried in doublings from {_FEWEST_AFTER}."
    )
    return Table(["Shift (ns)", "In one PMT", f"In a board of up to {BOARD_CHANNELS} PMTs"], rows, caption)
