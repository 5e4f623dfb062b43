"""The live time that a simulated event file stores, with the number of events that it holds for."""

import math
from collections.abc import Sequence

from recon.base.errors import InputError, warn
from recon.files.metadata import Metadata
from recon.files.table_file import TableFile

_KEY = "live_time"
_CURE = "so the flux is given as shares; give --live-time-s"


def live_time_entry(seconds: float, event_count: int) -> Metadata:
    return {_KEY: {"seconds": seconds, "events": event_count}}


def total_live_time_s(files: Sequence[TableFile]) -> float | None:
    """Add up the files' live times. Return None if one has none, or has lost or gained events since it was written."""
    if not any(_KEY in file.metadata for file in files):
        return None
    times_s = []
    for file in files:
        if _KEY not in file.metadata:
            warn(f"{file.path}: stores no live time, as the other files do, {_CURE}")
            return None
        seconds, event_count = _stored(file)
        if event_count != file.row_count:
            warn(f"{file.path}: its live time is for {event_count:,} events, but it holds {file.row_count:,}, {_CURE}")
            return None
        times_s.append(seconds)
    return math.fsum(times_s)


def _stored(file: TableFile) -> tuple[float, int]:
    try:
        return float(file.metadata[_KEY]["seconds"]), int(file.metadata[_KEY]["events"])
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{file.path}: its live time is damaged; make the file again, or give --live-time-s") from None
