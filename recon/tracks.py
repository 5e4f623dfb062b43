"""The table of tracks, and what a tracker has to be."""

from collections.abc import Callable, Container
from typing import Protocol

import numpy as np
import pandas as pd

from recon.base.arrays import Array, arrow_lists, starts_of
from recon.base.errors import InputError, as_listed, first_few, warn
from recon.base.outputs import PathLike
from recon.events import EventBatch
from recon.geometry.directions import angles_deg, unit_vectors
from recon.hall import Hall
from recon.hall.pmts import column_word
from recon.offsets import Offsets
from recon.screening.lines import has_placeholder, is_out_of_range

PARAMETERS = ["x0_m", "y0_m", "theta_deg", "phi_deg"]
REQUIRED_COLUMNS = ["event_id", "status", *PARAMETERS]
RUN = "run"
# A tracker that adds to theta may carry it this far over a pole.
_FOLDED_DEG = 10.0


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
    return f"t0_{column_word(detector)}_ns"


def pmt_lists(row_of_hit: Array, pmt_of_hit: Array, row_count: int) -> pd.api.extensions.ExtensionArray:
    """Return a column that lists, for each row, the PMTs of its hits."""
    starts = starts_of(np.bincount(row_of_hit, minlength=row_count))
    return pd.arrays.ArrowExtensionArray(arrow_lists(starts, pmt_of_hit[np.argsort(row_of_hit, kind="stable")]))


def first_tracks(tracks: pd.DataFrame) -> pd.DataFrame:
    """Return the table without the rows that the search for several tracks adds."""
    return tracks[tracks["track_index"].fillna(0) == 0] if "track_index" in tracks else tracks


def require_track_columns(names: Container[str], origin: PathLike) -> None:
    if missing := [name for name in REQUIRED_COLUMNS if name not in names]:
        raise InputError(f"{origin}: no column {first_few(missing)}; tracks need {', '.join(REQUIRED_COLUMNS)}")


def typed_tracks(tracks: pd.DataFrame, origin: PathLike) -> pd.DataFrame:
    """Put a table's required columns first and in their types, and read the status ok in any letter case."""
    require_track_columns(tracks, origin)
    if tracks["status"].isna().any():
        raise InputError(f"{origin}: a row has no status; give 'ok' or the reason why not")
    try:
        tracks = tracks.astype({"event_id": np.int64, "status": str} | dict.fromkeys(PARAMETERS, float))
    except (TypeError, ValueError):
        raise InputError(f"{origin}: event_id, {', '.join(PARAMETERS)} must be numbers; convert them") from None
    if spelt := [word for word in tracks["status"].unique() if word != "ok" and as_listed(word, ["ok"]) == "ok"]:
        tracks["status"] = tracks["status"].mask(tracks["status"].isin(spelt), "ok")
    return tracks[REQUIRED_COLUMNS + [name for name in tracks if name not in REQUIRED_COLUMNS]]


def checked_tracks(tracks: pd.DataFrame, origin: PathLike) -> pd.DataFrame:
    """Type a table of tracks, and refuse one that breaks the format. A theta just beyond a pole is folded back."""
    tracks = typed_tracks(tracks, origin)
    lines = tracks[PARAMETERS].to_numpy()
    is_ok = (tracks["status"] == "ok").to_numpy()
    for unsound, problem in [
        (~np.isfinite(lines).all(axis=1), "a NaN or infinite parameter"),
        (has_placeholder(lines), "a placeholder for a parameter"),
        (is_out_of_range(lines, _FOLDED_DEG), "an angle out of range"),
    ]:
        if (unsound := unsound & is_ok).any():
            first = ", ".join(f"{name} = {value:g}" for name, value in zip(PARAMETERS, lines[unsound][0], strict=True))
            raise InputError(
                f"{origin}: the row of event {first_few(tracks['event_id'][unsound])} has status ok but {problem} "
                f"({first}); give such rows a reason instead"
            )
    if (beyond := is_ok & is_out_of_range(lines)).any():
        warn(f"{origin}: some tracks have a theta just outside 0 to 180 degrees, and are folded back over the pole")
        tracks.loc[beyond, ["theta_deg", "phi_deg"]] = np.column_stack(angles_deg(unit_vectors(*lines[beyond, 2:].T)))
    return tracks


def _absent(ids: Array, others: Array) -> Array:
    """Return the ids that are not among the others, in a small part of the memory of ``np.setdiff1d``."""
    return np.unique(ids[~pd.Index(ids, copy=False).isin(others)])


def check_one_row_each(
    tracks: pd.DataFrame, event_id: Array, origin: PathLike, name_of: Callable[[int], object] = int
) -> None:
    """Refuse tracks that are not those of exactly these events."""
    first = first_tracks(tracks)["event_id"].to_numpy()
    if len(first) == len(tracks) and np.array_equal(first, event_id):
        return
    keys = [name for name in ("event_id", "track_index") if name in tracks]
    for ids, problem in [
        (_absent(event_id, first), "no row for event {}"),
        (_absent(tracks["event_id"].to_numpy(), event_id), "event {} is not among the events"),
        (tracks["event_id"][tracks.duplicated(keys)].unique(), "more than one row for event {}"),
    ]:
        if len(ids):
            named = first_few([*map(name_of, ids[:5]), *ids[5:]])
            raise InputError(f"{origin}: {problem.format(named)}; tracks need one row for each of the events")
