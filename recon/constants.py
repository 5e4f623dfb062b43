"""Give each event the PMT table and the time offsets of its period, where those change during a campaign."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.base.errors import InputError
from recon.base.periods import Periods, keys_of
from recon.events import EventBatch
from recon.hall import Hall
from recon.hall.pmts import MASKED, SOUND
from recon.offsets import Offsets


class SteadyPart(NamedTuple):
    """The events of a batch that lie in one period, their ``indices`` in that batch, and the period's constants."""

    indices: Array
    events: EventBatch
    hall: Hall
    offsets: Offsets


def steady_parts(events: EventBatch, hall: Hall, offsets: Offsets) -> Iterator[SteadyPart]:
    """Divide a batch by period. There is always at least one part, and no part's constants have a history."""
    histories = [history for history in (hall.pmts.history, offsets.history) if history]
    if not histories or len(events) == 0:
        yield SteadyPart(np.arange(len(events)), events, *constants_at(Periods.merged().starts[0], hall, offsets))
        return
    keys = keys_of(events.run, events.event_id)
    periods = np.column_stack([history.periods.of(events.run, events.event_id) for history in histories])
    for period in np.unique(periods, axis=0):
        indices = np.flatnonzero((periods == period).all(axis=1))
        yield SteadyPart(indices, events.take(indices), *constants_at(keys[indices[0]], hall, offsets))


def constants_at(key: np.void, hall: Hall, offsets: Offsets) -> tuple[Hall, Offsets]:
    """Return the hall and the offsets that hold for the event with this KEY."""
    if hall.pmts.history:
        hall = replace(hall, pmts=hall.pmts.history.at(key))
    return hall, offsets.history.at(key) if offsets.history else offsets


def periods_of(hall: Hall, offsets: Offsets) -> Periods:
    """Return the periods within which neither the PMT table nor the offsets change."""
    return Periods.merged(*(history.periods for history in (hall.pmts.history, offsets.history) if history))


def known_statuses(periods: Periods, hall: Hall) -> Array:
    """Return each channel's status at the start of these periods: "ok" if it is live, and otherwise why it is not."""
    history = hall.pmts.history
    tables = history.tables if history else [hall.pmts]
    statuses = np.array([np.where(t.live, SOUND, np.where(t.status == SOUND, MASKED, t.status)) for t in tables])
    return statuses[history.periods.of_keys(periods.starts) if history else np.zeros(len(periods), int)]


def require_steady(hall: Hall, offsets: Offsets | None, command: str) -> None:
    """Refuse constants that have periods, for a command that makes its own events and so has no campaign."""
    for what, history in (("PMT table has", hall.pmts.history), ("offsets have", offsets and offsets.history)):
        if history:
            raise InputError(
                f"the {what} {len(history.periods)} periods, but {command} simulates a pool that does not change; "
                "keep only one period's rows"
            )
