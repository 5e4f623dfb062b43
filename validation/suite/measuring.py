"""Carry out the plan of ``validate``, several samples at a time, so that no core waits for Python."""

import hashlib
import itertools
import json
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from recon.algorithms import METHODS, TRACKERS
from recon.base.outputs import PathLike
from recon.base.workers import Workers, run_all
from recon.hall import Hall
from recon.hall.daya_bay import is_daya_bay
from recon.hall.description_files import values_of
from recon.likelihood.compiling import compiling_aside
from recon.trackers import load_tracker
from validation.display.pictures import typical_and_worst
from validation.offsets.recovery import Recovery, recover
from validation.samples.plans import SamplePlan, telling_rpc_modes, without_missing_models
from validation.settings import Config
from validation.suite.closure import close_loop, closure_plans
from validation.suite.events import PlannedEvents
from validation.suite.memory import release_freed_memory
from validation.suite.plan import OFFSET_EVENTS, frozen_plans, main_plans, simulated_lights
from validation.suite.results import Measurements
from validation.suite.samples import SampleResult, run_sample
from validation.tuning.tuned import Tuned


@dataclass(frozen=True)
class Request:
    """The arguments of ``validate`` that say what to run, once they are checked."""

    halls: list[Hall]
    lights: list[str]
    events: int
    seed: int
    tracker: str | None
    pmts: PathLike | None
    config: Config
    tuned: Tuned | None = None

    def plans(self) -> tuple[list[SamplePlan], list[str]]:
        """Return the plans for tracking, and notes on what cannot run. A tracker that is named is never skipped."""
        plans = list(main_plans(self.halls, self.lights, self.events, self.tracker))
        plans += [] if self.tuned else frozen_plans(self.halls, self.lights, self.tracker)
        return (plans, []) if self.tracker else without_missing_models(plans, [self.config])

    def offset_plans(self) -> list[SamplePlan]:
        lights = simulated_lights(self.lights) if self.tracker is None else []
        return [SamplePlan(self.halls[0], light, OFFSET_EVENTS, []) for light in lights]


def measure(request: Request, scratch: Path, workers: Workers) -> Measurements:
    (plans, _), offset_plans = request.plans(), request.offset_plans()
    offsets = request.tuned.offsets if request.tuned else None
    source = PlannedEvents(offset_plans + plans, scratch, request.seed, request.config, workers, offsets)
    closed = closure_plans(plans, request.config) if request.tracker is None else []
    recoveries: dict[str, Recovery] = {}
    samples: dict[int, SampleResult] = {}

    def recover_offsets(plan: SamplePlan) -> None:
        hidden, _ = source.of(plan)
        quick = [name for name, declared in METHODS.items() if declared.cost == "low"]
        recoveries[plan.light] = recover(hidden, source.following(plan), plan.settings(source.config), quick, workers)

    def track(place: int) -> None:
        result = _sample(plans[place], plans, source)
        if result.plan in closed:
            result = result._replace(closure=close_loop(result.plan, result.scenarios, source.config, workers))
        samples[place] = result

    # The offsets take longest, and meanwhile the likelihood's kernels can compile.
    jobs = [*(partial(recover_offsets, plan) for plan in offset_plans), *(partial(track, p) for p in _in_turns(plans))]
    trackers = {tracking.tracker for plan in plans for tracking in plan.trackings}
    cores = workers.count if _are_thread_safe(trackers, request.config) else 1
    with compiling_aside() if workers.count != 1 and "likelihood" in trackers else nullcontext():
        run_all(_carry_out, jobs, cores, "samples")
    generator = {
        "seed": request.seed,
        "events": request.events,
        "pmts": request.pmts and Path(request.pmts).name,
        **request.config.simulation.model_dump(exclude={"light", "changes"}),
    }
    if changes := request.config.simulation.changes:
        generator["changes"] = repr(changes)
    if described := [(values_of(hall), hall.pmts.digest) for hall in request.halls if not is_daya_bay(hall)]:
        generator["descriptions"] = hashlib.sha256(json.dumps(described).encode()).hexdigest()[:8]
    return Measurements(
        [samples[place] for place in sorted(samples)],
        {plan.light: recoveries[plan.light] for plan in offset_plans},
        generator,
    )


def _carry_out(job: Callable[[], None]) -> None:
    job()
    release_freed_memory()


def _in_turns(plans: Sequence[SamplePlan]) -> list[int]:
    """Order the plans' indexes so that costly trackers, which leave the GIL free, take turns with the others."""
    slow = [place for place, plan in enumerate(plans) if _is_costly(plan)]
    quick = [place for place in range(len(plans)) if place not in slow]
    # Tracing a hall's reflections takes much memory, which is free before the likelihood has built its banks.
    quick.sort(key=lambda place: bool(plans[place].tag) or plans[place].light != "realistic")
    # The frozen events are tracked five times in few chunks, so the run should not end on them.
    slow.sort(key=lambda place: not plans[place].is_frozen)
    return [place for pair in itertools.zip_longest(quick, slow) for place in pair if place is not None]


def _sample(plan: SamplePlan, plans: Sequence[SamplePlan], source: PlannedEvents) -> SampleResult:
    """Run a sample. The first one's events are also drawn here, since the other cores have work meanwhile."""
    result = run_sample(plan, source, whole_job=plans)
    if plan is not plans[0]:
        return result
    first_tracker = result.scenarios[: len(telling_rpc_modes(plan.hall))]
    return result._replace(displays=typical_and_worst(first_tracker[-1]))


def _is_costly(plan: SamplePlan) -> bool:
    return any(TRACKERS[each.tracker].cost == "high" for each in plan.trackings if each.tracker in TRACKERS)


def _are_thread_safe(trackers: Iterable[str], config: Config) -> bool:
    return all(getattr(load_tracker(name, config), "thread_safe", False) for name in trackers)
