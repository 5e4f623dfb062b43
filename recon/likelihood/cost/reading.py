"""Lay out one event for the likelihood: a charge, and a time if there is one, for every live pool PMT, hit or not."""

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
from recon.likelihood.light_model.model import live_rows, padded_count

# No real hit comes near these limits. A larger charge is capped, and a later time dropped, so that neither overflows.
_MOST_CHARGE_PE = 1e5
_LATEST_NS = 1e5
NO_HIT = -1
# Of many RPC hits, only this many are tried.
MOST_RPC_HITS = 4

_COLUMNS = (np.float32, (ZONE_COUNT, COLUMN_LENGTH))
# One event. Each zone has its live PMTs in the order of the PMT table, padded to ``width`` so that SIMD loops need no
# remainder.
OBSERVATION = column_record_type(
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
    """The numbering of the live pool PMTs, with those of the IWS first.

    ``of_row`` gives the number, or slot, of each row of the PMT table; -1 for any other PMT.
    """

    of_row: Array
    iws_count: int
    total: int


class RpcHits(NamedTuple):
    """The RPC hits of a batch of events, as the plain arrays that a kernel takes."""

    start: Array
    xyz_m: Array

    @classmethod
    def of(cls, points: Points) -> Self:
        return cls(plain(points.start, np.int64), plain(points.xyz_m, float))

    @classmethod
    def single(cls, hits: Hits) -> Self:
        """Return the RPC hits of the events that have exactly one; the other events get none."""
        has_one = ~np.isnan(hits.rpc_m[:, 0])
        return cls.of(Points(starts_of(has_one), hits.rpc_m[has_one]))


def slot_rows(hall: Hall) -> Array:
    """Return the PMT table's row for each slot."""
    return np.concatenate([live_rows(hall, zone) for zone in ZONES])


def slots_of(hall: Hall) -> Slots:
    rows = slot_rows(hall)
    of_row = np.full(len(hall.pmts), -1)
    of_row[rows] = np.arange(len(rows))
    return Slots(of_row, len(live_rows(hall, IWS)), len(rows))


def new_observation(slots: Slots) -> Record:
    """Return an empty OBSERVATION record for these PMTs."""
    (observed,) = aligned_records((1,), OBSERVATION)
    for zone, count in zip(ZONES, (slots.iws_count, slots.total - slots.iws_count), strict=True):
        observed.count[zone] = count
        observed.width[zone] = padded_count(count)
        observed.is_pmt[zone, :count] = 1
    return observed


@kernel
def load_event(hits: Hits, rpc: RpcHits, event: int, slots: Slots, observed: Record) -> int:
    """Copy one event into the OBSERVATION record ``observed``, and return its number of pool hits."""
    for zone in range(ZONE_COUNT):
        observed.hit_count[zone] = 0
        for i in range(observed.width[zone]):
            observed.log_charge[zone, i] = 0
            observed.time_ns[zone, i] = 0
            observed.timed[zone, i] = 0
    for hit in range(hits.start[event], hits.start[event + 1]):
        slot = slots.of_row[hits.row[hit]]
        if slot >= 0 and hits.charge_pe[hit] > 0:
            zone, i = (IWS, slot) if slot < slots.iws_count else (OWS, slot - slots.iws_count)
            observed.hit_count[zone] += 1
            observed.log_charge[zone, i] = math.log1p(min(hits.charge_pe[hit], _MOST_CHARGE_PE))
            if abs(hits.time_ns[hit]) < _LATEST_NS:
                observed.time_ns[zone, i] = hits.time_ns[hit]
                observed.timed[zone, i] = 1
    observed.rpc_count = min(rpc.start[event + 1] - rpc.start[event], MOST_RPC_HITS)
    for hit in range(observed.rpc_count):
        for axis in range(3):
            observed.rpc_m[hit, axis] = rpc.xyz_m[rpc.start[event] + hit, axis]
    return int(observed.hit_count[IWS] + observed.hit_count[OWS])


@lean_kernel
def rpc_hit_at(observed: Record, index: int) -> Vector:
    """Return the position of one of the event's RPC hits; NaN for NO_HIT, or if there is no such hit."""
    if not 0 <= index < observed.rpc_count:
        return np.nan, np.nan, np.nan
    return observed.rpc_m[index, 0], observed.rpc_m[index, 1], observed.rpc_m[index, 2]
