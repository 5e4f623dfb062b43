"""Run any tracker on events, in memory or from file to file."""

import itertools
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import pyarrow as pa

from recon.algorithms import declared_tracker
from recon.base.arrays import Array
from recon.base.contexts import set_to
from recon.base.errors import InputError, chosen, first_few, warn
from recon.base.outputs import PathLike, check_outputs
from recon.base.parts import parts_folder
from recon.base.tallies import hand_in, one_run
from recon.base.user_modules import TRACKER_PACKAGE
from recon.base.workers import Workers
from recon.consistency.repeats import RepeatedEvents
from recon.consistency.samples import check_events, check_files
from recon.constants import constants_at, periods_of, steady_parts
from recon.declarations import TrackerDeclaration
from recon.events import EventBatch, Points, optional_columns
from recon.files.chunk_jobs import ChunkJob, map_chunks
from recon.files.event_files import EventFiles
from recon.files.event_pass import Chunk
from recon.files.identity import fingerprint, fingerprint_text, hit_hashes
from recon.files.metadata import file_metadata
from recon.files.writers import table_writer, write_part
from recon.hall import Hall
from recon.hints import warn_of_few_tracks
from recon.hits import first_hits, has_invalid_hit
from recon.offsets import Offsets
from recon.screening.events import screened_in_memory
from recon.settings import ReconSettings, recon_values
from recon.trackers import is_built_in, listed_name, load_tracker, package_of
from recon.tracks import PARAMETERS, REQUIRED_COLUMNS, Tracker, first_tracks
from recon.user_trackers import rows_without_track, users_tracks

RPC_MODES = ("auto", "require", "off")
# pandas' nullable types, by numpy's dtype kind, which keep their meaning in rows that the tracker never saw.
_WITH_GAPS = {"i": "Int64", "b": "boolean"}


class ReconstructionSummary(NamedTuple):
    """The summary of what ``reconstruct_files`` did.

    Attributes:
        statuses: The number of events with each status, most first.
        cpu_seconds: Processor time spent in the tracker, in seconds.
    """

    statuses: dict[str, int]
    cpu_seconds: float


def reconstruct(
    events: EventBatch,
    hall: Hall,
    offsets: Offsets,
    *,
    tracker: str | Tracker = "lms",
    rpc: str = "auto",
    settings: ReconSettings | None = None,
) -> pd.DataFrame:
    """Find the tracks of events in memory.

    Args:
        events: The recorded events. The tracker sees each live PMT's first hit. Their values are checked as a
            file's are.
        hall: The hall that they were taken in.
        offsets: The time offsets of its PMT table.
        tracker: A name that ``load_tracker`` knows, or a tracker itself.
        rpc: "auto" uses an event's RPC hit if it has exactly one, "require" drops the other events, and "off"
            hides the RPC from the tracker. "likelihood" sets a stray hit aside, and under "auto" chooses among several.
        settings: For a tracker that is given by name; by default the hall's, or else the paper's.

    Returns:
        A row for each event, in order: event_id, status, x0_m, y0_m, theta_deg, phi_deg, and what the tracker adds;
        then run, time_origin_ns and timestamp, if the events have them. Without a track, status is the reason and the
        parameters are NaN. Only ``switches.max_tracks`` adds rows.

    Raises:
        InputError: An option is unknown; an event id repeats; a whole column cannot be true; the events, the PMT
            table and the offsets do not match; or a user's tracker fails on every event or returns a malformed table.
    """
    rpc = rpc_mode_in(hall, rpc)
    if rpc == "off":
        events = replace(events, rpc=Points.none(len(events)))
    events = screened_in_memory(events, hall)
    with one_run():
        check_events(events, hall, offsets, settings or ReconSettings())
        hand_in(RepeatedEvents.of("events", events))
        tracks = tracks_of(events, hall, offsets, tracker=tracker, rpc=rpc, settings=settings)
    warn_of_few_tracks(_status_counts(tracks), _declaration_of(tracker), None)
    return tracks


