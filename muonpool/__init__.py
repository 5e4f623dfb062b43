"""Simulate, reconstruct and validate muon tracks in Daya Bay's water pools or your own tank.

Every public name of ``recon``, ``toymc`` and ``validation`` is here too, and each command is one of these functions.
``__all__`` joins their three lists. A name is imported on first use, so ``import muonpool`` loads no scientific
library.
"""

# The public names reach type checkers through the star imports.
# ruff: noqa: F403

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from recon import *
    from recon.base.version import __version__ as __version__
    from toymc import *
    from validation import *

# recon comes first: under `regress`, a user's tracker runs beside an older recon, and should import no more than that.
_PACKAGES = ("recon", "validation", "toymc")


def __getattr__(name: str) -> Any:
    packages = map(importlib.import_module, _PACKAGES)
    if name == "__version__":
        return importlib.import_module("recon.base.version").__version__
    if name == "__all__":
        return sorted(public for package in packages for public in package.__all__)
    if not name.startswith("_"):
        for package in packages:
            if name in package.__all__:
                return getattr(package, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__getattr__("__all__"), "__version__"})
