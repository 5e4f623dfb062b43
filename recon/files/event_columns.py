"""Convert between the columns of an event file and an ``EventBatch``."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recon.base.arrays import Array, arrow_lists, starts_of
from recon.base.errors import InputError, nearest, one_line
from recon.base.outputs import PathLike
from recon.events import TIMESTAMP, EventBatch, Points, split_clock, tdc_from_time, time_from_tdc
from recon.files.names import POINT_COLUMNS, RUN, Naming, is_for_each_hit
from recon.files.nested import as_lists, is_list, list_lengths, plain_array
from recon.files.timestamps import timestamps_of

MOST_HITS_PER_EVENT = 20_000


def columns_to_read(names: Sequence[str], naming: Naming, path: PathLike, *, has_ids: bool = True) -> list[str]:
    """Return the columns, among a file's ``names``, that make up its events. Refuse a file that lacks one.

    A file with both kinds of time is read by hit_tdc, unless the settings name only hit_time_ns.
    """
    is_given = "hit_time_ns" in {*naming.columns, *naming.scales} and "hit_tdc" not in {*naming.columns, *naming.scales}
    time = "hit_time_ns" if "hit_time_ns" in names and (is_given or "hit_tdc" not in names) else "hit_tdc"
    wanted = [
        "event_id",
        *["hit_pmt"] * has_ids,
        time,
        "hit_charge_pe",
        *(name for name in (RUN, TIMESTAMP) if name in names),
    ]
    wanted += [name for group in POINT_COLUMNS.values() if set(group) & set(names) for name in group]
    for name in wanted:
        if name not in names:
            spare = [other for other in names if other not in wanted]
            hint = f"if it is {nearest(name, spare)}, say so in the settings' [input] columns" if spare else "add it"
            either = "hit_tdc or hit_time_ns" if name == "hit_tdc" else name
            raise InputError(f"{path}: no column {either}; {'this is a track file' if 'status' in names else hint}")
    return wanted


def _entries(table: pa.Table, name: str) -> tuple[Array, pa.Array]:
    """Return a column's number of values in each row, and all its values, whether or not it holds lists."""
    column = plain_array(table[name])
    if is_list(column.type):
        return list_lengths(column), plain_array(pc.list_flatten(column))
    return column.is_valid().cast(pa.int32()).to_numpy(), column.drop_null()


def flat_values(table: pa.Table, name: str, kind: pa.DataType, path: PathLike) -> tuple[Array, Array]:
    """Return a column's number of values in each row, and all its values as one array of the type ``kind``.

    A null row counts as an empty list, and a null within a list of floats becomes NaN.
    """
    counts, entries = _entries(table, name)
    return counts, _converted(entries, name, kind, path)


def _converted(entries: pa.Array, name: str, kind: pa.DataType, path: PathLike) -> Array:
    try:
        values = entries.cast(kind, safe=pa.types.is_integer(kind))
    except pa.ArrowException as error:
        what = "whole numbers" if pa.types.is_integer(kind) else "numbers"
        raise InputError(f"{path}: column {name} must hold {what} ({one_line(error)}); convert it") from None
    if values.null_count and not pa.types.is_floating(kind):
        raise InputError(f"{path}: column {name} has a missing value; fill it in")
    converted: Array = values.to_numpy(zero_copy_only=False)
    return converted


def event_keys(table: pa.Table, path: PathLike) -> tuple[Array, Array | None]:
    """Return each row's event id, and its run if the table has that column."""

    def whole_numbers(name: str) -> Array:
        counts, values = flat_values(table, name, pa.int64(), path)
        if (counts != 1).any():
            raise InputError(f"{path}: column {name} must hold one number in every row; fill it in")
        return values

    return whole_numbers("event_id"), whole_numbers(RUN) if RUN in table.column_names else None