def tracks_of(
    events: EventBatch,
    hall: Hall,
    offsets: Offsets,
    *,
    tracker: str | Tracker = "lms",
    rpc: str,
    settings: ReconSettings | None,
) -> pd.DataFrame:
    """Do what ``reconstruct`` does, without its checks of the events' values and without its hints."""
    loaded = load_tracker(tracker, settings) if isinstance(tracker, str) else tracker
    tracks = _tracks_with_keys(events, hall, offsets, loaded, rpc_mode_in(hall, rpc))
    # pandas could not read back a file that it wrote with Arrow's list types.
    lists = [name for name in tracks if isinstance(tracks[name].dtype, pd.ArrowDtype)]
    return tracks.assign(**{name: pa.array(tracks[name]).to_numpy(zero_copy_only=False) for name in lists})


def rpc_mode_in(hall: Hall, rpc: str) -> str:
    """Return the RPC mode that is meant. Raises InputError for an unknown one, or one that the hall does not allow."""
    rpc = chosen("rpc mode", rpc, RPC_MODES)
    if rpc == "require" and not hall.has_rpc:
        raise InputError(f"{hall.name} has no RPC, so none can be required; give --rpc off, or add [rpc] to its file")
    return rpc


def _name_of(tracker: str | Tracker) -> str:
    if isinstance(tracker, str):
        return listed_name(tracker)
    return getattr(tracker, "__name__", type(tracker).__name__)


def _declaration_of(tracker: str | Tracker) -> TrackerDeclaration | None:
    return declared_tracker(listed_name(tracker)) if isinstance(tracker, str) else None


def _status_counts(tracks: pd.DataFrame) -> Counter[str]:
    return Counter(first_tracks(tracks)["status"].tolist())


def _tracks_with_keys(events: EventBatch, hall: Hall, offsets: Offsets, tracker: Tracker, rpc: str) -> pd.DataFrame:
    """Find the tracks period by period, and add the events' optional columns. A tracker sees no id twice."""
    repeats = len(np.unique(events.event_id)) < len(events)
    if repeats and len(set(events.event_keys())) < len(events):
        raise InputError("events: an event_id comes twice; ids must be unique")
    seen_id = np.arange(len(events)) if repeats else events.event_id
    parts = []
    for part in steady_parts(events, hall, offsets):
        seen = replace(part.events, event_id=seen_id[part.indices], run=None) if repeats else part.events
        parts.append(_tracks(seen, part.hall, part.offsets, tracker, rpc))
    tracks = parts[0] if len(parts) == 1 else _in_order(pd.concat(parts, ignore_index=True), seen_id)
    columns = ({"event_id": events.event_id} if repeats else {}) | optional_columns(events)
    if not columns:
        return tracks
    place = pd.Index(seen_id).get_indexer(tracks["event_id"])
    return tracks.assign(**{name: values[place] for name, values in columns.items()})


def _tracks(events: EventBatch, hall: Hall, offsets: Offsets, tracker: Tracker, rpc: str) -> pd.DataFrame:
    reason = _reasons_to_skip(events, hall, rpc)
    tried = events if (reason == "").all() else events.take(reason == "")
    usable = Points.none(len(tried)) if rpc == "off" else tried.rpc
    if not getattr(tracker, "chooses_rpc_hit", False):
        usable = usable.only_in(usable.counts == 1)
    seen = first_hits(replace(tried, rpc=usable), hall)
    tracks = tracker(seen, hall, offsets) if is_built_in(tracker) else users_tracks(tracker, seen, hall, offsets)
    _allow_gaps(tracks)
    if tried is not events:
        skipped = rows_without_track(events.event_id[reason != ""], reason[reason != ""])
        tracks = pd.concat([tracks, skipped], ignore_index=True)
    if "track_index" in tracks:
        tracks["track_index"] = tracks["track_index"].fillna(0).astype(np.int64)
    is_lost = (tracks["status"] != "ok").to_numpy()
    for name in PARAMETERS:
        if not np.isnan((values := tracks[name].to_numpy())[is_lost]).all():
            tracks[name] = np.where(is_lost, np.nan, values)
    return _in_order(tracks, events.event_id)


