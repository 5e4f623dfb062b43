"""Apply the changes of a simulated campaign: delays, responses, dead and hot channels, the light and the RPC."""

from collections.abc import Sequence

import numpy as np

from recon.base.arrays import Array
from recon.hall import PmtTable
from toymc.channels import PER_NS_PER_KHZ, Channels, rows_of
from toymc.settings import ChangeSettings


def _progress(change: ChangeSettings, event_id: Array | int) -> Array:
    """Return how much of a change has happened by these events, from 0 to 1."""
    if change.until_event_id is None:
        return np.asarray(event_id >= change.event_id, float)
    return np.asarray(np.clip((event_id - change.event_id) / (change.until_event_id - change.event_id), 0, 1))


def _in_order(changes: Sequence[ChangeSettings]) -> list[ChangeSettings]:
    return sorted(changes, key=lambda change: change.event_id)


def delays_ns(changes: Sequence[ChangeSettings], table: PmtTable, event_id: Array, row: Array) -> Array:
    """Return what the changes add to the time of each hit, which has this event's id and this row of the table."""
    delay_ns = np.zeros(len(row))
    for change in changes:
        is_changed = np.isin(row, rows_of(table, change.pmts, "changes"))
        delay_ns[is_changed] += change.offset_ns * _progress(change, event_id[is_changed])
    return delay_ns


def changed_channels(channels: Channels, changes: Sequence[ChangeSettings], table: PmtTable, ids: range) -> Channels:
    """Return the channels' state during these events, within which no change begins. A drift has its middle value."""
    fires, response, hot_rate_per_ns, read_as = (values.copy() for values in channels)
    for change in _in_order(changes):
        rows = rows_of(table, change.pmts, "changes")
        if change.event_id <= ids.start:
            progress = _progress(change, (ids.start + ids.stop) // 2)
            response[rows] *= change.response**progress
            response *= change.light**progress
            if change.dead is not None:
                fires[rows] = not change.dead
            if change.hot_khz is not None:
                hot_rate_per_ns[rows] = PER_NS_PER_KHZ * change.hot_khz
    return Channels(fires, response, hot_rate_per_ns, read_as)


def rpc_slips(changes: Sequence[ChangeSettings], event_id: int) -> bool:
    """Tell whether the RPC's hits belong to other events at this point of the campaign."""
    states = [change.rpc_slips for change in _in_order(changes) if change.event_id <= event_id]
    return next((state for state in reversed(states) if state is not None), False)
