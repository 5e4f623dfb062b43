"""The event model: what the detector records, and nothing else."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from recon.base.arrays import Array, owners_of, plain, reduce_lists, starts_of, take_lists

TIMESTAMP = "timestamp"
TDC_ORIGIN = 1100
TDC_COUNT_NS = 1.5625
# A whole number beyond this, such as ns since 1970, loses digits as a float.
LARGEST_EXACT_TIME = 2**52
_CLOCK_STEP = 10**6
_NO_TIME = -999_999_999


def time_from_tdc(tdc: Array) -> Array:
    """Convert TDC counts to the time tau of Eq. 1.1, in ns. The counts run backwards in time."""
    return (TDC_ORIGIN - np.asarray(tdc, dtype=float)) * TDC_COUNT_NS


def tdc_from_time(time_ns: Array) -> Array:
    """Return the TDC count nearest to a time tau."""
    return np.rint(TDC_ORIGIN - time_ns / TDC_COUNT_NS).astype(np.int32)


def split_clock(times: Array, hit_start: Array, unit_ns: float = 1.0) -> tuple[Array, Array | None]:
    """Convert integer times to floats in ns, and return them with each event's origin in ns.

    The origins are None, unless the times are too large for a float to hold exactly; they then count from the origins.
    """
    is_large = times > LARGEST_EXACT_TIME
    if not is_large.any():
        return times * unit_ns, None
    times = times.astype(np.int64)
    steps = reduce_lists(np.maximum, times * is_large, hit_start, 0) // _CLOCK_STEP
    origins = np.repeat(steps * _CLOCK_STEP, np.diff(hit_start))
    # Beside such a clock a small number is no time, and must not pass for one once the origin is gone.
    since = np.where(is_large | (origins == 0), times - origins, _NO_TIME)
    return since * unit_ns, steps * round(_CLOCK_STEP * unit_ns)


class EventKey(NamedTuple):
    """An event's id and its run, which together identify it."""

    event_id: int
    run: int | None = None

    def __str__(self) -> str:
        return str(self.event_id) if self.run is None else f"{self.event_id} of run {self.run}"


@dataclass(frozen=True)
class Points:
    """Any number of space points for each event.

    Attributes:
        start: (events + 1,). Event i has the points ``xyz_m[start[i]:start[i + 1]]``.
        xyz_m: (points, 3), in metres in the hall frame.
    """

    start: Array
    xyz_m: Array

    @classmethod
    def none(cls, event_count: int) -> Self:
        return cls(np.zeros(event_count + 1, np.int64), np.empty((0, 3)))

    @classmethod
    def from_lists(cls, lists: Sequence[Array]) -> Self:
        shaped = [np.reshape(points, (-1, 3)) for points in lists]
        return cls(starts_of([len(points) for points in shaped]), np.concatenate([np.empty((0, 3)), *shaped]))

    @property
    def counts(self) -> Array:
        return np.diff(self.start)

    def single(self) -> Array:
        """Return (events, 3): the point of each event that has exactly one, and NaN for the others."""
        result = np.full((len(self.counts), 3), np.nan)
        result[self.counts == 1] = self.xyz_m[self.start[:-1][self.counts == 1]]
        return result

    def take(self, events: Array) -> Self:
        start, flat = take_lists(self.start, events)
        return type(self)(start, self.xyz_m[flat])

    def finite(self) -> Self:
        """Return the points whose coordinates are all finite."""
        return self.where(np.asarray(np.isfinite(self.xyz_m).all(axis=1)))

    def where(self, keep: Array) -> Self:
        """Return the points for which ``keep``, with one element for each point, is true."""
        return type(self)(starts_of(keep)[self.start], self.xyz_m[keep])

    def only_in(self, keep: Array) -> Self:
        """Return the points of the events for which ``keep``, with one element for each event, is true."""
        return self.where(keep[owners_of(self.start)])


class Event(NamedTuple):
    """One event, as recorded.

    Attributes:
        event_id: Unique among the events that are read together.
        hit_pmt: (hits,) ids from the PMT table.
        hit_time_ns: (hits,) tau of Eq. 1.1 in ns, before time walk and offset.
        hit_charge_pe: (hits,) in photoelectrons.
        rpc_m: (n, 3) hits in the RPC array, in metres.
        telescope_m: (n, 3) hits in the RPC telescopes, in metres.
    """

    event_id: int
    hit_pmt: Array
    hit_time_ns: Array
    hit_charge_pe: Array
    rpc_m: Array = np.empty((0, 3))
    telescope_m: Array = np.empty((0, 3))


