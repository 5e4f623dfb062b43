"""Divide a campaign into a bounded number of bins of consecutive events, so that memory does not grow with it.

Events are ordered by run and id, whatever their order in the files. Every run begins a bin, as far as the bins suffice.
"""

import itertools
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from recon.base.arrays import Array
from recon.base.periods import BEGINNING, KEY, Periods, sorted_keys
from recon.events import EventKey
from recon.files.event_files import EventFiles, stored_keys

_MOST_BINS = 500
# With many PMTs there are fewer bins, so that bins times PMTs stay under this.
_MOST_CELLS = 300_000
_FEWEST_EVENTS = 10
# Bins can begin at this many events, evenly taken, and at the start of each run.
_MOST_KEYS = 2**19
# About a change, this many bins on each side are divided into this many each, for at most this many changes.
_REFINED_SIDE, _REFINED_PARTS, _MOST_REFINED = 2, 12, 10


class Bins(NamedTuple):
    """The bins of a campaign. ``keys`` are those of events in order, and ``firsts`` the indices that begin bins."""

    keys: Array
    firsts: Array
    is_stored_in_order: bool

    @classmethod
    def of(cls, events: EventFiles, event_count: int, known: Periods) -> Self:
        """Divide the first events, of which there must be some. Each of the ``known`` periods begins a bin too."""
        every = -(-event_count // _MOST_KEYS)
        taken, is_in_order = [], True
        last = np.empty(0, KEY)
        for keys in stored_keys(events, event_count):
            ordered = sorted_keys(keys)
            is_in_order &= np.array_equal(sorted_keys(np.concatenate([last, keys])), np.concatenate([last, keys]))
            taken += [ordered[::every], ordered[_run_starts(ordered)]]
            last = keys[-1:]
        keys = sorted_keys(np.concatenate(taken))
        most = min(_MOST_BINS, _MOST_CELLS // len(events.hall.pmts))
        runs = _run_starts(keys)
        given = np.flatnonzero(np.diff(known.of_keys(keys), prepend=-1))
        bounds = [*np.union1d(*(each[:: -(-len(each) // most)] for each in (runs, given))), len(keys)]
        width = max(len(keys) / most, _FEWEST_EVENTS / every)
        firsts = [_divided(begin, end, int((end - begin) / width)) for begin, end in itertools.pairwise(bounds)]
        return cls(keys, np.concatenate(firsts), is_in_order)

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.firsts)

    @property
    def periods(self) -> Periods:
        return Periods(self.keys[self.firsts])

    @property
    def begins_run(self) -> Array:
        """For each bin, whether it is the first of a run."""
        return np.isin(self.firsts, _run_starts(self.keys))

    def first_event(self, index: int) -> EventKey:
        """Name the first event of a bin; beyond the last bin, the last event that is known."""
        run, event_id = self.keys[self.firsts[index] if index < self.count else -1].tolist()
        return EventKey(event_id, None if run == BEGINNING else run)

    def refined(self, places: Iterable[int]) -> Self:
        """Divide the bins about the starts of these bins more finely, to place the changes there more exactly."""
        bounds = np.r_[self.firsts, len(self.keys)]
        around = {
            place + side
            for place in sorted(set(places))[:_MOST_REFINED]
            for side in range(-_REFINED_SIDE, _REFINED_SIDE)
        }
        finer = [
            _divided(begin, end, min(_REFINED_PARTS, (end - begin) // _FEWEST_EVENTS))
            for begin, end in (bounds[index : index + 2] for index in around if 0 <= index < self.count)
        ]
        return self._replace(firsts=np.unique(np.concatenate([self.firsts, *finer])))


def _run_starts(ordered: Array) -> Array:
    return np.flatnonzero(np.r_[True, ordered["run"][1:] != ordered["run"][:-1]])


def _divided(begin: int, end: int, parts: int) -> Array:
    """Return where each of so many equal parts of a range begins. There is at least one."""
    return begin + (end - begin) * np.arange(max(parts, 1)) // max(parts, 1)
