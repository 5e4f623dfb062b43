"""The built-in scenarios: which events are simulated, and how they are reconstructed."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

VALIDATE_EVENTS = 8000
OFFSET_EVENTS = 10_000
# The likelihood tracker and the extensions run on one in this many of the events, to keep the job short.
_SMALL_DIVISOR = 4


class Tracking(NamedTuple):
    """``switches`` are settings of [lms]; ``tag`` tells the scenario from the one without them."""

    tracker: str
    rpc: str
    tag: str = ""
    switches: Mapping[str, Any] = {}


@dataclass(frozen=True)
class SamplePlan:
    """Events to simulate, and the ways to track them. ``tag`` names the ``simulation`` settings in the scenario."""

    hall: str
    light: str
    events: int
    trackings: Sequence[Tracking]
    tag: str = ""
    simulation: Mapping[str, Any] = field(default_factory=dict)


def main_plans(halls: Sequence[str], lights: Sequence[str], events: int, tracker: str | None) -> Iterator[SamplePlan]:
    """All that ``validate`` runs, or only ``tracker``. Realistic light comes first, since it leads the report."""
    small = max(events // _SMALL_DIVISOR, 1)
    for hall, light in itertools.product(halls, sorted(lights, reverse=True)):
        if tracker is not None:
            yield SamplePlan(hall, light, events, _both_rpc_modes(tracker))
            continue
        trackings = _both_rpc_modes("lms")
        if hall == halls[0]:
            trackings.append(Tracking("charge", "require"))
        yield SamplePlan(hall, light, events, trackings)
        if light == "realistic":
            yield SamplePlan(hall, light, small, _both_rpc_modes("likelihood"))
        if hall == halls[0]:
            yield from (plan for plan in extension_plans(hall, small, small) if plan.light == light)


def extension_plans(hall: str, events: int, downward_events: int) -> Iterator[SamplePlan]:
    """Tracking with the ADs, upward muons and bundles."""
    without_and_with_ads = [
        tracking
        for rpc in ("off", "require")
        for tracking in (Tracking("lms", rpc), Tracking("lms", rpc, "+ads", {"use_ads": True}))
    ]
    upward = Tracking("lms", "auto", "+upward", {"upward": True})
    several = Tracking("lms", "auto", "+several", {"max_tracks": 2})
    yield SamplePlan(hall, "realistic", events, without_and_with_ads, "-ads", {"ad_light": True})
    yield SamplePlan(hall, "realistic", events, [upward], "-upward", {"muons": {"upward_share": 1.0}})
    yield SamplePlan(hall, "realistic", downward_events, [upward], "-downward")
    for light in ("realistic", "direct"):
        yield SamplePlan(hall, light, events, [several], "-bundles", {"muons": {"bundle_size": 2}})


def _both_rpc_modes(tracker: str) -> list[Tracking]:
    return [Tracking(tracker, "off"), Tracking(tracker, "require")]