@dataclass(frozen=True)
class EventBatch:
    """Events with their hits stored flat. Index it or iterate over it for one ``Event`` at a time.

    Attributes:
        event_id: (events,).
        hit_start: (events + 1,). Event i has the hits ``hit_start[i]:hit_start[i + 1]``.
        hit_pmt: (hits,) ids from the PMT table.
        hit_time_ns: (hits,) tau of Eq. 1.1 in ns, before time walk and offset.
        hit_charge_pe: (hits,) in photoelectrons.
        rpc: The RPC array's hits. ``rpc.counts`` is their number in each event, and ``rpc.single()`` is (events, 3)
            in metres, NaN unless there is exactly one.
        telescope: The same for the RPC telescopes.
        run: (events,), or None. With it, ids need be unique only within a run.
        time_origin_ns: (events,) integers from which ``hit_time_ns`` counts, or None. Integer times that a float
            cannot hold, such as ns since 1970, are split so.
        timestamp: (events,) of ``datetime64[ns]``: when each event was taken, in UTC; or None.
    """

    event_id: Array
    hit_start: Array
    hit_pmt: Array
    hit_time_ns: Array
    hit_charge_pe: Array
    rpc: Points
    telescope: Points
    run: Array | None = None
    time_origin_ns: Array | None = None
    timestamp: Array | None = None

    def __post_init__(self) -> None:
        for name in ("event_id", "hit_start", "hit_pmt", *["run"] * (self.run is not None)):
            object.__setattr__(self, name, plain(getattr(self, name), np.int64))
        if np.asarray(self.hit_time_ns).dtype.kind in "iu" and self.time_origin_ns is None:
            time_ns, origin_ns = split_clock(np.asarray(self.hit_time_ns), self.hit_start)
            object.__setattr__(self, "hit_time_ns", time_ns)
            object.__setattr__(self, "time_origin_ns", origin_ns)
        for name in ("hit_time_ns", "hit_charge_pe"):
            object.__setattr__(self, name, plain(getattr(self, name), float))

    @classmethod
    def from_events(cls, events: Sequence[Event]) -> Self:
        """Join single events.

        Args:
            events: Any number of them, or none.

        Returns:
            A batch of them, in that order.
        """

        def joined(name: str, dtype: type) -> Array:
            return np.concatenate([np.empty(0, dtype), *(np.asarray(getattr(e, name), dtype) for e in events)])

        are_whole = all(np.asarray(e.hit_time_ns).dtype.kind in "iu" for e in events if len(e.hit_time_ns))
        return cls(
            event_id=np.array([event.event_id for event in events], np.int64),
            hit_start=starts_of([len(event.hit_pmt) for event in events]),
            hit_pmt=joined("hit_pmt", np.int64),
            hit_time_ns=joined("hit_time_ns", np.int64 if are_whole else float),
            hit_charge_pe=joined("hit_charge_pe", float),
            rpc=Points.from_lists([event.rpc_m for event in events]),
            telescope=Points.from_lists([event.telescope_m for event in events]),
        )

    def __len__(self) -> int:
        return len(self.event_id)

    def __getitem__(self, index: int) -> Event:
        index = range(len(self))[index]
        hits = slice(*self.hit_start[index : index + 2])
        rpc, telescope = (p.xyz_m[slice(*p.start[index : index + 2])] for p in (self.rpc, self.telescope))
        return Event(
            int(self.event_id[index]),
            self.hit_pmt[hits],
            self.hit_time_ns[hits],
            self.hit_charge_pe[hits],
            rpc,
            telescope,
        )

    def __iter__(self) -> Iterator[Event]:
        return (self[index] for index in range(len(self)))

    def renumbered(self) -> Self:
        """Give the events ids that are unique without their runs.

        Returns:
            The same events with the ids 0, 1, 2 and so on, and no run.
        """
        return replace(self, event_id=np.arange(len(self)), run=None)

    def event_keys(self) -> list[EventKey]:
        """Name the events.

        Returns:
            For each, its ``event_id`` and its ``run``, which is None without runs.
        """
        runs = [None] * len(self) if self.run is None else self.run.tolist()
        return list(map(EventKey, self.event_id.tolist(), runs))

    def take(self, events: Array) -> Self:
        """Choose events.

        Args:
            events: An array of indices, or a mask with one element for each event.

        Returns:
            A batch of the chosen events.
        """
        return replace(
            self.with_hits(*take_lists(self.hit_start, events)),
            event_id=self.event_id[events],
            rpc=self.rpc.take(events),
            telescope=self.telescope.take(events),
            **{name: values[events] for name, values in optional_columns(self).items()},
        )

    def with_hits(self, hit_start: Array, hits: Array) -> Self:
        """Choose hits.

        Args:
            hit_start: (events + 1,): where each event's hits begin among the chosen ones.
            hits: Indices into the flat hit arrays, or a mask over them.

        Returns:
            The same events with only those hits.
        """
        return replace(
            self,
            hit_start=hit_start,
            hit_pmt=self.hit_pmt[hits],
            hit_time_ns=self.hit_time_ns[hits],
            hit_charge_pe=self.hit_charge_pe[hits],
        )


def optional_columns(events: EventBatch) -> dict[str, Any]:
    """Return the runs, the time origins and the time stamps by name, as far as the events have them."""
    columns = {name: getattr(events, name) for name in ("run", "time_origin_ns", TIMESTAMP)}
    return {name: values for name, values in columns.items() if values is not None}


def _joined_starts(starts: Sequence[Array]) -> Array:
    return starts_of(np.concatenate([np.empty(0, np.int64), *map(np.diff, starts)]))


def joined_points(parts: Sequence[Points]) -> Points:
    xyz_m = np.concatenate([np.empty((0, 3)), *(part.xyz_m for part in parts)])
    return Points(_joined_starts([part.start for part in parts]), xyz_m)


def joined(batches: Sequence[EventBatch]) -> EventBatch:
    """Join batches into one, keeping their optional columns."""

    def flat(name: str, dtype: type) -> Array:
        return np.concatenate([np.empty(0, dtype), *(getattr(batch, name) for batch in batches)])

    whole = EventBatch(
        event_id=flat("event_id", np.int64),
        hit_start=_joined_starts([batch.hit_start for batch in batches]),
        hit_pmt=flat("hit_pmt", np.int64),
        hit_time_ns=flat("hit_time_ns", float),
        hit_charge_pe=flat("hit_charge_pe", float),
        rpc=joined_points([batch.rpc for batch in batches]),
        telescope=joined_points([batch.telescope for batch in batches]),
    )
    columns = list(map(optional_columns, batches))
    for name, dtype in {name: values.dtype for own in columns for name, values in own.items()}.items():
        parts = [own.get(name, np.zeros(len(batch), dtype)) for batch, own in zip(batches, columns, strict=True)]
        whole = replace(whole, **{name: np.concatenate(parts)})  # type: ignore[arg-type]
    return whole
