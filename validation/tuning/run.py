"""Run the steps of tuning, resuming from a checkpoint if there is one, and store the result."""

from collections.abc import Callable
from pathlib import Path

from recon.base.blas import one_blas_thread
from recon.base.checkpoints import Checkpoint
from recon.base.errors import warn
from recon.base.keys import key_of
from recon.base.outputs import PathLike, check_outputs
from recon.base.version import SOURCE_DIGEST
from recon.base.workers import Workers
from recon.files.event_files import EventFiles
from recon.files.identity import fingerprint
from recon.hall.description_files import values_of
from recon.likelihood.light_model.model_file import ModelFile
from recon.offsets import load_offsets
from validation.reporting.result import REPORT_FILES, Report
from validation.settings import Config, config_in
from validation.tuning import tuned
from validation.tuning.data import Data, read_data
from validation.tuning.findings import Findings
from validation.tuning.match import match_of
from validation.tuning.page import report_parts
from validation.tuning.steps import STEPS
from validation.tuning.write_tuned import write_tuned


@one_blas_thread()
def tune(
    events: EventFiles,
    output: PathLike,
    *,
    start: PathLike = "zero",
    config: Config | None = None,
    workers: Workers | None = None,
    on_step: Callable[[str], None] | None = None,
) -> Report:
    """Fit a pool's channels, time offsets, optics and light model to its muons.

    Args:
        events: The event files. Their truth, and the offsets and settings that they store, are never read.
        output: The folder, which ``load_tuned`` opens. Each step is saved there, and the same call resumes.
        start: The starting offsets: "zero", "default" or a CSV file. If that has periods, their differences are
            taken out of the events, and the result is for the period of the first event.
        config: The settings to start from. Their section ``tune`` says how many events are used.
        workers: Where the work runs; by default on all cores.
        on_step: Called with a line of text as each step begins.

    Returns:
        The report. It fails, and says where, if the toy cannot be made to match the events.

    Raises:
        InputError: The events are too few, a file cannot be read, or the folder is not writable or holds an input.
    """
    folder = Path(output)
    config = _without_faults(config_in(events.hall, config))
    announce = on_step or (lambda _: None)
    names = (*REPORT_FILES, tuned.PMTS, tuned.OFFSETS, tuned.SETTINGS, tuned.MODEL, tuned.HALL, tuned.CHECKPOINT)
    check_outputs([folder / name for name in names], [*events.inputs, start, config.likelihood.model_file])
    data = read_data(events, start, config.tune.most_events, workers or Workers())
    first_model = ModelFile.of(config.likelihood)
    checkpoint = Checkpoint(folder / tuned.CHECKPOINT, _checkpoint_key(data, config, first_model))
    at_start = Findings.at_start(data.hall, config, first_model.starting_model(data.hall))
    done, found = checkpoint.load(
        lambda stored: (int(stored["steps_done"]), at_start.restored(stored, checkpoint.path)), (0, at_start)
    )
    if done:
        announce(f"resumed after step {done}")
        for warning in found.warnings:
            warn(warning)

    for number, (title, step) in list(enumerate(STEPS.items(), 1))[done:]:
        if not found.failure:
            announce(f"step {number} of {len(STEPS) + 1}: {title}")
            found = step(found, data)
            checkpoint.save({"steps_done": number} | found.to_json())
    announce(f"step {len(STEPS) + 1} of {len(STEPS) + 1}: compare the tuned toy with the data")
    report = write_tuned(folder, found, report_parts(found, config, match_of(found, config.simulation, data), data))
    checkpoint.path.unlink(missing_ok=True)
    return report


def _without_faults(config: Config) -> Config:
    """Return the settings for realistic light without any simulated faults, since the data's own are to be found."""
    values = config.for_light("realistic").model_dump(exclude_unset=True)
    simulation = values["simulation"]
    for name in ("channels", "changes", "ad_light"):
        simulation.pop(name, None)
    simulation.get("electronics", {}).pop("dead_share", None)
    return Config.from_values(values)


def _checkpoint_key(data: Data, config: Config, first_model: ModelFile) -> str:
    """Digest all that the steps depend on."""
    pool = values_of(data.hall), data.hall.pmts.digest
    first_ns = load_offsets(data.first_offsets, data.hall).offset_ns
    return key_of(SOURCE_DIGEST, fingerprint(data.events), pool, first_ns, config.model_dump(), first_model.content)
