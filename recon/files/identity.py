"""Identify the events in a set of files: make their fingerprint, and check for repeated ids and missing shards."""

from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np

from recon.base.arrays import Array, reduce_lists
from recon.base.errors import InputError, first_few
from recon.events import EventBatch, EventKey
from recon.files.table_file import TableFile

_WORD = 2**64


def mixed(words: Array) -> Array:
    """Hash 64-bit words by shifts, XOR and a multiplication, so that different sets of them have different sums."""
    words = (words ^ (words >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return np.asarray(words ^ (words >> np.uint64(29)))


def _bits(values: Array) -> Array:
    """Return the bit patterns of the values in single precision, with -0 and NaN as 0."""
    return np.nan_to_num(values.astype(np.float32) + np.float32(0)).view(np.uint32).astype(np.uint64)


def hit_hashes(events: EventBatch) -> Array:
    """Return a hash of each event's hits, which does not depend on their order."""
    with np.errstate(over="ignore"):
        hits = mixed(
            mixed(_bits(events.hit_time_ns) << np.uint64(32) | _bits(events.hit_charge_pe))
            + events.hit_pmt.view(np.uint64)
        )
    return reduce_lists(np.add, hits, events.hit_start, 0)


def fingerprint(events: EventBatch, hashes: Array | None = None) -> int:
    """Return a checksum of the events' ids and hits, which does not depend on their order or on the file's format.

    It is a sum of hashes modulo 2^64, so it adds across chunks and files. Track files store it: its definition is part
    of their format. The ``hit_hashes`` need not be made again if they are at hand.
    """
    hashes = hit_hashes(events) if hashes is None else hashes
    return int(mixed(mixed(events.event_id.view(np.uint64)) + hashes).sum(dtype=np.uint64))


def fingerprint_text(total: int) -> str:
    """Return a sum of fingerprints as track files store it, in 16 hexadecimal digits."""
    return f"{total % _WORD:016x}"


class SeenIds:
    """The event ids read so far, kept as ranges so that consecutive ids take hardly any memory."""

    def __init__(self) -> None:
        self._ranges: list[Array] = []
        self._paths: list[Path] = []
        self._has_runs = False

    def add(self, events: EventBatch, path: Path) -> None:
        if len(events) == 0:
            return
        self._has_runs |= events.run is not None
        run = np.zeros_like(events.event_id) if events.run is None else events.run
        order = np.lexsort((events.event_id, run))
        ids, run = events.event_id[order], run[order]
        breaks = np.flatnonzero((np.diff(ids) != 1) | (np.diff(run) != 0))
        begins, ends = np.r_[0, breaks + 1], np.r_[breaks, -1]
        self._append(np.stack([run[begins], ids[begins], ids[ends]]), path)

    def extend(self, later: Self) -> None:
        self._has_runs |= later._has_runs
        for ranges, path in zip(later._ranges, later._paths, strict=True):
            self._append(ranges, path)

    def _append(self, ranges: Array, path: Path) -> None:
        self._ranges.append(ranges)
        self._paths.append(path)
        # Checking at powers of two finds a repeat early at no more than twice the cost.
        if len(self._ranges).bit_count() == 1:
            self.check()

    def check(self) -> None:
        """Refuse an id that has come twice within one run."""
        if not self._ranges:
            return
        ranges = np.concatenate(self._ranges, axis=1)
        order = np.lexsort((ranges[1], ranges[0]))
        run, first, last = ranges[:, order]
        for clash in np.flatnonzero((first[1:] <= last[:-1]) & (run[1:] == run[:-1]))[:1]:
            ends = np.cumsum([part.shape[1] for part in self._ranges])
            one, other = (self._paths[chunk] for chunk in np.searchsorted(ends, order[clash : clash + 2], "right"))
            key = EventKey(first[clash + 1], run[clash] if self._has_runs else None)
            where = "twice"
            cure = "If they restart, add a column run of whole numbers, or name it under [input.columns]"
            if one != other:
                where = f"in {one} too"
                cure = "If they restart in each file, set input.run_per_file; for a second simulation, give --first-id"
            raise InputError(f"{other}: event_id {key} is {where}; ids must be unique. {cure}")


def ordered_shards(files: Sequence[TableFile], allow_missing: bool) -> list[TableFile]:
    """Return the files with the shards of each production in order.

    A shard that is repeated or incomplete is refused, and so is a missing one unless ``allow_missing`` is set.
    """
    productions: dict[str, dict[int, TableFile]] = {}
    for index, file in enumerate(files):
        shard = file.metadata.get("shard")
        if not shard:
            productions[f"file {index}"] = {0: file}
            continue
        name = f"shard {shard['index']}/{shard['count']}"
        members = productions.setdefault(shard["production"], {})
        if file.row_count != shard["events"]:
            raise InputError(
                f"{file.path}: {name} holds {file.row_count} of its {shard['events']} events; make it again"
            )
        if shard["index"] in members:
            raise InputError(f"{file.path}: {name} is given twice, also as {members[shard['index']].path}; drop one")
        members[shard["index"]] = file
    for members in productions.values():
        first = next(iter(members.values()))
        count = first.metadata.get("shard", {}).get("count", 0)
        missing = [f"{index}/{count}" for index in range(1, count + 1) if index not in members]
        if missing and not allow_missing:
            raise InputError(
                f"{first.path}: shard {first_few(missing)} of its production is missing; make it, "
                "or set allow_missing_shards = true in the settings' [input]"
            )
    return [members[index] for members in productions.values() for index in sorted(members)]