def _in_order(tracks: pd.DataFrame, event_id: Array) -> pd.DataFrame:
    if np.array_equal(tracks["event_id"], event_id):
        return tracks.reset_index(drop=True)
    place = pd.Index(event_id).get_indexer(tracks["event_id"])
    return tracks.iloc[np.argsort(place, kind="stable")].reset_index(drop=True)


def _allow_gaps(tracks: pd.DataFrame) -> None:
    for name, dtype in tracks.dtypes.items():
        if name not in REQUIRED_COLUMNS and isinstance(dtype, np.dtype) and dtype.kind in _WITH_GAPS:
            tracks[name] = tracks[name].astype(_WITH_GAPS[dtype.kind])


def _reasons_to_skip(events: EventBatch, hall: Hall, rpc: str) -> Array:
    rpc_hits = events.rpc.counts
    reasons = {
        "no_hits": np.diff(events.hit_start) == 0,
        "invalid_hit": has_invalid_hit(events, hall),
        "no_rpc_hit": (rpc == "require") & (rpc_hits == 0),
        "several_rpc_hits": (rpc == "require") & (rpc_hits > 1),
        "invalid_rpc_hit": (rpc != "off") & (rpc_hits == 1) & ~np.isfinite(events.rpc.single()).all(axis=1),
    }
    return np.select(list(reasons.values()), list(reasons), "")


@dataclass
class _Totals:
    """The counts of a chunk, or their sums over several."""

    statuses: Counter[str] = field(default_factory=Counter)
    events_fingerprint: int = 0
    cpu_seconds: float = 0.0

    def tracks_of(self, chunk: "_TrackedChunk") -> pa.Table | Path:
        """Add the chunk's counts, and pass its tracks on."""
        self.statuses.update(chunk.totals.statuses)
        self.events_fingerprint += chunk.totals.events_fingerprint
        self.cpu_seconds += chunk.totals.cpu_seconds
        return chunk.tracks


class _TrackedChunk(NamedTuple):
    """A chunk's counts, and its tracks: a table, or the file of a part that a Dask worker has written."""

    tracks: pa.Table | Path
    totals: _Totals


@dataclass(frozen=True)
class _TrackingJob:
    files: str
    hall: Hall
    offsets: Offsets
    tracker: Tracker
    rpc: str

    def __call__(self, chunk: Chunk) -> _TrackedChunk:
        return self.track(chunk.events)

    def track(self, events: EventBatch) -> _TrackedChunk:
        started = time.thread_time()
        tracks = _tracks_with_keys(events, self.hall, self.offsets, self.tracker, self.rpc)
        seconds = time.thread_time() - started
        hashes = hit_hashes(events)
        hand_in(RepeatedEvents.of(self.files, events, hashes))
        totals = _Totals(_status_counts(tracks), fingerprint(events, hashes), seconds)
        return _TrackedChunk(_as_table(tracks, is_ours=is_built_in(self.tracker)), totals)


def _as_table(tracks: pd.DataFrame, *, is_ours: bool) -> pa.Table:
    """Convert tracks to Arrow, with one type for text in every chunk. An all-null column of ours counts as text."""
    try:
        table = pa.Table.from_pandas(tracks, preserve_index=False, nthreads=1)
    except (ValueError, TypeError, OverflowError, NotImplementedError) as error:
        cause = "; ".join(map(str, error.args))[:300]
        raise InputError(
            f"the tracker returned a column that no file can hold ({cause}); return numbers, text or lists"
        ) from None
    for place, column in enumerate(table.schema):
        if column.type == pa.string() or (is_ours and column.type == pa.null()):
            table = table.set_column(place, column.name, table[place].cast(pa.large_string()))
    return table


