"""What an experiment runs on real data: halls, events, trackers and offset calibration. It never sees truth."""

from typing import TYPE_CHECKING, Any

from recon.base.lazy import public_name

if TYPE_CHECKING:
    from recon.base.errors import InputError, InputWarning
    from recon.base.workers import Workers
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

_NAMES_BY_MODULE = {
    "base.errors": ["InputError", "InputWarning"],
    "base.workers": ["Workers"],
    "calibration.calibrate": ["Calibration", "calibrate"],
    "events": ["Event", "EventBatch"],
    "files.event_files": ["EventFiles"],
    "hall": ["Hall", "PmtTable", "load_hall"],
    "hits": ["corrected_times_ns"],
    "offsets": ["Offsets", "load_offsets"],
    "reconstruction": ["reconstruct", "reconstruct_files"],
    "residuals": ["time_residuals"],
    "settings": ["ReconSettings"],
    "trackers": ["load_tracker"],
    "tracks": ["Tracker"],
}


def __getattr__(name: str) -> Any:
    return public_name(__name__, name, _NAMES_BY_MODULE)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
