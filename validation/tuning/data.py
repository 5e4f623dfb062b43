"""The events that a pool is learnt from."""

import math
from dataclasses import dataclass, replace

import numpy as np

from recon.base.arrays import Array, owners_of
from recon.base.errors import InputError
from recon.base.outputs import PathLike
from recon.base.workers import Workers
from recon.events import Event, EventBatch
from recon.files.event_files import EventFiles
from recon.hall import DETECTORS, Hall
from recon.hall.pmts import ZONES
from recon.hits import Hits, prepare_hits, without_repeated_hits
from recon.offsets import Offsets
from recon.settings import TimeWalkSettings
from validation.tuning.features import LIT_HITS
from validation.tuning.findings import FAULTS

# With fewer events than this for each of its PMTs, a zone's worst placed ones see too little direct light.
_LIT_EVENTS_PER_PMT = 6
# Most muons that light one zone light the other too.
_LEAST_SHARE_IN_BOTH = 0.2


@dataclass(frozen=True)
class Data:
    """``hall`` has the PMTs as they stand, without what any earlier tuning found of them."""

    files: EventFiles
    events: EventBatch
    hall: Hall
    first_offsets: PathLike
    workers: Workers


def read_data(files: EventFiles, first_offsets: PathLike, most_events: int, workers: Workers) -> Data:
    """Raises InputError if the events are too few."""
    table = files.hall.pmts
    # What an earlier run found is judged again. A channel that the user took out stays out.
    hall = replace(files.hall, pmts=replace(table.as_new(), live=table.live | np.isin(table.status, FAULTS)))
    taken: list[Event] = []
    for batch in files.batches():
        taken += list(without_repeated_hits(batch, hall))[: most_events - len(taken)]
        if len(taken) == most_events:
            break
    events = EventBatch.from_events(taken).renumbered()
    _require_enough(files, prepare_hits(events, hall, Offsets.zero(hall), TimeWalkSettings()), hall)
    return Data(files, events, hall, first_offsets, workers)


def _hits_in_zone(hits: Hits, hall: Hall, zone: int) -> Array:
    """For each event."""
    return np.bincount(owners_of(hits.start), hall.pmts.detector[hits.row] == zone, len(hits.origin_ns))


def _require_enough(files: EventFiles, hits: Hits, hall: Hall) -> None:
    count = len(hits.origin_ns)
    is_lit = np.array([_hits_in_zone(hits, hall, zone) >= LIT_HITS for zone in ZONES])
    shortfalls = []
    for zone in ZONES:
        lit = int(is_lit[zone].sum())
        needed = _LIT_EVENTS_PER_PMT * max(int((hall.pmts.live & (hall.pmts.detector == zone)).sum()), LIT_HITS)
        if lit < needed:
            shortfalls.append((needed / lit if lit else math.inf, DETECTORS[zone], lit, needed))
    if not shortfalls:
        if is_lit.all(axis=0).sum() < _LEAST_SHARE_IN_BOTH * is_lit.any(axis=0).sum():
            raise InputError(
                f"{files}: hardly an event lights both zones; join each muon's IWS and OWS triggers in one event"
            )
        return
    factor, zone_name, lit, needed = max(shortfalls)
    cure = f"give about {100 * math.ceil(factor * count / 100):,} such events" if lit else "give events of both zones"
    if count < len(files):
        cure += ", and raise tune.most_events"
    raise InputError(
        f"{files}: too few events to tune on: {lit:,} of {count:,} have {LIT_HITS} or more hits in the {zone_name}, "
        f"and it needs {needed:,}; {cure}"
    )
