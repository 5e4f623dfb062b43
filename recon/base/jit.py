"""Compile kernels with numba, and cache them without ever going stale.

numba's disk cache watches only the file in which a kernel is defined, yet it freezes into the machine code every
function and constant that the kernel reaches. Here each cached kernel has a folder named by a digest of all of those.
"""

import functools
import hashlib
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core.errors import NumbaError
from numba.extending import intrinsic, is_jitted, register_jitable

from recon.base import linking
from recon.base.cache import cache_entry, cache_root, one_at_a_time
from recon.base.errors import one_line, warn
from recon.base.linking import PART_PIPELINE, WHOLE_PIPELINE
from recon.base.workers import end_if_stopping

F = TypeVar("F", bound=Callable[..., Any])

# Division by zero gives inf or NaN, as in numpy, so that one bad event cannot stop a run.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_LIBRARIES = ("numpy", "numba", "math", "scipy", "builtins", "llvmlite")
_INTRINSIC = type(intrinsic(lambda _: None))
_compiling = threading.Lock()
_loaded_digests: dict[Callable[..., Any], str] = {}


def _callable_from_kernels(function: F, **options: bool) -> F:
    """From Python it stays plain Python. Building no entry point for it halves the time to compile."""
    function.jit_options = options  # type: ignore[attr-defined]
    register = register_jitable(error_model="numpy", no_cfunc_wrapper=True, pipeline_class=PART_PIPELINE, **options)
    return cast(F, register(function))


def kernel(function: F) -> F:
    """A function for other kernels to call."""
    return _callable_from_kernels(function, _nrt=True, fastmath=False, forceinline=False)


def lean_kernel(function: F) -> F:
    """A kernel for hot loops that allocates no array, and so can skip reference counting."""
    return _callable_from_kernels(function, _nrt=False, fastmath=False, forceinline=True)


def vector_kernel(function: F) -> F:
    """A lean kernel whose arithmetic may be reordered into SIMD instructions. It must not rely on NaN."""
    return _callable_from_kernels(function, _nrt=False, fastmath=True, forceinline=True)


def entry_kernel(function: F) -> F:
    """A compiled function for Python to call, cached on disk."""
    prepared: list[Callable[..., Any]] = []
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


def kernel_digest(entry: Callable[..., Any]) -> str:
    """Of an entry kernel's code, with all that it reaches and all that compiles it."""
    pipelines = Path(linking.__file__).read_text(encoding="utf-8")
    parts = [
        numba.__version__,
        repr(_OPTIONS),
        pipelines,
        *_dependencies(getattr(entry, "__wrapped__", entry), set(), ()),
    ]
    return _digest(parts)


def running_digest(entry: Callable[..., Any]) -> str:
    """Of the code that a call would run. Once a kernel is loaded, a change to its constants no longer reaches it."""
    return _loaded_digests.get(entry) or kernel_digest(entry)


def needs_compiling(entry: Callable[..., Any]) -> bool:
    """Whether the cache has no binary of an entry kernel, for any arguments."""
    return not numba.config.DISABLE_JIT and not any(cache_root().glob(f"kernels/{kernel_digest(entry)}-*/*/*.nbc"))


def machine() -> str:
    """What else a kernel's last digits depend on."""
    processor = llvm.get_host_cpu_name(), numba.config.CPU_NAME, numba.config.CPU_FEATURES
    return repr((*processor, llvm.get_host_cpu_features().flatten(), numba.config.DISABLE_JIT, np.__version__))


def _digest(parts: list[str]) -> str:
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:24]


