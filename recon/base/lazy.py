"""Import a package's public names on first use, so that ``muonpool --help`` loads no scientific library."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from typing import Any

import lazy_loader  # type: ignore[import-untyped]


def lazy_package(package: str, file: str) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """Return a package's ``__getattr__``, ``__dir__`` and ``__all__``, for the names that its __init__.pyi imports.

    Its submodules are attributes too. They are not in the stub, since lazy_loader would add them to ``__all__``.
    """
    public_name, _, names = lazy_loader.attach_stub(package, file)

    def attribute(name: str) -> Any:
        may_be_submodule = name not in names and name.isidentifier() and not name.startswith("_")
        if may_be_submodule and importlib.util.find_spec(f"{package}.{name}"):
            return importlib.import_module(f"{package}.{name}")
        return public_name(name)

    return attribute, lambda: sorted({*vars(sys.modules[package]), *names}), names
