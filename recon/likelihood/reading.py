"""An event as the likelihood sees it: a charge and perhaps a time for every live pool PMT, hit or not."""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Vector
from recon.base.jit import kernel, lean_kernel
from recon.hall import OWS, Hall
from recon.hall.pmts import ZONES
from recon.hits import Hits
from recon.likelihood.ad_light import AdLight, AdSetup, ad_light_of
from recon.likelihood.model import live_rows

# Far beyond anything real. A larger charge is capped, and a later time dropped, so that neither overflows.
_MOST_CHARGE_PE = 1e5
_LATEST_NS = 1e5


class Slots(NamedTuple):
    """The order of the live pool PMTs in a Reading. ``of_row`` is the slot of each row of the PMT table, or -1."""

    of_row: Array
    iws_count: int
    total: int


class Reading(NamedTuple):
    """One element for each slot, the first ``iws_count`` in the IWS.

    ``log_charge`` is log(1 + pe), so zero for a silent PMT. ``timed`` is 1 where there is a time, and otherwise 0.
    ``rpc`` is NaN without an RPC hit, and ``ads`` is empty unless they are used.
    """

    log_charge: Array
    time_ns: Array
    timed: Array
    iws_count: int
    rpc: Vector
    ads: AdLight


class ZoneReading(NamedTuple):
    """One zone's part of a Reading."""

    log_charge: Array
    time_ns: Array
    timed: Array


def slots_of(hall: Hall) -> Slots:
    iws_rows, ows_rows = (live_rows(hall, zone) for zone in ZONES)
    rows = np.concatenate([iws_rows, ows_rows])
    of_row = np.full(len(hall.pmts), -1)
    of_row[rows] = np.arange(len(rows))
    return Slots(of_row, len(iws_rows), len(rows))


@kernel
def reading_of(hits: Hits, event: int, slots: Slots, ads: AdSetup) -> Reading:
    log_charge = np.zeros(slots.total, np.float32)
    time_ns = np.zeros(slots.total, np.float32)
    timed = np.zeros(slots.total, np.float32)
    for hit in range(hits.start[event], hits.start[event + 1]):
        slot = slots.of_row[hits.row[hit]]
        if slot >= 0 and hits.charge_pe[hit] > 0:
            log_charge[slot] = math.log1p(min(hits.charge_pe[hit], _MOST_CHARGE_PE))
            if abs(hits.time_ns[hit]) < _LATEST_NS:
                time_ns[slot] = hits.time_ns[hit]
                timed[slot] = 1
    rpc = hits.rpc_m[event, 0], hits.rpc_m[event, 1], hits.rpc_m[event, 2]
    return Reading(log_charge, time_ns, timed, slots.iws_count, rpc, ad_light_of(hits, event, ads))


@kernel
def reading_with(reading: Reading, rpc: Vector, lit_ads: Array) -> Reading:
    """With another RPC hit, and with only these of its ADs."""
    log_charge, time_ns, timed, iws_count, _, ads = reading
    return Reading(log_charge, time_ns, timed, iws_count, rpc, AdLight(lit_ads, ads.hits, ads.refractive_index))


@lean_kernel
def zone_slots(zone: int, iws_count: int, total: int) -> tuple[int, int]:
    """Where a zone's slots begin and end."""
    return (iws_count, total) if zone == OWS else (0, iws_count)


@kernel
def zone_reading(reading: Reading, zone: int) -> ZoneReading:
    begin, end = zone_slots(zone, reading.iws_count, len(reading.timed))
    return ZoneReading(reading.log_charge[begin:end], reading.time_ns[begin:end], reading.timed[begin:end])
