"""An event as the likelihood sees it: a charge and perhaps a time for every live pool PMT, hit or not."""

import math
from typing import NamedTuple, Self

import numpy as np

from recon.base.arrays import Array, Record, Vector, plain, starts_of
from recon.base.jit import kernel, lean_kernel
from recon.base.simd import aligned_records, column_record_type
from recon.events import Points
from recon.hall import IWS, OWS, Hall
from recon.hall.pmts import ZONE_COUNT, ZONES
from recon.hits import Hits
from recon.likelihood.light_model.features import COLUMN_LENGTH
from recon.likelihood.light_model.model import live_rows, whole_blocks

# Far beyond anything real. A larger charge is capped, and a later time dropped, so that neither overflows.
_MOST_CHARGE_PE = 1e5
_LATEST_NS = 1e5
NO_HIT = -1
# Of many RPC hits, only this many are tried.
MOST_RPC_HITS = 4

_COLUMNS = (np.float32, (ZONE_COUNT, COLUMN_LENGTH))
# For each zone, its live PMTs in the order of the table. They are padded to ``width``, so that loops need no remainder.
READING = column_record_type(
    log_charge=_COLUMNS,  # log(1 + pe), so zero for a silent PMT
    time_ns=_COLUMNS,
    timed=_COLUMNS,  # 1 where there is a time, and otherwise 0
    is_pmt=_COLUMNS,  # 0 in the padding, and otherwise 1
    count=(np.uint32, ZONE_COUNT),
    width=(np.uint32, ZONE_COUNT),
    hit_count=(np.int64, ZONE_COUNT),
    rpc_m=(float, (MOST_RPC_HITS, 3)),
    rpc_count=np.int64,
)


class Slots(NamedTuple):
    """The order of the live pool PMTs, the IWS first. ``of_row`` is the slot of each row of the PMT table, or -1."""

    of_row: Array
    iws_count: int
    total: int


class RpcHits(NamedTuple):
    """Points, as a kernel takes them."""

    start: Array
    xyz_m: Array

    @classmethod
    def of(cls, points: Points) -> Self:
        return cls(plain(points.start, np.int64), plain(points.xyz_m, float))

    @classmethod
    def single(cls, hits: Hits) -> Self:
        """The hit of each event that has exactly one."""
        has_one = ~np.isnan(hits.rpc_m[:, 0])
        return cls.of(Points(starts_of(has_one), hits.rpc_m[has_one]))


def slots_of(hall: Hall) -> Slots:
    iws_rows, ows_rows = (live_rows(hall, zone) for zone in ZONES)
    rows = np.concatenate([iws_rows, ows_rows])
    of_row = np.full(len(hall.pmts), -1)
    of_row[rows] = np.arange(len(rows))
    return Slots(of_row, len(iws_rows), len(rows))


def new_reading(slots: Slots) -> Record:
    (reading,) = aligned_records((1,), READING)
    for zone, count in zip(ZONES, (slots.iws_count, slots.total - slots.iws_count), strict=True):
        reading.count[zone] = count
        reading.width[zone] = whole_blocks(count)
        reading.is_pmt[zone, :count] = 1
    return reading


@kernel
def read_event(hits: Hits, rpc: RpcHits, event: int, slots: Slots, reading: Record) -> int:
    """Fill ``reading``, and return its number of hits."""
    for zone in range(ZONE_COUNT):
        reading.hit_count[zone] = 0
        for i in range(reading.width[zone]):
            reading.log_charge[zone, i] = 0
            reading.time_ns[zone, i] = 0
            reading.timed[zone, i] = 0
    for hit in range(hits.start[event], hits.start[event + 1]):
        slot = slots.of_row[hits.row[hit]]
        if slot >= 0 and hits.charge_pe[hit] > 0:
            zone, i = (IWS, slot) if slot < slots.iws_count else (OWS, slot - slots.iws_count)
            reading.hit_count[zone] += 1
            reading.log_charge[zone, i] = math.log1p(min(hits.charge_pe[hit], _MOST_CHARGE_PE))
            if abs(hits.time_ns[hit]) < _LATEST_NS:
                reading.time_ns[zone, i] = hits.time_ns[hit]
                reading.timed[zone, i] = 1
    reading.rpc_count = min(rpc.start[event + 1] - rpc.start[event], MOST_RPC_HITS)
    for hit in range(reading.rpc_count):
        for axis in range(3):
            reading.rpc_m[hit, axis] = rpc.xyz_m[rpc.start[event] + hit, axis]
    return int(reading.hit_count[IWS] + reading.hit_count[OWS])


@lean_kernel
def hit_at(reading: Record, index: int) -> Vector:
    """One of the event's RPC hits; NaN for NO_HIT, or if it has no such hit."""
    if not 0 <= index < reading.rpc_count:
        return np.nan, np.nan, np.nan
    return reading.rpc_m[index, 0], reading.rpc_m[index, 1], reading.rpc_m[index, 2]
