"""What the plans of ``validate`` and ``regress`` are made of: samples of events, and ways to reconstruct them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from validation.frozen import FROZEN_LIGHT
from validation.settings import Config

TRACKERS_WITH_SWITCHES = ("lms", "likelihood")


class Tracking(NamedTuple):
    """``switches`` are settings of [lms]; ``tag`` tells the scenario from the one without them."""

    tracker: str
    rpc: str
    tag: str = ""
    switches: Mapping[str, Any] = {}


@dataclass(frozen=True)
class SamplePlan:
    """Events, the ways to track them, and the ``methods`` that recover their offsets from a ``start``.

    ``tag`` names the ``simulation`` settings in the scenario. The frozen events have their own ``light``, and their
    number is fixed.
    """

    hall: str
    light: str
    events: int
    trackings: Sequence[Tracking]
    tag: str = ""
    simulation: Mapping[str, Any] = field(default_factory=dict)
    methods: Sequence[str] = ()
    start: str = "zero"

    @property
    def is_frozen(self) -> bool:
        return self.light == FROZEN_LIGHT

    @property
    def muon_source(self) -> str:
        """The toy's samples of one hall have one seed, and so may have the same muons."""
        return FROZEN_LIGHT if self.is_frozen else self.hall

    def settings(self, config: Config) -> Config:
        return config.for_light("realistic" if self.is_frozen else self.light).changed(simulation=self.simulation)


def extension_plans(hall: str, events: int, downward_events: int, tracker: str) -> Iterator[SamplePlan]:
    """Tracking with the ADs, upward muons and bundles, by one of the TRACKERS_WITH_SWITCHES."""
    without_and_with_ads = [
        tracking
        for rpc in ("off", "require")
        for tracking in (Tracking(tracker, rpc), Tracking(tracker, rpc, "+ads", {"use_ads": True}))
    ]
    upward = Tracking(tracker, "auto", "+upward", {"upward": True})
    several = Tracking(tracker, "auto", "+several", {"max_tracks": 2})
    yield SamplePlan(hall, "realistic", events, without_and_with_ads, "-ads", {"ad_light": True})
    yield SamplePlan(hall, "realistic", events, [upward], "-upward", {"muons": {"upward_share": 1.0}})
    yield SamplePlan(hall, "realistic", downward_events, [upward], "-downward")
    for light in ("realistic", "direct") if tracker == "lms" else ("realistic",):
        yield SamplePlan(hall, light, events, [several], "-bundles", {"muons": {"bundle_size": 2}})
