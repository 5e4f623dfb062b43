"""Carry out the main job's plan, several samples at a time, so that no core waits for Python."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

from recon.base.outputs import PathLike
from recon.base.workers import Workers, run_all
from recon.likelihood.compiling import compiling_aside
from recon.trackers import load_tracker
from validation.config import Config
from validation.display.pictures import typical_and_worst
from validation.offsets.recovery import Recovery, recover
from validation.pages.page import Picture
from validation.plans import SamplePlan
from validation.suite.events import PlannedEvents
from validation.suite.plan import OFFSET_EVENTS, main_plans, simulated_lights
from validation.suite.results import Measurements
from validation.suite.samples import SampleResult, run_sample, with_events_measured


@dataclass(frozen=True)
class Request:
    """The arguments of ``validate`` that say what to run, once they are checked."""

    halls: list[str]
    lights: list[str]
    events: int
    seed: int
    tracker: str | None
    pmts: PathLike | None
    config: Config

    def plans(self) -> list[SamplePlan]:
        return list(main_plans(self.halls, self.lights, self.events, self.tracker))

    def offset_plans(self) -> list[SamplePlan]:
        lights = simulated_lights(self.lights) if self.tracker is None else []
        return [SamplePlan(self.halls[0], light, OFFSET_EVENTS, []) for light in lights]


def measure(request: Request, scratch: Path, workers: Workers) -> Measurements:
    plans, offset_plans = request.plans(), request.offset_plans()
    # The offsets take longest, and the likelihood may have to wait for its kernels.
    in_order = offset_plans + sorted(plans, key=_has_likelihood)
    source = PlannedEvents(in_order, scratch, request.pmts, request.seed, request.config, workers)
    samples: dict[int, SampleResult] = {}
    recoveries: dict[str, Recovery] = {}
    displays: list[Picture] = []

    def carry_out(plan: SamplePlan) -> None:
        if plan.trackings:
            result = samples[plans.index(plan)] = with_events_measured(run_sample(plan, source), plans)
            if plan is plans[0]:
                # Here, and not with the page, since the other cores have work meanwhile.
                _, with_rpc, *_ = result.scenarios
                displays.extend(typical_and_worst(with_rpc))
        else:
            recoveries[plan.light] = _recovery(plan, source)

    cores = workers.count if _is_thread_safe(request) else 1
    with compiling_aside() if _may_compile_aside(plans, workers) else nullcontext():
        run_all(carry_out, in_order, cores, "samples")
    generator = {
        "seed": request.seed,
        "events": request.events,
        "pmts": request.pmts and Path(request.pmts).name,
        **request.config.simulation.model_dump(exclude={"light"}),
    }
    by_light = {plan.light: recoveries[plan.light] for plan in offset_plans}
    return Measurements([samples[place] for place in sorted(samples)], by_light, generator, displays)


def _recovery(plan: SamplePlan, source: PlannedEvents) -> Recovery:
    hidden, _ = source.of(plan)
    config = plan.settings(source.config)
    folder = source.new_folder()
    return recover(folder, plan.hall, source.pmts, plan.events, source.seed, config, source.workers, hidden=hidden)


def _has_likelihood(plan: SamplePlan) -> bool:
    return any(tracking.tracker == "likelihood" for tracking in plan.trackings)


def _may_compile_aside(plans: Sequence[SamplePlan], workers: Workers) -> bool:
    return workers.count != 1 and any(map(_has_likelihood, plans))


def _is_thread_safe(request: Request) -> bool:
    return request.tracker is None or getattr(load_tracker(request.tracker, request.config), "thread_safe", False)
