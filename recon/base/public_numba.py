"""Compile kernels with nothing but numba's documented interface."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any, ClassVar

import numba
from numba.extending import overload

from recon.base.matrix_block import block_in_loops

Function = Callable[..., Any]


class PublicNumba:
    """The compiler that works with any release of numba. ``PrivateNumba`` adds to it what makes kernels faster."""

    name: ClassVar[str] = "public"
    # Division by zero gives inf or NaN, as in numpy, so that one bad event cannot stop a run.
    entry_options: ClassVar[Mapping[str, Any]] = {"error_model": "numpy", "nogil": True}
    matrix_block: ClassVar[Function] = staticmethod(block_in_loops)

    def inner_options(self, *, is_lean: bool, fastmath: bool) -> dict[str, Any]:
        return {"error_model": "numpy", "forceinline": is_lean, "fastmath": fastmath}

    def register(self, function: Function, body: Function, *, is_lean: bool, fastmath: bool) -> None:
        """Let kernels call ``function``, for which ``body`` is compiled. From Python it stays plain Python."""
        options = self.inner_options(is_lean=is_lean, fastmath=fastmath)
        overload(function, jit_options=options, strict=False)(lambda *_, **__: body)

    def uncached(self, function: Function) -> Any:
        return numba.njit(**self.entry_options)(function)

    def cached(self, function: Function, folder: Path) -> Any:
        """Return a dispatcher that keeps its machine code within the folder, or else nowhere."""
        # numba caches beside the source, unless it has been given a folder, where nothing would check the code.
        is_beside_source = getattr(numba.config, "CACHE_DIR", None) == ""
        return self._cached(function, folder) if is_beside_source else self.uncached(function)

    def _cached(self, function: Function, source_folder: Path) -> Any:
        return numba.njit(**self.entry_options, cache=True)(_as_if_defined_in(source_folder, function))


def _as_if_defined_in(folder: Path, function: Function) -> FunctionType:
    """Return a copy of a function that numba takes to be defined in an empty file in this folder.

    numba also files a kernel by its source's path, line and age. The digest makes those needless, and without them
    every install and every tree that ``regress`` runs shares the kernels that it has not changed.
    """
    stand_in = folder / "kernel.py"
    with suppress(FileExistsError):
        stand_in.open("x").close()
    code = function.__code__.replace(co_filename=str(stand_in), co_firstlineno=1)
    return FunctionType(code, function.__globals__, function.__name__, function.__defaults__, function.__closure__)
