"""Measure the time by which a light model misjudges each PMT of a layout, by a closure test on the toy.

The networks are small, and leave each PMT's predicted times about 0.07 ns early or late on average. No track notices
that, but `calibrate --method likelihood` would take it for a part of the offset. So the method is run on toy events
whose offsets are zero, and what it finds is stored with the model, to be subtracted.
"""

from pathlib import Path

import numpy as np

from recon.base.scratch import scratch_folder
from recon.base.workers import Workers
from recon.calibration.calibrate import calibrate
from recon.files.event_files import EventFiles
from recon.hall import Hall
from recon.likelihood.light_model.model_file import Delays
from toymc.generator import Generator
from validation.samples.production import write_events
from validation.settings import Config, config_in

# With fewer events, the statistical error of a delay is over half of its usual size.
FEWEST_EVENTS = 30_000
# This seed is far from those of the networks' training, of ``validate`` and of users.
_SEED = 710_000


def measured_delays(model_file: Path, hall: Hall, events: int, config: Config | None, workers: Workers) -> Delays:
    """Measure the delays of a model file that has none yet for this hall."""
    settings = config_in(hall, config).for_light("realistic").changed(likelihood={"model_file": str(model_file)})
    generator = Generator(hall, _SEED, settings.simulation, np.zeros(len(hall.pmts)))
    with scratch_folder() as scratch:
        write_events(scratch / "toy.parquet", generator, range(events), workers)
        files = EventFiles(scratch / "toy.parquet")
        found = calibrate(files, method="likelihood", settings=settings, workers=workers, checks=False).offsets
    return Delays(np.nan_to_num(found.offset_ns), np.nan_to_num(np.asarray(found.statistical_error_ns)))
