"""The live time that a simulated event file stores, with the number of events that it holds for."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from recon.files.metadata import Metadata
from recon.files.table_file import TableFile

_KEY = "live_time"


class LiveTime(NamedTuple):
    """The live time of some files, or None. If some of them store one that cannot be used, ``problem`` says why."""

    seconds: float | None
    problem: str = ""


def live_time_entry(seconds: float, event_count: int) -> Metadata:
    return {_KEY: {"seconds": seconds, "events": event_count}}


def total_live_time(files: Sequence[TableFile]) -> LiveTime:
    if not any(_KEY in file.metadata for file in files):
        return LiveTime(None)
    times = list(map(_live_time_of, files))
    known = [each.seconds for each in times if each.seconds is not None]
    return LiveTime(math.fsum(known)) if len(known) == len(times) else next(each for each in times if each.problem)


def _live_time_of(file: TableFile) -> LiveTime:
    if _KEY not in file.metadata:
        return LiveTime(None, f"{file.path}: stores no live time, as the other files do")
    try:
        seconds, event_count = float(file.metadata[_KEY]["seconds"]), int(file.metadata[_KEY]["events"])
    except (KeyError, TypeError, ValueError):
        return LiveTime(None, f"{file.path}: its live time is damaged")
    if event_count != file.row_count:
        return LiveTime(
            None, f"{file.path}: its live time is for {event_count:,} events, but it holds {file.row_count:,}"
        )
    return LiveTime(seconds)
