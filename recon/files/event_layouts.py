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
from recon.base.tables import plain_name
from recon.events import TIMESTAMP
from recon.files.event_columns import columns_to_read
from recon.files.flat import grouped_into_events, shares_an_event
from recon.files.folders import Paths
from recon.files.formats import open_table
from recon.files.metadata import Metadata
from recon.files.names import RUN, TIME_COLUMNS, TRUTH_PREFIX, WEIGHT, Naming, is_for_each_hit
from recon.files.nested import as_lists, is_list, list_lengths, plain_array
from recon.files.opening import EVENTS, open_all
from recon.files.padding import fixed_length, whole_number_columns, without_padding
from recon.files.table_file import TableFile, concatenated
from recon.files.timestamps import holds_times
from recon.hall import PmtTable
from recon.screening.origin import Origin
from recon.settings import InputSettings

# A simulation's smearing never moves a value by more than this many of the widths in its settings.
_MOST_WIDTHS = 10


class EventTable(NamedTuple):
    """An event file as it is read: one row for each event, with lists of its hits.

    Attributes:
        file: Its rows.
        paths: The files that the rows come from; several if events are split between files with one row for each hit.
        columns: Those that make up the events. hit_pmt is absent if the arrays have a slot for each PMT, by id.
        origin: What the checks of its values need to know.
    """

    file: TableFile
    paths: list[Path]
    columns: list[str]
    origin: Origin


class _StoredFile(NamedTuple):
    """A file in the layout in which it is stored, with its columns under our names."""

    file: TableFile
    columns: list[str]
    first_rows: pa.Table | None

    @property
    def is_flat(self) -> bool:
        """Whether the file has one row for each hit."""
        rows = self.first_rows
        return rows is not None and not any(is_list(rows[name].type) for name in filter(is_for_each_hit, self.columns))


def open_events(paths: Paths, naming: Naming, settings: InputSettings) -> list[EventTable]:
    """Open event files. Consecutive ones between which an event is split become one table."""

    def opened(path: Path) -> _StoredFile:
        return _inspected(open_table(path, naming, settings.tree, EVENTS.text_columns, only_ours=True), naming)

    files = open_all(paths, opened, naming, EVENTS)
    chains = [[files[0]]]
    for earlier, later in itertools.pairwise(files):
        may_continue = earlier.is_flat and later.is_flat and not settings.run_per_file
        if may_continue and earlier.file.names == later.file.names and shares_an_event(earlier.file, later.file):
            chains[-1].append(later)
        else:
            chains.append([later])
    return [_event_table(chain, naming) for chain in chains]


def _inspected(file: TableFile, naming: Naming) -> _StoredFile:
    """Find a file's event columns and read their first rows. Warn if the RPC seems to be under another name."""
    if RUN in file.names and RUN not in naming.columns and not _holds_runs(file):
        file = replace(file, names=[name for name in file.names if name != RUN])
    if TIMESTAMP in file.names and not _holds_times(file):
        warn(f"{file.path}: its {TIMESTAMP} is not used, since it holds neither dates nor Unix time")
        file = replace(file, names=[name for name in file.names if name != TIMESTAMP])
    columns = columns_to_read(file.names, naming, file.path, has_ids=not _has_unnamed_slots(file))
    alike = [name for name in file.names if re.search(r"rpc[\W_]*(hits?)?[\W_]*x", name.lower())]
    if alike and "rpc_x_m" not in columns:
        warn(f"{file.path}: has no rpc_x_m, so the RPC is not used; if it is {alike[0]}, say so under [input.columns]")
    return _StoredFile(file, columns, file.peek(columns))


def _event_table(chain: Sequence[_StoredFile], naming: Naming) -> EventTable:
    """Make one table of one file, or of a chain of files with one row for each hit, between which events are split."""
    file, columns, first_rows = chain[0]
    paths = [each.file.path for each in chain]
    if chain[0].is_flat:
        warn_of_weights([file])
        truth = [name for name in file.names if name.startswith(TRUTH_PREFIX)]
        file = grouped_into_events(concatenated([each.file for each in chain]), [*columns, *truth])
        first_rows = file.peek(columns)
    (time_column,) = set(TIME_COLUMNS) & set(columns)
    origin = _with_smearing_allowed(Origin(str(file.path), True, time_column, scales=naming.scales), file.metadata)
    if first_rows is None:
        return EventTable(file, paths, columns, origin)

    time_type = plain_array(first_rows[time_column]).type
    origin = origin._replace(
        has_slots=fixed_length(first_rows, "hit_charge_pe") is not None,
        time_type=np.float32 if getattr(time_type, "value_type", None) == pa.float32() else np.float64,
    )
    return EventTable(without_padding(file, first_rows, list(naming.columns)), paths, columns, origin)


