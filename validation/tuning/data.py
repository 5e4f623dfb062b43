"""Read the events that a pool is tuned on, and check that they are enough."""

import math
from dataclasses import dataclass, replace

import numpy as np

from recon.base.arrays import Array, owners_of
from recon.base.errors import InputError
from recon.base.outputs import PathLike
from recon.base.periods import History, Table
from recon.base.workers import Workers
from recon.changes.noise import LIT_HITS
from recon.constants import steady_parts
from recon.events import EventBatch, joined
from recon.files.event_files import EventFiles, stored_keys
from recon.hall import IWS, Hall
from recon.hall.halls import zones_of
from recon.hits import Hits, as_if_steady, prepare_hits, without_repeated_hits
from recon.likelihood.light_model.model import live_rows
from recon.offsets import Offsets, load_offsets, never_measured
from recon.settings import TimeWalkSettings
from validation.tuning.findings import FAULTS

# With fewer events than this for each of its PMTs, a zone's worst placed ones see too little direct light.
_LIT_EVENTS_PER_PMT = 6
# An inner zone is convex, so a muon's light reaches the same share of its PMTs however many there are.
_MOST_COUNTED_INNER_PMTS = 160
# Most muons that light one zone light the other too.
_MIN_SHARE_IN_BOTH = 0.2


@dataclass(frozen=True)
class Data:
    """The input of a tuning: the files, their untuned hall, the events taken, the starting offsets, and the workers.

    If the starting offsets have periods, the events' times are moved to the period of the first event, whose offsets
    differ from those of the file's first period by ``period_shift_ns``.
    """

    files: EventFiles
    hall: Hall
    events: EventBatch
    first_offsets: PathLike
    workers: Workers
    period_shift_ns: Array | float = 0.0


def untuned_hall(files: EventFiles, max_events: int, offsets: Offsets) -> Hall:
    """Return the events' hall without the responses and faults of an earlier tuning, which are to be found again.

    A channel that the user has masked stays masked. So does one that comes or goes with the periods of these events,
    or that has an offset only in other periods than some of theirs.
    """
    table = files.hall.pmts
    tables = _of_events(table.history, files, max_events) or [table]
    is_live = np.all([each.live for each in tables], axis=0)
    is_faulty = np.all([~each.live & np.isin(each.status, FAULTS) for each in tables], axis=0)
    lacks_offset = np.isnan([each.offset_ns for each in _of_events(offsets.history, files, max_events) or [offsets]])
    is_usable = never_measured(offsets) | ~lacks_offset.any(axis=0)
    return replace(files.hall, pmts=replace(table.as_new(), live=(is_live | is_faulty) & is_usable))


def _of_events(history: History[Table] | None, files: EventFiles, max_events: int) -> list[Table]:
    """List the tables of the periods in which the first events lie; none if there is no history."""
    if history is None or len(files) == 0:
        return []
    periods = np.concatenate([history.periods.of_keys(keys) for keys in stored_keys(files, max_events)])
    return [history.tables[period] for period in np.unique(periods)]


def read_data(files: EventFiles, first_offsets: PathLike, max_events: int, workers: Workers) -> Data:
    """Read the first ``max_events`` events into memory, and raise InputError if they are too few to tune on."""
    hall = untuned_hall(files, max_events, load_offsets(first_offsets, files.hall))
    stream = (without_repeated_hits(batch, hall) for batch in files.batches())
    batches: list[EventBatch] = []
    while sum(map(len, batches)) < max_events and (batch := next(stream, None)) is not None:
        batches.append(batch)
    events = joined(batches)
    events = events.take(np.arange(min(len(events), max_events)))
    _require_enough(files, prepare_hits(events, hall, Offsets.zero(hall), TimeWalkSettings()), hall)
    given = load_offsets(first_offsets, hall)
    (first,) = steady_parts(events.take(np.array([0])), hall, given)
    first_ns = np.nan_to_num(given.offset_ns)
    shift_ns = np.nan_to_num(first.offsets.offset_ns - first_ns)
    steady = as_if_steady(events, hall, given, first_ns + shift_ns).renumbered()
    return Data(files, hall, steady, first_offsets, workers, shift_ns)


def _hits_in_zone(hits: Hits, hall: Hall, zone: int) -> Array:
    """Count each event's hits in one zone."""
    return np.bincount(owners_of(hits.start), hall.pmts.detector[hits.row] == zone, len(hits.origin_ns))


def _require_enough(files: EventFiles, hits: Hits, hall: Hall) -> None:
    """Raise InputError, saying what to give, unless enough events light each zone and enough light both."""
    count = len(hits.origin_ns)
    is_lit = np.array([_hits_in_zone(hits, hall, zone) >= LIT_HITS for zone in zones_of(hall)])
    shortfalls = []
    for zone, name in enumerate(hall.zone_names):
        lit = int(is_lit[zone].sum())
        pmts = max(len(live_rows(hall, zone)), LIT_HITS)
        needed = _LIT_EVENTS_PER_PMT * (min(pmts, _MOST_COUNTED_INNER_PMTS) if zone == IWS else pmts)
        if lit < needed:
            shortfalls.append((needed / lit if lit else math.inf, name, lit, needed))
    if not shortfalls:
        if is_lit.all(axis=0).sum() < _MIN_SHARE_IN_BOTH * is_lit.any(axis=0).sum():
            triggers = f"{' and '.join(hall.zone_names)} triggers"
            raise InputError(f"{files}: few events have hits in both zones; join each muon's {triggers} in one event")
        return
    factor, zone_name, lit, needed = max(shortfalls)
    cure = f"give about {100 * math.ceil(factor * count / 100):,} such events" if lit else "give events of every zone"
    if count < len(files):
        cure += ", and raise tune.most_events"
    raise InputError(
        f"{files}: too few events to tune on: {lit:,} of {count:,} have {LIT_HITS} or more hits in the {zone_name}, "
        f"but {needed:,} are needed; {cure}"
    )
