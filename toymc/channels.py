"""Draw the faults of the channels: a log-normal spread of responses, and dead, hot and swapped PMTs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.base.errors import InputError, first_few
from recon.hall import PmtTable
from toymc.settings import ChannelSettings

PER_NS_PER_KHZ = 1e-6


class Channels(NamedTuple):
    """The true state of the channels, with an element for each row of the PMT table.

    ``read_as`` is the row under which a PMT's hits are stored.
    """

    fires: Array
    response: Array
    hot_rate_per_ns: Array
    read_as: Array


def channels_of(table: PmtTable, settings: ChannelSettings, rng: np.random.Generator) -> Channels:
    """Return the true state of the table's channels under these settings.

    A hot or swapped PMT fires even if the table has it as not live, which then only keeps it from the trackers.
    """
    hot = rows_of(table, [pmt for pmt, _ in settings.hot], "channels.hot")
    swapped = rows_of(table, [pmt for pair in settings.swapped for pmt in pair], "channels.swapped").reshape(-1, 2)
    fires = table.live.copy()
    fires[hot] = fires[swapped] = True
    fires[rows_of(table, settings.dead, "channels.dead")] = False
    hot_rate_per_ns = np.zeros(len(table))
    hot_rate_per_ns[hot] = [PER_NS_PER_KHZ * rate_khz for _, rate_khz in settings.hot]
    read_as = np.arange(len(table))
    read_as[swapped] = swapped[:, ::-1]
    response = table.response * np.exp(settings.response_spread * rng.standard_normal(len(table)))
    return Channels(fires, response, hot_rate_per_ns, read_as)


def rows_of(table: PmtTable, ids: Sequence[int], setting: str) -> Array:
    """Look up the PMTs that a setting of [simulation] names, and refuse one that the table lacks."""
    if unknown := [pmt for pmt in ids if pmt not in table.pmt.tolist()]:
        raise InputError(f"simulation.{setting}: PMT {first_few(unknown)} is not in the PMT table; correct it")
    return table.rows(np.array(ids, np.int64))
