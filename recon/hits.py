"""Prepare recorded hits for the trackers: keep each live PMT's first hit, and correct its time (section 1).

    t = tau - walk(q) - offset
    walk(q) = a exp((2 pe - q) / d) + b sqrt(2 pe / q)

tau is the recorded time and q the charge. a, d and b are the settings at_2_pe_ns, decay_pe and tail_at_2_pe_ns.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, owners_of, record_type, reduce_lists, starts_of, take_lists
from recon.base.errors import InputError
from recon.base.jit import entry_kernel
from recon.base.outputs import PathLike
from recon.base.settings import with_defaults
from recon.events import EventBatch
from recon.hall import Hall
from recon.offsets import Offsets, never_measured
from recon.settings import TimeWalkSettings

PMT = record_type(x=float, y=float, z=float, nx=float, ny=float, nz=float, detector=np.int64, wall=np.int64)
_WALK_REFERENCE_PE = 2.0
# The walk's tail is level below this charge.
_TAIL_FLOOR_PE = 0.5


class Hits(NamedTuple):
    """The first hits of a batch of events, as flat arrays for kernels.

    ``row`` indexes the PMT table, and ``rpc_m`` is NaN without exactly one RPC hit. ``time_ns`` is corrected, is NaN
    where the offset is unmeasured, and counts from the event's ``origin_ns``, so that precision does not depend on the
    clock's reading.
    """

    start: Array
    row: Array
    time_ns: Array
    charge_pe: Array
    origin_ns: Array
    rpc_m: Array


def take_hits(hits: Hits, events: Array) -> Hits:
    start, flat = take_lists(hits.start, events)
    row, time_ns, charge_pe = hits.row[flat], hits.time_ns[flat], hits.charge_pe[flat]
    return Hits(start, row, time_ns, charge_pe, hits.origin_ns[events], hits.rpc_m[events])


def pmt_records(hall: Hall) -> Array:
    """Return the hall's PMT table as an array of PMT records, for kernels."""
    table = hall.pmts
    columns = [*table.position_m.T, *table.facing.T, table.detector, table.wall]
    return np.asarray(np.rec.fromarrays(columns, dtype=PMT))


def pmt_rows(events: EventBatch, hall: Hall, origin: PathLike = "events") -> Array:
    """Return each hit's row in the PMT table. Refuse a PMT that the table lacks."""
    rows = hall.pmts.rows(events.hit_pmt)
    if (rows < 0).any():
        hit = int(np.argmin(rows))
        cure = "give the --hall and --pmts that these events were taken with"
        if (hall.pmts.rows(events.hit_pmt + 1) >= 0).all():
            cure = f"the events' ids may count from {events.hit_pmt[hit]}; give --pmts and --offsets that do so too"
        raise InputError(
            f"{origin}, event {events.event_id[owners_of(events.hit_start)[hit]]}: PMT {events.hit_pmt[hit]} is not "
            f"in the PMT table of {hall.name}; {cure}"
        )
    return rows


def _is_live(events: EventBatch, rows: Array, hall: Hall) -> Array:
    """Tell for each hit whether its PMT is live in its event's period."""
    history = hall.pmts.history
    if history is None:
        return hall.pmts.live[rows]
    return history.of_hits("live", events.run, events.event_id, events.hit_start, rows)


def has_invalid_hit(events: EventBatch, hall: Hall) -> Array:
    """Return, for each event, whether a live PMT's time or charge is not finite."""
    invalid = ~(np.isfinite(events.hit_time_ns) & np.isfinite(events.hit_charge_pe))
    if invalid.any():
        invalid &= _is_live(events, hall.pmts.rows(events.hit_pmt), hall)
    return reduce_lists(np.logical_or, invalid, events.hit_start, False)


def first_hit_indices(events: EventBatch, hall: Hall) -> tuple[Array, Array]:
    """Return the starts and flat indices of each live PMT's earliest hit (section 1), in order of PMT id."""
    rows = pmt_rows(events, hall)
    start, kept = _first_hits(events.hit_start, rows, events.hit_time_ns, events.hit_charge_pe, hall.pmts.live)
    if hall.pmts.history is None:
        return start, kept
    is_live = _is_live(events, rows, hall)[kept]
    return starts_of(is_live)[start], kept[is_live]


def first_hits(events: EventBatch, hall: Hall) -> EventBatch:
    """Return the events with only each live PMT's earliest hit. They may share their arrays with the given ones."""
    start, kept = first_hit_indices(events, hall)
    is_unchanged = len(kept) == len(events.hit_pmt) and (kept[1:] > kept[:-1]).all()
    return events if is_unchanged else events.with_hits(start, kept)


def without_repeated_hits(events: EventBatch, hall: Hall) -> EventBatch:
    """Keep each PMT's first hit, live or not, so that the PMT table bounds the size of a sample in memory."""
    everyone = np.ones(len(hall.pmts), bool)
    rows = pmt_rows(events, hall)
    return events.with_hits(*_first_hits(events.hit_start, rows, events.hit_time_ns, events.hit_charge_pe, everyone))


