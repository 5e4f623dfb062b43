"""Find the declarations of the trackers and calibration methods: the built-in ones, and those of other packages."""

import importlib
import pkgutil
from importlib.metadata import entry_points
from typing import Any

from recon.base.errors import InputError, one_line
from recon.declarations import Declaration, MethodDeclaration, TrackerDeclaration

# Each of these folders of recon has a declaration.py, which lists what it holds in DECLARED.
FOLDERS = ("lms", "likelihood", "calibration")
ENTRY_POINTS = "muonpool.trackers"

BUILT_IN: list[Declaration] = [
    declared for folder in FOLDERS for declared in importlib.import_module(f"recon.{folder}.declaration").DECLARED
]
TRACKERS = {declared.name: declared for declared in BUILT_IN if isinstance(declared, TrackerDeclaration)}
METHODS = {declared.name: declared for declared in BUILT_IN if isinstance(declared, MethodDeclaration)}


def tracker_names() -> list[str]:
    """List the built-in trackers, and then those of installed packages, without importing these."""
    return [*TRACKERS, *sorted(entry_points(group=ENTRY_POINTS).names - TRACKERS.keys())]


def declared_tracker(name: str) -> TrackerDeclaration | None:
    """Return the declaration of the tracker of this name, if there is one.

    Another package is imported only here, so that a fault in it stops no run that does not ask for its tracker.
    """
    if name in TRACKERS:
        return TRACKERS[name]
    references = sorted({point.value for point in entry_points(group=ENTRY_POINTS, name=name)})
    if not references:
        return None
    if len(references) > 1:
        raise InputError(f"{' and '.join(references)} each declare a tracker {name}; keep only one of them installed")
    declared = load_code(references[0])
    if not isinstance(declared, TrackerDeclaration) or declared.name != name:
        raise InputError(f"the entry point {name} must be a TrackerDeclaration of that name; correct {references[0]}")
    return declared


def load_code(reference: str) -> Any:
    """Import what MODULE:NAME refers to. A fault in another package's code is bad input, and one in ours a crash."""
    try:
        return pkgutil.resolve_name(reference)
    except Exception as error:
        if reference.startswith("recon."):
            raise
        cause = f"{type(error).__name__}: {one_line(error)}"
        raise InputError(f"{reference}, of a declared tracker, does not load ({cause}); correct it") from error