def _as_parts(folder: Path, chunks: Iterable[_TrackedChunk]) -> Iterator[_TrackedChunk]:
    """Write the chunks to part files, with a new one wherever the columns change, which only the client can settle."""
    for _, alike in itertools.groupby(chunks, key=lambda chunk: cast(pa.Table, chunk.tracks).schema):
        totals = _Totals()
        part = write_part(map(totals.tracks_of, alike), folder)
        yield _TrackedChunk(part, totals)


def _warn_of_unmeasured(hall: Hall, offsets: Offsets, use_ads: bool) -> None:
    """Warn of the PMTs that are live without an offset, in any period."""
    unmeasured = np.zeros(len(hall.pmts), bool)
    for start in periods_of(hall, offsets).starts:
        steady_hall, steady = constants_at(start, hall, offsets)
        unmeasured |= np.isnan(steady.offset_ns) & steady_hall.pmts.live & (hall.pmts.in_pool | use_ads)
    if unmeasured.any():
        warn(f"PMT {first_few(hall.pmts.pmt[unmeasured])}: the offset is unmeasured, so the times are ignored")


def reconstruct_files(
    events: EventFiles,
    output: PathLike,
    *,
    tracker: str | Tracker = "lms",
    rpc: str = "auto",
    settings: ReconSettings | None = None,
    workers: Workers | None = None,
) -> ReconstructionSummary:
    """Find tracks from file to file, in chunks.

    Args:
        events: The event files, with their hall and offsets.
        output: The track file: ROOT if its name ends in .root, and otherwise Parquet.
        tracker: A name that ``load_tracker`` knows, or a tracker itself.
        rpc: "auto", "require" or "off", as for ``reconstruct``.
        settings: For a tracker that is given by name; by default the hall's, or else the paper's.
        workers: Where the chunks run; by default on all cores.

    Returns:
        ``statuses``, the number of events with each status, and ``cpu_seconds``, the tracker's processor time.

    Raises:
        InputError: As for ``reconstruct``; or a file cannot be read, or the output is an input or not writable.
    """
    settings = settings or ReconSettings()
    workers = workers or Workers()
    check_outputs([output], events.inputs)
    name = _name_of(tracker)
    hall, offsets = events.hall, events.offsets
    rpc = rpc_mode_in(hall, rpc)
    loaded = load_tracker(name, settings) if isinstance(tracker, str) else tracker
    job = _TrackingJob(str(events), hall, offsets, loaded, rpc)
    _warn_of_unmeasured(hall, offsets, settings.switches.use_ads)
    # An empty batch checks the options and loads the kernels before any timing, and gives an empty file its columns.
    empty = job.track(EventBatch.from_events([]))

    declared, values = _declaration_of(tracker), recon_values(hall.completed(settings))
    if declared and declared.settings:
        # The file records the defaults of a declared section too.
        values["declared"][name] = settings.section(name).model_dump(mode="json")
    metadata = file_metadata("tracks", hall, offsets, tracker=name, rpc=rpc, events_fingerprint=None)
    metadata |= {"settings": values, "seed": events.metadata.get("seed")}
    read = events.without_rpc() if rpc == "off" and is_built_in(loaded) else events
    check_files(events.without_rpc() if rpc == "off" else events, offsets, settings, len(events))
    totals = _Totals()
    with table_writer(output, metadata) as writer, parts_folder(output, workers) as folder, one_run():
        if len(events) == 0:
            writer.write(empty.tracks)
        thread_safe = getattr(job.tracker, "thread_safe", False)
        tracking = ChunkJob(f"{name} tracks", job, partial(_as_parts, folder), thread_safe=thread_safe)
        with set_to(TRACKER_PACKAGE, None if is_built_in(loaded) else package_of(loaded)):
            for chunk in map_chunks(tracking, read, len(events), workers):
                writer.write(totals.tracks_of(chunk))
        writer.metadata["events_fingerprint"] = fingerprint_text(totals.events_fingerprint)
    statuses = dict(totals.statuses.most_common())
    light = events.metadata.get("settings", {}).get("simulation", {}).get("light")
    warn_of_few_tracks(totals.statuses, declared, light)
    return ReconstructionSummary(statuses, totals.cpu_seconds)
