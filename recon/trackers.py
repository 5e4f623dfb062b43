"""Find a tracker by name: a built-in one, one that a package declares, or a user's own code."""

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

from recon.algorithms import METHODS, TRACKERS, declared_tracker, load_code, tracker_names
from recon.base.errors import InputError, as_listed, one_line, warn
from recon.base.outputs import real_path, refuse_url
from recon.base.settings import Settings
from recon.base.user_modules import first_digest
from recon.declarations import SWITCHES, TrackerDeclaration
from recon.events import EventBatch
from recon.hall import Hall
from recon.offsets import Offsets
from recon.settings import ReconSettings
from recon.tracks import Tracker

# The folders that were put on the path for trackers that are named by their file.
_tracker_folders: set[Path] = set()
# The names under which those files were loaded.
_tracker_modules: set[str] = set()
# Neither importlib's caches nor our changes to the path are safe on several threads.
_loading = threading.RLock()


def load_tracker(name: str, settings: ReconSettings | None = None) -> Tracker:
    """Find a tracker by its name.

    Args:
        name: "lms", "charge", "likelihood", a tracker that an installed package declares, or MODULE:NAME for a
            function or class of your own. MODULE may be in the working folder, or be the path of a .py file.
        settings: For a built-in or a declared tracker; by default the paper's.

    Returns:
        The tracker, ready to be called.

    Raises:
        InputError: The name is unknown, the module does not load, or the settings ask for a switch that the tracker
            does not have.
    """
    if ":" in name:
        return _UserTracker(name, *_user_object(name, [Path.cwd()]), Path.cwd())
    declared = declared_tracker(listed_name(name))
    if declared is None:
        raise InputError(f"unknown tracker {name!r}: choose from {', '.join(tracker_names())}, or give MODULE:NAME")
    settings = settings or ReconSettings()
    _warn_of_ignored_switches(declared, settings)
    return load_code(declared.code)(settings) if declared.name in TRACKERS else _of_other_package(declared, settings)


def _of_other_package(declared: TrackerDeclaration, settings: ReconSettings) -> Tracker:
    if declared.name in METHODS or isinstance(getattr(settings, declared.name, None), Settings):
        raise InputError(f"tracker {declared.name}: muonpool has a method or a section of that name; rename it")
    make = load_code(declared.code)
    try:
        tracker = make(settings)
    except Exception as error:
        raise _load_failure(declared.name, error) from error
    return _NamedTracker(declared.name, _checked_callable(declared.name, tracker))


def listed_name(name: str) -> str:
    """Return the name of a declared tracker as it is listed, whatever its letter case; and any other as it is."""
    name = as_listed(name, TRACKERS)
    return name if name in TRACKERS else as_listed(name, tracker_names())


def _warn_of_ignored_switches(declared: TrackerDeclaration, settings: ReconSettings) -> None:
    for switch in settings.switches.model_dump(include=set(SWITCHES) - set(declared.switches), exclude_defaults=True):
        warn(f"switches.{switch} is set, but the tracker {declared.name} does not follow it")


def is_built_in(tracker: object) -> bool:
    """Tell whether a tracker is one of ours, whose errors and tables need no guarding. A subclass is not."""
    code = f"{type(tracker).__module__}:{type(tracker).__name__}"
    return any(declared.code == code for declared in TRACKERS.values())


def package_of(tracker: object) -> str:
    """Name the top package, or the lone module, in which a tracker is defined."""
    if isinstance(tracker, _NamedTracker):
        return package_of(tracker.tracker)
    if isinstance(tracker, functools.partial):
        return package_of(tracker.func)
    return str(getattr(tracker, "__module__", "")).partition(".")[0]


@dataclass(frozen=True)
class _NamedTracker:
    """Somebody else's tracker, with the name by which it was asked for."""

    name: str
    tracker: Tracker

    @property
    def thread_safe(self) -> bool:
        return getattr(self.tracker, "thread_safe", False)

    def __call__(self, events: EventBatch, hall: Hall, offsets: Offsets) -> pd.DataFrame:
        return self.tracker(events, hall, offsets)


@dataclass(frozen=True)
class _UserTracker(_NamedTracker):
    """A tracker that travels to Dask workers by name, since the client's ``folder`` may not be on their path."""

    source: str
    folder: Path

    def __reduce__(self) -> tuple[object, ...]:
        return _load_again, (self.name, self.folder, self.source)


def _load_again(name: str, folder: Path, source: str) -> _UserTracker:
    try:
        loaded = _UserTracker(name, *_user_object(name, [folder, Path.cwd()]), folder)
    except InputError as error:
        raise InputError(
            f"on a Dask worker, which looks in {folder} and in its own working folder, and must be started again after "
            f"an edit: {error}"
        ) from None
    if loaded.source != source:
        raise InputError(f"a Dask worker has other source of the tracker {name}; copy it, and start the workers again")
    return loaded


def _source_of(module: ModuleType) -> str:
    """Digest a module's source. A file that is named by its path has no spec, and is loaded afresh after an edit."""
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
    """Import this very file as it is: not another of the same name, nor what it held when it was loaded before."""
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
        raise _load_failure(name, error) from error
    return _checked_callable(name, tracker), _source_of(module)


def _load_failure(name: str, error: Exception) -> InputError:
    return InputError(f"tracker {name} does not load ({where_raised(error)}); correct it")


def _checked_callable(name: str, tracker: Any) -> Tracker:
    if not callable(tracker):
        raise InputError(f"tracker {name} is not callable; give a function of (events, hall, offsets)")
    return tracker
