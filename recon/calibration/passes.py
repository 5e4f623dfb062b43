"""What the calibration methods share: the state after a pass over the events, and sums over those events."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any, TypeVar

import numpy as np

from recon.base.arrays import Array
from recon.base.workers import Workers
from recon.events import EventBatch
from recon.files.chunk_jobs import ChunkJob, map_chunks
from recon.files.event_files import EventFiles
from recon.files.event_pass import Chunk
from recon.settings import ReconSettings

Summed = TypeVar("Summed", bound=tuple[Any, ...])
_ARRAYS = ("offset_ns", "error_ns", "entries", "statistical_error_ns")
# A Dask worker sends one sum for each group of this many events. Threads add in the same groups, and so round alike.
_GROUP_EVENTS = 10_000


@dataclass(frozen=True)
class Pass:
    """The state of a calibration after a pass over the events. Arrays have one element for each PMT.

    Attributes:
        number: The pass's number; 0 is the start.
        stage: What kind of pass it was, in words.
        offset_ns: The current offsets in ns, which have a value even where they are unmeasured.
        error_ns: The offsets' standard errors; NaN where they are unmeasured.
        entries: The number of hits that each offset was measured with.
        tracks: How many tracks were used.
        change_ns: The RMS change of the offsets in this pass.
        converged: Whether this pass met the method's convergence criterion.
        time_model: The method's coefficients, and what it measured of the light, by name.
        notes: Sentences that name the poorly constrained offsets.
        misfits: The ids of the channels that fit no track, and so are unmeasured.
        statistical_error_ns: The statistical part of ``error_ns``, if the method tells it apart.
    """

    number: int
    stage: str
    offset_ns: Array
    error_ns: Array
    entries: Array
    tracks: int = 0
    change_ns: float = float("nan")
    converged: bool = False
    time_model: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    misfits: list[int] = field(default_factory=list)
    statistical_error_ns: Array | None = None


@dataclass(frozen=True)
class Run:
    """The events of one calibration, of which the first ``event_count`` are used.

    ``prepare`` is applied to each chunk before a pass sees it.
    """

    events: EventFiles
    event_count: int
    settings: ReconSettings
    workers: Workers
    prepare: Callable[[EventBatch], EventBatch] | None = None

    def summed(self, job: Callable[[EventBatch], Summed], label: str, max_events: int | None = None) -> Summed:
        """Sum the job's named tuples over the chunks of the events, or of the first ``max_events`` of them.

        The order of the additions is fixed, so that the rounding does not depend on the workers: chunks are added in
        order within groups of events, and then the groups.
        """
        count = min(self.event_count, max_events or self.event_count)
        on_chunk = functools.partial(_sums_in_group, job, self.prepare)
        summing = ChunkJob(label, on_chunk, _sums_by_group, part_step=_GROUP_EVENTS)
        results = map_chunks(summing, self.events, count, self.workers)
        return functools.reduce(added, (sums for _, sums in _sums_by_group(results)), job(EventBatch.from_events([])))


def _sums_in_group(
    job: Callable[[EventBatch], Summed], prepare: Callable[[EventBatch], EventBatch] | None, chunk: Chunk
) -> tuple[int, Summed]:
    return chunk.block_position // _GROUP_EVENTS, job(prepare(chunk.events) if prepare else chunk.events)


def _sums_by_group(results: Iterable[tuple[int, Summed]]) -> Iterator[tuple[int, Summed]]:
    for group, members in itertools.groupby(results, key=lambda result: result[0]):
        yield group, functools.reduce(added, (sums for _, sums in members))


def added(*sums: Summed) -> Summed:
    """Add named tuples field by field, and in order. A field may be a named tuple itself."""
    fields = (
        added(*values) if isinstance(values[0], tuple) else functools.reduce(operator.add, values)
        for values in zip(*sums, strict=True)
    )
    return type(sums[0])(*fields)


def root_mean_square(values: Array) -> float:
    """Return the RMS of the values, or NaN if there are none."""
    return float(np.sqrt(np.mean(values**2))) if len(values) else np.nan


def relaxed_on_plateau(tolerance: float, change_ns: Array, last: Pass, min_ratio: float, factor: float) -> float:
    """Return the convergence tolerance, times ``factor`` if the offsets' changes have stopped shrinking.

    They have stopped if their RMS is over ``min_ratio`` times that of the ``last`` pass. Hits and tracks cross the cuts
    in every pass, which puts a noise floor under the changes that may lie above the plain tolerance.
    """
    return tolerance * (factor if root_mean_square(change_ns) > min_ratio * last.change_ns else 1)


def passes_to_json(passes: list[Pass]) -> dict[str, Any]:
    return {"passes": [_with_arrays_as(np.ndarray.tolist, asdict(done)) for done in passes]}


def passes_from_json(stored: dict[str, Any]) -> list[Pass]:
    return [Pass(**_with_arrays_as(np.array, done)) for done in stored["passes"]]


def _with_arrays_as(convert: Callable[[Any], Any], fields: dict[str, Any]) -> dict[str, Any]:
    return fields | {name: convert(fields[name]) for name in _ARRAYS if fields[name] is not None}
