"""The event model: what the detector records, and nothing else."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from recon.base.arrays import Array, owners_of, plain, starts_of, take_lists

TDC_ORIGIN = 1100
TDC_COUNT_NS = 1.5625


def time_from_tdc(tdc: Array) -> Array:
    """Eq. 1.1: the reversed and shifted time tau, in ns."""
    return (TDC_ORIGIN - np.asarray(tdc, dtype=float)) * TDC_COUNT_NS


def tdc_from_time(time_ns: Array) -> Array:
    """The TDC count nearest to a time tau."""
    return np.rint(TDC_ORIGIN - time_ns / TDC_COUNT_NS).astype(np.int32)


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
        """(events, 3): the point of each event that has exactly one, NaN for the others."""
        result = np.full((len(self.counts), 3), np.nan)
        result[self.counts == 1] = self.xyz_m[self.start[:-1][self.counts == 1]]
        return result

    def take(self, events: Array) -> Self:
        start, flat = take_lists(self.start, events)
        return type(self)(start, self.xyz_m[flat])

    def finite(self) -> Self:
        """Without the points that have a NaN or an infinite coordinate."""
        sound = np.isfinite(self.xyz_m).all(axis=1)
        return type(self)(starts_of(sound)[self.start], self.xyz_m[sound])

    def only_in(self, keep: Array) -> Self:
        """Without the points of events for which ``keep`` is false."""
        return type(self)(starts_of(self.counts * keep), self.xyz_m[keep[owners_of(self.start)]])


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
    """

    event_id: Array
    hit_start: Array
    hit_pmt: Array
    hit_time_ns: Array
    hit_charge_pe: Array
    rpc: Points
    telescope: Points

    def __post_init__(self) -> None:
        for name in ("event_id", "hit_start", "hit_pmt"):
            object.__setattr__(self, name, plain(getattr(self, name), np.int64))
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

        return cls(
            event_id=np.array([event.event_id for event in events], np.int64),
            hit_start=starts_of([len(event.hit_pmt) for event in events]),
            hit_pmt=joined("hit_pmt", np.int64),
            hit_time_ns=joined("hit_time_ns", float),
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
