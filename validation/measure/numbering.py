"""Tell which event a track belongs to, and that the tracks are those of the events."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from recon.base.errors import InputError
from recon.events import EventKey
from recon.files.identity import fingerprint
from recon.files.track_files import TrackFiles
from recon.tracks import RUN, check_one_row_each
from validation.measure.event_summary import EventSummary


def read_tracks_of(
    events: EventSummary, files: TrackFiles, optional: Sequence[str], most_rows: int | None = None
) -> pd.DataFrame:
    """With the event ids of the summary's table. Unless ``most_rows`` are asked for, they must be all its events'."""
    if events.keys is None:
        tracks = files.read(optional, most_rows)
    else:
        tracks = _numbered(files.read([*optional, RUN], most_rows), events.keys, files)
    if most_rows is None:
        check_one_row_each(tracks, events.table["event_id"].to_numpy(), str(files), events.key_of)
        _require_same_hits(events, files)
    return tracks


def _numbered(tracks: pd.DataFrame, keys: pd.DataFrame, files: TrackFiles) -> pd.DataFrame:
    by = ["event_id", RUN] if RUN in tracks else ["event_id"]
    index = pd.MultiIndex.from_frame(keys[by])
    if not index.is_unique:
        raise InputError(f"{files}: has no column {RUN}, and the events' ids restart in each run; add it")
    place = index.get_indexer(pd.MultiIndex.from_frame(tracks[by].apply(pd.to_numeric, errors="coerce")))
    if (place < 0).any():
        stranger = EventKey(*tracks[by].iloc[int(np.argmin(place))])
        raise InputError(
            f"{files}: event {stranger} is not among the events; tracks need one row for each of the events"
        )
    return tracks.drop(columns=by[1:]).assign(event_id=place)


def _require_same_hits(events: EventSummary, files: TrackFiles) -> None:
    """The first release took its fingerprint with all the entries that are no hits."""
    if not files.may_be_of(events.fingerprint) and not files.may_be_of(sum(map(fingerprint, events.files.as_stored()))):
        raise InputError(
            f"{files}: its fingerprint shows that it was made from other events than {events.files}; "
            "reconstruct these events again"
        )
