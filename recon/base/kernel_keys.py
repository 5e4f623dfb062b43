"""Digests of all that numba freezes into a kernel's machine code, by which the cache files that code."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic, is_jitted

_LIBRARIES = ("numpy", "numba", "math", "scipy", "builtins", "llvmlite")
_INTRINSIC = type(intrinsic(lambda _: None))


def digest_of(parts: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:24]


def code_digest(function: Callable[..., Any]) -> str:
    """Digest a function's code, with every function and constant that it reaches."""
    return digest_of(_dependencies(function, set(), ()))


def types_digest(arguments: tuple[Any, ...]) -> str:
    return digest_of([repr(signature_of(arguments)), *_field_names(arguments)])


def signature_of(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(numba.typeof(argument) for argument in arguments)


def _field_names(value: Any) -> Iterator[str]:
    """A signature does not show the order of a named tuple's fields, at any depth."""
    if isinstance(value, tuple):
        yield repr(getattr(value, "_fields", ""))
        for item in value:
            yield from _field_names(item)


def _names(code: CodeType) -> tuple[str, ...]:
    inner = [name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names(constant)]
    return (*code.co_names, *inner)


def _dependencies(value: Any, seen: set[object], names: tuple[str, ...]) -> Iterator[str]:
    """Text that changes whenever ``value``, or anything that numba would freeze with it, changes."""
    if is_jitted(value) or isinstance(value, _INTRINSIC):
        raise TypeError(f"{value.__name__} is compiled by numba directly, and could run stale; decorate it with kernel")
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
