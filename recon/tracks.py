"""The table of tracks, and what a tracker has to be."""

from typing import Protocol

import numpy as np
import pandas as pd
import pyarrow as pa

from recon.base.arrays import Array, starts_of
from recon.base.errors import InputError, first_few
from recon.base.outputs import PathLike
from recon.events import EventBatch
from recon.hall import Hall
from recon.offsets import Offsets

PARAMETERS = ["x0_m", "y0_m", "theta_deg", "phi_deg"]
REQUIRED_COLUMNS = ["event_id", "status", *PARAMETERS]


class Tracker(Protocol):
    """What a tracker has to be: a function, or an object that can be called like one.

    It is called from several threads at once only if it has the attribute ``thread_safe = True``.
    """

    def __call__(self, events: EventBatch, hall: Hall, offsets: Offsets, /) -> pd.DataFrame:
        """Find the tracks of a batch of events.

        Args:
            events: Each live PMT's first hit, and an RPC hit only where it may be used. There is no truth.
            hall: The hall that they were taken in.
            offsets: The time offsets of its PMT table; ``corrected_times_ns`` applies them.

        Returns:
            A row for each event, with event_id, status ("ok", or why there is no track), and x0_m, y0_m, theta_deg
            and phi_deg in metres and degrees. Further columns are kept.
        """
        ...


def t0_column(detector: str) -> str:
    return f"t0_{detector.lower()}_ns"


def pmt_lists(row_of_hit: Array, pmt_of_hit: Array, row_count: int) -> pd.api.extensions.ExtensionArray:
    """A column that lists, for each row, the PMTs of its hits."""
    starts = starts_of(np.bincount(row_of_hit, minlength=row_count)).astype(np.int32)
    lists = pa.ListArray.from_arrays(starts, pmt_of_hit[np.argsort(row_of_hit, kind="stable")])
    return pd.arrays.ArrowExtensionArray(lists)


def first_tracks(tracks: pd.DataFrame) -> pd.DataFrame:
    """Without the rows that the search for several tracks adds."""
    return tracks[tracks["track_index"].fillna(0) == 0] if "track_index" in tracks else tracks


def checked_tracks(tracks: pd.DataFrame, origin: PathLike) -> pd.DataFrame:
    """The table with its required columns first and in their types. Refuses one that breaks the format."""
    if missing := [name for name in REQUIRED_COLUMNS if name not in tracks]:
        raise InputError(f"{origin}: no column {first_few(missing)}; tracks need {', '.join(REQUIRED_COLUMNS)}")
    if tracks["status"].isna().any():
        raise InputError(f"{origin}: a row has no status; give 'ok' or the reason why not")
    try:
        tracks = tracks.astype({"event_id": np.int64, "status": str} | dict.fromkeys(PARAMETERS, float))
    except (TypeError, ValueError):
        raise InputError(f"{origin}: event_id, {', '.join(PARAMETERS)} must be numbers; convert them") from None
    unsound = (tracks["status"] == "ok").to_numpy() & ~np.isfinite(tracks[PARAMETERS].to_numpy()).all(axis=1)
    if unsound.any():
        raise InputError(
            f"{origin}: event {first_few(tracks['event_id'][unsound])} has status ok but a NaN or infinite "
            "parameter; give such rows a reason instead"
        )
    return tracks[REQUIRED_COLUMNS + [name for name in tracks if name not in REQUIRED_COLUMNS]]


def check_one_row_each(tracks: pd.DataFrame, event_id: Array, origin: PathLike) -> None:
    """Refuse tracks that are not those of exactly these events."""
    first = first_tracks(tracks)["event_id"].to_numpy()
    if len(first) == len(tracks) and np.array_equal(first, event_id):
        return
    keys = [name for name in ("event_id", "track_index") if name in tracks]
    for ids, problem in [
        (np.setdiff1d(event_id, first), "no row for event {}"),
        (np.setdiff1d(tracks["event_id"], event_id), "event {} is not among the events"),
        (tracks["event_id"][tracks.duplicated(keys)].unique(), "more than one row for event {}"),
    ]:
        if len(ids):
            raise InputError(f"{origin}: {problem.format(first_few(ids))}; tracks need one row for each of the events")
