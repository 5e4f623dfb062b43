"""Join events and tracks into the outcomes table, which has each event's track and its residuals against the truth.

    d_NAME      reconstructed minus true, for each track parameter and for T0; that of phi lies in (-180, 180]
    miss_deg    the direction error: the angle between the reconstructed and the true direction
    is_astray   whether the two lines lie over ASTRAY_M apart, where they come nearest to the pool's centre

In an event with several muons, the truth is the muon nearest to the track. A track that is astray, or has a large
direction error, is an outlier, which the metrics call junk.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.files.track_files import TrackFiles
from recon.geometry.directions import angle_between_deg, unit_vectors, wrapped_deg
from recon.hall import Hall, Tank
from recon.tracks import PARAMETERS, t0_column
from validation.measure.event_summary import EventSummary
from validation.measure.large_tables import blocks, side_by_side, stacked, taken
from validation.measure.lines import separation_deg, separation_m
from validation.measure.numbering import as_numbers, read_tracks_of
from validation.measure.truth import TRUE_TRACK
from validation.measure.use_sets import use_set_quality
from validation.measure.zones import ZONE_KEYS, t0_keys

# A track is astray if it passes the pool's centre further than this from its muon, whatever its direction.
ASTRAY_M = 2.0
# A track is junk by a clear margin if its error is this many times the limit that defines junk.
CLEAR_MARGIN = 1.5
# The optional columns of a tracker that the table keeps.
_FIT_QUALITY = ["chi2_per_dof", "beta", "direction_error_deg"]
_OF_SOME_TRACKERS = [*_FIT_QUALITY, *map(t0_column, ZONE_KEYS)]
# Each T0 column, with a reference time in the events' table and the name of their difference.
_T0_REFERENCES = [
    (f"t0_{zone}_ns", reference, difference)
    for zone in ZONE_KEYS
    for reference, difference in (
        (f"true_t0_{zone}_ns", f"d_t0_{zone}_ns"),
        (f"largest_hit_{zone}_ns", f"t0_{zone}_less_hit_ns"),
    )
]
_ONLY_FOR_JOINING = ["telescope_theta_deg", "telescope_phi_deg", *(reference for _, reference, _ in _T0_REFERENCES)]
# A table may lack these columns, which need a tracker's optional columns or the events' truth. It has all others.
OPTIONAL_COLUMNS = [
    *_OF_SOME_TRACKERS,
    *TRUE_TRACK,
    *(f"d_{name}" for name in PARAMETERS),
    "miss_deg",
    "is_astray",
    "is_far_astray",
    "forward_beta",
    *(difference for _, _, difference in _T0_REFERENCES),
    "both_matched",
    "false_second",
    "use_set_purity",
    "use_set_completeness",
]
# The columns of a track file that comparisons judge, each with the columns of the table that are derived from it.
JUDGED_TRACK_COLUMNS = {
    **dict.fromkeys(("event_id", "status", "track_index", *PARAMETERS), ()),
    "chi2_per_dof": ("chi2_per_dof",),
    "beta": ("forward_beta",),
    "direction_error_deg": ("direction_error_deg",),
    **{f"t0_{zone}_ns": (f"d_t0_{zone}_ns", f"t0_{zone}_less_hit_ns") for zone in ZONE_KEYS},
}


@dataclass(frozen=True)
class Outcomes:
    """A set of events with their tracks.

    ``table`` holds each event's first track. ``further_tracks`` has the others, or is None if none were searched for.
    """

    events: EventSummary
    files: TrackFiles
    table: pd.DataFrame
    further_tracks: pd.DataFrame | None


def load_outcomes(events: EventSummary, files: TrackFiles) -> Outcomes:
    hall = events.files.hall
    tracks = read_tracks_of(events, files, ["track_index", *_FIT_QUALITY, *t0_keys(hall.zone_names)])
    table = join(events.table, tracks, hall, events.extra_muons)
    if (quality := use_set_quality(events, files)) is not None:
        table = side_by_side(table, quality)
    return Outcomes(events, files, table, stacked(_further_tracks(tracks)) if "track_index" in tracks else None)


def _further_tracks(tracks: pd.DataFrame) -> Iterator[pd.DataFrame]:
    for rows in blocks(tracks):
        block = tracks[rows]
        yield taken(block, ((block["track_index"] > 0) & (block["status"] == "ok")).values, ["event_id", *PARAMETERS])


def true_tracks(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({name: table[true] for name, true in zip(PARAMETERS, TRUE_TRACK, strict=True)}, copy=False)


def rows_of_events(table: pd.DataFrame | None, events: pd.DataFrame) -> pd.DataFrame | None:
    """Select the rows that belong to these events, from a table with any number of rows for each event."""
    return None if table is None else taken(table, table["event_id"].isin(events["event_id"]).to_numpy())


def join(
    events: pd.DataFrame, tracks: pd.DataFrame, hall: Hall, extra_muons: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Return the outcomes table: each event with its first track, and the residuals, which are NaN without one."""
    if not events.index.equals(pd.RangeIndex(len(events))):
        events = events.reset_index(drop=True)
    track_rows = _first_track_rows(events, tracks)
    names = ["status", *PARAMETERS, *(name for name in (*_FIT_QUALITY, *t0_keys(hall.zone_names)) if name in tracks)]

    def measure(rows: slice) -> dict[str, Array]:
        own = taken(tracks, track_rows[rows], names).rename(columns=t0_keys(hall.zone_names))
        return _measured(events[rows], own, rows_of_events(extra_muons, events[rows]), hall.tank)

    measured = stacked(map(measure, blocks(events)))
    status = pd.DataFrame({"status": pd.Categorical(tracks["status"])[track_rows]})
    return side_by_side(events, status, measured, without=_ONLY_FOR_JOINING)