def _compile(function: Callable[..., Any], digest: str, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    signature = tuple(numba.typeof(argument) for argument in arguments)
    # With the signature in the key a folder holds one binary, so simultaneous first runs cannot mix two up.
    folder = cache_entry("kernels", f"{digest}-{_digest([repr(signature), *_field_names(arguments)])}")
    with one_at_a_time(folder), _compiling:
        end_if_stopping()
        return _load_or_compile(folder, function, signature)


def _load_or_compile(folder: Path, function: Callable[..., Any], signature: tuple[Any, ...]) -> Callable[..., Any]:
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        for is_repair in (False, True):
            try:
                return _compile_into(folder, function, signature, afresh=is_repair)
            except NumbaError:
                raise
            except Exception as error:
                problem = one_line(error)
    finally:
        numba.config.CACHE_DIR = users_folder
    warn(f"{folder.parent}: kernels cannot be kept there ({problem}), so each run compiles them; check its free space")
    return cast(Callable[..., Any], numba.njit(**_OPTIONS, pipeline_class=WHOLE_PIPELINE)(function))


def _compile_into(folder: Path, function: Any, signature: tuple[Any, ...], *, afresh: bool) -> Callable[..., Any]:
    """Or load it from there; ``afresh`` first removes an entry that did not load."""
    folder.mkdir(parents=True, exist_ok=True)
    for file in folder.rglob("*.nb[ic]") if afresh else ():
        file.unlink(missing_ok=True)
    cached = numba.njit(**_OPTIONS, pipeline_class=WHOLE_PIPELINE, cache=True)(_as_if_defined_in(folder, function))
    cached.compile(signature)
    return cast(Callable[..., Any], cached)


def _as_if_defined_in(folder: Path, function: Callable[..., Any]) -> FunctionType:
    """numba also files a kernel by its source's path, line and age. The digest makes those needless, and without
    them every install and every tree that ``regress`` runs shares the kernels that it has not changed."""
    stand_in = folder / "kernel.py"
    with suppress(FileExistsError):
        stand_in.open("x").close()
    code = function.__code__.replace(co_filename=str(stand_in), co_firstlineno=1)
    return FunctionType(code, function.__globals__, function.__name__, function.__defaults__, function.__closure__)


def _field_names(value: Any) -> Iterator[str]:
    """A signature does not show the order of a named tuple's fields, at any depth."""
    if isinstance(value, tuple):
        yield repr(getattr(value, "_fields", ""))
        for item in value:
            yield from _field_names(item)


def _names(code: CodeType) -> tuple[str, ...]:
    inner = [name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names(constant)]
    return (*code.co_names, *inner)


def _source_of_intrinsic(value: Any) -> FunctionType:
    if not isinstance(source := getattr(value, "_defn", None), FunctionType):
        raise RuntimeError(
            f"numba {numba.__version__} no longer keeps an intrinsic's source in _defn, so an edit could run stale; "
            "install an earlier numba, or adapt recon/base/jit.py"
        )
    return source


def _dependencies(value: Any, seen: set[object], names: tuple[str, ...]) -> Iterator[str]:
    """Text that changes whenever ``value``, or anything that numba would freeze with it, changes."""
    if is_jitted(value):
        raise TypeError(f"{value.__name__} is compiled by numba directly, and could run stale; decorate it with kernel")
    if isinstance(value, _INTRINSIC):
        value = _source_of_intrinsic(value)
    if isinstance(value, FunctionType | ModuleType):
        home = value.__name__ if isinstance(value, ModuleType) else value.__module__
        yield f"{home}.{value.__name__}"
        key = (id(value), names if isinstance(value, ModuleType) else ())
        if key in seen or home.partition(".")[0] in _LIBRARIES:
            return
        seen.add(key)
        if isinstance(value, FunctionType):
            names = _names(value.__code__)
            scope = value.__globals__
            cells = tuple(cell.cell_contents for cell in value.__closure__ or ())
            yield from _dependencies(
                (value.__code__, value.__defaults__, cells, getattr(value, "jit_options", None)), seen, names
            )
        else:
            scope = vars(value)
        yield from _dependencies(tuple(scope[name] for name in names if name in scope), seen, names)
    elif isinstance(value, CodeType):
        yield repr((value.co_code, value.co_names))
        yield from _dependencies(value.co_consts, seen, names)
    elif isinstance(value, tuple):
        yield repr(getattr(value, "_fields", len(value)))
        for item in value:
            yield from _dependencies(item, seen, names)
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape, hashlib.sha256(value.tobytes()).hexdigest()))
    elif isinstance(value, type):
        yield repr((value, [getattr(value, part, None) for part in ("_fields", "_field_defaults", "__members__")]))
    else:
        yield repr(value)
