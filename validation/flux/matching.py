"""Test whether the twin, under the measured sky, is like the data in what the unfolding rests on."""

import math
from typing import NamedTuple, Self

import numpy as np

from recon.base.arrays import Array
from validation.flux.counts import NO_TRACK, Counts
from validation.flux.response import Response
from validation.measure.estimates import Estimate, share

# The twin's shares may differ from the data's by this many standard errors, besides their tolerance.
_ALLOWED_ERRORS = 3
# A cut or a higher threshold removes the events of fewest hits, and noise adds such. This share of them is compared.
_FAINT_SHARE = 0.1
# That share is the tail of a distribution, and so may be off by this much of itself.
_FAINT_TOLERANCE = 0.6
_TUNE = "Run `muonpool tune` on these events and give --tuned; for toy events, give the --config that made them"
_NO_CUT = (
    "Give the events uncut, with --tuned. If the trigger's threshold is higher than the description's, or noise "
    "triggers it, raise flux.lit_hits above that"
)


class Shares(NamedTuple):
    """The share of the lit events that have something, in the data and in the twin, and what to do if they differ."""

    having: str
    data: Estimate
    twin: Estimate
    tolerance: float
    cure: str

    @property
    def error(self) -> float:
        return math.hypot(self.data.error, self.twin.error)

    @property
    def differ(self) -> bool:
        return abs(self.data.value - self.twin.value) > self.tolerance * self.twin.value + _ALLOWED_ERRORS * self.error

    def __str__(self) -> str:
        data, twin = self.data.value, self.twin.value
        return f"{data:.0%} of the data's lit events have {self.having}, but {twin:.0%} of the twin's. {self.cure}"


class Match(NamedTuple):
    """The shares of events with few hits, with a track and, unless the data have none, with an RPC hit."""

    faint: Shares
    tracked: Shares
    with_rpc_hit: Shares | None

    @classmethod
    def of(cls, counts: Counts, response: Response, cells_per_m2: Array, tolerance: float) -> Self:
        weights, lit = response.area_m2 * cells_per_m2, response.events.sum(axis=0)
        effective_events = (lit @ weights) ** 2 / (lit @ weights**2)

        def shares(having: str, in_data: int, in_twin: float, tolerance: float, cure: str) -> Shares:
            twin = share(round(effective_events * in_twin / (lit @ weights)), round(effective_events))
            return Shares(having, share(in_data, counts.lit), twin, tolerance, cure)

        up_to_hits = np.cumsum(response.by_hits @ weights)
        hits = int(np.searchsorted(up_to_hits, _FAINT_SHARE * up_to_hits[-1]))
        in_data = int(counts.by_hits[: hits + 1].sum())
        with_rpc_hit = shares("an RPC hit", counts.with_rpc_hit, response.with_rpc_hit @ weights, tolerance, _TUNE)
        return cls(
            shares(f"at most {hits} hits", in_data, up_to_hits[hits], _FAINT_TOLERANCE, _NO_CUT),
            shares("a track", counts.tracks, (response.events[:NO_TRACK] @ weights).sum(), tolerance, _TUNE),
            with_rpc_hit if counts.with_rpc_hit else None,
        )

    @property
    def compared(self) -> list[Shares]:
        return [each for each in self if each]

    @property
    def mismatches(self) -> list[str]:
        return [str(each) for each in self.compared if each.differ]

    @property
    def lit_variance(self) -> float:
        """The relative variance of the number of lit events: the faint ones' excess or lack, beyond its statistics."""
        return max((self.faint.data.value - self.faint.twin.value) ** 2 - self.faint.error**2, 0)
