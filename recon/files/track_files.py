"""Read track files, ours or another program's."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from recon.base.arrays import Array
from recon.base.errors import InputError
from recon.files.formats import open_table
from recon.files.identity import fingerprint_text
from recon.files.metadata import Metadata
from recon.files.table_file import Paths, expand
from recon.hall import Hall
from recon.offsets import Offsets
from recon.settings import InputSettings
from recon.tracks import REQUIRED_COLUMNS, check_one_row_each, checked_tracks


class TrackFiles:
    """Parquet or ROOT files of tracks, named one by one, by pattern or by folder."""

    def __init__(self, paths: Paths) -> None:
        self._files = [open_table(path, InputSettings(), flat_hits=False) for path in expand(paths)]
        self.paths = [file.path for file in self._files]
        self.metadata: dict[Path, Metadata] = {file.path: file.metadata for file in self._files}
        for file in self._files:
            checked_tracks(pd.DataFrame(columns=list(file.names)), file.path)

    def __str__(self) -> str:
        return ", ".join(map(str, self.paths[:3])) + (", ..." if len(self.paths) > 3 else "")

    def read(self, optional: Sequence[str] | None = None, most_rows: int | None = None) -> pd.DataFrame:
        """The required columns and those of ``optional`` (default: all) that every file has."""
        frames = []
        rows = 0
        for frame in self._chunks(optional):
            frames.append(frame)
            rows += len(frame)
            if most_rows is not None and rows >= most_rows:
                break
        return pd.concat(frames, ignore_index=True)

    def find(self, event_ids: Sequence[int]) -> pd.DataFrame:
        """The rows of these events, with all their columns."""
        return pd.concat([frame[frame["event_id"].isin(event_ids)] for frame in self._chunks(None)], ignore_index=True)

    def tables(self) -> Iterator[pa.Table]:
        """Every column of every file as it is stored, in chunks."""
        for file in self._files:
            yield from file.read(file.names)

    def _chunks(self, optional: Sequence[str] | None) -> Iterator[pd.DataFrame]:
        names = [n for n in (self._files[0].names if optional is None else optional) if n not in REQUIRED_COLUMNS]
        columns = REQUIRED_COLUMNS + [name for name in names if all(name in file.names for file in self._files)]
        if not any(file.row_count for file in self._files):
            yield checked_tracks(pd.DataFrame(columns=columns), str(self))
        for file in self._files:
            for table in file.read(columns):
                frame = table.to_pandas(types_mapper=lambda t: pd.ArrowDtype(t) if pa.types.is_nested(t) else None)
                yield checked_tracks(frame, file.path)

    def offsets_for(self, hall: Hall) -> Offsets | None:
        """The offsets that the tracks were made with, if the first file stores them for this PMT table."""
        stored = self._files[0].metadata.get("offsets")
        if stored is None or stored["pmt"] != hall.pmts.pmt.tolist():
            return None
        return Offsets(hall.pmts.pmt, np.array(stored["offset_ns"], float))

    def check_against(self, tracks: pd.DataFrame, event_id: Array, events_fingerprint: int, events_name: str) -> None:
        """Refuse tracks that were not made from exactly these events."""
        check_one_row_each(tracks, event_id, str(self))
        stored = [metadata.get("events_fingerprint") for metadata in self.metadata.values()]
        if None not in stored:
            total = sum(int(str(text), 16) for text in stored)
            if fingerprint_text(total) != fingerprint_text(events_fingerprint):
                raise InputError(
                    f"{self}: its fingerprint shows that it was made from other events than {events_name}; "
                    "reconstruct these events again"
                )
