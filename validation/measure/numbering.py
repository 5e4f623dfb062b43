"""Assign the rows of track files to their events, and check that the tracks were made from those events."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.base.errors import InputError, first_few, warn
from recon.events import EventKey
from recon.files.identity import fingerprint
from recon.files.track_files import TrackFiles
from recon.tracks import PARAMETERS, RUN, check_one_row_each
from validation.measure.event_summary import EventSummary
from validation.measure.large_tables import GrowingTable, side_by_side


def read_tracks_of(events: EventSummary, files: TrackFiles, optional: Sequence[str]) -> pd.DataFrame:
    """Read all the tracks into one table, and check that they are those of exactly these events.

    The ``optional`` columns are converted to numbers.
    """
    numbers = GrowingTable()
    statuses = []
    for chunk in numbered_chunks(events, files, optional):
        given = {name: as_numbers(chunk[name]) for name in (*PARAMETERS, *optional) if name in chunk}
        numbers.add({"event_id": chunk["event_id"].to_numpy(), **given})
        statuses.append(pd.Categorical(chunk["status"]))
    status = pd.api.types.union_categoricals(statuses, sort_categories=True)
    if len(status) and "ok" not in status.categories:
        warn(f"{files}: no status is ok, so no row counts as a track; the statuses are {first_few(status.unique())}")
    tracks = side_by_side(numbers.finished(), pd.DataFrame({"status": status}))
    keys = tracks[[name for name in ("event_id", "track_index") if name in tracks]]
    check_one_row_each(keys, events.table["event_id"].to_numpy(), str(files), events.key_of)
    _require_same_hits(events, files)
    return tracks


def as_numbers(column: pd.Series) -> Array:
    """Convert a column to floats, with NaN for each entry that is not a number."""
    if column.dtype == float:
        return np.asarray(column.values)
    return np.asarray(pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan))


def numbered_chunks(events: EventSummary, files: TrackFiles, optional: Sequence[str]) -> Iterator[pd.DataFrame]:
    """Yield the track files' chunks, with event_id as the summary's table has it."""
    files = files.in_hall(events.files.hall)
    if events.keys is None:
        yield from files.chunks(optional)
        return
    index = None
    for chunk in files.chunks([*optional, RUN]):
        by = ["event_id", RUN] if RUN in chunk else ["event_id"]
        if index is None:
            index = pd.MultiIndex.from_frame(events.keys[by])
            if not index.is_unique:
                raise InputError(f"{files}: has no column {RUN}, and the events' ids restart in each run; add it")
        row = index.get_indexer(pd.MultiIndex.from_frame(chunk[by].apply(pd.to_numeric, errors="coerce")))
        if (row < 0).any():
            unknown = EventKey(*chunk[by].iloc[int(np.argmin(row))])
            raise InputError(
                f"{files}: event {unknown} is not among the events; tracks need one row for each of the events"
            )
        yield chunk.drop(columns=by[1:]).assign(event_id=row)


def _require_same_hits(events: EventSummary, files: TrackFiles) -> None:
    """Raise InputError if the tracks' fingerprint is that of other events.

    The first release's fingerprint included the stored entries that are not hits, so that form is accepted too.
    """
    if not files.may_be_of(events.fingerprint) and not files.may_be_of(sum(map(fingerprint, events.files.as_stored()))):
        raise InputError(
            f"{files}: its fingerprint shows that it was not made from the events in {events.files}; "
            "reconstruct these events again"
        )
