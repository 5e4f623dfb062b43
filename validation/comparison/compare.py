"""Compare two sets of tracks of the same events, event by event."""

from dataclasses import replace

from recon.base.outputs import PathLike
from recon.files.event_files import EventFiles
from recon.files.folders import Paths
from recon.files.track_files import TrackFiles
from validation.comparison.page import Context, write_comparison
from validation.comparison.pairs import Pair
from validation.comparison.verdict import verdict_of
from validation.measure.event_summary import summarise_events
from validation.measure.outcomes import load_outcomes
from validation.measure.truth import require_truth
from validation.reporting.result import Report, check_report_folder
from validation.settings import CompareSettings


def compare(
    events: EventFiles,
    base: Paths,
    new: Paths,
    output: PathLike,
    *,
    settings: CompareSettings | None = None,
    strict: bool = False,
) -> Report:
    """Compare two sets of tracks of the same events, event by event.

    Args:
        events: The event files, with truth. A hall or offsets that they lack are taken from the track files.
        base: The earlier tracks: files named one by one, by pattern or by folder.
        new: The later ones.
        output: The folder for index.html, summary.md, junit.xml and metrics.json.
        settings: The false-alarm rate and the tolerances.
        strict: Also fail on what stays open: a metric that is worse beyond its tolerance, but not significantly.

    Returns:
        The report. It fails if tracks were ruined, a metric is worse beyond its tolerance, or the sides cannot be
        compared.

    Raises:
        InputError: A file cannot be read, the events have no truth, the tracks are not those of these events, or the
            folder is not writable.
    """
    base_files, new_files = TrackFiles(base, events.settings), TrackFiles(new, events.settings)
    check_report_folder(output, [*events.inputs, *base_files.paths, *new_files.paths])
    require_truth(events, "a comparison")
    events = events.fall_back_on(base_files.metadata).fall_back_on(new_files.metadata)
    summary = summarise_events(events)
    pair = Pair(load_outcomes(summary, base_files), load_outcomes(summary, new_files))
    settings = settings or CompareSettings()
    comparison = replace(pair.compared(events.hall.name), part=events.hall.name)
    verdict = replace(verdict_of([comparison], settings), strict=strict)
    notes = [f"Events: {events}. Base: {base_files}. New: {new_files}."]
    return write_comparison(output, verdict, {events.hall.name: pair}, settings, Context(notes))
