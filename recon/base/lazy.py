"""Import a package's public names on first use, so that ``muonpool --help`` loads no scientific library."""

import importlib
import importlib.util
from collections.abc import Mapping, Sequence
from typing import Any


def public_name(package: str, name: str, names_by_module: Mapping[str, Sequence[str]]) -> Any:
    """What a package's ``__getattr__`` returns: a name from the module that lists it, or else a submodule."""
    for module, names in names_by_module.items():
        if name in names:
            return getattr(importlib.import_module(f"{package}.{module}"), name)
    if name.isidentifier() and not name.startswith("_") and importlib.util.find_spec(f"{package}.{name}"):
        return importlib.import_module(f"{package}.{name}")
    raise AttributeError(f"module {package!r} has no attribute {name!r}")
