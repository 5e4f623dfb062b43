"""Apply all the checks to a batch of events."""

from dataclasses import replace

from recon.base.arrays import Array, starts_of
from recon.base.placeholders import LeftOut
from recon.events import EventBatch
from recon.hall import Hall
from recon.screening.hits import real_hits
from recon.screening.origin import Origin
from recon.screening.points import real_rpc_hits


def screened(events: EventBatch, hall: Hall, origin: Origin, left_out: LeftOut) -> tuple[EventBatch, Array]:
    """Remove the PMT, RPC and telescope hits that cannot be true, and count them in ``left_out``.

    Return the events without them, and for each entry of the original hit lists whether it was kept.
    """
    is_hit = real_hits(events, hall, origin, left_out)
    if not is_hit.all():
        events = events.with_hits(starts_of(is_hit)[events.hit_start], is_hit)
    rpc, telescope = real_rpc_hits(events, hall, origin, left_out)
    return replace(events, rpc=rpc, telescope=telescope), is_hit


def screened_in_memory(events: EventBatch, hall: Hall) -> EventBatch:
    """Apply the checks to events that come from no file, and warn at once of what is left out."""
    left_out = LeftOut()
    origin = Origin()
    result, _ = screened(events, hall, origin, left_out)
    left_out.warn(origin.name)
    return result