def events_from_table(table: pa.Table, scales: Mapping[str, float], path: PathLike) -> EventBatch:
    """Build events from a table with one row for each, multiplying its columns by their ``scales``."""
    event_id, run = event_keys(table, path)

    def starts(names: Sequence[str], counts: Sequence[Array]) -> Array:
        for name, own in zip(names, counts, strict=True):
            if (unequal := own != counts[0]).any():
                raise InputError(
                    f"{path}, event {event_id[unequal][0]}: {names[0]} and {name} differ in length; make them match"
                )
        return starts_of(counts[0])

    def numbers(entries: pa.Array, name: str) -> Array:
        values = _converted(entries, name, pa.int64() if name == "hit_pmt" else pa.float64(), path)
        return values * scales[name] if name in scales else values

    def points(kind: str) -> Points:
        names = POINT_COLUMNS[kind]
        if names[0] not in table.column_names:
            return Points.none(len(table))
        if not any(is_list(table[name].type) for name in names):
            xyz = [numbers(plain_array(table[name]), name) for name in names]
            return Points(np.arange(len(table) + 1), np.column_stack(xyz)).where(~(np.isnan(xyz[0]) & np.isnan(xyz[1])))
        counts, entries = zip(*(_entries(table, name) for name in names), strict=True)
        return Points(starts(names, counts), np.column_stack(list(map(numbers, entries, names))))

    time_name = "hit_tdc" if "hit_tdc" in table.column_names else "hit_time_ns"
    names = ["hit_pmt", time_name, "hit_charge_pe"]
    counts, (pmt, time, charge) = zip(*(_entries(table, name) for name in names), strict=True)
    pmt_ids, charge_pe = numbers(pmt, "hit_pmt"), numbers(charge, "hit_charge_pe")
    hit_start = starts(names, counts)
    if (crowded := counts[0] > MOST_HITS_PER_EVENT).any():
        raise InputError(
            f"{path}, event {event_id[crowded][0]}: {counts[0][crowded][0]:,} hits, over the limit of "
            f"{MOST_HITS_PER_EVENT:,}; check how the hits were grouped into events"
        )
    origin_ns = None
    if time_name == "hit_tdc":
        time_ns = time_from_tdc(numbers(time, time_name))
    elif pa.types.is_integer(time.type) or pa.types.is_timestamp(time.type) or pa.types.is_duration(time.type):
        time_ns, origin_ns = _clock_times(time, hit_start, scales.get(time_name, 1.0))
    else:
        time_ns = numbers(time, time_name)
    stamps = timestamps_of(table[TIMESTAMP]) if TIMESTAMP in table.column_names else None
    return EventBatch(
        event_id, hit_start, pmt_ids, time_ns, charge_pe, points("rpc"), points("telescope"), run, origin_ns, stamps
    )


def _clock_times(time: pa.Array, hit_start: Array, scale: float) -> tuple[Array, Array | None]:
    """Convert integer times or timestamps to ns as ``split_clock`` does, since a float may not hold them exactly."""
    if not pa.types.is_integer(time.type):
        time = time.cast(pa.timestamp("ns", time.type.tz) if pa.types.is_timestamp(time.type) else pa.duration("ns"))
    # The largest unsigned number, a placeholder, becomes -1.
    time_ns, origin_ns = split_clock(time.cast(pa.int64(), safe=False).fill_null(0).to_numpy(), hit_start, scale)
    time_ns[time.is_null().to_numpy(zero_copy_only=False)] = np.nan
    return time_ns, origin_ns


def with_hits(columns: pa.Table, hit_start: Array, is_hit: Array) -> pa.Table:
    """Drop the entries that ``is_hit`` rejects from each column that has one entry for each hit."""
    for name in () if is_hit.all() else filter(is_for_each_hit, columns.column_names):
        counts, entries = _entries(columns, name)
        if np.array_equal(counts, np.diff(hit_start)):
            kept = as_lists(np.diff(starts_of(is_hit)[hit_start]), entries.filter(is_hit))
            columns = columns.set_column(columns.column_names.index(name), name, kept)
    return columns


def events_to_table(events: EventBatch, *, as_tdc: bool) -> pa.Table:
    """Return the events as the columns of our own files, with their times as TDC counts or in ns."""
    time = {"hit_tdc": tdc_from_time(events.hit_time_ns)} if as_tdc else {"hit_time_ns": events.hit_time_ns}
    hits = {"hit_pmt": events.hit_pmt, **time, "hit_charge_pe": events.hit_charge_pe.astype(np.float32)}
    columns = {name: arrow_lists(events.hit_start, values) for name, values in hits.items()}
    for names, points in zip(POINT_COLUMNS.values(), (events.rpc, events.telescope), strict=True):
        xyz_m = points.xyz_m.astype(np.float32)
        columns |= {name: arrow_lists(points.start, xyz_m[:, axis]) for axis, name in enumerate(names)}
    return pa.table({"event_id": events.event_id} | ({} if events.run is None else {RUN: events.run}) | columns)