def _first_track_rows(events: pd.DataFrame, tracks: pd.DataFrame) -> Array:
    rows = np.arange(len(tracks))
    if "track_index" in tracks:
        rows = rows[np.nan_to_num(as_numbers(tracks["track_index"])) == 0]
    track_ids, event_ids = tracks["event_id"].to_numpy()[rows], events["event_id"].to_numpy()
    if np.array_equal(track_ids, event_ids):
        return rows
    return np.asarray(pd.Series(rows, track_ids, copy=False).loc[event_ids])


def _measured(
    events: pd.DataFrame, tracks: pd.DataFrame, extra_muons: pd.DataFrame | None, tank: Tank
) -> dict[str, Array]:
    """Return the tracks' columns and their residuals, from two tables with the same events in the same order."""
    found = (tracks["status"] == "ok").to_numpy() & events["attempted"].to_numpy()
    given = {name: np.where(found, as_numbers(tracks[name]), np.nan) for name in tracks if name != "status"}
    line = {name: given.pop(name) for name in PARAMETERS}
    towards = unit_vectors(line["theta_deg"], line["phi_deg"])
    angle_deg = angle_between_deg(towards, unit_vectors(events["telescope_theta_deg"], events["telescope_phi_deg"]))
    # The difference is taken before rounding to single precision, since an absolute time can be very large.
    for t0, reference, difference in _T0_REFERENCES:
        if t0 in given and reference in events:
            with np.errstate(invalid="ignore"):
                given[difference] = given[t0] - events[reference].to_numpy()
    if "beta" in given:
        given["forward_beta"] = given["beta"] * np.where(line["theta_deg"] > 90, -1, 1)
    given["telescope_angle_deg"] = np.minimum(angle_deg, 180 - angle_deg)
    columns = {"found": found} | line | {name: values.astype(np.float32) for name, values in given.items()}
    if TRUE_TRACK[0] not in events:
        return columns
    lines = pd.DataFrame(line, copy=False)
    truth = true_tracks(events)
    if extra_muons is not None and not extra_muons.empty:
        truth = _nearest(events, lines, extra_muons, tank)
    columns["miss_deg"] = separation_deg(lines, truth)
    miss_m = separation_m(lines, truth, tank)
    columns["is_astray"] = miss_m > ASTRAY_M
    columns["is_far_astray"] = miss_m > CLEAR_MARGIN * ASTRAY_M
    for name in PARAMETERS:
        residual = line[name] - truth[name].to_numpy()
        columns[f"d_{name}"] = wrapped_deg(residual) if name == "phi_deg" else residual
    return columns


def _nearest(events: pd.DataFrame, lines: pd.DataFrame, extra_muons: pd.DataFrame, tank: Tank) -> pd.DataFrame:
    """Return, for each event, the true muon that is nearest to its track."""
    muons = pd.concat([true_tracks(events).assign(event_id=events["event_id"]), extra_muons], ignore_index=True)
    row = pd.Index(events["event_id"]).get_indexer(muons["event_id"])
    distance_m = pd.Series(np.nan_to_num(separation_m(muons, lines.iloc[row], tank)))
    return muons.iloc[distance_m.groupby(row).idxmin()]
