"""``EventFiles``, the public reader of event files, which also finds their hall and their offsets."""

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa

from recon.base.arrays import Array
from recon.base.errors import InputError, first_few, warn
from recon.base.outputs import PathLike
from recon.base.periods import History, keys_of
from recon.base.placeholders import LeftOut
from recon.events import EventBatch, EventKey, joined
from recon.files.chunks import CHUNK_ROWS
from recon.files.event_columns import event_keys
from recon.files.event_layouts import (
    all_or_none_stamped,
    numbered_as_runs,
    open_events,
    require_scaled_columns,
    warn_of_weights,
)
from recon.files.event_pass import Chunk, EventPass
from recon.files.folders import Paths, listed
from recon.files.identity import ordered_shards
from recon.files.live_time import LiveTime, total_live_time
from recon.files.metadata import Metadata, common_value
from recon.files.names import KEY_COLUMNS, POINT_COLUMNS, RUN, Naming
from recon.hall import Hall, PmtTable, load_hall
from recon.hall.loading import difference, hall_files, shipped_name, stored_hall
from recon.offsets import Offsets, in_each_period, load_offsets, offsets_from, read_offsets
from recon.settings import InputSettings

# A sample this small may stay in memory from one pass to the next.
_MAX_KEPT_EVENTS, _MAX_KEPT_HITS = 10_000, 5_000_000
_KEYS_AT_ONCE = 100_000


