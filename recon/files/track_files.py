"""Read track files, ours or another program's."""

import copy
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa

from recon.base.placeholders import LeftOut, is_code
from recon.files.chunks import CHUNK_ROWS
from recon.files.folders import Paths
from recon.files.formats import open_table
from recon.files.identity import fingerprint_text
from recon.files.metadata import Metadata
from recon.files.names import Naming
from recon.files.opening import TRACKS, open_all
from recon.hall import Hall, Tank
from recon.offsets import Offsets, offsets_from
from recon.screening.lines import has_placeholder, require_degrees, require_metres
from recon.screening.origin import Origin
from recon.settings import InputSettings
from recon.tracks import PARAMETERS, REQUIRED_COLUMNS, checked_tracks, require_track_columns, typed_tracks

# A row of tracks is small, and a chunk takes pandas nearly the same time whatever its length.
_LONG_CHUNK_ROWS = 20_000


class TrackFiles:
    """Parquet, ROOT or CSV files of tracks, named one by one, by pattern or by folder.

    The ``settings`` for the tracks' own columns apply to the files of other programs.
    """

    def __init__(self, paths: Paths, settings: InputSettings | None = None) -> None:
        self._naming = Naming.of_tracks(settings or InputSettings())
        opened = partial(open_table, naming=self._naming, tree=None, text_columns=TRACKS.text_columns, only_ours=False)
        self._files = open_all(paths, opened, self._naming, TRACKS)
        self.paths = [file.path for file in self._files]
        self.metadata: dict[Path, Metadata] = {file.path: file.metadata for file in self._files}
        self._left_out = LeftOut()
        self._tank: Tank | None = None
        for file in self._files:
            require_track_columns(file.names, file.path)

    def __str__(self) -> str:
        return ", ".join(map(str, self.paths[:3])) + (", ..." if len(self.paths) > 3 else "")

    def in_hall(self, hall: Hall) -> Self:
        """Return a copy that also refuses another program's tracks if they pass this hall only in another unit."""
        other = copy.copy(self)
        other._tank = hall.tank
        return other

    def read(self, optional: Sequence[str] | None = None) -> pd.DataFrame:
        """Return all the ``chunks`` as one table."""
        return pd.concat(self.chunks(optional), ignore_index=True)

    def find(self, event_ids: Sequence[int]) -> pd.DataFrame:
        """Return the rows of the events with these ids, with all their columns."""
        return pd.concat([frame[frame["event_id"].isin(event_ids)] for frame in self.chunks()], ignore_index=True)

    def tables(self) -> Iterator[pa.Table]:
        """Yield every column of every file as it is stored, in chunks."""
        for file in self._files:
            yield from file.read(file.names, _LONG_CHUNK_ROWS)

    def chunks(self, optional: Sequence[str] | None = None) -> Iterator[pd.DataFrame]:
        """Yield the checked tracks in our units, in at least one chunk.

        A chunk has the required columns, and those of ``optional`` (by default all) that every file has.
        """
        names = [n for n in (self._files[0].names if optional is None else optional) if n not in REQUIRED_COLUMNS]
        columns = REQUIRED_COLUMNS + [name for name in names if all(name in file.names for file in self._files)]
        if not any(file.row_count for file in self._files):
            yield checked_tracks(pd.DataFrame(columns=columns), str(self))
        left_out = LeftOut(self._left_out)
        for file in self._files:
            rows_before = 0
            # Another program's units are checked chunk by chunk, so short chunks find a fault in a part of the file.
            for table in file.read(columns, _LONG_CHUNK_ROWS if file.metadata else CHUNK_ROWS):
                frame = table.to_pandas(types_mapper=lambda t: pd.ArrowDtype(t) if pa.types.is_nested(t) else None)
                if not file.metadata:
                    origin = Origin(str(file.path), is_file=True, scales=self._naming.scales)
                    origin = origin.for_chunk(len(frame), rows_before)
                    frame = _in_our_units(typed_tracks(frame, file.path), self._tank, origin, left_out)
                rows_before += len(frame)
                yield checked_tracks(frame, file.path)
        left_out.warn(self)

    def offsets_for(self, hall: Hall) -> Offsets | None:
        """Return the offsets that the tracks were made with, if the first file stores them for this PMT table."""
        stored = self._files[0].metadata.get("offsets")
        if stored is None or sorted(set(stored["pmt"])) != hall.pmts.pmt.tolist():
            return None
        return offsets_from(stored, hall, self.paths[0])

    def may_be_of(self, events_fingerprint: int) -> bool:
        """Return False only if all files store their events' fingerprints, and these do not add up to this one."""
        stored = [metadata.get("events_fingerprint") for metadata in self.metadata.values()]
        if None in stored:
            return True
        return fingerprint_text(sum(int(str(text), 16) for text in stored)) == fingerprint_text(events_fingerprint)


def _in_our_units(tracks: pd.DataFrame, tank: Tank | None, origin: Origin, left_out: LeftOut) -> pd.DataFrame:
    """Scale another program's tracks by the settings, and refuse them if they look like other units.

    A placeholder among a track's four parameters is kept, to be refused later. In any other column it becomes NaN.
    """
    stored = tracks[PARAMETERS].to_numpy()
    lines = np.where(has_placeholder(stored)[:, None], stored, stored * [origin.scale_of(name) for name in PARAMETERS])
    is_ok = (tracks["status"] == "ok").to_numpy()
    valid = lines[is_ok & np.isfinite(lines).all(axis=1) & ~has_placeholder(stored)]
    require_degrees(valid, PARAMETERS, origin)
    if tank:
        require_metres(valid, tank, PARAMETERS, origin)
    tracks = tracks.assign(**dict(zip(PARAMETERS, lines.T, strict=True)))
    for name in tracks.select_dtypes("floating").columns.difference([*PARAMETERS, "run"]):
        values = tracks[name].to_numpy()
        is_placeholder = is_code(values) & is_ok
        left_out.add(f"placeholders in {name}", values[is_placeholder], tracks["event_id"].to_numpy()[is_placeholder])
        tracks[name] = tracks[name].mask(is_placeholder)
    return tracks
