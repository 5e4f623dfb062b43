"""The plan of ``regress``: samples that exercise each tracker, switch and calibration, in both pool shapes."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from recon.algorithms import METHODS, TRACKERS, declared_tracker
from recon.declarations import LIGHTS, Declaration, MethodDeclaration, TrackerDeclaration
from recon.hall import Hall, load_hall
from recon.hall.daya_bay import DEFAULT_HALL, is_daya_bay, one_hall_of_each_pool
from recon.hall.pmts import column_word
from validation.frozen import FROZEN_HALL, FROZEN_LIGHT, is_frozen_hall
from validation.measure.zones import ZONE_KEYS
from validation.samples.plans import SamplePlan, Share, Tracking, extension_plans, telling_rpc_modes


def part_of_method(name: str) -> str:
    """Return what a calibration method is called among the trackers, one of which may have its name."""
    return f"{name} offsets" if name in TRACKERS else name


REGRESS_EVENTS = 20_000
# The parts of recon that can be run, or skipped, each by itself.
PARTS: dict[str, Declaration] = {**TRACKERS, **{part_of_method(name): each for name, each in METHODS.items()}}
TUNE = "tune"

_FAR_HALL_SHARE = Share(4)
_BASELINE_SHARE = Share(4, 500)
# The share of the events that a tracker or a calibration gets, by its cost.
_SHARES = {"low": Share(1), "high": Share(10, 200)}
_SWITCH_SHARES = {"low": Share(10, 500), "high": Share(25, 200)}
# Among reflections a fault shows as a systematic error, which fewer events would hide under the statistical one.
_OFFSETS_DIVISORS = {"direct": 2, "realistic": 1}
# Further starts of a calibration: the default offsets, and a file that an earlier calibration wrote.
_OTHER_STARTS = ("default", "file")
_OTHER_STARTS_DIVISOR = 4


class Scope(NamedTuple):
    """The limits that the user has set to the plan.

    Attributes:
        halls: By default one for each of Daya Bay's pool shapes.
        lights: The kinds of light to simulate.
        rpc_modes: By default "require", where the hall has an RPC, and "off".
        events: The size of the largest samples.
        frozen: Whether the frozen events and the default offsets apply. They do not in a tuned pool, whose PMTs may
            be of unknown make.
        other_starts: Whether a calibration also starts from offsets other than zero.
    """

    halls: Sequence[Hall] | None
    lights: Sequence[str]
    rpc_modes: Sequence[str] | None
    events: int
    frozen: bool = True
    other_starts: bool = True

    @property
    def has_frozen_events(self) -> bool:
        return self.frozen and "realistic" in self.lights and (not self.halls or any(map(is_frozen_hall, self.halls)))


def one_tracker_plans(tracker: str, scope: Scope, *, on_both_sides: bool) -> list[SamplePlan]:
    """Plan the samples for one named tracker. If both sides have it, its switches run too, in realistic light."""
    halls = scope.halls or [load_hall(DEFAULT_HALL)]
    plans = [
        SamplePlan(hall, light, scope.events, _trackings(tracker, hall, scope))
        for hall in halls
        for light in scope.lights
    ]
    if on_both_sides and "realistic" in scope.lights and (declared := declared_tracker(tracker)):
        plans += _switch_plans(declared, halls[0], scope._replace(lights=["realistic"]))
    return plans


def whole_plans(parts: Collection[str], scope: Scope) -> list[SamplePlan]:
    """Plan all that these parts of recon can do within the scope."""
    trackers = [declared for declared in TRACKERS.values() if declared.name in parts]
    methods = [declared for declared in METHODS.values() if part_of_method(declared.name) in parts]
    near_hall, far_hall = one_hall_of_each_pool()
    sizes = {near_hall: scope.events, far_hall: _FAR_HALL_SHARE.of(scope.events)}
    if scope.halls:
        sizes = dict.fromkeys(scope.halls, scope.events)
    plans: list[SamplePlan] = []
    for hall, events in sizes.items():
        for light in scope.lights:
            plans += [_tracker_plan(each, hall, light, events, scope) for each in trackers if light in each.lights]
            plans += [_method_plan(each, hall, light, events) for each in methods if _is_main(each, light)]
    frozen_hall = load_hall(FROZEN_HALL)
    frozen = [t for each in trackers if _is_main(each, "realistic") for t in _trackings(each.name, frozen_hall, scope)]
    if frozen and scope.has_frozen_events:
        plans.append(SamplePlan(frozen_hall, FROZEN_LIGHT, 0, frozen))
    # On the toy these methods share its light, so they are judged on Geant4's too.
    if (modelled := [each.name for each in methods if each.needs_light_model]) and scope.has_frozen_events:
        plans.append(SamplePlan(frozen_hall, FROZEN_LIGHT, 0, [], methods=modelled))
    first_hall = next(iter(sizes))
    plans += [plan for each in trackers for plan in _switch_plans(each, first_hall, scope)]
    return plans + [plan for each in methods for plan in _further_method_plans(each, first_hall, scope)]


def _is_main(declared: Declaration, light: str) -> bool:
    return light in declared.lights and not declared.is_baseline


def _tracker_plan(tracker: TrackerDeclaration, hall: Hall, light: str, events: int, scope: Scope) -> SamplePlan:
    events = _SHARES[tracker.cost].of(_BASELINE_SHARE.of(events) if tracker.is_baseline else events)
    return SamplePlan(hall, light, events, _trackings(tracker.name, hall, scope))


def _method_plan(method: MethodDeclaration, hall: Hall, light: str, events: int, divisor: int = 0) -> SamplePlan:
    share = Share(divisor or _OFFSETS_DIVISORS[light], method.fewest_events[light])
    return SamplePlan(hall, light, share.of(_SHARES[method.cost].of(events)), [], methods=[method.name])


def _further_method_plans(method: MethodDeclaration, hall: Hall, scope: Scope) -> Iterator[SamplePlan]:
    """Plan a method's other starts, and a baseline's one run from zero, in the cleanest light that there is for it."""
    light = next((light for light in LIGHTS if light in scope.lights and light in method.lights), None)
    if light is None:
        return
    plan = _method_plan(method, hall, light, scope.events, 0 if method.is_baseline else _OTHER_STARTS_DIVISOR)
    if method.is_baseline:
        yield plan
    if scope.other_starts:
        has_defaults = scope.frozen and is_daya_bay(hall)
        yield from (replace(plan, start=start) for start in (_OTHER_STARTS if has_defaults else ["file"]))


def _switch_plans(tracker: TrackerDeclaration, hall: Hall, scope: Scope) -> Iterator[SamplePlan]:
    """Plan a tracker's variants and its switches. A baseline has neither studied."""
    lights = [light for light in LIGHTS if light in scope.lights and _is_main(tracker, light)]
    if not lights:
        return
    events = _SWITCH_SHARES[tracker.cost].of(scope.events)
    variants = list(_variants(tracker, hall))
    for plan in (SamplePlan(hall, lights[-1], events, variants), *extension_plans(hall, events, events, tracker)):
        trackings = [tracking for tracking in plan.trackings if tracking.tag]
        if scope.rpc_modes:
            by_tag = {tracking.tag: tracking for tracking in trackings}
            trackings = [tracking._replace(rpc=rpc) for tracking in by_tag.values() for rpc in scope.rpc_modes]
        if trackings and plan.light in lights:
            yield replace(plan, trackings=trackings)


def _variants(tracker: TrackerDeclaration, hall: Hall) -> Iterator[Tracking]:
    """Yield a tracker's variants. One that chooses among zones needs two, and is called after the hall's own."""
    zone_words = dict(zip(ZONE_KEYS, map(column_word, hall.zone_names), strict=False))
    for tag, values in tracker.variants.items():
        if len(hall.zone_names) > 1 or "zones" not in values.get("lms", {}):
            yield Tracking(tracker.name, "auto", f"+{zone_words.get(tag, tag)}", values)


def _trackings(tracker: str, hall: Hall, scope: Scope) -> list[Tracking]:
    return [Tracking(tracker, rpc) for rpc in scope.rpc_modes or telling_rpc_modes(hall)]
