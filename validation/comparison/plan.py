"""What ``regress`` runs: samples that exercise each tracker, its switches, both pool shapes and both calibrations."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from recon.calibration.calibrate import METHODS
from recon.trackers import BUILT_IN
from validation.frozen import FROZEN_HALL, FROZEN_LIGHT
from validation.samples.plans import SamplePlan, Tracking, extension_plans

REGRESS_EVENTS = 20_000
# The parts of recon that can be run, or skipped, each by itself.
PARTS = (*BUILT_IN, *METHODS)
TUNE = "tune"
# One hall of each pool shape.
_NEAR_HALL, _FAR_HALL = "EH1", "EH3"

# Slower work runs on one in this many of the events, but on no fewer than it needs to say anything.
_FAR_HALL_DIVISOR = 4
_CHARGE_SIZE = (4, 500)
_SWITCHES_SIZE = (10, 500)
_LIKELIHOOD_SIZE = (10, 200)
_LIKELIHOOD_SWITCHES_SIZE = (25, 200)
# Among reflections a fault shows as a systematic error, which fewer events would hide under the statistical one.
_OFFSETS_SIZE = {"direct": (2, 3000), "realistic": (1, 3000)}
# On fewer events the paper's method measures few PMTs, and a change of rounding can make it diverge.
_FEWEST_ITERATIVE_EVENTS = {"direct": 15_000, "realistic": 20_000}
# Further starts of a calibration: the default offsets, and a file that an earlier calibration wrote.
_OTHER_STARTS = ("default", "file")
_OTHER_STARTS_SIZE = (4, 3000)
_SWITCHES: dict[str, dict[str, object]] = {
    "+both": {"zones": "both"},
    "+iws": {"zones": "iws"},
    "+ows": {"zones": "ows"},
    "+weighted": {"weighted_speed": True},
}


class Scope(NamedTuple):
    """What the user narrowed the plan to. Without ``halls`` it has both pool shapes; without ``rpc_modes``, all.

    ``frozen`` is false for a tuned pool, which the frozen events are not of, and whose PMTs may be of unknown make.
    Without ``other_starts``, a calibration starts only from zero.
    """

    halls: Sequence[str] | None
    lights: Sequence[str]
    rpc_modes: Sequence[str] | None
    events: int
    frozen: bool = True
    other_starts: bool = True

    @property
    def has_frozen_events(self) -> bool:
        return self.frozen and "realistic" in self.lights and (not self.halls or FROZEN_HALL in self.halls)


def one_tracker_plans(tracker: str, scope: Scope, *, on_both_sides: bool) -> list[SamplePlan]:
    """A built-in tracker that both sides have also runs with its switches, in realistic light."""
    trackings = _trackings(tracker, scope)
    halls = scope.halls or [_NEAR_HALL]
    plans = [SamplePlan(hall, light, scope.events, trackings) for hall in halls for light in scope.lights]
    if on_both_sides and "realistic" in scope.lights:
        switched = _switch_plans(halls[0], scope._replace(lights=["realistic"]))
        plans += [plan for plan in switched if plan.trackings[0].tracker == tracker]
    return plans


def whole_plans(parts: Collection[str], scope: Scope) -> list[SamplePlan]:
    """All that these parts of recon can do within the scope."""
    plans = (
        replace(
            plan,
            trackings=[tracking for tracking in plan.trackings if tracking.tracker in parts],
            methods=[method for method in plan.methods if method in parts],
        )
        for plan in _all_plans(scope)
    )
    return [plan for plan in plans if plan.trackings or plan.methods]


def _all_plans(scope: Scope) -> Iterator[SamplePlan]:
    sizes = {_NEAR_HALL: scope.events, _FAR_HALL: max(scope.events // _FAR_HALL_DIVISOR, 1)}
    if scope.halls:
        sizes = dict.fromkeys(scope.halls, scope.events)
    for hall, events in sizes.items():
        for light in scope.lights:
            yield SamplePlan(hall, light, events, _trackings("lms", scope))
            yield SamplePlan(hall, light, _part_of(events, _CHARGE_SIZE), _trackings("charge", scope))
            yield SamplePlan(hall, light, _part_of(events, _OFFSETS_SIZE[light]), [], methods=["global"])
        if "realistic" in scope.lights:
            yield SamplePlan(hall, "realistic", _part_of(events, _LIKELIHOOD_SIZE), _trackings("likelihood", scope))
    if scope.has_frozen_events:
        yield SamplePlan(FROZEN_HALL, FROZEN_LIGHT, 0, _trackings("lms", scope) + _trackings("likelihood", scope))
    first_hall = next(iter(sizes))
    yield from _switch_plans(first_hall, scope)
    iterative = _iterative_plan(first_hall, scope)
    yield iterative
    if scope.other_starts:
        events = _part_of(scope.events, _OTHER_STARTS_SIZE)
        for start in _OTHER_STARTS if scope.frozen else ["file"]:
            yield SamplePlan(first_hall, _cleanest_light(scope), events, [], methods=["global"], start=start)
            yield replace(iterative, start=start)


def _iterative_plan(hall: str, scope: Scope) -> SamplePlan:
    """Among reflections the paper's method is erratic, so it gets direct light where it can."""
    light = _cleanest_light(scope)
    events = max(_part_of(scope.events, _OFFSETS_SIZE[light]), _FEWEST_ITERATIVE_EVENTS[light])
    return SamplePlan(hall, light, events, [], methods=["iterative"])


def _cleanest_light(scope: Scope) -> str:
    return "direct" if "direct" in scope.lights else "realistic"


def _switch_plans(hall: str, scope: Scope) -> Iterator[SamplePlan]:
    events = _part_of(scope.events, _SWITCHES_SIZE)
    light = "realistic" if "realistic" in scope.lights else "direct"
    switched = [Tracking("lms", "auto", tag, switches) for tag, switches in _SWITCHES.items()]
    plans = [SamplePlan(hall, light, events, switched)]
    for tracker, count in (("lms", events), ("likelihood", _part_of(scope.events, _LIKELIHOOD_SWITCHES_SIZE))):
        plans += [plan for plan in extension_plans(hall, count, count, tracker) if plan.light in scope.lights]
    for plan in plans:
        trackings = [tracking for tracking in plan.trackings if tracking.tag]
        if scope.rpc_modes:
            by_tag = {tracking.tag: tracking for tracking in trackings}
            trackings = [tracking._replace(rpc=rpc) for tracking in by_tag.values() for rpc in scope.rpc_modes]
        yield replace(plan, trackings=trackings)


def _trackings(tracker: str, scope: Scope) -> list[Tracking]:
    return [Tracking(tracker, rpc) for rpc in scope.rpc_modes or ("require", "off")]


def _part_of(events: int, size: tuple[int, int]) -> int:
    divisor, fewest = size
    return max(events // divisor, fewest)
