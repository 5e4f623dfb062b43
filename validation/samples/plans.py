"""What the plans of ``validate`` and ``regress`` are made of: samples of events, and ways to reconstruct them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from recon.algorithms import BUILT_IN, TRACKERS
from recon.declarations import LIGHTS, TrackerDeclaration
from recon.hall import Hall
from recon.hall.tank import ads_of
from recon.likelihood.light_model.model_file import HOW_TO_GET_A_MODEL, ModelFile
from validation.frozen import FROZEN_LIGHT
from validation.settings import Config, config_in

# The built-in trackers whose switches are studied.
TRACKERS_WITH_SWITCHES = [declared for declared in TRACKERS.values() if declared.switches and not declared.is_baseline]


class Share(NamedTuple):
    """The size of a smaller sample: one in ``divisor`` of the events, but no fewer than it needs to say anything."""

    divisor: int
    fewest: int = 1

    def of(self, events: int) -> int:
        return max(events // self.divisor, self.fewest)


class Tracking(NamedTuple):
    """One way to reconstruct a sample. It may change ``settings``, by section, and then has a ``tag`` in its name."""

    tracker: str
    rpc: str
    tag: str = ""
    settings: Mapping[str, Mapping[str, Any]] = {}


@dataclass(frozen=True)
class SamplePlan:
    """A sample of events, the ways to track them, and the ``methods`` that recover their offsets from a ``start``.

    ``tag`` names the ``simulation`` settings in the scenario. The frozen events have their own ``light``, and their
    number is fixed.
    """

    hall: Hall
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
        """A label that samples share if they may have the same muons, as the toy's samples of one hall do."""
        return FROZEN_LIGHT if self.is_frozen else self.hall.name

    @property
    def generator_name(self) -> str:
        """The name under which the generator's output is reported and stored."""
        return f"{self.hall.name} {self.light}{self.tag} generator"

    def settings(self, config: Config) -> Config:
        light = "realistic" if self.is_frozen else self.light
        return config_in(self.hall, config).for_light(light).changed(simulation=self.simulation)


def telling_rpc_modes(hall: Hall) -> list[str]:
    """List the RPC modes that show a tracker with and without that help, as far as the hall has an RPC."""
    return ["require", "off"] if hall.has_rpc else ["off"]


def without_missing_models(
    plans: Sequence[SamplePlan], configs: Sequence[Config]
) -> tuple[list[SamplePlan], list[str]]:
    """Leave out the trackings and methods that need a light model, where one of these settings has none for the hall.

    Returns the remaining plans, and a note for the report on what was left out. Raises InputError if the settings name
    a model that is not the hall's, since a gate must not pass by skipping it.
    """
    needing = {declared.name: None for declared in BUILT_IN if declared.needs_light_model}
    halls = dict.fromkeys(
        plan.hall for plan in plans if needing.keys() & {*plan.methods, *(each.tracker for each in plan.trackings)}
    )
    lacking = dict.fromkeys(hall for hall in halls for config in configs if not has_model(hall, config))
    kept = []
    for plan in plans:
        skipped = needing if plan.hall in lacking else {}
        trackings = [each for each in plan.trackings if each.tracker not in skipped]
        methods = [name for name in plan.methods if name not in skipped]
        if trackings or methods:
            kept.append(replace(plan, trackings=trackings, methods=methods))
    return kept, [no_model_note(", ".join(needing), lacking)] if lacking else []


def no_model_note(what: str, halls: Iterable[Hall]) -> str:
    names = " or ".join(hall.name for hall in halls)
    return f"Skipped {what}, since there is no light model for {names}: {HOW_TO_GET_A_MODEL}."


def has_model(hall: Hall, config: Config) -> bool:
    file = ModelFile.of(config.likelihood)
    if config.likelihood.model_file:
        file.require_for(hall)
    return file.suits(hall)


def extension_plans(hall: Hall, events: int, downward_events: int, tracker: TrackerDeclaration) -> Iterator[SamplePlan]:
    """Plan the samples that exercise a tracker's switches: with the ADs, upward muons and bundles."""

    def switched(rpc: str, tag: str, **switches: Any) -> Tracking:
        return Tracking(tracker.name, rpc, tag, {"switches": switches})

    lights = [light for light in reversed(LIGHTS) if light in tracker.lights]
    if "use_ads" in tracker.switches and ads_of(hall.tank):
        trackings = []
        for rpc in reversed(telling_rpc_modes(hall)):
            trackings += [Tracking(tracker.name, rpc), switched(rpc, "+ads", use_ads=True)]
        yield SamplePlan(hall, lights[0], events, trackings, "-ads", {"ad_light": True})
    if "upward" in tracker.switches:
        upward = switched("auto", "+upward", upward=True)
        yield SamplePlan(hall, lights[0], events, [upward], "-upward", {"muons": {"upward_share": 1.0}})
        yield SamplePlan(hall, lights[0], downward_events, [upward], "-downward")
    if "max_tracks" in tracker.switches:
        several = switched("auto", "+several", max_tracks=2)
        for light in lights:
            yield SamplePlan(hall, light, events, [several], "-bundles", {"muons": {"bundle_size": 2}})
