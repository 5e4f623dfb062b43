"""Run a job on each chunk of some event files. Dask workers that see the files read the chunks by themselves."""

import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple, TypeVar

from recon.base.parts import FileStamp, PartResult, PartsOnCluster
from recon.base.workers import Workers
from recon.files.chunks import CHUNK_ROWS
from recon.files.event_files import EventFiles, new_pass
from recon.files.event_pass import Checks, Chunk, EventPass, FileRows, cut_at
from recon.hall import Hall

Result = TypeVar("Result")


@dataclass(frozen=True)
class ChunkJob(Generic[Result]):
    """A function to run on each chunk of events, with a way to reduce its results on a Dask worker.

    A part is the range of events that one Dask task reads, and begins and ends at a multiple of ``part_step``.
    ``combine`` turns the results of a part's chunks into fewer or smaller ones, on the worker that has made them.
    """

    label: str
    run: Callable[[Chunk], Result]
    combine: Callable[[Iterator[Result]], Iterable[Result]]
    part_step: int = CHUNK_ROWS
    thread_safe: bool = True


def map_chunks(job: ChunkJob[Result], events: EventFiles, count: int, workers: Workers) -> Iterator[Result]:
    """Yield the results for the first ``count`` events in order, of which some may have been combined."""
    with new_pass(events) as reading:
        rest = range(count)
        if workers.scheduler and not reading.kept and all(table.file.divisible_file for table in reading.tables):
            parts = PartsOnCluster(workers.scheduler, rest, job.part_step, job.label)
            part_job = partial(_run_part, job, reading.hall, count)
            for results, checks in parts.map(part_job, lambda own: _part(reading, own), thread_safe=job.thread_safe):
                reading.checks.extend(checks)
                yield from results
            rest = parts.rest
        if rest:
            total = sum(-(-len(each.rows) // CHUNK_ROWS) for each in reading.rows_of(rest))
            chunks = cut_at(reading.chunks(rest), count)
            yield from workers.map(job.run, chunks, job.label, total, thread_safe=job.thread_safe)


class _Part(NamedTuple):
    rows: Sequence[FileRows]
    files: Sequence[FileStamp]


def _part(reading: EventPass, positions: range) -> _Part:
    rows = [each.without_metadata() for each in reading.rows_of(positions)]
    return _Part(rows, [FileStamp.of(path) for each in rows if (path := each.table.file.divisible_file)])


def _run_part(
    job: ChunkJob[Result], hall: Hall, event_count: int, part: _Part
) -> PartResult[tuple[list[Result], Checks]]:
    """On a Dask worker, read and check a part's events, run the job on their chunks, and combine the results."""
    started = time.perf_counter()
    for file in part.files:
        file.require_same()
    checks = Checks()
    chunks = cut_at(checks.chunks(part.rows, hall), event_count)
    first = list(itertools.islice(chunks, 1))
    seeking_s = time.perf_counter() - started
    results = list(job.combine(map(job.run, itertools.chain(first, chunks)))) if first else []
    return PartResult((results, checks), seeking_s)
