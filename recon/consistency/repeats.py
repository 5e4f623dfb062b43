"""Find what comes twice: events with the same hits under another id, and further hits on a PMT, which are dropped.

Events are compared by a hash of their hits. To keep memory flat, only the smallest hashes are kept, with their counts.
Those are a random sample of the distinct events (a bottom-k sketch), so the share of repeats among them is that of all.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from recon.base.arrays import Array
from recon.base.errors import warn
from recon.base.tallies import Tally
from recon.events import EventBatch
from recon.files.identity import hit_hashes, mixed
from recon.hall import Hall
from recon.hits import without_repeated_hits

_KEPT_HASHES = 2**18
# Events with fewer hits could be equal by chance.
_FEWEST_HITS = 5
# Afterpulses and late reflections give further hits with a few percent of the charge.
_MOST_DROPPED_SHARE = 0.15


@dataclass(frozen=True)
class RepeatedEvents(Tally):
    """A tally of the events of the files that its ``subject`` names. ``hashes`` has one array for each chunk."""

    events: int
    hashes: tuple[Array, ...]

    @classmethod
    def of(cls, subject: str, events: EventBatch, hashes: Array | None = None) -> Self:
        """Tally a chunk. Its ``hit_hashes`` need not be made again if they are at hand."""
        counted = (hit_hashes(events) if hashes is None else hashes)[np.diff(events.hit_start) >= _FEWEST_HITS]
        return cls(subject, len(counted), (mixed(counted),))

    def plus(self, later: Self) -> Self:
        hashes = self.hashes + later.hashes
        if sum(map(len, hashes)) > 2 * _KEPT_HASHES:
            hashes = (_smallest(hashes),)
        return type(self)(self.subject, self.events + later.events, hashes)

    def conclude(self) -> None:
        kept = _smallest(self.hashes)
        if repeats := len(kept) - len(np.unique(kept)):
            count = f"{repeats:,}" if len(kept) == self.events else f"about {repeats * self.events // len(kept):,}"
            warn(
                f"{self.subject}: {count} of {self.events:,} events repeat an earlier one under another id, where "
                "usually none do, so statistical errors come out too small. Likely causes: a file that was merged or "
                "given twice, or simulations with one seed"
            )


def _smallest(hashes: tuple[Array, ...]) -> Array:
    return np.sort(np.concatenate(hashes))[:_KEPT_HASHES]


def dropped_charge_problem(events: EventBatch, hall: Hall) -> str:
    """Return a warning if the hits after each PMT's first hold much of the charge, and otherwise an empty text."""
    total_pe, first_pe = (np.nansum(each.hit_charge_pe) for each in (events, without_repeated_hits(events, hall)))
    if not total_pe - first_pe > _MOST_DROPPED_SHARE * total_pe:
        return ""
    return (
        f"repeated hits on a PMT hold {1 - first_pe / total_pe:.0%} of the charge, and are dropped, since only the "
        "first is used; usually they hold a few percent. Likely causes: the readout splits a pulse into several hits, "
        "or an early noise hit comes first. Give each PMT one hit, with the charge of its first 100 ns"
    )
