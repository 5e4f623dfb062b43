"""Measure the efficiency and fake rate of the search for several tracks, by nearest-neighbour matching to the truth.

A bundle is an event with several muons. A track and a muon can match if they lie within MATCH_M and MATCH_DEG of each
other. Each track is assigned to the nearest such muon, and each muon keeps the nearest of its tracks, so the matching
is one to one. It is greedy, and need not be the largest possible. The rates are binomial proportions, with errors from
Wilson's interval.
"""

from collections.abc import Iterator
from operator import itemgetter

import numpy as np
import pandas as pd

from recon.hall import Tank
from recon.tracks import PARAMETERS
from validation.measure.estimates import Estimate, estimate
from validation.measure.large_tables import blocks, stacked
from validation.measure.lines import path_in_pool_m, separation_deg, separation_m
from validation.measure.metrics import Metric, bin_table, rows_in_bins
from validation.measure.outcomes import Outcomes, rows_of_events, true_tracks

SEPARATION_EDGES_M = np.array([0, 1, 2, 4, 6, 8, 12])
# A muon of a pair must cross this much of the pool. A track can match a muon within this distance and angle.
MIN_PATH_M = 2.0
MATCH_M = 1.5
MATCH_DEG = 20.0
BUNDLE_LABELS = {
    "second_track_rate": "Two-muon events with two tracks",
    "bundle_efficiency": "Two-muon events with both muons matched",
    "false_second_track_rate": "One-muon events with a track that get a second one",
}
# Each column of the outcomes table, with the name and the kind of the metric that reads it.
BUNDLE_COLUMNS = {
    "both_matched": ("bundle_efficiency", "efficiency"),
    "false_second": ("false_second_track_rate", "tail"),
}
BUNDLE_EFFICIENCY, FALSE_SECOND_TRACKS = (
    Metric(name, BUNDLE_LABELS[name], "share", itemgetter(column), kind)
    for column, (name, kind) in BUNDLE_COLUMNS.items()
)


def _bundle_events(
    table: pd.DataFrame, extras: pd.DataFrame | None, further_tracks: pd.DataFrame | None, tank: Tank
) -> pd.DataFrame:
    """Match the tracks to the muons that enter the pool, and return a row for each event with such a muon.

    The row counts the muons, the tracks and the matches, and has the muons' separation. ``is_pair`` marks an event with
    exactly two muons, both with a long enough path in the pool.
    """
    muons = pd.concat([true_tracks(table).assign(event_id=table["event_id"]), extras], ignore_index=True)
    muons["path_m"] = path_in_pool_m(muons, tank)
    muons = muons[muons["path_m"] > 0].reset_index(names="muon")
    tracks = pd.concat([table.loc[table["found"], ["event_id", *PARAMETERS]], further_tracks], ignore_index=True)

    pairs = muons.merge(tracks.add_prefix("track_"), left_on="event_id", right_on="track_event_id")
    paired = pairs[[f"track_{name}" for name in PARAMETERS]].set_axis(PARAMETERS, axis=1)
    pairs["distance_m"] = separation_m(pairs, paired, tank)
    angle_deg = separation_deg(pairs, paired)
    close = pairs[(pairs["distance_m"] < MATCH_M) & (angle_deg < MATCH_DEG)].sort_values("distance_m")
    matched = close.drop_duplicates(["event_id", "track_x0_m", "track_y0_m"]).drop_duplicates("muon")

    by_event = muons.groupby("event_id")
    result = pd.DataFrame({"muons": by_event.size(), "shortest_m": by_event["path_m"].min()})
    result["separation_m"] = separation_m(by_event.first(), by_event.last(), tank)
    for name, rows in (("tracks", tracks), ("matched", matched)):
        result[name] = rows.groupby("event_id").size().reindex(result.index, fill_value=0)
    return result.assign(is_pair=(result["muons"] == 2) & (result["shortest_m"] > MIN_PATH_M))


def _flags(outcomes: Outcomes, table: pd.DataFrame) -> pd.DataFrame:
    """Return each event's separation of muons, and its entry in each rate: 1, 0, or NaN if it does not count."""
    extras, further = (rows_of_events(rows, table) for rows in (outcomes.events.extra_muons, outcomes.further_tracks))
    events = _bundle_events(table, extras, further, outcomes.events.files.hall.tank)
    is_single = (events["muons"] == 1) & (events["tracks"] > 0)
    flags = {
        "separation_m": events["separation_m"],
        "second_track_rate": (events["tracks"] >= 2).astype(float).where(events["is_pair"]),
        "bundle_efficiency": (events["matched"] == 2).astype(float).where(events["is_pair"]),
        "false_second_track_rate": (events["tracks"] >= 2).astype(float).where(is_single),
    }
    return pd.DataFrame(flags).reindex(table["event_id"])


def _flags_by_block(outcomes: Outcomes) -> Iterator[pd.DataFrame]:
    return (_flags(outcomes, outcomes.table[rows]) for rows in blocks(outcomes.table))


def bundle_columns(outcomes: Outcomes) -> pd.DataFrame:
    """Return the columns of the outcomes table that BUNDLE_EFFICIENCY and FALSE_SECOND_TRACKS read."""
    return stacked(
        {column: flags[name] for column, (name, _) in BUNDLE_COLUMNS.items()} for flags in _flags_by_block(outcomes)
    )


def measure_bundles(outcomes: Outcomes) -> tuple[dict[str, Estimate], dict[str, pd.DataFrame]]:
    """Return the rates over all events, and the rates of two-muon events in bins of the muons' separation."""
    flags = stacked(_flags_by_block(outcomes))
    rates = {name: rate for name in BUNDLE_LABELS if (rate := estimate(flags[name], "share")).entries}
    bins = rows_in_bins(flags["separation_m"].to_numpy(), SEPARATION_EDGES_M)
    return rates, {
        name: bin_table(SEPARATION_EDGES_M, [estimate(flags[name].to_numpy()[rows], "share") for rows in bins])
        for name in ("second_track_rate", "bundle_efficiency")
        if name in rates
    }
