"""Time the reading of the same events from Parquet, and from ROOT files with one long basket or cluster."""

import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recon.base.errors import InputWarning
from recon.files.event_files import EventFiles
from recon.files.names import EVENT_COLUMNS
from recon.files.nested import is_list, list_lengths, plain_array
from recon.files.parquet import open_parquet
from recon.files.root import root_libraries
from validation.samples.production import simulate_file

_EVENTS = (80_000, 800_000)
_REPEATS = 3


def reading_rows(scratch: Path, scale: float) -> Iterator[dict[str, Any]]:
    """Yield the time to read each layout, from opening the file to its last checked batch, as a median of runs."""
    parquet, plain, tree = (scratch / name for name in ("events.parquet", "plain.root", "tree.root"))
    uproot, awkward = root_libraries(plain)
    for count in (max(int(scale * events), 1) for events in _EVENTS):
        simulate_file(parquet, "EH1", count, 1)
        file = open_parquet(parquet)
        table = pa.concat_tables(file.read([name for name in file.names if name in EVENT_COLUMNS]))
        arrays = {name: _as_awkward(plain_array(table[name]), awkward) for name in table.column_names}
        with uproot.recreate(plain) as root:
            root["events"] = arrays
        with uproot.recreate(tree) as root:
            root.mktree("events", {name: array.type.content for name, array in arrays.items()}).extend(arrays)
        layouts = {"Parquet": parquet, 'ROOT, file["events"] = arrays': plain, "ROOT, a TTree of one basket": tree}
        seconds = np.median([[_seconds_to_read(path) for path in layouts.values()] for _ in range(_REPEATS)], axis=0)
        for layout, own in zip(layouts, seconds, strict=True):
            yield {
                "file": layout,
                "events": count,
                "seconds": round(own, 2),
                "over Parquet": round(own / seconds[0], 2),
            }


def _as_awkward(column: pa.Array, awkward: Any) -> Any:
    if is_list(column.type):
        return awkward.unflatten(pc.list_flatten(column).to_numpy(), list_lengths(column))
    return awkward.Array(column.to_numpy())


def _seconds_to_read(path: Path) -> float:
    started = time.perf_counter()
    # These ROOT files store no PMT table.
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        for _ in EventFiles(path, hall="EH1").batches():
            pass
    return time.perf_counter() - started
