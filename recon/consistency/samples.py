"""Run the checks on a few hundred events from the start of a run, from its end, and in a long one from between."""

import numpy as np

from recon.base.errors import warn
from recon.consistency.agreement import rpc_problem, zones_problem
from recon.consistency.bright_hits import BrightHits
from recon.consistency.causality import times_problem
from recon.consistency.flashes import muons_problem
from recon.consistency.repeats import dropped_charge_problem
from recon.events import EventBatch, joined
from recon.files.event_files import EventFiles, events_at
from recon.hall import Hall
from recon.hall.halls import zones_of
from recon.hits import prepare_hits
from recon.offsets import Offsets
from recon.settings import LmsSettings, ReconSettings

_SAMPLE_EVENTS = 500
# A run gets a further sample for each so many events, which keeps the checks' cost at about a percent of that of lms.
_EVENTS_PER_SAMPLE = 300_000
_MOST_SAMPLES = 20


def _sample_positions(event_count: int) -> list[range]:
    if event_count < 2 * _SAMPLE_EVENTS:
        return [range(event_count)] if event_count else []
    count = min(2 + event_count // _EVENTS_PER_SAMPLE, _MOST_SAMPLES)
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
    _warnings("events", samples, [_problems(sample, hall, offsets, settings) for sample in samples], False)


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
    problems = [_problems(sample, hall or events.hall, offsets, settings) for sample in samples]
    return _warnings(str(events), samples, problems, only_throughout)
