"""The main job's plan: which events are simulated, and how they are reconstructed."""

import itertools
from collections.abc import Iterator, Sequence

from validation.frozen import FROZEN_HALL, FROZEN_LIGHT
from validation.samples.plans import SamplePlan, Tracking, extension_plans
from validation.settings import LIGHTS

VALIDATE_EVENTS = 8000
OFFSET_EVENTS = 10_000
# The likelihood tracker and the extensions run on one in this many of the events, to keep the job short; and
# that tracker's extensions on one in as many of those.
_SMALL_DIVISOR = 4
# With fewer events than this, a sample may have none that its limits count.
_FEWEST_SWITCHED = 100


def main_plans(halls: Sequence[str], lights: Sequence[str], events: int, tracker: str | None) -> Iterator[SamplePlan]:
    """All that ``validate`` tracks, or only with ``tracker``. Realistic light is first: it leads the report."""
    small = max(events // _SMALL_DIVISOR, 1)
    for hall, light in itertools.product(halls, simulated_lights(lights)):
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
            for switched, count in (("lms", small), ("likelihood", max(small // _SMALL_DIVISOR, _FEWEST_SWITCHED))):
                yield from (plan for plan in extension_plans(hall, count, count, switched) if plan.light == light)
    if FROZEN_HALL in halls and {"realistic", FROZEN_LIGHT} & set(lights):
        built_in = [*_both_rpc_modes("lms"), Tracking("charge", "require"), *_both_rpc_modes("likelihood")]
        yield SamplePlan(FROZEN_HALL, FROZEN_LIGHT, 0, built_in if tracker is None else _both_rpc_modes(tracker))


def simulated_lights(lights: Sequence[str]) -> list[str]:
    return [light for light in reversed(LIGHTS) if light in lights]


def _both_rpc_modes(tracker: str) -> list[Tracking]:
    return [Tracking(tracker, "off"), Tracking(tracker, "require")]
