"""Find a tracker by name: one of ours, or a user's own."""

import functools
import hashlib
import importlib
import importlib.util
import inspect
import itertools
import os
import sys
import threading
import traceback
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd

from recon.base.errors import InputError, as_listed, one_line
from recon.base.outputs import real_path, refuse_url
from recon.base.user_modules import first_digest
from recon.events import EventBatch
from recon.hall import Hall
from recon.likelihood.tracker import LikelihoodTracker
from recon.lms.tracker import ChargeTracker, LmsTracker
from recon.offsets import Offsets
from recon.settings import ReconSettings
from recon.tracks import Tracker

BUILT_IN: dict[str, Any] = {"lms": LmsTracker, "charge": ChargeTracker, "likelihood": LikelihoodTracker}
# All others, and users' own, see an RPC hit only in events that have exactly one.
CHOOSING_AMONG_RPC_HITS = (LikelihoodTracker,)
# The folders that were put on the path for trackers that are named by their file.
_tracker_folders: set[Path] = set()
# The names under which those files were loaded.
_tracker_modules: set[str] = set()
# Neither importlib's caches nor our changes to the path are safe on several threads.
_loading = threading.RLock()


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
    name = as_listed(name, BUILT_IN)
    if name in BUILT_IN:
        return BUILT_IN[name](settings or ReconSettings())
    if ":" not in name:
        raise InputError(f"unknown tracker {name!r}: choose from {', '.join(BUILT_IN)}, or give MODULE:NAME")
    return _UserTracker(name, Path.cwd(), *_user_object(name, [Path.cwd()]))


def package_of(tracker: object) -> str:
    """Name the top package, or the lone module, in which a tracker is defined."""
    if isinstance(tracker, _UserTracker):
        return package_of(tracker.tracker)
    if isinstance(tracker, functools.partial):
        return package_of(tracker.func)
    return str(getattr(tracker, "__module__", "")).partition(".")[0]


@dataclass(frozen=True)
class _UserTracker:
    """Travels to Dask workers by name, since they may not have the client's working ``folder`` on their path yet."""

    name: str
    folder: Path
    tracker: Tracker
    source: str

    @property
    def thread_safe(self) -> bool:
        return getattr(self.tracker, "thread_safe", False)

    def __call__(self, events: EventBatch, hall: Hall, offsets: Offsets) -> pd.DataFrame:
        return self.tracker(events, hall, offsets)

    def __reduce__(self) -> tuple[object, ...]:
        return _load_again, (self.name, self.folder, self.source)


def _load_again(name: str, folder: Path, source: str) -> _UserTracker:
    try:
        loaded = _UserTracker(name, folder, *_user_object(name, [folder, Path.cwd()]))
    except InputError as error:
        raise InputError(
            f"on a Dask worker, which looks in {folder} and in its own working folder, and must be started again after "
            f"an edit: {error}"
        ) from None
    if loaded.source != source:
        raise InputError(f"a Dask worker has other source of the tracker {name}; copy it, and start the workers again")
    return loaded


def _source_of(module: ModuleType) -> str:
    """A file that is named by its path has no spec, and is loaded afresh whenever it has changed."""
    spec = module.__spec__ or importlib.util.spec_from_file_location(module.__name__, getattr(module, "__file__", ""))
    return first_digest(spec) if spec else ""


def where_raised(error: BaseException) -> str:
    # A Dask worker raises a warning from within the call that shows it, which is not the place that a user needs.
    *_, frame = itertools.takewhile(lambda each: each.name != "_showwarnmsg", traceback.extract_tb(error.__traceback__))
    return f"{type(error).__name__}: {one_line(error)}, at {frame.filename}, line {frame.lineno}"


def _import(module_name: str, folders: Sequence[Path]) -> ModuleType:
    importlib.invalidate_caches()
    if module_name.endswith(".py"):
        files = [folder / module_name for folder in folders]
        return _import_file(real_path(next(filter(os.path.isfile, files), files[0])))
    sys.path += [folder for folder in dict.fromkeys(map(str, folders)) if folder not in sys.path]
    return importlib.import_module(module_name)


def _import_file(path: Path) -> ModuleType:
    """This very file as it is now: not another of the same name, nor what it held when it was loaded before."""
    if not path.is_file():
        raise ModuleNotFoundError(f"no file {path}")
    source = path.read_bytes()
    name = f"{path.stem}_{hashlib.sha256(bytes(path) + source).hexdigest()[:12]}"
    _turn_to(path.parent)
    if name not in sys.modules:
        _tracker_modules.add(name)
        module = ModuleType(name)
        module.__file__ = str(path)
        sys.modules[name] = module
        try:
            exec(compile(source, path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _turn_to(folder: Path) -> None:
    """Let a tracker import its neighbours, and not those of an earlier tracker that have the same names."""
    for earlier in _tracker_folders - {folder}:
        for name, module in list(sys.modules.items()):
            top = name.partition(".")[0]
            is_theirs = Path(getattr(module, "__file__", None) or "/").is_relative_to(earlier)
            if is_theirs and ((folder / f"{top}.py").is_file() or (folder / top / "__init__.py").is_file()):
                # The trackers that hold this neighbour are loaded again when their turn comes.
                for dropped in (name, *_tracker_modules):
                    sys.modules.pop(dropped, None)
    if str(folder) not in sys.path:
        _tracker_folders.add(folder)
        sys.path.append(str(folder))
    # The earlier folders go behind this one.
    others = [str(earlier) for earlier in _tracker_folders - {folder}]
    sys.path[:] = [entry for entry in sys.path if entry not in others] + others


def _user_object(name: str, folders: Sequence[Path]) -> tuple[Tracker, str]:
    """Return the tracker, and the digest of its module, which may lie in one of the folders."""
    module_name, _, attribute = name.rpartition(":")
    refuse_url(name)
    try:
        with _loading:
            module = _import(module_name, folders)
        found = getattr(module, attribute)
        tracker: Any = found() if inspect.isclass(found) else found
    except (ModuleNotFoundError, AttributeError) as error:
        raise InputError(f"tracker {name}: {one_line(error)}; check the name, and run from its folder") from None
    except Exception as error:
        raise InputError(f"tracker {name} does not load ({where_raised(error)}); correct it") from error
    if not callable(tracker):
        raise InputError(f"tracker {name} is not callable; give a function of (events, hall, offsets)")
    return tracker, _source_of(module)
