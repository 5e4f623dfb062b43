"""Event files, with the hall and the offsets that go with them."""

import copy
import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa

from recon.base.errors import InputError, nearest, warn
from recon.base.outputs import PathLike
from recon.events import EventBatch
from recon.files.event_columns import EVENT_COLUMNS, columns_to_read, events_from_table
from recon.files.formats import open_table
from recon.files.identity import IdLedger, ordered_shards
from recon.files.metadata import Metadata, agreed
from recon.files.table_file import CHUNK_ROWS, Paths, expand
from recon.hall import Hall, PmtTable, load_hall
from recon.hits import pmt_rows
from recon.offsets import Offsets, load_offsets
from recon.settings import InputSettings


class EventFiles:
    """Event files, read in chunks, with the hall and the offsets that go with them.

    ``len`` gives the number of events. What is given here overrides what the files store.

    Args:
        paths: Parquet, ROOT or flat CSV files, named one by one, by pattern or by folder.
        hall: "EH1", "EH2" or "EH3".
        pmts: A PMT table, as a CSV file.
        offsets: The time offsets: a CSV file, "zero" or "default".
        six_ads: The early period, in which EH2 lacked AD2 and EH3 lacked AD4.
        ads: Add the ADs' PMTs to a table that has none.
        settings: The section ``input`` of the settings, for files with other names or units.

    Raises:
        InputError: A file is missing or damaged, or lacks a column; or a production's shards are incomplete.
    """

    def __init__(
        self,
        paths: Paths,
        *,
        hall: str | None = None,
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
        given = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
        files = [open_table(path, self.settings, flat_hits=True) for path in expand(given)]
        named_alone = len(given) == 1 and Path(given[0]).is_file()
        self._files = ordered_shards(files, self.settings.allow_missing_shards or named_alone)
        self._columns = [columns_to_read(file.names, file.path) for file in self._files]
        self._fallbacks: tuple[dict[Path, Metadata], ...] = ()
        for name in [*self.settings.columns, *self.settings.scales]:
            if name not in EVENT_COLUMNS and f"hit_{name}" not in EVENT_COLUMNS and not name.startswith("true_"):
                raise InputError(f"settings [input]: we have no column {name}; is it {nearest(name, EVENT_COLUMNS)}?")

    def __len__(self) -> int:
        return sum(file.row_count for file in self._files)

    def __str__(self) -> str:
        return str(self.paths[0]) + (f" and {len(self.paths) - 1} more" if len(self.paths) > 1 else "")

    @property
    def paths(self) -> list[Path]:
        """The files, in the order in which they are read."""
        return [file.path for file in self._files]

    @property
    def inputs(self) -> list[PathLike | None]:
        """Every file that is read, and so must not be written."""
        return [*self.paths, self._pmts, self._offsets]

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

    def _copy(self) -> Self:
        other = copy.copy(self)
        for cached in ("hall", "offsets"):
            vars(other).pop(cached, None)
        return other

    def _stored(self, key: str) -> Any:
        for metadata in ({file.path: file.metadata for file in self._files}, *self._fallbacks):
            if value := agreed(key, metadata):
                return value
        return None

    @cached_property
    def hall(self) -> Hall:
        """The hall, with its PMT table.

        Raises:
            InputError: Neither the arguments nor the files name a hall, the files disagree, or the table is faulty.
        """
        stored = None if self._hall_name and self._pmts and len(self._files) > 1 else self._stored("hall")
        if self._hall_name is None and stored is None:
            raise InputError(f"{self}: names no hall; give --hall EH1, EH2 or EH3")
        if stored and self._hall_name and self._hall_name.upper() != stored["name"]:
            stored = None
        name = self._hall_name or (stored or {})["name"]
        hall = load_hall(name, self._pmts, six_ads=self._six_ads or bool(stored and stored["six_ads"]))
        if self._table is not None:
            hall = hall.with_pmts(self._table)
        elif self._pmts is None and stored:
            hall = hall.with_pmts(PmtTable.from_frame(self._stored("pmts")), str(self))
        elif self._pmts is None:
            warn(f"{self}: stores no PMT table for {hall.name}, so the design layout's ids are used; see --pmts")
        return hall.with_ad_pmts() if self._ads else hall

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
            return self._with_stored_ad_offsets(load_offsets(self._offsets, self.hall))
        if (stored := self._stored("offsets")) is None:
            raise InputError(f"{self}: stores no time offsets; give --offsets with a CSV file, zero or default")
        return Offsets.matched(np.array(stored["pmt"]), np.array(stored["offset_ns"], float), self.hall, str(self))

    def _with_stored_ad_offsets(self, given: Offsets) -> Offsets:
        """Offsets of the pool alone, such as those of a folder tuned without the ADs, would leave the ADs no times."""
        in_pool = self.hall.pmts.in_pool
        if not self._ads or np.isfinite(given.offset_ns[~in_pool]).any():
            return given
        stored = self._stored("offsets")
        if stored is None or not np.array_equal(stored["pmt"], given.pmt):
            return given
        warn(f"{self._offsets}: has no offsets for the ADs' PMTs, so they get those that {self} stores")
        return Offsets(given.pmt, np.where(in_pool, given.offset_ns, np.array(stored["offset_ns"], float)))

    def batches(self) -> Iterator[EventBatch]:
        """Read the events.

        Returns:
            An iterator over batches of up to 1,000 events, in order and as recorded.

        Raises:
            InputError: While reading: a file is damaged, an event id repeats, or a PMT is not in the table.
        """
        return (events for events, _ in self.batches_with(()))

    def batches_with(self, others: Sequence[str]) -> Iterator[tuple[EventBatch, pa.Table]]:
        """Read the events and, apart from them, further columns: for those who judge the reconstruction.

        Args:
            others: The names of those columns.

        Yields:
            Each batch, with a table of those columns for the same events.

        Raises:
            InputError: As for ``batches``.
            KeyError: A file lacks one of those columns; ``has_column`` tells beforehand.
        """
        scales = {n if n in EVENT_COLUMNS else f"hit_{n}": factor for n, factor in self.settings.scales.items()}
        ledger = IdLedger()
        for file, columns in zip(self._files, self._columns, strict=True):
            for table in file.read([*columns, *others]):
                events = events_from_table(table, scales, file.path)
                pmt_rows(events, self.hall, file.path)
                ledger.add(events.event_id, file.path)
                yield events, table.select(list(others))
        ledger.check()

    def find(self, event_ids: Sequence[int], others: Sequence[str] = ()) -> tuple[EventBatch, pa.Table]:
        """Read some events.

        Args:
            event_ids: Their ids; at least one.
            others: The names of further columns to read.

        Returns:
            The events in the order asked for, and a table of those columns.

        Raises:
            InputError: No event has one of the ids; or as for ``batches``.
        """
        found = {}
        for events, table in self.batches_with(others):
            for row in np.flatnonzero(np.isin(events.event_id, event_ids)):
                found[int(events.event_id[row])] = (
                    events[int(row)],
                    table.take([row]) if others else table,
                )
            if len(found) == len(set(event_ids)):
                break
        if missing := [event_id for event_id in event_ids if event_id not in found]:
            raise InputError(f"{self}: no event with id {missing[0]}; see the column event_id for those it holds")
        events_found, tables = zip(*(found[event_id] for event_id in event_ids), strict=True)
        return EventBatch.from_events(events_found), pa.concat_tables(tables, promote_options="permissive")
