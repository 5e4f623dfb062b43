"""Find a tracker by name: one of ours, or a user's own."""

import importlib
import importlib.util
import inspect
import sys
import traceback
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd

from recon.base.errors import InputError, one_line
from recon.events import EventBatch
from recon.hall import Hall
from recon.likelihood.tracker import LikelihoodTracker
from recon.lms.tracker import ChargeTracker, LmsTracker
from recon.offsets import Offsets
from recon.settings import ReconSettings
from recon.tracks import Tracker

BUILT_IN: dict[str, Any] = {"lms": LmsTracker, "charge": ChargeTracker, "likelihood": LikelihoodTracker}


def load_tracker(name: str, settings: ReconSettings | None = None) -> Tracker:
    """Find a tracker by its name.

    Args:
        name: "lms", "charge", "likelihood", or MODULE:NAME for a function or class of your own. MODULE may be in the
            working folder, or be the path of a .py file.
        settings: For the built-in trackers; by default the paper's.

    Returns:
        The tracker, ready to be called.

    Raises:
        InputError: The name is unknown, the module does not load, or the settings ask for a switch that the tracker
            does not have.
    """
    if name in BUILT_IN:
        return BUILT_IN[name](settings or ReconSettings())
    if ":" not in name:
        raise InputError(f"unknown tracker {name!r}: choose from {', '.join(BUILT_IN)}, or give MODULE:NAME")
    return _UserTracker(name, _user_object(name))


@dataclass(frozen=True)
class _UserTracker:
    """Travels to Dask workers by name, since they may not have the working folder on their path yet."""

    name: str
    tracker: Tracker

    @property
    def thread_safe(self) -> bool:
        return getattr(self.tracker, "thread_safe", False)

    def __call__(self, events: EventBatch, hall: Hall, offsets: Offsets) -> pd.DataFrame:
        return self.tracker(events, hall, offsets)

    def __reduce__(self) -> tuple[object, ...]:
        return load_tracker, (self.name,)


def where_raised(error: BaseException) -> str:
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__}: {one_line(error)}, at {frame.filename}, line {frame.lineno}"


def _import(module_name: str) -> ModuleType:
    if module_name.endswith(".py"):
        sys.path.append(str(Path(module_name).absolute().parent))
        module_name = Path(module_name).stem
    elif str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    importlib.invalidate_caches()
    return importlib.import_module(module_name)


def _user_object(name: str) -> Tracker:
    module_name, _, attribute = name.rpartition(":")
    try:
        found = getattr(_import(module_name), attribute)
        tracker: Any = found() if inspect.isclass(found) else found
    except (ModuleNotFoundError, AttributeError) as error:
        raise InputError(f"tracker {name}: {one_line(error)}; check the name, and run from its folder") from None
    except Exception as error:
        raise InputError(f"tracker {name} does not load ({where_raised(error)}); correct it") from error
    if not callable(tracker):
        raise InputError(f"tracker {name} is not callable; give a function of (events, hall, offsets)")
    return tracker
