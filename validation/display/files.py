"""Draw events of a file: to PNG, SVG or a many-page PDF, or for a report."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from muonpool_base.errors import InputError
from muonpool_base.outputs import PathLike, atomic_path, check_outputs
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
from validation.measure.facts import gather_facts
from validation.measure.outcomes import Outcomes
from validation.pages.page import Picture, picture
from validation.truth import TRUE_EXTRA, TRUE_TRACK, has_truth, numbers

_FORMATS = ("png", "svg", "pdf")


def draw_event(
    event: Event,
    hall: Hall,
    offsets: Offsets,
    tracks: pd.DataFrame,
    truth: pd.DataFrame | None = None,
    settings: ReconSettings | None = None,
) -> Figure:
    """The display of one event. ``tracks`` holds its rows; ``truth`` has x0_m, y0_m, theta_deg and phi_deg."""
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


def _figures(
    events: EventFiles,
    event_ids: Sequence[int],
    offsets: Offsets,
    source: TrackFiles | tuple[str | Tracker, str],
    settings: ReconSettings,
) -> Iterator[Figure]:
    """``source`` is the track files, or a tracker and an RPC mode to make tracks with."""
    truth_names = TRUE_TRACK + TRUE_EXTRA * all(map(events.has_column, TRUE_EXTRA)) if has_truth(events) else []
    batch, columns = events.find(event_ids, truth_names)
    if isinstance(source, TrackFiles):
        tracks = source.find(event_ids)
    else:
        tracks = reconstruct(batch, events.hall, offsets, tracker=source[0], rpc=source[1], settings=settings)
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
    """Draw the events with ``event_ids``, and the ``first`` few, one to a page. Returns the ids drawn.

    The tracks come from the files ``tracks``, or else are reconstructed now.
    """
    kind, source = Path(output).suffix.lower().lstrip("."), None if tracks is None else TrackFiles(tracks)
    if kind not in _FORMATS:
        raise InputError(f"{output}: end the name in .png, .svg or .pdf")
    check_outputs([output], [*events.inputs, *(source.paths if source else [])])
    if source:
        events.fall_back_on(source.metadata)
        facts = gather_facts(events)
        source.check_against(
            source.read(["track_index"]), facts.table["event_id"].to_numpy(), facts.fingerprint, str(events)
        )
    leading = itertools.islice((int(i) for batch in events.batches() for i in batch.event_id), max(first, 0))
    chosen = list(dict.fromkeys([*event_ids, *leading]))
    if not chosen:
        raise InputError(f"{events}: no event to draw; give --event ID or --first N")
    if len(chosen) > 1 and kind != "pdf":
        raise InputError(f"{output}: a {kind.upper()} holds one event; for {len(chosen)}, end the name in .pdf")
    figures = _figures(events, chosen, events.offsets, source or (tracker, rpc), settings or ReconSettings())
    with atomic_path(output) as temporary:
        if kind == "pdf":
            with PdfPages(temporary) as pages:
                for figure in figures:
                    pages.savefig(figure)
        else:
            next(figures).savefig(temporary, format=kind, dpi=140)
    return chosen


def event_pictures(outcomes: Outcomes, captions: Mapping[int, str]) -> list[Picture]:
    """Without offsets from anywhere, the hits are drawn without their times."""
    events, note = outcomes.facts.files, ""
    if not captions:
        return []
    offsets = None if events.offsets_given else outcomes.files.offsets_for(events.hall)
    if offsets is None and events.has_offsets:
        offsets = events.offsets
    elif offsets is None:
        offsets = Offsets(events.hall.pmts.pmt, np.full(len(events.hall.pmts), np.nan))
        note = " No offsets were given, so times and light paths are not shown."
    figures = _figures(events, list(captions), offsets, outcomes.files, ReconSettings())
    return [picture(figure, caption + note, dpi=85) for figure, caption in zip(figures, captions.values(), strict=True)]
