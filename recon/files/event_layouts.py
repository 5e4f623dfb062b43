"""Open event files in any layout, so that each reads as one row for each event with lists of its hits."""

import functools
import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from recon.base.errors import InputError, nearest, warn
from recon.files.event_columns import columns_to_read
from recon.files.flat import grouped_into_events, shares_an_event
from recon.files.folders import Paths
from recon.files.formats import open_table
from recon.files.metadata import Metadata
from recon.files.names import JUDGES_PREFIX, RUN, TIME_COLUMNS, Naming, is_for_each_hit
from recon.files.nested import as_lists, is_list, list_lengths, plain_array
from recon.files.opening import EVENTS, open_all
from recon.files.padding import fixed_length, whole_number_columns, without_padding
from recon.files.table_file import TableFile, concatenated
from recon.hall import PmtTable
from recon.screening.origin import Origin
from recon.settings import InputSettings

# A simulation may smear by its settings, and never by more than this many times them.
_MOST_WIDTHS = 10


class EventTable(NamedTuple):
    """``columns`` make up the events. They lack hit_pmt if there is a slot for each PMT, in order of id."""

    file: TableFile
    paths: list[Path]
    columns: list[str]
    origin: Origin


class _Rows(NamedTuple):
    """A file as it is stored, under our names."""

    file: TableFile
    columns: list[str]
    first_rows: pa.Table | None

    @property
    def is_flat(self) -> bool:
        """Whether it has one row a hit."""
        rows = self.first_rows
        return rows is not None and not any(is_list(rows[name].type) for name in filter(is_for_each_hit, self.columns))


def open_events(paths: Paths, naming: Naming, settings: InputSettings) -> list[EventTable]:
    def opened(path: Path) -> _Rows:
        return _rows_of(open_table(path, naming, settings.tree, EVENTS.text_columns, only_ours=True), naming)

    files = open_all(paths, opened, naming, EVENTS)
    chains = [[files[0]]]
    for earlier, later in itertools.pairwise(files):
        may_go_on = earlier.is_flat and later.is_flat and not settings.run_per_file
        if may_go_on and earlier.file.names == later.file.names and shares_an_event(earlier.file, later.file):
            chains[-1].append(later)
        else:
            chains.append([later])
    return [_event_table(chain, naming) for chain in chains]


def _rows_of(file: TableFile, naming: Naming) -> _Rows:
    if RUN in file.names and RUN not in naming.columns and not _holds_runs(file):
        file = replace(file, names=[name for name in file.names if name != RUN])
    columns = columns_to_read(file.names, naming, file.path, has_ids=not _has_unnamed_slots(file))
    alike = [name for name in file.names if re.search(r"rpc[\W_]*(hits?)?[\W_]*x", name.lower())]
    if alike and "rpc_x_m" not in columns:
        warn(f"{file.path}: has no rpc_x_m, so the RPC is not used; if it is {alike[0]}, say so under [input.columns]")
    return _Rows(file, columns, file.peek(columns))


def _event_table(chain: Sequence[_Rows], naming: Naming) -> EventTable:
    """Of one file, or of several with one row a hit, between which events are split."""
    file, columns, first_rows = chain[0]
    paths = [rows.file.path for rows in chain]
    if chain[0].is_flat:
        judges = [name for name in file.names if name.startswith(JUDGES_PREFIX)]
        file = grouped_into_events(concatenated([rows.file for rows in chain]), [*columns, *judges])
        first_rows = file.peek(columns)
    (time_column,) = set(TIME_COLUMNS) & set(columns)
    origin = _with_slack(Origin(str(file.path), True, time_column, scales=naming.scales), file.metadata)
    if first_rows is None:
        return EventTable(file, paths, columns, origin)

    time_type = plain_array(first_rows[time_column]).type
    origin = origin._replace(
        has_slots=fixed_length(first_rows, "hit_charge_pe") is not None,
        time_type=np.float32 if getattr(time_type, "value_type", None) == pa.float32() else np.float64,
    )
    return EventTable(without_padding(file, first_rows, list(naming.columns)), paths, columns, origin)


