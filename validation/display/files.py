"""Draw events of a file: to PNG, SVG or a many-page PDF, or for a report."""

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
from recon.events import Event
from recon.files.event_columns import flat_values
from recon.files.event_files import EventFiles
from recon.files.table_file import Paths
from recon.files.track_files import TrackFiles
from recon.hall import Hall
from recon.offsets import Offsets
from recon.reconstruction import reconstruct
from recon.settings import ReconSettings
from recon.tracks import PARAMETERS, Tracker
from validation.display.figure import draw_scene
from validation.display.scene import build_scene
from validation.measure.event_summary import summarise_events
from validation.measure.truth import TRUE_EXTRA, TRUE_TRACK, has_extra_muons, has_truth, numbers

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
    mine = tracks[tracks["event_id"] == event.event_id]
    if mine.empty:
        raise InputError(f"the tracks have no row for event {event.event_id}; reconstruct it first")
    truth = pd.DataFrame(columns=PARAMETERS, dtype=float) if truth is None else truth[PARAMETERS]
    return draw_scene(build_scene(event, hall, offsets, mine, truth, settings or ReconSettings()))


def _true_muons(columns: pa.Table, events: EventFiles) -> pd.DataFrame | None:
    if TRUE_TRACK[0] not in columns.column_names:
        return None
    first = numbers(columns, TRUE_TRACK, events)
    if TRUE_EXTRA[0] not in columns.column_names:
        return first
    values = [flat_values(columns, name, pa.float64(), str(events))[1] for name in TRUE_EXTRA]
    return pd.concat([first, pd.DataFrame(np.column_stack(values), columns=PARAMETERS)])


def event_figures(
    events: EventFiles,
    event_ids: Sequence[int],
    offsets: Offsets,
    source: TrackFiles | tuple[str | Tracker, str],
    settings: ReconSettings,
) -> Iterator[Figure]:
    """``source`` is the track files, or a tracker and an RPC mode to make tracks with."""
    truth_names = []
    if has_truth(events):
        truth_names = TRUE_TRACK + TRUE_EXTRA if has_extra_muons(events) else TRUE_TRACK
    batch, columns = events.find(event_ids, truth_names)
    if isinstance(source, TrackFiles):
        tracks = source.find(event_ids)
    else:
        tracker, rpc = source
        tracks = reconstruct(batch, events.hall, offsets, tracker=tracker, rpc=rpc, settings=settings)
    for index, event in enumerate(batch):
        yield draw_event(event, events.hall, offsets, tracks, _true_muons(columns.slice(index, 1), events), settings)


def display_events(
    events: EventFiles,
    output: PathLike,
    event_ids: Sequence[int] = (),
    *,
    first: int = 0,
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
        tracks: Track files of these events. Without them, the events are reconstructed now.
        tracker: For that: a name that ``load_tracker`` knows, or a tracker itself.
        rpc: For that: "auto", "require" or "off".
        settings: By default the paper's.

    Returns:
        The ids drawn, in the order of the pages.

    Raises:
        InputError: No event is chosen, an id is not there, the format does not suit, or a file cannot be read or
            written.
    """
    kind = Path(output).suffix.lower().lstrip(".")
    source = None if tracks is None else TrackFiles(tracks)
    if kind not in _FORMATS:
        raise InputError(f"{output}: end the name in .png, .svg or .pdf")
    check_outputs([output], [*events.inputs, *(source.paths if source else [])])
    if source:
        events = events.fall_back_on(source.metadata)
        summary = summarise_events(events)
        event_id = summary.table["event_id"].to_numpy()
        source.check_against(source.read(["track_index"]), event_id, summary.fingerprint, str(events))
    leading = itertools.islice((int(i) for batch in events.batches() for i in batch.event_id), max(first, 0))
    chosen = list(dict.fromkeys([*event_ids, *leading]))
    if not chosen:
        raise InputError(f"{events}: no event to draw; give --event ID or --first N")
    if len(chosen) > 1 and kind != "pdf":
        raise InputError(f"{output}: a {kind.upper()} holds one event; for {len(chosen)}, end the name in .pdf")
    figures = event_figures(events, chosen, events.offsets, source or (tracker, rpc), settings or ReconSettings())
    with atomic_path(output) as temporary:
        if kind == "pdf":
            with PdfPages(temporary) as pages:
                for figure in figures:
                    pages.savefig(figure)
        else:
            next(figures).savefig(temporary, format=kind, dpi=140)
    return chosen
