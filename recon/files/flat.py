"""A CSV of hits, one a row and in any order, regrouped into events on disk so that memory stays flat."""

import atexit
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from recon.base.arrays import Array, starts_of
from recon.base.tables import Column, stream_table
from recon.files.table_file import CHUNK_ROWS, TableFile, open_parquet
from recon.settings import InputSettings

MOST_FLAT_BYTES = 20 * 10**9
_HIT = np.dtype([("event", np.int64), ("pmt", np.int64), ("time", float), ("charge_pe", float)])
_SPILL_HITS = 200_000


def open_flat(path: Path, settings: InputSettings) -> TableFile:
    """Events keep the file's order if each one's rows stand together; if not, they come in order of id."""
    folder = Path(tempfile.mkdtemp(prefix="muonpool-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    time_name, event_ids = _spill(path, settings, folder / "hits")
    _deal(folder / "hits", event_ids, folder)
    names = ["event_id", "hit_pmt", f"hit_{time_name}", "hit_charge_pe"]
    with pq.ParquetWriter(folder / "events", _grouped(np.empty(0, _HIT), event_ids[:0], names).schema) as writer:
        for first in range(0, len(event_ids), CHUNK_ROWS):
            bucket = folder / str(first // CHUNK_ROWS)
            writer.write_table(_grouped(np.fromfile(bucket, _HIT), event_ids[first : first + CHUNK_ROWS], names))
            bucket.unlink()
    return open_parquet(folder / "events", shown_as=path)


def _spill(path: Path, settings: InputSettings, spill: Path) -> tuple[str, Array]:
    renamed = {ours.removeprefix("hit_"): theirs for ours, theirs in settings.columns.items()}
    columns: list[Column] = ["event_id", "pmt", ("tdc", "time_ns"), "charge_pe"]
    time_name = "tdc"
    ids = [np.empty(0, np.int64)]
    runs = 0
    last = None
    with spill.open("wb") as file:
        for rows in stream_table(path, columns, most_bytes=MOST_FLAT_BYTES, renamed=renamed):
            time_name = "tdc" if "tdc" in rows else "time_ns"
            hits = np.empty(len(rows.lines), _HIT)
            hits["event"] = rows.integers("event_id")
            hits["pmt"] = rows.integers("pmt")
            hits["time"], hits["charge_pe"] = (rows.numbers(n, allow_missing=True) for n in (time_name, "charge_pe"))
            hits.tofile(file)
            runs += np.count_nonzero(np.diff(hits["event"])) + (hits["event"][0] != last)
            last = hits["event"][-1]
            ids.append(pd.unique(hits["event"]))
            if len(ids) > 50:
                ids = [pd.unique(np.concatenate(ids))]
    event_ids = pd.unique(np.concatenate(ids))
    return time_name, event_ids if runs == len(event_ids) else np.sort(event_ids)


def _spilled(spill: Path) -> Iterator[Array]:
    with spill.open("rb") as file:
        while len(hits := np.fromfile(file, _HIT, _SPILL_HITS)):
            yield hits
    spill.unlink()


def _deal(spill: Path, event_ids: Array, folder: Path) -> None:
    """Append each hit to the file of its chunk of events, with its event's place in that chunk for its id."""
    index = pd.Index(event_ids)
    for hits in _spilled(spill):
        chunk, hits["event"] = np.divmod(index.get_indexer(hits["event"]), CHUNK_ROWS)
        for number, rows in pd.Series(chunk).groupby(chunk).indices.items():
            with (folder / str(number)).open("ab") as bucket:
                hits[rows].tofile(bucket)


def _grouped(hits: Array, event_ids: Array, names: list[str]) -> pa.Table:
    hits = hits[np.argsort(hits["event"], kind="stable")]
    starts = starts_of(np.bincount(hits["event"], minlength=len(event_ids)))
    lists = [pa.LargeListArray.from_arrays(starts, hits[name].copy()) for name in ("pmt", "time", "charge_pe")]
    return pa.table([event_ids, *lists], names=names)
