"""Find all that numba compiles into a kernel's machine code, and make the cache's keys from it."""

from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic, is_jitted

from recon.base.keys import key_of

_LIBRARIES = ("numpy", "numba", "math", "scipy", "builtins", "llvmlite")
_INTRINSIC = type(intrinsic(lambda _: None))


def code_digest(function: Callable[..., Any]) -> str:
    """Digest a function's code, with every function and constant that it reaches."""
    return key_of(*_dependencies(function, set(), ()))


def types_digest(arguments: tuple[Any, ...]) -> str:
    """Digest the types of a kernel's arguments, for each set of which numba compiles it anew."""
    return key_of(repr(signature_of(arguments)), *_field_names(arguments))


def signature_of(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(numba.typeof(argument) for argument in arguments)


def _field_names(value: Any) -> Iterator[str]:
    """Yield the field names of the named tuples at any depth, since numba's signature does not show their order."""
    if isinstance(value, tuple):
        yield repr(getattr(value, "_fields", ""))
        for item in value:
            yield from _field_names(item)


def _names(code: CodeType) -> tuple[str, ...]:
    """Return the global and attribute names that some code uses, with those of the functions defined within it."""
    inner = [name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names(constant)]
    return (*code.co_names, *inner)


def _dependencies(value: Any, seen: set[object], names: tuple[str, ...]) -> Iterator[object]:
    """Yield plain values that change whenever ``value``, or anything that numba would compile with it, changes."""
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
        yield value.co_code, value.co_names
        yield from _dependencies(value.co_consts, seen, names)
    elif isinstance(value, tuple):
        yield getattr(value, "_fields", len(value))
        for item in value:
            yield from _dependencies(item, seen, names)
    elif isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, type):
        yield repr((value, [getattr(value, part, None) for part in ("_fields", "_field_defaults", "__members__")]))
    else:
        yield repr(value)
