"""Events to and from the columns of an event file."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recon.base.arrays import Array, starts_of
from recon.base.errors import InputError, nearest, one_line
from recon.base.outputs import PathLike
from recon.events import EventBatch, Points, tdc_from_time, time_from_tdc

MOST_HITS_PER_EVENT = 20_000
_POINT_COLUMNS = {kind: [f"{kind}_{axis}_m" for axis in "xyz"] for kind in ("rpc", "telescope")}
EVENT_COLUMNS = ["event_id", "hit_pmt", "hit_tdc", "hit_time_ns", "hit_charge_pe"]
EVENT_COLUMNS += [name for names in _POINT_COLUMNS.values() for name in names]


def columns_to_read(names: Sequence[str], path: PathLike) -> list[str]:
    """Those of a file's columns that make up its events."""
    time = "hit_time_ns" if "hit_time_ns" in names and "hit_tdc" not in names else "hit_tdc"
    wanted = ["event_id", "hit_pmt", time, "hit_charge_pe"]
    wanted += [name for group in _POINT_COLUMNS.values() if set(group) & set(names) for name in group]
    for name in wanted:
        if name not in names:
            spare = [other for other in names if other not in wanted]
            hint = f"if it is {nearest(name, spare)}, say so in the settings' [input] columns" if spare else "add it"
            either = "hit_tdc or hit_time_ns" if name == "hit_tdc" else name
            raise InputError(f"{path}: no column {either}; {'this is a track file' if 'status' in names else hint}")
    return wanted


def flat_values(table: pa.Table, name: str, kind: pa.DataType, path: PathLike) -> tuple[Array, Array]:
    """A column's number of values in each row, and all its values. A null is an empty list, or NaN within one."""
    column = table[name].combine_chunks()
    if isinstance(column, pa.ExtensionArray):
        column = column.storage
    try:
        if pa.types.is_nested(column.type):
            counts = pc.list_value_length(column).fill_null(0).to_numpy()
            column = pc.list_flatten(column)
        else:
            counts = column.is_valid().cast(pa.int32()).to_numpy()
            column = column.drop_null()
        values = column.cast(kind, safe=pa.types.is_integer(kind))
    except pa.ArrowException as error:
        what = "whole numbers" if pa.types.is_integer(kind) else "numbers"
        raise InputError(f"{path}: column {name} must hold {what} ({one_line(error)}); convert it") from None
    if values.null_count and not pa.types.is_floating(kind):
        raise InputError(f"{path}: column {name} has a missing value; fill it in")
    return counts, values.to_numpy(zero_copy_only=False)


def events_from_table(table: pa.Table, scales: Mapping[str, float], path: PathLike) -> EventBatch:
    id_counts, event_id = flat_values(table, "event_id", pa.int64(), path)
    if (id_counts != 1).any():
        raise InputError(f"{path}: column event_id must hold one number in every row; fill it in")

    def lists(names: Sequence[str]) -> tuple[Array, list[Array]]:
        read = [flat_values(table, name, pa.int64() if name == "hit_pmt" else pa.float64(), path) for name in names]
        for name, (counts, _) in zip(names, read, strict=True):
            if (unequal := counts != read[0][0]).any():
                raise InputError(
                    f"{path}, event {event_id[unequal][0]}: {names[0]} and {name} differ in length; make them match"
                )
        scaled = [values * scales[n] if n in scales else values for n, (_, values) in zip(names, read, strict=True)]
        return starts_of(read[0][0]), scaled

    def points(kind: str) -> Points:
        if _POINT_COLUMNS[kind][0] not in table.column_names:
            return Points.none(len(table))
        start, xyz = lists(_POINT_COLUMNS[kind])
        return Points(start, np.column_stack(xyz))

    has_tdc = "hit_tdc" in table.column_names
    hit_start, (pmt, time, charge_pe) = lists(["hit_pmt", "hit_tdc" if has_tdc else "hit_time_ns", "hit_charge_pe"])
    if (crowded := np.diff(hit_start) > MOST_HITS_PER_EVENT).any():
        raise InputError(
            f"{path}, event {event_id[crowded][0]}: {np.diff(hit_start)[crowded][0]:,} hits, over the limit of "
            f"{MOST_HITS_PER_EVENT:,}; check how the hits were grouped into events"
        )
    time_ns = time_from_tdc(time) if has_tdc else time
    return EventBatch(event_id, hit_start, pmt, time_ns, charge_pe, points("rpc"), points("telescope"))


def events_to_table(events: EventBatch, *, as_tdc: bool) -> pa.Table:
    def lists(starts: Array, values: Array) -> pa.Array:
        return pa.ListArray.from_arrays(starts.astype(np.int32), values)

    time = {"hit_tdc": tdc_from_time(events.hit_time_ns)} if as_tdc else {"hit_time_ns": events.hit_time_ns}
    hits = {"hit_pmt": events.hit_pmt, **time, "hit_charge_pe": events.hit_charge_pe.astype(np.float32)}
    columns = {"event_id": events.event_id} | {name: lists(events.hit_start, values) for name, values in hits.items()}
    for names, points in zip(_POINT_COLUMNS.values(), (events.rpc, events.telescope), strict=True):
        columns |= {name: lists(points.start, points.xyz_m[:, i].astype(np.float32)) for i, name in enumerate(names)}
    return pa.table(columns)
