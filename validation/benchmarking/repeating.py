"""Make a large file out of a small one, far faster than by simulating or reconstructing its events."""

from pathlib import Path

import pyarrow.compute as pc
import pyarrow.parquet as pq

from recon.files.parquet import open_parquet
from recon.files.writers import table_writer


def write_repeated(source: Path, output: Path, times: int) -> None:
    """Write a file of our own events or tracks ``times`` times over, with new ids. Its ids must count from 0."""
    table = pq.read_table(source)
    metadata = {key: value for key, value in open_parquet(source).metadata.items() if key != "events_fingerprint"}
    place = table.column_names.index("event_id")
    id_count = pc.max(table["event_id"]).as_py() + 1
    with table_writer(output, metadata) as writer:
        for copy in range(times):
            writer.write(table.set_column(place, "event_id", pc.add(table["event_id"], copy * id_count)))