class EventFiles:
    """Event files, read in chunks, with the hall and the offsets that go with them.

    ``len`` gives the number of events. What is given here overrides what the files store.

    Args:
        paths: Parquet, ROOT or CSV files, named one by one, by pattern or by folder. docs/formats.md has their
            layouts, and the values that are left out or refused.
        hall: "EH1", "EH2", "EH3", or the TOML file of a description.
        pmts: A PMT table, as a CSV file.
        offsets: The time offsets: a CSV file, "zero" or "default".
        six_ads: The early period, in which EH2 lacked AD2 and EH3 lacked AD4.
        ads: Add the ADs' PMTs to a table that has none.
        settings: The section ``input`` of the settings, for files with other names or units.

    Raises:
        InputError: A file is missing or damaged, or lacks a column; a key of the settings matches nothing; or a
            production's shards are incomplete.
    """

    def __init__(
        self,
        paths: Paths,
        *,
        hall: PathLike | None = None,
        pmts: PathLike | None = None,
        offsets: PathLike | None = None,
        six_ads: bool = False,
        ads: bool = False,
        settings: InputSettings | None = None,
    ) -> None:
        self.settings = settings or InputSettings()
        self._hall_name = hall
        self._pmts = pmts
        self._offsets = offsets
        self._six_ads = six_ads
        self._ads = ads
        self._table: PmtTable | None = None
        self._kept: Sequence[Chunk] = ()
        self._fallbacks: tuple[dict[Path, Metadata], ...] = ()
        self._left_out = LeftOut()
        naming = Naming.of_events(self.settings)
        self._given = given = listed(paths)
        tables = open_events(given, naming, self.settings)
        require_scaled_columns(tables, naming)
        named_alone = len(given) == 1 and Path(given[0]).is_file()
        by_path = {table.file.path: table for table in tables}
        files = ordered_shards([table.file for table in tables], self.settings.allow_missing_shards or named_alone)
        self._tables = numbered_as_runs([by_path[file.path] for file in files], self.settings.run_per_file)
        self._tables = all_or_none_stamped(self._tables)
        self._files = [table.file for table in self._tables]
        if len(self) == 0:
            warn(f"{self}: holds no events")
        warn_of_weights(self._files)

    def __len__(self) -> int:
        return sum(file.row_count for file in self._files)

    def __str__(self) -> str:
        return str(self.paths[0]) + (f" and {len(self.paths) - 1} more" if len(self.paths) > 1 else "")

    @property
    def paths(self) -> list[Path]:
        """The files, in the order in which they are read."""
        return [path for table in self._tables for path in table.paths]

    @property
    def inputs(self) -> list[PathLike | None]:
        """Every file that is read or was named, and so must not be written."""
        skipped = sorted(set(filter(Path.is_file, map(Path, self._given))) - set(self.paths))
        return [*self.paths, *skipped, *hall_files(self._hall_name), self._pmts, self._offsets]

    @property
    def chunk_count(self) -> int:
        """How many batches to expect, for a progress bar."""
        return sum(-(-file.row_count // CHUNK_ROWS) for file in self._files)

    @property
    def metadata(self) -> Metadata:
        """What the first file stores beside its rows; empty if another program wrote it."""
        return self._files[0].metadata

    def has_column(self, name: str) -> bool:
        """Look for a column.

        Args:
            name: Its name, after any renaming by the settings.

        Returns:
            Whether every file has it.
        """
        return all(name in file.names for file in self._files)

    def fall_back_on(self, metadata: dict[Path, Metadata]) -> Self:
        """Let other files supply the hall and the offsets, where neither the arguments nor these files do.

        Args:
            metadata: What each of those files stores, by its path; as a rule they are the tracks of these events.

        Returns:
            A copy that has this fallback, after any that it had already. This object stays as it is.
        """
        other = self._copy()
        other._fallbacks = (*self._fallbacks, metadata)
        return other

    def with_pmts(self, table: PmtTable) -> Self:
        """Read the same events with another PMT table.

        Args:
            table: As a rule the hall's own, with other channels marked as live.

        Returns:
            A copy whose hall has that table. This object stays as it is.
        """
        other = self._copy()
        other._table = table
        return other

    def without_rpc(self) -> Self:
        """Leave the RPC's and the telescopes' columns unread, so that nothing in them can be refused.

        Returns:
            A copy whose events have no such hits. This object stays as it is.
        """
        unread = {name for names in POINT_COLUMNS.values() for name in names}
        other = copy.copy(self)
        other._kept = ()
        other._tables = [t._replace(columns=[name for name in t.columns if name not in unread]) for t in self._tables]
        return other

    def _copy(self) -> Self:
        """Return a copy that works out its hall and its offsets anew."""
        other = copy.copy(self)
        other._kept = ()
        for cached in ("hall", "offsets"):
            vars(other).pop(cached, None)
        return other

    def _stored(self, key: str) -> Any:
        """Return what all the files store under a key of their metadata, or else what a fallback does, or None."""
        for metadata in ({file.path: file.metadata for file in self._files}, *self._fallbacks):
            if value := common_value(key, metadata):
                return value
        return None

    @cached_property
    def hall(self) -> Hall:
        """The hall, with its PMT table.

        Raises:
            InputError: Neither the arguments nor the files name a hall, the files disagree, or the table is faulty.
        """
        hall = self._given_or_stored_hall()
        self._warn_of_other_runs(hall.pmts.history)
        if self._table is not None:
            hall = hall.with_pmts(self._table)
        return hall.with_ad_pmts() if self._ads else hall

    def _given_or_stored_hall(self) -> Hall:
        """Load the hall. A description that is given brings its PMT table; Daya Bay's halls yield to the stored one."""
        name = self._hall_name
        if name is not None and not shipped_name(name):
            hall = load_hall(name, self._pmts, six_ads=self._six_ads)
            self._warn_if_stored_differs(hall)
            return hall
        stored = None if name and self._pmts and len(self._files) > 1 else self._stored("hall")
        if name is not None and (not stored or stored["name"] != shipped_name(name) or "description" in stored):
            hall = load_hall(name, self._pmts, six_ads=self._six_ads)
            if self._pmts is None and self._table is None:
                warn(f"{self}: stores no PMT table for {hall.name}, so the design layout's ids are used; see --pmts")
            return hall
        if stored is None:
            raise InputError(f"{self}: names no hall; give --hall EH1, EH2 or EH3, or a description's TOML file")
        pmts = self._stored("pmts") if self._pmts is None else self._pmts
        return stored_hall(stored, pmts, str(self), six_ads=self._six_ads)

    def _warn_if_stored_differs(self, given: Hall) -> None:
        """Warn if a description replaces other shapes or, unless a table is given too, other PMT positions."""
        if not self.metadata:
            return
        stored = stored_hall(self.metadata["hall"], self.metadata["pmts"], self.paths[0])
        if other := difference(stored, given, with_pmts=self._pmts is None):
            warn(f"{self}: stores {stored.name} with {other} than {self._hall_name}, which is used; check --hall")

    @property
    def offsets_given(self) -> bool:
        """Whether the offsets were given as an argument."""
        return self._offsets is not None

    @property
    def has_offsets(self) -> bool:
        """Whether there are offsets, given or stored."""
        return self.offsets_given or self._stored("offsets") is not None

    @cached_property
    def offsets(self) -> Offsets:
        """The time offsets of the hall's PMTs.

        Raises:
            InputError: None are given or stored, the files disagree, or they do not match the PMT table.
        """
        if self._offsets is not None:
            given = load_offsets(self._offsets, self.hall)
            self._warn_of_other_runs(given.history)
            return self._with_stored_ad_offsets(given)
        if (stored := self._stored("offsets")) is None:
            raise InputError(f"{self}: stores no time offsets; give --offsets with a CSV file, zero or default")
        return offsets_from(stored, self.hall, str(self))

    def _warn_of_other_runs(self, history: History[Any] | None) -> None:
        """Warn if the files are numbered as runs, but a table was made for more files than these."""
        if history and self.settings.run_per_file and (run := history.periods.starts["run"][-1]) >= len(self._tables):
            warn(
                f"{self}: input.run_per_file numbers these files from 0, but the constants reach to run {run}; they "
                "hold only for the files that they were made from, in the same order"
            )

    def _with_stored_ad_offsets(self, given: Offsets) -> Offsets:
        """Complete offsets that cover only the pool with those that the files store for the ADs' PMTs.

        A folder that was tuned without the ADs has such offsets, with which the ADs' hits would have no times.
        """
        in_pool = self.hall.pmts.in_pool
        if not self._ads or np.isfinite(given.offset_ns[~in_pool]).any():
            return given
        stored = self._stored("offsets")
        if stored is None or not np.array_equal(stored["pmt"], given.pmt):
            return given
        warn(f"{self._offsets}: has no offsets for the ADs' PMTs, so they get those that {self} stores")
        stored_ns = np.array(stored["offset_ns"], float)
        return in_each_period(lambda own: Offsets(own.pmt, np.where(in_pool, own.offset_ns, stored_ns)), given)

    def batches(self) -> Iterator[EventBatch]:
        """Read the events.

        Returns:
            An iterator over batches of up to 1,000 events and a million hits, in order and as recorded, less the
            entries that are no hits. A warning at the end counts those that were not expected.

        Raises:
            InputError: While reading: a file is damaged, an event id repeats, a PMT is not in the table, or a whole
                column cannot be true.
        """
        return (events for events, _ in self.batches_with(()))

    def batches_with(self, others: Sequence[str]) -> Iterator[tuple[EventBatch, pa.Table]]:
        """Read the events and, apart from them, other columns, such as the truth.

        Args:
            others: The names of those columns.

        Yields:
            Each batch, with a table of those columns for the same events.

        Raises:
            InputError: As for ``batches``.
            KeyError: A file lacks one of those columns; ``has_column`` tells beforehand.
        """
        with new_pass(self) as reading:
            for chunk in reading.chunks(range(len(self)), others):
                yield chunk.events, chunk.other_columns

    def as_stored(self) -> Iterator[EventBatch]:
        """Read the events with no check of their values.

        Returns:
            An iterator over batches that still have their placeholders and empty slots.

        Raises:
            InputError: While reading: a file is damaged.
        """
        for rows in new_pass(self).rows_of(range(len(self))):
            yield from (chunk.events for chunk in rows.stored_chunks(self.hall))

    def find(self, event_ids: Sequence[int | EventKey], others: Sequence[str] = ()) -> tuple[EventBatch, pa.Table]:
        """Read some events.

        Args:
            event_ids: Their ids; at least one. Where ids restart in each run, give pairs of id and run.
            others: The names of other columns to read.

        Returns:
            The events in the order asked for, and a table of those columns.

        Raises:
            InputError: No event has one of the ids, or several do; or as for ``batches``.
        """
        wanted = [EventKey(*key) if isinstance(key, tuple) else EventKey(int(key)) for key in event_ids]
        may_repeat = self.has_column(RUN) and any(key.run is None for key in wanted)
        found: dict[EventKey, list[tuple[EventBatch, pa.Table]]] = {}
        for events, table in self.batches_with(others):
            for row in np.flatnonzero(np.isin(events.event_id, [key.event_id for key in wanted])):
                one = events.take(np.array([row]))
                for key in {*one.event_keys(), EventKey(int(one.event_id[0]))} & set(wanted):
                    found.setdefault(key, []).append((one, table.take([row]) if others else table))
            if len(found) == len(set(wanted)) and not may_repeat:
                break
        for key in wanted:
            if key not in found:
                raise InputError(f"{self}: no event with id {key}; see the column event_id for those it holds")
            if len(found[key]) > 1:
                runs = first_few(one.event_keys()[0].run for one, _ in found[key])
                raise InputError(f"{self}: the runs {runs} each have an event {key}; choose one with --run")
        batches, tables = zip(*(found[key][0] for key in wanted), strict=True)
        return joined(batches), pa.concat_tables(tables, promote_options="permissive")


def new_pass(events: EventFiles) -> EventPass:
    """Begin a pass over the files, to be used in a ``with`` statement."""
    return EventPass(events._tables, events.hall, str(events), new_left_out(events), events._kept)


def offsets_with_errors(events: EventFiles) -> Offsets:
    """Return the events' offsets, with their errors if they come from a table that has any."""
    return events.offsets if events._offsets is None else read_offsets(events._offsets, events.hall, with_errors=True)


def stored_live_time(events: EventFiles) -> LiveTime:
    """Return the live time of all the events, if the files say it."""
    return total_live_time(events._files)


def events_at(events: EventFiles, positions: range) -> list[EventBatch]:
    """Read the events at these positions. What their checks leave out is not warned of, as a whole pass will do so."""
    reading = EventPass(events._tables, events.hall, str(events), LeftOut(), events._kept)
    batches = []
    for chunk in reading.chunks(range(max(positions.start - CHUNK_ROWS + 1, 0), positions.stop)):
        own = chunk.position + np.arange(len(chunk.events))
        batches.append(chunk.events.take((own >= positions.start) & (own < positions.stop)))
    return batches


def stored_keys(events: EventFiles, event_count: int) -> Iterator[Array]:
    """Yield the KEY records of the first events, in pieces, without reading their hits."""
    for file, _, columns, _ in events._tables:
        for table in file.read([name for name in KEY_COLUMNS if name in columns], _KEYS_AT_ONCE):
            if event_count <= 0:
                return
            event_id, run = event_keys(table.slice(0, event_count), file.path)
            yield keys_of(run, event_id)
            event_count -= len(table)


def new_left_out(events: EventFiles) -> LeftOut:
    """Return empty counts for one pass over the files, which repeat no warning of an earlier pass."""
    return LeftOut(events._left_out)


def for_many_passes(events: EventFiles, others: Sequence[str] = ()) -> EventFiles:
    """Return a copy that holds a small sample in memory, checked and with these other columns; a large one as it is."""
    if len(events) > _MAX_KEPT_EVENTS:
        return events
    chunks: list[Chunk] = []
    with new_pass(events) as reading:
        for chunk in reading.chunks(range(len(events)), others):
            chunks.append(chunk)
            if sum(len(each.events.hit_pmt) for each in chunks) > _MAX_KEPT_HITS:
                return events
    other = copy.copy(events)
    other._kept = chunks
    return other
