"""Hold a measured sky, with all that its tables and its page say of it."""

from dataclasses import dataclass
from functools import cached_property

from recon.base.arrays import Array
from recon.hall import Hall
from validation.flux.counts import NO_TRACK, Counts
from validation.flux.depth import Depths, flux_scaled_to_overburden, slant_depths
from validation.flux.response import Response
from validation.flux.unfolding import Correlated, Unfolded
from validation.measure.estimates import Estimate, share


@dataclass(frozen=True)
class Measurement:
    """The sky, and its two projections, each unfolded in bins of its own. ``live_time_s`` may be unknown."""

    hall: Hall
    counts: Counts
    response: Response
    live_time_s: float | None
    sky: Unfolded
    in_zenith: Unfolded
    in_bearing: Unfolded

    @cached_property
    def flux(self) -> Correlated:
        """Each bin's flux in Hz per square metre, or its share without a live time."""
        return self.sky.fluence.times(1 / self.live_time_s) if self.live_time_s else self.sky.shares

    @property
    def total_hz_m2(self) -> Estimate | None:
        return self.sky.flux_hz_m2(self.live_time_s) if self.live_time_s else None

    @cached_property
    def depths(self) -> Depths | None:
        return slant_depths(self.sky.bins, self.flux) if self.live_time_s else None

    @cached_property
    def scaled_depths(self) -> Depths:
        return slant_depths(self.sky.bins, flux_scaled_to_overburden(self.sky, self.hall))

    @property
    def twin_shares(self) -> dict[str, tuple[Estimate, Estimate]]:
        """Shares of the lit events, in the data and in the twin under the measured sky, by what those events have."""
        counts, response = self.counts, self.response
        weights = response.area_m2 * self.sky.cells_per_m2
        lit = response.events.sum(axis=0)
        effective_events = (lit @ weights) ** 2 / (lit @ weights**2)

        def in_twin(by_cell: Array) -> Estimate:
            return share(round(effective_events * (by_cell @ weights) / (lit @ weights)), round(effective_events))

        shares = {"a track": (share(counts.tracks, counts.lit), in_twin(response.events[:NO_TRACK].sum(axis=0)))}
        if counts.with_rpc_hit:
            shares["an RPC hit"] = share(counts.with_rpc_hit, counts.lit), in_twin(response.with_rpc_hit)
        return shares
