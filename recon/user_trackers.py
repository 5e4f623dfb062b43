"""Run a user's tracker, which may raise or return a malformed table."""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa

from recon.base.arrays import Array
from recon.base.errors import InputError, warn
from recon.base.tallies import Tally, hand_in
from recon.events import EventBatch
from recon.hall import Hall
from recon.offsets import Offsets
from recon.trackers import where_raised
from recon.tracks import PARAMETERS, Tracker, check_one_row_each, checked_tracks

_TRACKER_ERROR = "tracker_error"
# A tracker is refused if it fails on every event of a run that has at least this many,
_MIN_EVENTS_TO_REFUSE = 10
# or on each of this many events at the start of a run.
_MAX_FAILURES_AT_START = 1000


@dataclass(frozen=True)
class _Failures(Tally):
    """A tally of the errors that a user's tracker raised in a run.

    ``at_start`` counts the events that it failed on before its first success. ``first_error`` is one that it raised on
    a single event, and ``batch_error`` one that it raised on a batch.
    """

    events: int
    at_start: int = 0
    first_error: str = ""
    batch_error: str = ""

    def plus(self, later: Self) -> Self:
        return replace(
            self,
            events=self.events + later.events,
            at_start=self.at_start + (later.at_start if self.at_start == self.events else 0),
            first_error=self.first_error or later.first_error,
            batch_error=self.batch_error or later.batch_error,
        )

    def conclude_early(self) -> None:
        if self.at_start >= _MAX_FAILURES_AT_START:
            raise self._refusal()

    def conclude(self) -> None:
        if self.at_start == self.events >= _MIN_EVENTS_TO_REFUSE:
            raise self._refusal()
        if self.first_error:
            warn(f"{self.subject} raised {self.first_error}; such events get the status {_TRACKER_ERROR}")
        elif self.batch_error:
            warn(f"{self.subject} raised {self.batch_error}; those events were run one by one, and none of them failed")

    def _refusal(self) -> InputError:
        return InputError(f"{self.subject} fails on every event ({self.first_error}); correct it")


def rows_without_track(event_id: Array, reason: Array | str) -> pd.DataFrame:
    return pd.DataFrame({"event_id": event_id, "status": reason} | dict.fromkeys(PARAMETERS, np.nan))


def users_tracks(tracker: Tracker, events: EventBatch, hall: Hall, offsets: Offsets) -> pd.DataFrame:
    """Run a user's tracker on a batch, and check its table.

    If it raises, the events are run one by one, and only those on which it raises again get no track.
    """
    if len(events) == 0:
        return rows_without_track(events.event_id, "")
    origin = f"tracker {getattr(tracker, 'name', getattr(tracker, '__name__', ''))}"
    failures = _Failures(origin, len(events))
    try:
        # The tracker may write to its events, which later passes and the caller still need.
        result = tracker(deepcopy(events), hall, offsets)
    except Exception as error:
        singles = (events.take(np.array([i])) for i in range(len(events)))
        frames, errors = zip(*(_run_alone(tracker, event, hall, offsets) for event in singles), strict=True)
        result = pd.concat(frames, ignore_index=True)
        at_start = errors.index("") if "" in errors else len(errors)
        first_error = next(filter(None, errors), "")
        failures = replace(failures, at_start=at_start, first_error=first_error, batch_error=where_raised(error))
    hand_in(failures)
    tracks = checked_tracks(_as_frame(result), origin)
    check_one_row_each(tracks, events.event_id, origin)
    return tracks


def _run_alone(tracker: Tracker, event: EventBatch, hall: Hall, offsets: Offsets) -> tuple[pd.DataFrame, str]:
    """Return the event's row, and the tracker's error, which is empty if there was none."""
    try:
        return _as_frame(tracker(event, hall, offsets)), ""
    except MemoryError:
        # This is the machine's failure, and must not become the event's status.
        raise
    except Exception as error:
        return rows_without_track(event.event_id, _TRACKER_ERROR), where_raised(error)


def _as_frame(result: object) -> pd.DataFrame:
    """Convert a tracker's result to a data frame, adding the track parameters as NaN if it has no track."""
    try:
        frame = result.to_pandas() if isinstance(result, pa.Table) else pd.DataFrame(result)
    except (TypeError, ValueError):
        raise InputError(f"the tracker returned a {type(result).__name__}; return a pandas DataFrame") from None
    if "status" in frame and not (frame["status"] == "ok").any():
        frame = frame.assign(**{name: np.nan for name in PARAMETERS if name not in frame})
    return frame
