"""The plan of ``validate``: which events are simulated, and how they are reconstructed."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

from recon.algorithms import TRACKERS
from recon.declarations import LIGHTS, TrackerDeclaration
from recon.hall import Hall
from validation.frozen import FROZEN_LIGHT, is_frozen_hall
from validation.samples.plans import (
    TRACKERS_WITH_SWITCHES,
    SamplePlan,
    Share,
    Tracking,
    extension_plans,
    telling_rpc_modes,
)

VALIDATE_EVENTS = 8000
OFFSET_EVENTS = 10_000
# By a tracker's cost, the share of the events that keeps the job short. With under 100 events, a sample for a switch
# may have none that its limits count.
_SHARES = {"low": Share(1), "high": Share(4)}
_SWITCH_SHARES = {"low": Share(4), "high": Share(16, 100)}


def main_plans(halls: Sequence[Hall], lights: Sequence[str], events: int, tracker: str | None) -> Iterator[SamplePlan]:
    """Plan the toy's samples of ``validate``, with all built-in trackers or only with the one that is named."""
    for hall, light in itertools.product(halls, simulated_lights(lights)):
        if tracker is None:
            yield from _built_in_plans(hall, light, events, is_first_hall=hall is halls[0])
        else:
            yield SamplePlan(hall, light, events, _in_each_rpc_mode(tracker, hall))


def frozen_plans(halls: Sequence[Hall], lights: Sequence[str], tracker: str | None) -> Iterator[SamplePlan]:
    """Plan the frozen events, if their hall and their kind of light are asked for."""
    for hall in filter(is_frozen_hall, halls) if {"realistic", FROZEN_LIGHT} & set(lights) else ():
        trackings = _in_each_rpc_mode(tracker, hall) if tracker else _trackings(TRACKERS.values(), "realistic", hall)
        yield SamplePlan(hall, FROZEN_LIGHT, 0, trackings)


def _built_in_plans(hall: Hall, light: str, events: int, *, is_first_hall: bool) -> Iterator[SamplePlan]:
    """Plan a sample for each cost of tracker. Baselines and switches run in the first hall alone."""
    trackers = [declared for declared in TRACKERS.values() if is_first_hall or not declared.is_baseline]
    for cost, share in _SHARES.items():
        if trackings := _trackings([declared for declared in trackers if declared.cost == cost], light, hall):
            yield SamplePlan(hall, light, share.of(events), trackings)
    for declared in TRACKERS_WITH_SWITCHES if is_first_hall else ():
        count = _SWITCH_SHARES[declared.cost].of(events)
        yield from (plan for plan in extension_plans(hall, count, count, declared) if plan.light == light)


def _trackings(trackers: Iterable[TrackerDeclaration], light: str, hall: Hall) -> list[Tracking]:
    """List the ways to run those trackers that suit the light. A baseline runs only with the RPC, if there is one."""
    return [
        tracking
        for declared in trackers
        if light in declared.lights
        for tracking in _in_each_rpc_mode(declared.name, hall)
        if tracking.rpc == telling_rpc_modes(hall)[0] or not declared.is_baseline
    ]


def simulated_lights(lights: Sequence[str]) -> list[str]:
    """Order the toy's kinds of light among these. Realistic light is first, since it leads the report."""
    return [light for light in reversed(LIGHTS) if light in lights]


def _in_each_rpc_mode(tracker: str, hall: Hall) -> list[Tracking]:
    return [Tracking(tracker, rpc) for rpc in reversed(telling_rpc_modes(hall))]
