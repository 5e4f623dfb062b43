"""Run the steps of tuning, resuming from a checkpoint if there is one, and store the result."""

import hashlib
from collections.abc import Callable
from pathlib import Path

from recon.base.blas import one_blas_thread
from recon.base.outputs import PathLike, atomic_path, check_outputs
from recon.base.version import SOURCE_DIGEST
from recon.base.workers import Workers
from recon.files.event_files import EventFiles
from recon.files.identity import fingerprint
from recon.likelihood.light_model.model import pool_shape
from recon.likelihood.light_model.model_file import ModelFile, save_models
from recon.offsets import load_offsets
from validation.reporting.result import REPORT_FILES, Report, write_report
from validation.settings import Config
from validation.tuning import tuned
from validation.tuning.data import Data, read_data
from validation.tuning.findings import Findings, load_checkpoint, save_checkpoint
from validation.tuning.folder import texts_of
from validation.tuning.match import match_of
from validation.tuning.page import shown
from validation.tuning.steps import STEPS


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
    """Learn a pool from its muons: its channels, time offsets, optics and light model.

    Args:
        events: The event files. Their truth, and the offsets and settings that they store, are never read.
        output: The folder, which ``load_tuned`` opens. Each step is saved there, and the same call resumes.
        start: The starting offsets: "zero", "default" or a CSV file.
        config: The settings to start from. Their section ``tune`` says how many events are used.
        workers: Where the work runs; by default on all cores.
        on_step: Called with a line of text as each step begins.

    Returns:
        The report. It fails, and says where, if the toy cannot be made to match the events.

    Raises:
        InputError: The events are too few, a file cannot be read, or the folder is not writable or holds an input.
    """
    folder = Path(output)
    config = _for_a_sound_pool(config or Config())
    announce = on_step or (lambda _: None)
    names = (*REPORT_FILES, tuned.PMTS, tuned.OFFSETS, tuned.SETTINGS, tuned.MODEL, tuned.CHECKPOINT)
    check_outputs([folder / name for name in names], [*events.inputs, start, config.likelihood.model_file])
    data = read_data(events, start, config.tune.most_events, workers or Workers())
    first_model = ModelFile.of(config.likelihood)
    key = _checkpoint_key(data, config, first_model)
    at_start = Findings.at_start(data.hall, config, first_model.model(pool_shape(data.hall)))
    done, found = load_checkpoint(folder / tuned.CHECKPOINT, key, at_start)
    if done:
        announce(f"resumed after step {done}")

    for number, step in list(enumerate(STEPS, 1))[done:]:
        if not found.failure:
            announce(f"step {number} of {len(STEPS) + 1}: {step.title}")
            found = step.run(found, data)
            save_checkpoint(folder / tuned.CHECKPOINT, key, number, found)
    announce(f"step {len(STEPS) + 1} of {len(STEPS) + 1}: data against toy")
    page, summary, metrics = shown(found, config, match_of(found, config.simulation, data), data)
    with atomic_path(folder / tuned.MODEL) as model_file:
        save_models(found.models, model_file)
        report = write_report(folder, page, summary, metrics, texts_of(found))
    (folder / tuned.CHECKPOINT).unlink(missing_ok=True)
    return report


def _for_a_sound_pool(config: Config) -> Config:
    """Without the faults that settings for a simulation may have, since the data's own are to be found."""
    values = config.for_light("realistic").model_dump(exclude_unset=True)
    simulation = values["simulation"]
    simulation.pop("channels", None)
    simulation.pop("ad_light", None)
    simulation.get("electronics", {}).pop("dead_share", None)
    return Config.from_values(values)


def _checkpoint_key(data: Data, config: Config, first_model: ModelFile) -> str:
    """All that the steps depend on."""
    hall = data.hall
    first_ns = load_offsets(data.first_offsets, hall).offset_ns.tolist()
    parts = (
        SOURCE_DIGEST,
        fingerprint(data.events),
        hall.name,
        hall.six_ads,
        hall.pmts.digest,
        first_ns,
        config.model_dump(),
    )
    return hashlib.sha256(repr(parts).encode() + first_model.content).hexdigest()
