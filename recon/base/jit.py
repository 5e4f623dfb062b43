"""Compile kernels with numba, and cache them without ever going stale.

numba's disk cache watches only the file in which a kernel is defined, yet it freezes into the machine code every
function and constant that the kernel reaches. Here each cached kernel has a folder named by a digest of all of those.
"""

import functools
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

from recon.base import matrix_block
from recon.base.cache import cache_entry, cache_root, clear, is_intact, one_at_a_time, seal
from recon.base.compiler import TOOLS_DIGEST, chosen_compiler
from recon.base.errors import one_line, warn
from recon.base.kernel_keys import code_digest, signature_of, types_digest
from recon.base.keys import key_of
from recon.base.machine import processor
from recon.base.public_numba import Function
from recon.base.workers import end_if_stopping

F = TypeVar("F", bound=Callable[..., Any])

_compiling = threading.Lock()
_loaded_digests: dict[Function, str] = {}
# numba learns of these only when a kernel is first called, since the compiler is chosen then.
_unregistered: list[Any] = []


def _callable_from_kernels(function: F, **options: bool) -> F:
    function.jit_options = options  # type: ignore[attr-defined]
    _unregistered.append(function)
    return function


def kernel(function: F) -> F:
    """Mark a function as one that other kernels may call."""
    return _callable_from_kernels(function, is_lean=False, fastmath=False)


def lean_kernel(function: F) -> F:
    """Mark a kernel for hot loops, which allocates no array and so can skip reference counting."""
    return _callable_from_kernels(function, is_lean=True, fastmath=False)


def vector_kernel(function: F) -> F:
    """Mark a lean kernel whose arithmetic may be reordered into SIMD instructions. It must not rely on NaN."""
    return _callable_from_kernels(function, is_lean=True, fastmath=True)


vector_kernel(matrix_block.block)


def entry_kernel(function: F) -> F:
    """Make a function that Python calls into a kernel, which is compiled on first use and cached on disk."""
    prepared: list[Function] = []
    preparing = threading.Lock()

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if numba.config.DISABLE_JIT:
            with np.errstate(all="ignore"):
                return function(*arguments)
        if not prepared:
            with preparing:
                if not prepared:
                    digest = kernel_digest(function)
                    compiled = _compile(function, digest, arguments)
                    _loaded_digests[call] = digest
                    prepared.append(compiled)
        return prepared[0](*arguments)

    return cast(F, call)


def kernel_digest(entry: Function) -> str:
    """Digest an entry kernel's code, with all that it reaches, all that compiles it, and the kind of processor."""
    code = code_digest(getattr(entry, "__wrapped__", entry))
    return key_of(TOOLS_DIGEST, chosen_compiler().name, processor(), code)


def running_digest(entry: Function) -> str:
    """Digest the code that a call would run. Once a kernel is loaded, a change to its constants does not reach it."""
    return _loaded_digests.get(entry) or kernel_digest(entry)


def needs_compiling(entry: Function) -> bool:
    """Return whether the cache has no intact binary of an entry kernel, for any arguments."""
    folders = cache_root().glob(f"kernels/{kernel_digest(entry)}-*")
    return not numba.config.DISABLE_JIT and not any(map(is_intact, folders))


def _compile(function: Function, digest: str, arguments: tuple[Any, ...]) -> Function:
    # With the signature in the key a folder holds one binary, so simultaneous first runs cannot mix two up.
    folder = cache_entry("kernels", f"{digest}-{types_digest(arguments)}")
    with one_at_a_time(folder), _compiling:
        end_if_stopping()
        _register_kernels()
        return _load_or_compile(folder, function, signature_of(arguments))


def _register_kernels() -> None:
    compiler = chosen_compiler()
    while _unregistered:
        function = _unregistered.pop()
        body = compiler.matrix_block if function is matrix_block.block else function
        compiler.register(function, body, **function.jit_options)


def _load_or_compile(folder: Path, function: Function, signature: tuple[Any, ...]) -> Function:
    # Damaged machine code would load, and then crash or compute something else.
    for afresh in (not is_intact(folder), True):
        try:
            return _compile_into(folder, function, signature, afresh=afresh)
        except numba.NumbaError:
            raise
        except Exception as error:
            problem = one_line(error)
    warn(f"{folder.parent}: kernels cannot be kept there ({problem}), so each run compiles them; check its free space")
    return cast(Function, chosen_compiler().uncached(function))


def _compile_into(folder: Path, function: Function, signature: tuple[Any, ...], *, afresh: bool) -> Function:
    """Compile the kernel into its folder, or load it from there. ``afresh`` first empties the folder."""
    if afresh:
        clear(folder)
    dispatcher = chosen_compiler().cached(function, folder)
    dispatcher.compile(signature)
    seal(folder)
    return cast(Function, dispatcher)
