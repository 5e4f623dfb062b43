"""Run the checks on samples of a few hundred events, which lie evenly from the start of a run to its end."""

import numpy as np

from recon.base.errors import warn
from recon.consistency.agreement import zones_problem
from recon.consistency.bright_hits import BrightHits
from recon.consistency.causality import times_problem
from recon.consistency.flashes import muons_problem
from recon.consistency.repeats import dropped_charge_problem
from recon.consistency.rpc import rpc_problem
from recon.events import EventBatch, joined
from recon.files.event_files import EventFiles, events_at
from recon.hall import Hall
from recon.hall.halls import zones_of
from recon.hits import prepare_hits
from recon.offsets import Offsets
from recon.settings import LmsSettings, ReconSettings

_SAMPLE_EVENTS = 300
_FEWEST_SAMPLES, _MOST_SAMPLES = 4, 32
# A run gets a further sample for each so many events, which keeps the checks' cost at about a percent of that of lms.
_EVENTS_PER_SAMPLE = 300_000
# With fewer RPC hits than this, a sample may miss a fault of the RPC.
_ENOUGH_RPC_HITS = 100


def _sample_positions(event_count: int) -> list[range]:
    count = min(event_count // _SAMPLE_EVENTS, _FEWEST_SAMPLES + event_count // _EVENTS_PER_SAMPLE, _MOST_SAMPLES)
    if count < 2:
        return [range(event_count)] if event_count else []
    firsts = np.linspace(0, event_count - _SAMPLE_EVENTS, count).astype(int).tolist()
    return [range(first, first + _SAMPLE_EVENTS) for first in firsts]


def _problems(events: EventBatch, hall: Hall, offsets: Offsets, settings: ReconSettings) -> dict[str, str]:
    """Return each check's warning, which is empty if it finds nothing."""
    settings = hall.completed(settings)
    hits = prepare_hits(events, hall, offsets, settings.time_walk)
    zones = [BrightHits.of(hits, hall, zone) for zone in zones_of(hall)]
    lms = LmsSettings(refractive_index=settings.lms.refractive_index)
    return {
        "muons": muons_problem(zones, hall, events.rpc.counts > 0),
        "times": times_problem(zones),
        "zones": zones_problem(zones, hall),
        "rpc": rpc_problem(hits, zones, hall, lms),
        "charge": dropped_charge_problem(events, hall),
    }


def _problems_of_each(
    samples: list[EventBatch], hall: Hall, offsets: Offsets, settings: ReconSettings
) -> list[dict[str, str]]:
    """Check each sample. Where they leave the RPC in doubt, check it in all of them together, which then decides."""
    problems = [_problems(sample, hall, offsets, settings) for sample in samples]
    with_rpc = [sample.take(np.flatnonzero(sample.rpc.counts)) for sample in samples]
    is_sparse = 0 < sum(map(len, with_rpc)) < _ENOUGH_RPC_HITS * len(samples)
    if len(samples) > 1 and (is_sparse or any(each["rpc"] for each in problems)):
        of_all = _problems(joined(with_rpc), hall, offsets, settings)["rpc"]
        return [each | {"rpc": of_all or each["rpc"]} for each in problems]
    return problems


def _warnings(name: str, samples: list[EventBatch], problems: list[dict[str, str]], only_throughout: bool) -> list[str]:
    """Give one warning for each check that failed, and return them. Each says where, unless every sample failed."""
    texts = []
    for check in problems[0] if problems else ():
        failed = [(sample, own[check]) for sample, own in zip(samples, problems, strict=True) if own[check]]
        if len(failed) == len(samples):
            texts.append(f"{name}: {failed[0][1]}")
        elif failed and not only_throughout:
            sample, problem = failed[0]
            place = f"the {len(sample)} events from {sample.event_keys()[0]} on"
            texts.append(f"{name}: in {place}, but not everywhere (`muonpool monitor` finds where), {problem}")
    for text in texts:
        warn(text)
    return texts


def check_events(events: EventBatch, hall: Hall, offsets: Offsets, settings: ReconSettings) -> None:
    """Warn of whatever these events in memory contradict."""
    samples = [events.take(np.array(positions)) for positions in _sample_positions(len(events))]
    _warnings("events", samples, _problems_of_each(samples, hall, offsets, settings), False)


def check_files(
    events: EventFiles,
    offsets: Offsets,
    settings: ReconSettings,
    event_count: int,
    hall: Hall | None = None,
    *,
    only_throughout: bool = False,
) -> list[str]:
    """Do the same for the first events of files, in their own hall or in this one, and return the warnings.

    With ``only_throughout``, a check must fail in every sample.
    """
    samples = [joined(events_at(events, positions)) for positions in _sample_positions(event_count)]
    problems = _problems_of_each(samples, hall or events.hall, offsets, settings)
    return _warnings(str(events), samples, problems, only_throughout)