def numbered_as_runs(tables: Sequence[EventTable], run_per_file: bool) -> list[EventTable]:
    """Give all the tables a run column, or none. With ``run_per_file``, a file's run is its index among them."""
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


def all_or_none_stamped(tables: Sequence[EventTable]) -> list[EventTable]:
    """Leave the time stamps unread, unless all the tables have them."""
    stamped = [table for table in tables if TIMESTAMP in table.columns]
    if len(stamped) in (0, len(tables)):
        return list(tables)
    warn(f"{stamped[0].file.path}: its {TIMESTAMP} is not used, since other files have none")
    return [table._replace(columns=[name for name in table.columns if name != TIMESTAMP]) for table in tables]


def warn_of_weights(files: Sequence[TableFile]) -> None:
    weighted = [(file.path, name) for file in files for name in file.names if WEIGHT.fullmatch(plain_name(name))]
    for path, name in weighted[:1]:
        warn(f"{path}: the column {name} is not used, so every event counts once; results are of the unweighted events")


def require_scaled_columns(tables: Sequence[EventTable], naming: Naming) -> None:
    """Refuse a scale that would apply to nothing."""
    read = {name for table in tables for name in table.columns}
    read |= {name for table in tables for name in table.file.names if name.startswith(TRUTH_PREFIX)}
    for name in naming.scales:
        if name not in read:
            raise InputError(
                f"settings [input.scales]: no column {name} is read from {tables[0].file.path}; "
                f"is it {nearest(name, sorted(read))}?"
            )


def _holds_runs(file: TableFile) -> bool:
    """Return whether the column named run holds whole numbers. A user's column of that name may hold anything."""
    try:
        rows = file.peek([RUN])
        return rows is None or rows[RUN].cast(pa.int64()).null_count == 0
    except (InputError, pa.ArrowException):
        return False


def _holds_times(file: TableFile) -> bool:
    """Return whether the first time stamps are times. A user's column of that name may hold anything."""
    try:
        rows = file.peek([TIMESTAMP])
        return rows is None or holds_times(rows[TIMESTAMP])
    except (InputError, pa.ArrowException):
        return False


def _has_unnamed_slots(file: TableFile) -> bool:
    """Return whether the charges are arrays of a fixed size, and no column could hold their PMT ids."""
    if "hit_pmt" in file.names or "hit_charge_pe" not in file.names:
        return False
    rows = file.peek(["hit_charge_pe"])
    length = None if rows is None else fixed_length(rows, "hit_charge_pe")
    if length in (None, 0, 1):
        return False
    others = replace(file, names=[name for name in file.names if name not in (*TIME_COLUMNS, "hit_charge_pe")])
    return all(fixed_length(first, name) != length for name, first in whole_number_columns(others, lists=True))


def _with_smearing_allowed(origin: Origin, metadata: Metadata) -> Origin:
    """Widen the checks of times and RPC hits by the smearing and the offsets that a simulated file records."""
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
    """Add hit_pmt to a table whose arrays have a slot for each PMT, or for each pool PMT, in order of id."""
    lengths = list_lengths(table["hit_charge_pe"])
    for ids in (pmts.pmt, pmts.pmt[pmts.in_pool]):
        if (lengths == len(ids)).all():
            warn(f"{path}: has no hit_pmt, so its {len(ids)} slots are taken as the table's PMTs in order of id")
            return table.append_column("hit_pmt", as_lists(lengths, pa.array(np.tile(ids, len(table)))))
    raise InputError(
        f"{path}: no column hit_pmt, and its arrays have {lengths[0]} entries, not one for each of the table's "
        f"{len(pmts)} PMTs; add it, or name it under [input.columns]"
    )
