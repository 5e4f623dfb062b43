"""Measure how tracks moved between two reconstructions of the same events."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from validation.comparison.records import tracks_record
from validation.comparison.scenarios import Comparison, compare_tracks
from validation.measure.large_tables import blocks
from validation.measure.lines import separation_deg
from validation.measure.outcomes import Outcomes

_EVENTS_LISTED = 10


class Pair(NamedTuple):
    """Two sets of tracks of the same events."""

    base: Outcomes
    new: Outcomes

    def compared(self, scenario: str, trackers: tuple[str | None, str | None] = (None, None)) -> Comparison:
        """Compare the sides. The names in ``trackers`` replace those in the files, where each side has its own path."""
        base, new = (tracks_record(side, name) for side, name in zip(self, trackers, strict=True))
        return compare_tracks(scenario, base, new).named(new.zone_names)

    def status_moves(self) -> pd.DataFrame:
        """Count the events for each pair of a base status and a new status."""
        statuses = pd.DataFrame({"base": self.base.table["status"], "new": self.new.table["status"]})
        counts = statuses.groupby(["base", "new"], observed=True).size().sort_values(ascending=False)
        return counts.reset_index(name="events").astype({"base": str, "new": str})

    def moved_share(self, least_deg: float) -> float:
        """Return the share of the base's tracks that turned by more than this, with those lost or gained."""
        turned_deg = track_moves(self.base.table, self.new.table)["turned_deg"]
        return float((~(turned_deg <= least_deg)).sum() / max(self.base.table["found"].sum(), 1))

    def most_changed(self) -> pd.DataFrame:
        """List events by how far the track turned, then by how far it moved; lost and gained tracks come last."""
        base, new = self.base.table, self.new.table
        listed = _furthest(pd.concat(_furthest(track_moves(base[rows], new[rows])) for rows in blocks(base)))
        if (keys := self.base.events.keys) is None:
            return listed
        return listed.assign(**{name: keys[name].to_numpy()[listed["event_id"]] for name in keys})


def track_moves(base: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """Tabulate the events whose tracks differ."""
    table = pd.DataFrame(
        {
            "event_id": base["event_id"],
            "base_error_deg": base["miss_deg"],
            "new_error_deg": new["miss_deg"],
            "turned_deg": separation_deg(base, new),
            "moved_m": np.hypot(new["x0_m"] - base["x0_m"], new["y0_m"] - base["y0_m"]),
        }
    )
    return table[(table["turned_deg"] + table["moved_m"] > 0) | (base["found"] != new["found"])]


def furthest_first(moves: pd.DataFrame) -> pd.DataFrame:
    """Order tracks by how far they turned, and then by how far they moved."""
    return moves.sort_values(["turned_deg", "moved_m"], ascending=False)


def _furthest(moves: pd.DataFrame) -> pd.DataFrame:
    return furthest_first(moves)[:_EVENTS_LISTED]
