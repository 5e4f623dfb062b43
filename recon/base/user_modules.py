"""Notice a Dask worker that runs other source of a user's modules than its client, as it does after an edit."""

import functools
import hashlib
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import NamedTuple, Self

from recon.base.errors import InputError
from recon.base.source import PACKAGES, content_of

_LOADED_DIGEST = "_muonpool_source_digest"
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


class UserModules(NamedTuple):
    """The digests of the user's modules that the client has loaded, by name.

    A module is the user's if it is in ``package``, which is the tracker's, or is in no installed library.
    """

    package: str
    digests: dict[str, str]

    @classmethod
    def of(cls, tracker: object) -> Self:
        package = str(getattr(tracker, "__module__", "")).partition(".")[0]
        return cls(package, {name: loaded_digest(module) for name, module in _user_modules(package)})

    def require_same(self) -> None:
        """Compare this process's modules with the client's, or with their files if the client has not needed them."""
        for name, module in _user_modules(self.package):
            loaded = loaded_digest(module)
            if loaded != (self.digests.get(name) or _file_digest(module) or loaded):
                raise InputError(
                    f"a Dask worker has loaded other source of {module.__file__}; give all machines the same, and "
                    "start the workers again"
                )


def loaded_digest(module: ModuleType) -> str:
    """Digest a module's file as it was when first asked for, since the module stays as it is when that changes."""
    # A reload makes a new spec.
    holder = module.__spec__ or module
    if not hasattr(holder, _LOADED_DIGEST):
        setattr(holder, _LOADED_DIGEST, _file_digest(module))
    return str(getattr(holder, _LOADED_DIGEST))


def _file_digest(module: ModuleType) -> str:
    """Return an empty digest if the module has no file, or no longer has one."""
    file = Path(getattr(module, "__file__", None) or "")
    return hashlib.sha256(content_of(file)).hexdigest() if file.is_file() else ""


def _user_modules(package: str) -> Iterator[tuple[str, ModuleType]]:
    for module in sys.modules.copy().values():
        spec = getattr(module, "__spec__", None)
        if spec and spec.origin and _is_users(spec.name, spec.origin, package):
            yield spec.name, module


@functools.cache
def _is_users(name: str, file: str, package: str) -> bool:
    top, path = name.partition(".")[0], Path(file)
    if path.suffix != ".py" or top in PACKAGES:
        return False
    if _LIBRARY_FOLDERS.intersection(path.parts):
        return top == package
    return not path.is_relative_to(sysconfig.get_path("stdlib"))
