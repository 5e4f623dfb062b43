"""The record of one change, and its kinds."""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.base.errors import first_few
from recon.hall import Hall

OFFSET, RESPONSE, DEAD, HOT, ERRATIC, RETURNED = "offset", "response", "dead", "hot", "erratic", "returned"
LIGHT, RPC, ZONES = "light", "rpc", "zones"
# These kinds concern the whole detector, and no channel.
OF_DETECTOR = (LIGHT, RPC, ZONES)
_MOST_LISTED = 12


class Change(NamedTuple):
    """A change of one kind that begins at one place, in one channel or in several together.

    Attributes:
        kind: What changes.
        first: The bin with which it begins.
        last: The bin at whose start a drift ends; for a sudden change, ``first``.
        columns: The rows of the PMT table that change; for the whole detector, which of its series do.
        sizes: The size for each of those, or NaN if this kind has none.
        errors: Their standard errors.
    """

    kind: str
    first: int
    last: int
    columns: Array
    sizes: Array
    errors: Array

    @property
    def is_drift(self) -> bool:
        return self.last > self.first


def listed_ids(pmt: Array) -> str:
    """List PMT ids for a message, with consecutive ones as a range."""
    ranges = np.split(pmt, np.flatnonzero(np.diff(pmt) != 1) + 1)
    words = [f"{ids[0]} to {ids[-1]}" if len(ids) > 2 else ", ".join(map(str, ids)) for ids in ranges]
    return first_few(words, _MOST_LISTED)


def in_words(change: Change, hall: Hall) -> str:
    """Say what changes, and in which channels."""
    subject = "" if change.kind in OF_DETECTOR else f"PMT {listed_ids(hall.pmts.pmt[change.columns])}: "
    verb = "drifts" if change.is_drift else "changes"
    words = {
        OFFSET: f"the offset {verb}",
        RESPONSE: f"the response {verb}",
        DEAD: "dead",
        HOT: "hot",
        ERRATIC: "the times fit no track",
        RETURNED: "sound again",
        LIGHT: f"the pool's light {verb}",
        RPC: "the RPC's agreement with the pool changes",
        ZONES: "the zones' agreement with each other changes",
    }[change.kind]
    size = f" by {np.mean(change.sizes):+.1f} ns" if change.kind == OFFSET else ""
    return f"{subject}{words}{size}"
