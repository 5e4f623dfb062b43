"""Simulate, reconstruct and validate muon tracks in the Daya Bay water pools.

Every public name of ``recon``, ``toymc`` and ``validation`` is here too, and each command is one of these functions.
A name is imported on first use, so ``import muonpool`` loads no scientific library.
"""

# The names in __all__ reach type checkers through the star imports.
# ruff: noqa: F403, F405

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from recon import *
    from recon.base.version import __version__ as __version__
    from toymc import *
    from validation import *

__all__ = [
    "Calibration",
    "CompareSettings",
    "Config",
    "Event",
    "EventBatch",
    "EventFiles",
    "Generator",
    "Hall",
    "InputError",
    "InputWarning",
    "Offsets",
    "PmtTable",
    "ReconSettings",
    "Report",
    "Sample",
    "Settings",
    "SimulationSettings",
    "Tracker",
    "TrackerDeclaration",
    "Tuned",
    "Workers",
    "benchmark",
    "calibrate",
    "compare",
    "corrected_times_ns",
    "crosscheck_sample",
    "display_events",
    "draw_event",
    "extensions_study",
    "fit_error_scales",
    "fit_light",
    "fit_likelihood_model",
    "fit_terrain",
    "load_hall",
    "load_offsets",
    "load_tracker",
    "load_tuned",
    "offset_study",
    "reconstruct",
    "reconstruct_files",
    "regress",
    "report",
    "simulate_file",
    "time_residuals",
    "trust_study",
    "tune",
    "validate",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("recon.base.version").__version__
    if name in __all__:
        # recon first, and no further than need be: under `regress`, a user's tracker runs beside an older recon.
        for package in map(importlib.import_module, ("recon", "validation", "toymc")):
            if name in package.__all__:
                return getattr(package, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})
