"""Join events and tracks into one table with a row for each event: what was found, and how far off it is."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from recon.files.event_columns import flat_values
from recon.files.track_files import TrackFiles
from recon.geometry.directions import angle_between_deg, unit_vectors, wrapped_deg
from recon.tracks import PARAMETERS, first_tracks
from validation.measure.event_summary import HIT_TRUTH_EVENTS, EventSummary
from validation.measure.lines import separation_m
from validation.measure.numbering import read_tracks_of
from validation.measure.truth import TRUE_TRACK

# A track is astray if it passes the pool's middle further than this from its muon, however well it points.
ASTRAY_M = 2.0
_ZONES = ("iws", "ows")
# What a tracker may give beyond the required columns, and the table then keeps.
_OF_SOME_TRACKERS = ["chi2_per_dof", "beta", "direction_error_deg", "t0_iws_ns", "t0_ows_ns"]
# The columns that a table may lack, since they need those, or the events' truth. It always has all its others.
OPTIONAL_COLUMNS = [
    *_OF_SOME_TRACKERS,
    *TRUE_TRACK,
    *(f"d_{name}" for name in PARAMETERS),
    "miss_deg",
    "is_astray",
    "forward_beta",
    *(name for zone in _ZONES for name in (f"d_t0_{zone}_ns", f"t0_{zone}_less_hit_ns")),
    "both_matched",
    "false_second",
    "use_set_purity",
    "use_set_completeness",
]
# The columns of a track file that comparisons judge, each with those of the table that a number there turns into.
JUDGED_TRACK_COLUMNS = {
    **dict.fromkeys(("event_id", "status", "track_index", *PARAMETERS), ()),
    "chi2_per_dof": ("chi2_per_dof",),
    "beta": ("forward_beta",),
    "direction_error_deg": ("direction_error_deg",),
    **{f"t0_{zone}_ns": (f"d_t0_{zone}_ns", f"t0_{zone}_less_hit_ns") for zone in _ZONES},
}


@dataclass(frozen=True)
class Outcomes:
    """``table`` holds each event's first track; ``further_tracks`` is None unless several were searched for."""

    events: EventSummary
    files: TrackFiles
    table: pd.DataFrame
    further_tracks: pd.DataFrame | None


def load_outcomes(events: EventSummary, files: TrackFiles) -> Outcomes:
    tracks = read_tracks_of(events, files, ["track_index", *_OF_SOME_TRACKERS])
    table = join(events.table, first_tracks(tracks), events.extra_muons)
    if events.direct_hits is not None:
        use_sets = read_tracks_of(events, files, ["track_index", "used_pmts"], HIT_TRUTH_EVENTS)
        _add_use_set_quality(table, events.direct_hits, use_sets)
    further = None
    if "track_index" in tracks:
        further = tracks[(tracks["track_index"].fillna(0) > 0) & (tracks["status"] == "ok")]
    return Outcomes(events, files, table, further)


def true_tracks(table: pd.DataFrame) -> pd.DataFrame:
    return table[TRUE_TRACK].set_axis(PARAMETERS, axis=1)


def join(events: pd.DataFrame, tracks: pd.DataFrame, extra_muons: pd.DataFrame | None = None) -> pd.DataFrame:
    """Residuals are reconstructed minus true, and NaN without a track. In a bundle the nearest muon counts."""
    if not np.array_equal(tracks["event_id"], events["event_id"]):
        tracks = tracks.set_index("event_id").loc[events["event_id"]].reset_index()
    table = events.reset_index(drop=True)
    table["status"] = tracks["status"].astype("category").to_numpy()
    table["found"] = (tracks["status"] == "ok").to_numpy() & table["attempted"]
    for name in [*PARAMETERS, *(name for name in _OF_SOME_TRACKERS if name in tracks)]:
        values = pd.to_numeric(tracks[name], errors="coerce").to_numpy(float, na_value=np.nan)
        table[name] = np.where(table["found"], values, np.nan)
    _add_time_and_speed(table)
    towards = unit_vectors(table["theta_deg"], table["phi_deg"])
    angle_deg = angle_between_deg(
        towards, unit_vectors(table.pop("telescope_theta_deg"), table.pop("telescope_phi_deg"))
    )
    table["telescope_angle_deg"] = np.minimum(angle_deg, 180 - angle_deg).astype(np.float32)
    if TRUE_TRACK[0] not in table:
        return table
    truth = true_tracks(table) if extra_muons is None else _nearest_muons(table, extra_muons)
    table["miss_deg"] = angle_between_deg(towards, unit_vectors(truth["theta_deg"], truth["phi_deg"]))
    table["is_astray"] = separation_m(table, truth) > ASTRAY_M
    for name in PARAMETERS:
        difference = table[name].to_numpy() - truth[name].to_numpy()
        table[f"d_{name}"] = wrapped_deg(difference) if name == "phi_deg" else difference
    return table


def _add_time_and_speed(table: pd.DataFrame) -> None:
    """T0 is set against its reference before it is cut to single precision, since a clock can read anything."""
    for zone in _ZONES:
        t0 = f"t0_{zone}_ns"
        for reference, name in ((f"true_{t0}", f"d_{t0}"), (f"largest_hit_{zone}_ns", f"t0_{zone}_less_hit_ns")):
            if reference in table:
                reference_ns = table.pop(reference)
                if t0 in table:
                    table[name] = (table[t0] - reference_ns).astype(np.float32)
    if "beta" in table:
        table["forward_beta"] = (table["beta"] * np.where(table["theta_deg"] > 90, -1, 1)).astype(np.float32)
    for name in (name for name in _OF_SOME_TRACKERS if name in table):
        table[name] = table[name].astype(np.float32)


def _nearest_muons(table: pd.DataFrame, extra_muons: pd.DataFrame) -> pd.DataFrame:
    muons = pd.concat([true_tracks(table).assign(event_id=table["event_id"]), extra_muons], ignore_index=True)
    row = pd.Index(table["event_id"]).get_indexer(muons["event_id"])
    distance_m = pd.Series(np.nan_to_num(separation_m(muons, table.iloc[row])))
    return muons.iloc[distance_m.groupby(row).idxmin()]


def _add_use_set_quality(table: pd.DataFrame, direct_hits: pd.DataFrame, tracks: pd.DataFrame) -> None:
    """Purity: the share of the Use Set that is direct. Completeness: the share of direct hits in the Use Set."""
    if "used_pmts" not in tracks or not isinstance(tracks["used_pmts"].dtype, pd.ArrowDtype):
        return
    tracks = first_tracks(tracks[tracks["status"] == "ok"])
    tracks = tracks[tracks["event_id"].isin(table["event_id"][:HIT_TRUTH_EVENTS])]
    # pandas before 3 cannot explode the large lists that ROOT files give.
    counts, pmt = flat_values(pa.table({"used_pmts": pa.array(tracks["used_pmts"])}), "used_pmts", pa.int64(), "tracks")
    used = pd.DataFrame({"event_id": np.repeat(tracks["event_id"].to_numpy(), counts), "pmt": pmt})
    used_count = used.groupby("event_id").size()
    both = used.merge(direct_hits).groupby("event_id").size().reindex(used_count.index, fill_value=0)
    table["use_set_purity"] = table["event_id"].map(both / used_count).astype(np.float32)
    table["use_set_completeness"] = (
        table["event_id"].map(both / direct_hits.groupby("event_id").size()).astype(np.float32)
    )
