"""Follow a campaign, and write its changes, the constants of its periods and its report."""

from pathlib import Path

from recon.base.blas import one_blas_thread
from recon.base.errors import InputError
from recon.base.outputs import PathLike, check_outputs
from recon.base.workers import Workers
from recon.changes.counts import Campaign
from recon.consistency.samples import check_files
from recon.constants import periods_of
from recon.files.event_files import EventFiles, for_many_passes, offsets_with_errors
from recon.monitoring.follow import follow
from recon.monitoring.tables import Constants
from recon.offsets import offsets_text
from validation.monitoring.listing import change_rows
from validation.monitoring.page import write_monitoring
from validation.reporting.result import Report, check_report_folder
from validation.settings import Config, config_in

_CHANGES, _OFFSETS, _PMTS = "changes.csv", "offsets.csv", "pmts.csv"
# With fewer events hardly any change could be seen, and a pass would mean nothing.
_FEWEST_EVENTS = 100


@one_blas_thread()
def monitor(
    events: EventFiles, output: PathLike, *, config: Config | None = None, workers: Workers | None = None
) -> Report:
    """Find where a detector changed during a campaign, and give each period its constants.

    Args:
        events: The event files, with the PMT table and the offsets to start from: as a rule those of a tuned folder, or
            of an earlier ``monitor``. The events are taken in order of run and id.
        output: The folder for changes.csv, offsets.csv, pmts.csv, index.html, metrics.json, summary.md and junit.xml.
        config: The settings, which name the light model; as a rule the tuned folder's.
        workers: Where the chunks run; by default on all cores.

    Returns:
        The report, whose ``metrics["changes"]`` are the rows of changes.csv. It fails if anything changed, or if the
        events contradict their constants throughout.

    Raises:
        InputError: The events are too few or give no tracks, there are no offsets or no light model for the hall, a
            file cannot be read, or the folder is not writable or holds an input.
    """
    folder, config = Path(output), config_in(events.hall, config)
    check_report_folder(folder, [*events.inputs, config.likelihood.model_file])
    check_outputs([folder / name for name in (_CHANGES, _OFFSETS, _PMTS)], events.inputs)
    if len(events) < _FEWEST_EVENTS:
        raise InputError(f"{events}: {len(events)} events are too few to monitor; give {_FEWEST_EVENTS} or more")
    given = Constants(events.hall, offsets_with_errors(events))
    if events.settings.run_per_file and len(periods_of(*given)) > 1:
        raise InputError(
            f"{events}: input.run_per_file numbers these files from 0, so earlier periods cannot be continued; give "
            "the events a column run, or give all the files, with the tuned folder's own tables"
        )
    events = for_many_passes(events)
    followed = follow(Campaign(events, len(events), workers or Workers()), given, config, config.monitor)
    hall, offsets = followed.constants
    problems = check_files(events, offsets, config, len(events), hall, only_throughout=True)
    rows = change_rows(followed)
    tables = {
        _CHANGES: rows.to_csv(index=False, float_format="%.4g"),
        _OFFSETS: offsets_text(offsets),
        _PMTS: hall.pmts.to_frame().to_csv(index=False),
    }
    return write_monitoring(folder, str(events), followed, rows, problems, tables)
