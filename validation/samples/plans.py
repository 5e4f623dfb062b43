"""What the plans of ``validate`` and ``regress`` are made of: samples of events, and ways to reconstruct them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from recon.algorithms import TRACKERS
from recon.declarations import LIGHTS, TrackerDeclaration
from validation.frozen import FROZEN_LIGHT
from validation.settings import Config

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
        """A label that samples share if they may have the same muons, as the toy's samples of one hall do."""
        return FROZEN_LIGHT if self.is_frozen else self.hall

    @property
    def generator_name(self) -> str:
        """The name under which the generator's output is reported and stored."""
        return f"{self.hall} {self.light}{self.tag} generator"

    def settings(self, config: Config) -> Config:
        return config.for_light("realistic" if self.is_frozen else self.light).changed(simulation=self.simulation)


def extension_plans(hall: str, events: int, downward_events: int, tracker: TrackerDeclaration) -> Iterator[SamplePlan]:
    """Plan the samples that exercise a tracker's switches: with the ADs, upward muons and bundles."""

    def switched(rpc: str, tag: str, **switches: Any) -> Tracking:
        return Tracking(tracker.name, rpc, tag, {"switches": switches})

    lights = [light for light in reversed(LIGHTS) if light in tracker.lights]
    if "use_ads" in tracker.switches:
        pairs = [(Tracking(tracker.name, rpc), switched(rpc, "+ads", use_ads=True)) for rpc in ("off", "require")]
        yield SamplePlan(hall, lights[0], events, [*pairs[0], *pairs[1]], "-ads", {"ad_light": True})
    if "upward" in tracker.switches:
        upward = switched("auto", "+upward", upward=True)
        yield SamplePlan(hall, lights[0], events, [upward], "-upward", {"muons": {"upward_share": 1.0}})
        yield SamplePlan(hall, lights[0], downward_events, [upward], "-downward")
    if "max_tracks" in tracker.switches:
        several = switched("auto", "+several", max_tracks=2)
        for light in lights:
            yield SamplePlan(hall, light, events, [several], "-bundles", {"muons": {"bundle_size": 2}})