def numbered_as_runs(tables: Sequence[EventTable], run_per_file: bool) -> list[EventTable]:
    """Either all files have runs, or none."""
    with_runs = [table for table in tables if RUN in table.columns]
    if run_per_file and with_runs:
        raise InputError(f"{with_runs[0].file.path}: has its own {RUN}; leave input.run_per_file out")
    if run_per_file:
        files = [t.file.with_column(RUN, functools.partial(np.full_like, fill_value=i)) for i, t in enumerate(tables)]
        return [t._replace(file=file, columns=[*t.columns, RUN]) for t, file in zip(tables, files, strict=True)]
    if len(with_runs) == len(tables):
        return list(tables)
    if with_runs:
        warn(f"{with_runs[0].file.path}: its {RUN} is not used, since other files have none")
    return [table._replace(columns=[name for name in table.columns if name != RUN]) for table in tables]


def require_scaled_columns(tables: Sequence[EventTable], naming: Naming) -> None:
    """Refuse a scale that would apply to nothing."""
    read = {name for table in tables for name in table.columns}
    read |= {name for table in tables for name in table.file.names if name.startswith(JUDGES_PREFIX)}
    for name in naming.scales:
        if name not in read:
            raise InputError(
                f"settings [input.scales]: no column {name} is read from {tables[0].file.path}; "
                f"is it {nearest(name, sorted(read))}?"
            )


def _holds_runs(file: TableFile) -> bool:
    """Other columns are allowed, so one of that name may hold anything."""
    try:
        rows = file.peek([RUN])
        return rows is None or rows[RUN].cast(pa.int64()).null_count == 0
    except (InputError, pa.ArrowException):
        return False


def _has_unnamed_slots(file: TableFile) -> bool:
    """Whether there are arrays of a fixed size, and none that could hold PMT ids."""
    if "hit_pmt" in file.names or "hit_charge_pe" not in file.names:
        return False
    rows = file.peek(["hit_charge_pe"])
    if rows is None or (fixed_length(rows, "hit_charge_pe") or 1) == 1:
        return False
    others = replace(file, names=[name for name in file.names if name not in (*TIME_COLUMNS, "hit_charge_pe")])
    length = fixed_length(rows, "hit_charge_pe")
    return all(fixed_length(first, name) != length for name, first in whole_number_columns(others, lists=True))


def _with_slack(origin: Origin, metadata: Metadata) -> Origin:
    simulation = metadata.get("settings", {}).get("simulation", {})
    electronics = simulation.get("electronics", {})
    widths_ns = sum(abs(value) for name, value in electronics.items() if name.endswith("_ns"))
    widths_ns *= max(electronics.get("time_resolution_scale", 1), 1)
    offsets_ns = np.nan_to_num(np.array(metadata.get("offsets", {}).get("offset_ns", [0]), float))
    return origin._replace(
        time_slack_ns=_MOST_WIDTHS * widths_ns + float(np.ptp(offsets_ns)),
        rpc_slack_m=_MOST_WIDTHS * simulation.get("rpc", {}).get("resolution_m", 0.0),
    )


def with_slot_ids(table: pa.Table, pmts: PmtTable, path: Path) -> pa.Table:
    """For a file without hit_pmt, whose slots are the table's PMTs, or those of the pool, in order of id."""
    lengths = list_lengths(table["hit_charge_pe"])
    for ids in (pmts.pmt, pmts.pmt[pmts.in_pool]):
        if (lengths == len(ids)).all():
            warn(f"{path}: has no hit_pmt, so its {len(ids)} slots are taken as the table's PMTs in order of id")
            return table.append_column("hit_pmt", as_lists(lengths, pa.array(np.tile(ids, len(table)))))
    raise InputError(
        f"{path}: no column hit_pmt, and its arrays of {lengths[0]} are no slots for the table's {len(pmts)} PMTs; "
        "add it, or name it under [input.columns]"
    )
