"""Detect a Dask worker whose copy of a user's modules differs from the client's, as it does after an edit.

A module is the user's if it is in the tracker's package, or in no installed library. The worker reports those that it
has loaded, and the client compares, since it may never have needed one that the tracker imports only as it runs.
"""

import functools
import hashlib
import importlib.util
import sys
import sysconfig
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any, NamedTuple, Self

from recon.base.errors import InputError
from recon.base.source import PACKAGES
from recon.base.tallies import Tally

_LOADED_DIGEST = "_muonpool_source_digest"
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
# The package of the user's tracker that this thread's jobs run, if they run one. While it is set, Dask
# workers report the user's modules.
TRACKER_PACKAGE: ContextVar[str | None] = ContextVar("tracker_package", default=None)


class _Module(NamedTuple):
    name: str
    file: str
    digest: str


@dataclass(frozen=True)
class LoadedModules(Tally):
    """The user's modules in a process. The ``subject`` is the tracker's package.

    Each is compared once, so that an edit in mid-run does not end a run whose workers have all loaded the module.
    """

    unchecked: frozenset[_Module]
    checked: frozenset[_Module] = frozenset()

    def plus(self, later: Self) -> Self:
        checked = self.checked | self.unchecked
        return replace(self, unchecked=later.unchecked - checked, checked=checked)

    def conclude_early(self) -> None:
        for name, file, theirs in sorted(self.unchecked):
            # No name leads to a module whose folder the tracker puts on the path as it runs.
            spec = spec_of(name) or importlib.util.spec_from_file_location(name, file)
            if spec and first_digest(spec) not in (theirs, ""):
                raise InputError(
                    f"a Dask worker runs other source of {spec.origin} than this program; give all machines the same, "
                    "and after an edit start the workers again, and any program that has imported it"
                )

    def conclude(self) -> None:
        self.conclude_early()


def digest_modules(package: str | None) -> frozenset[_Module]:
    """Digest the user's loaded modules. Call it after anything that may import one, before its file can change."""
    specs = (getattr(module, "__spec__", None) for module in sys.modules.copy().values())
    users = (spec for spec in specs if spec and spec.origin and _is_users(spec.name, spec.origin, package))
    return frozenset(_Module(spec.name, spec.origin, first_digest(spec)) for spec in users)


def first_digest(spec: ModuleSpec) -> str:
    """Hash a module's source on the first call, and keep that hash, since an edit does not change a loaded module.

    A reload makes a new spec, and so a new hash. The result is empty if there is no source.
    """
    if not hasattr(spec, _LOADED_DIGEST):
        digest = ""
        loader: Any = spec.loader
        # The loader also reads within a zip file.
        with suppress(AttributeError, OSError, ImportError):
            digest = hashlib.sha256(loader.get_data(spec.origin).replace(b"\r\n", b"\n")).hexdigest()
        setattr(spec, _LOADED_DIGEST, digest)
    return str(getattr(spec, _LOADED_DIGEST))


def spec_of(name: str) -> ModuleSpec | None:
    """Find the module that this process has, or would import, without importing anything."""
    if name in sys.modules:
        return getattr(sys.modules[name], "__spec__", None)
    if "." not in name:
        return importlib.util.find_spec(name)
    parent = spec_of(name.rpartition(".")[0])
    # A namespace package within another cannot be looked up before that one is imported.
    with suppress(KeyError):
        return PathFinder.find_spec(name, list(parent.submodule_search_locations or ())) if parent else None
    return None


@functools.cache
def _is_users(name: str, file: str, package: str | None) -> bool:
    top, path = name.partition(".")[0], Path(file)
    if path.suffix != ".py" or top in (*PACKAGES, "__main__"):
        return False
    if _LIBRARY_FOLDERS.intersection(path.parts):
        return top == package
    return not path.is_relative_to(sysconfig.get_path("stdlib"))