@entry_kernel
def _first_hits(start: Array, row: Array, time_ns: Array, charge_pe: Array, live: Array) -> tuple[Array, Array]:
    kept_start = np.zeros(len(start), np.int64)
    kept = np.empty(len(row), np.int64)
    first = np.full(len(live), -1, np.int64)
    count = 0
    for event in range(len(start) - 1):
        for hit in range(start[event], start[event + 1]):
            rival = first[row[hit]]
            if rival < 0 or (time_ns[hit], -charge_pe[hit]) < (time_ns[rival], -charge_pe[rival]):
                first[row[hit]] = hit
        for pmt in range(len(live)):
            if first[pmt] >= 0 and live[pmt]:
                kept[count] = first[pmt]
                count += 1
            first[pmt] = -1
        kept_start[event + 1] = count
    return kept_start, kept[:count]


def time_walk_ns(charge_pe: Array, walk: TimeWalkSettings) -> Array:
    """Return the time walk in ns (section 1).

    How late a small pulse crosses the threshold depends only on its charge.
    """
    tail_ns = walk.tail_at_2_pe_ns * np.sqrt(_WALK_REFERENCE_PE / np.maximum(charge_pe, _TAIL_FLOOR_PE))
    return walk.at_2_pe_ns * np.exp((_WALK_REFERENCE_PE - np.maximum(charge_pe, 0)) / walk.decay_pe) + tail_ns


def corrected_times_ns(events: EventBatch, hall: Hall, offsets: Offsets, walk: TimeWalkSettings | None = None) -> Array:
    """Correct the hits' times for time walk and offsets (section 1).

    Args:
        events: The recorded events.
        hall: Its PMT table must hold every PMT that was hit.
        offsets: The time offsets of that table.
        walk: The section ``time_walk`` of the settings; by default that of the hall's description, or else the paper's.

    Returns:
        (hits,): tau - walk - offset in ns, NaN where the offset is unmeasured.

    Raises:
        InputError: A hit's PMT is not in the table, or the offsets belong to another table.
    """
    walk = with_defaults(walk or TimeWalkSettings(), hall.settings.time_walk.model_dump(exclude_unset=True))
    return events.hit_time_ns - _delays_ns(events, pmt_rows(events, hall), hall, offsets, walk)


def _delays_ns(events: EventBatch, rows: Array, hall: Hall, offsets: Offsets, walk: TimeWalkSettings) -> Array:
    if not np.array_equal(offsets.pmt, hall.pmts.pmt):
        raise InputError(f"the offsets' PMT ids are not those of {hall.name}; load them with this hall")
    return time_walk_ns(events.hit_charge_pe, walk) + _offsets_ns(events, rows, offsets)


def _offsets_ns(events: EventBatch, rows: Array, offsets: Offsets) -> Array:
    """Return each hit's offset in its event's period."""
    if offsets.history is None:
        return offsets.offset_ns[rows]
    return offsets.history.of_hits("offset_ns", events.run, events.event_id, events.hit_start, rows)


def as_if_steady(events: EventBatch, hall: Hall, offsets: Offsets, steady_ns: Array) -> EventBatch:
    """Move the hits' times to where they would be if these changing offsets were ``steady_ns`` in every period.

    A hit is dropped if that cannot be told, since its PMT has an offset only in other periods.
    """
    if offsets.history is None:
        return events
    rows = pmt_rows(events, hall)
    change_ns = _offsets_ns(events, rows, offsets) - steady_ns[rows]
    is_kept = np.isfinite(change_ns) | never_measured(offsets)[rows]
    moved = replace(events, hit_time_ns=events.hit_time_ns - np.nan_to_num(change_ns))
    return moved.with_hits(starts_of(is_kept)[events.hit_start], is_kept)


def prepare_hits(events: EventBatch, hall: Hall, offsets: Offsets, walk: TimeWalkSettings) -> Hits:
    """Reduce to first hits and correct their times. An event with an invalid hit is left without any."""
    invalid = has_invalid_hit(events, hall)
    if invalid.any():
        counts = np.diff(events.hit_start) * ~invalid
        events = events.with_hits(starts_of(counts), ~invalid[owners_of(events.hit_start)])
    events = first_hits(events, hall)
    rows = hall.pmts.rows(events.hit_pmt)
    origin_ns = reduce_lists(np.minimum, events.hit_time_ns, events.hit_start, 0.0)
    time_ns = events.hit_time_ns - np.repeat(origin_ns, np.diff(events.hit_start))
    time_ns -= _delays_ns(events, rows, hall, offsets, walk)
    return Hits(events.hit_start, rows, time_ns, events.hit_charge_pe, origin_ns, events.rpc.single())
