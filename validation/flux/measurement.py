"""Hold a measured sky, with all that its tables and its page say of it."""

from dataclasses import dataclass
from functools import cached_property

from recon.hall import Hall
from validation.flux.counts import Counts
from validation.flux.depth import Depths, flux_scaled_to_overburden, slant_depths
from validation.flux.matching import Match
from validation.flux.unfolding import Correlated, Unfolded
from validation.measure.estimates import Estimate


@dataclass(frozen=True)
class Measurement:
    """The sky, and its two projections, each unfolded in bins of its own. ``live_time_s`` may be unknown."""

    hall: Hall
    counts: Counts
    match: Match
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
