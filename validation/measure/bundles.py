"""How well a search for several tracks does on bundles, and how often it invents a second track."""

from operator import itemgetter

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.geometry.directions import angle_between_deg, unit_vectors
from recon.tracks import PARAMETERS
from validation.measure.estimates import Estimate, estimate
from validation.measure.lines import path_in_pool_m, separation_m
from validation.measure.metrics import Metric
from validation.measure.outcomes import Outcomes, true_tracks

SEPARATION_EDGES_M = np.array([0, 1, 2, 4, 6, 8, 12])
# A muon counts if it crosses this much of the pool, and a track is its own within this distance and angle.
LEAST_PATH_M = 2.0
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


def bundle_events(outcomes: Outcomes) -> pd.DataFrame:
    """For each event: muons in the pool, whether two cross it well, their separation, tracks and muons matched."""
    table = outcomes.table
    extras = outcomes.events.extra_muons
    muons = pd.concat([true_tracks(table).assign(event_id=table["event_id"]), extras], ignore_index=True)
    muons["path_m"] = path_in_pool_m(muons, outcomes.events.files.hall.pool.outer)
    muons = muons[muons["path_m"] > 0].reset_index(names="muon")
    tracks = pd.concat([table[table["found"]], outcomes.further_tracks], ignore_index=True)[["event_id", *PARAMETERS]]

    pairs = muons.merge(tracks.add_prefix("track_"), left_on="event_id", right_on="track_event_id")
    paired = pairs[[f"track_{name}" for name in PARAMETERS]].set_axis(PARAMETERS, axis=1)
    pairs["distance_m"] = separation_m(pairs, paired)
    angle_deg = angle_between_deg(*(unit_vectors(t["theta_deg"], t["phi_deg"]) for t in (pairs, paired)))
    close = pairs[(pairs["distance_m"] < MATCH_M) & (angle_deg < MATCH_DEG)].sort_values("distance_m")
    matched = close.drop_duplicates(["event_id", "track_x0_m", "track_y0_m"]).drop_duplicates("muon")

    by_event = muons.groupby("event_id")
    result = pd.DataFrame({"muons": by_event.size(), "shortest_m": by_event["path_m"].min()})
    result["separation_m"] = separation_m(by_event.first(), by_event.last())
    for name, rows in (("tracks", tracks), ("matched", matched)):
        result[name] = rows.groupby("event_id").size().reindex(result.index, fill_value=0)
    return result.assign(is_pair=(result["muons"] == 2) & (result["shortest_m"] > LEAST_PATH_M))


def _flags(events: pd.DataFrame) -> pd.DataFrame:
    """For each event 1 or 0, or NaN if it does not count."""
    is_single = (events["muons"] == 1) & (events["tracks"] > 0)
    return pd.DataFrame(
        {
            "second_track_rate": (events["tracks"] >= 2).astype(float).where(events["is_pair"]),
            "bundle_efficiency": (events["matched"] == 2).astype(float).where(events["is_pair"]),
            "false_second_track_rate": (events["tracks"] >= 2).astype(float).where(is_single),
        }
    )


def _rates(events: pd.DataFrame) -> dict[str, Estimate]:
    return {name: estimate(flags, "share") for name, flags in _flags(events).items()}


def bundle_columns(outcomes: Outcomes) -> dict[str, Array]:
    """The columns of the outcomes table that the two metrics above read."""
    flags = _flags(bundle_events(outcomes)).reindex(outcomes.table["event_id"])
    return {column: flags[name].to_numpy() for column, (name, _) in BUNDLE_COLUMNS.items()}


def measure_bundles(outcomes: Outcomes) -> tuple[dict[str, Estimate], dict[str, pd.DataFrame]]:
    """The rates, and those of two-muon events in bins of their separation."""
    events = bundle_events(outcomes)
    rates = {name: value for name, value in _rates(events).items() if value.entries}
    edges = pd.DataFrame({"low": SEPARATION_EDGES_M[:-1], "high": SEPARATION_EDGES_M[1:]})
    bins = [_rates(events[events["separation_m"].between(low, high, "left")]) for low, high in edges.to_numpy()]
    names = [name for name in ("second_track_rate", "bundle_efficiency") if name in rates]
    return rates, {name: pd.concat([edges, pd.DataFrame([rate[name] for rate in bins])], axis=1) for name in names}
