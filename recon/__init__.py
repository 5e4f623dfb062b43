"""What an experiment runs on real data: halls, events, trackers and offset calibration. It never sees truth."""

from muonpool_base.errors import InputError, InputWarning
from muonpool_base.workers import Workers
from recon.calibration.calibrate import Calibration, calibrate
from recon.events import Event, EventBatch
from recon.files.event_files import EventFiles
from recon.hall import Hall, PmtTable, load_hall
from recon.hits import corrected_times_ns
from recon.offsets import Offsets, load_offsets
from recon.reconstruction import reconstruct, reconstruct_files
from recon.residuals import time_residuals
from recon.settings import ReconSettings
from recon.trackers import load_tracker
from recon.tracks import Tracker

__all__ = [
    "Calibration",
    "Event",
    "EventBatch",
    "EventFiles",
    "Hall",
    "InputError",
    "InputWarning",
    "Offsets",
    "PmtTable",
    "ReconSettings",
    "Tracker",
    "Workers",
    "calibrate",
    "corrected_times_ns",
    "load_hall",
    "load_offsets",
    "load_tracker",
    "reconstruct",
    "reconstruct_files",
    "time_residuals",
]
