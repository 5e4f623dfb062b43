"""Draw events of a file, or the empty detector: to PNG, SVG or a many-page PDF, or for a report."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from recon.base.errors import InputError
from recon.base.outputs import PathLike, atomic_path, check_outputs
from recon.constants import steady_parts
from recon.events import Event, EventBatch, EventKey
from recon.files.event_files import EventFiles
from recon.files.folders import Paths
from recon.files.track_files import TrackFiles
from recon.hall import Hall, load_hall
from recon.offsets import Offsets
from recon.reconstruction import tracks_of
from recon.screening.events import screened_in_memory
from recon.settings import ReconSettings
from recon.tracks import PARAMETERS, RUN, Tracker, checked_tracks
from validation.display.empty import draw_empty
from validation.display.figure import draw_scene
from validation.display.scene import build_scene
from validation.measure.event_summary import summarise_events
from validation.measure.numbering import read_tracks_of
from validation.measure.truth import TRUE_EXTRA, TRUE_TRACK, TruthReader, has_extra_muons, has_truth

_FORMATS = ("png", "svg", "pdf")


def draw_event(
    event: Event,
    hall: Hall,
    offsets: Offsets,
    tracks: pd.DataFrame,
    truth: pd.DataFrame | None = None,
    settings: ReconSettings | None = None,
) -> Figure:
    """Draw the event display of the paper's appendix A.

    Args:
        event: The event.
        hall: The hall that it was taken in.
        offsets: The time offsets of that hall's PMT table.
        tracks: A table of tracks that holds the event's rows.
        truth: A row for each true muon, with x0_m, y0_m, theta_deg and phi_deg.
        settings: Those that the tracks were made with; by default the paper's.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: The tracks have no row for the event, or the event, the PMT table and the offsets do not match.
    """
    event = screened_in_memory(EventBatch.from_events([event]), hall)[0]
    return _figure(event, hall, offsets, checked_tracks(tracks, "tracks"), truth, settings or ReconSettings())


def _figure(
    event: Event,
    hall: Hall,
    offsets: Offsets,
    tracks: pd.DataFrame,
    truth: pd.DataFrame | None,
    settings: ReconSettings,
) -> Figure:
    mine = tracks[tracks["event_id"] == event.event_id]
    if mine.empty:
        raise InputError(f"the tracks have no row for event {event.event_id}; reconstruct it first")
    truth = pd.DataFrame(columns=PARAMETERS, dtype=float) if truth is None else truth[PARAMETERS]
    return draw_scene(build_scene(event, hall, offsets, mine, truth, settings))


def _true_muons(reader: TruthReader, event: EventBatch, columns: pa.Table) -> pd.DataFrame | None:
    """Return a row for each true muon of one event, or None if the files have no truth."""
    if TRUE_TRACK[0] not in columns.column_names:
        return None
    first = reader.numbers(event, columns, TRUE_TRACK)
    return pd.concat([first, reader.extra_muons(event, columns)]) if TRUE_EXTRA[0] in columns.column_names else first


def event_figures(
    events: EventFiles,
    keys: Sequence[EventKey],
    offsets: Offsets,
    source: TrackFiles | tuple[str | Tracker, str],
    settings: ReconSettings,
) -> Iterator[Figure]:
    """Yield the display of each chosen event.

    ``source`` is the track files, or a tracker and an RPC mode to make the tracks with.
    """
    truth_names = []
    if has_truth(events):
        truth_names = TRUE_TRACK + TRUE_EXTRA if has_extra_muons(events) else TRUE_TRACK
    batch, columns = events.find(keys, truth_names)
    if isinstance(source, TrackFiles):
        tracks = source.find(batch.event_id.tolist())
    else:
        tracker, rpc = source
        tracks = tracks_of(batch, events.hall, offsets, tracker=tracker, rpc=rpc, settings=settings)
    reader = TruthReader(events)
    for index, (event, key) in enumerate(zip(batch, batch.event_keys(), strict=True)):
        own = tracks[tracks[RUN] == key.run] if RUN in tracks and key.run is not None else tracks
        (part,) = steady_parts(batch.take(np.array([index])), events.hall, offsets)
        truth = _true_muons(reader, part.events, columns.slice(index, 1))
        yield _figure(event, part.hall, part.offsets, own, truth, settings)


def _first_keys(events: EventFiles, count: int, run: int | None) -> list[EventKey]:
    """Return the keys of the first events, of one run if that is given."""
    keys = (key for batch in events.batches() for key in batch.event_keys() if run in (None, key.run))
    return list(itertools.islice(keys, count))


def display_events(
    events: EventFiles,
    output: PathLike,
    event_ids: Sequence[int] = (),
    *,
    first: int = 0,
    run: int | None = None,
    tracks: Paths | None = None,
    tracker: str | Tracker = "lms",
    rpc: str = "auto",
    settings: ReconSettings | None = None,
) -> list[int]:
    """Draw events of a file, one to a page.

    Args:
        events: The event files, with their hall and offsets.
        output: A .png or .svg file for one event, or a .pdf file for any number.
        event_ids: The events to draw.
        first: Also draw this many events from the start.
        run: Take the events from this run alone, as is needed where ids restart in each.
        tracks: Track files of these events. Without them, the events are reconstructed first.
        tracker: The tracker to use without ``tracks``: a name that ``load_tracker`` knows, or a tracker.
        rpc: The RPC mode to use without ``tracks``: "auto", "require" or "off".
        settings: The settings of the reconstruction; by default the paper's.

    Returns:
        The ids drawn, in the order of the pages.

    Raises:
        InputError: No event is chosen, an id is not there, the format does not suit, or a file cannot be read or
            written.
    """
    source = None if tracks is None else TrackFiles(tracks, events.settings)
    kind = _format_of(output)
    check_outputs([output], [*events.inputs, *(source.paths if source else [])])
    if source:
        events = events.fall_back_on(source.metadata)
        read_tracks_of(summarise_events(events), source, ["track_index"])
    leading = _first_keys(events, max(first, 0), run)
    named = [EventKey(event_id, run) for event_id in event_ids]
    chosen = list(dict.fromkeys([*(events.find(named)[0].event_keys() if named else ()), *leading]))
    if not chosen:
        raise InputError(f"{events}: no event to draw; give --event ID or --first N")
    if len(chosen) > 1 and kind != "pdf":
        raise InputError(f"{output}: a {kind.upper()} holds one event; for {len(chosen)}, end the name in .pdf")
    figures = event_figures(events, chosen, events.offsets, source or (tracker, rpc), settings or ReconSettings())
    _save(figures, output)
    return [key.event_id for key in chosen]


def display_hall(hall: Hall | PathLike, output: PathLike) -> None:
    """Draw a detector without an event, to check its description by eye.

    Args:
        hall: The detector, or what ``load_hall`` takes.
        output: A .png, .svg or .pdf file.

    Raises:
        InputError: The hall cannot be loaded, the format is another, or the file cannot be written.
    """
    _format_of(output)
    check_outputs([output])
    _save(iter([draw_empty(hall if isinstance(hall, Hall) else load_hall(hall))]), output)


def _format_of(output: PathLike) -> str:
    kind = Path(output).suffix.lower().lstrip(".")
    if kind not in _FORMATS:
        raise InputError(f"{output}: end the name in .png, .svg or .pdf")
    return kind


def _save(figures: Iterator[Figure], output: PathLike) -> None:
    kind = _format_of(output)
    with atomic_path(output) as temporary:
        if kind == "pdf":
            with PdfPages(temporary) as pages:
                for figure in figures:
                    pages.savefig(figure)
        else:
            next(figures).savefig(temporary, format=kind, dpi=140)
