"""Array types, and lists of varying length stored flat."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Array = NDArray[Any]
Record = Any
Vector = tuple[float, float, float]
Names = TypeVar("Names", bound=tuple[int, ...])

# Casts inside kernels: single precision doubles the width of SIMD code; one integer type means one compilation.
f32 = cast(Callable[[Any], float], np.float32)
i32 = cast(Callable[[Any], int], np.int32)
i64 = cast(Callable[[Any], int], np.int64)


def record_type(**fields: DTypeLike) -> np.dtype:
    """A structured dtype whose elements have their fields as attributes, with the JIT on or off."""
    return np.dtype((np.record, list(fields.items())), align=True)


def numbered(names: type[Names]) -> Names:
    """A named tuple whose fields count from zero, so that a kernel can index an array by name at no cost."""
    return names(*range(len(names._fields)))  # type: ignore[attr-defined]


def plain(values: ArrayLike, dtype: DTypeLike) -> Array:
    """Contiguous and writeable: any other layout would make numba compile a kernel a second time."""
    return np.require(values, dtype, ["C", "W", "E"])


def starts_of(counts: ArrayLike) -> Array:
    """Where each list begins in the flat array, with the end of the last one appended."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def owners_of(starts: Array) -> Array:
    """For each flat element, the index of its list."""
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def take_lists(starts: Array, chosen: Array) -> tuple[Array, Array]:
    """The starts and the flat indices of the chosen lists."""
    counts = np.diff(starts)[chosen]
    new_starts = starts_of(counts)
    return new_starts, np.arange(new_starts[-1]) + np.repeat(starts[:-1][chosen] - new_starts[:-1], counts)


def reduce_lists(ufunc: np.ufunc, values: Array, starts: Array, empty: float) -> Array:
    """One value for each list; ``empty`` for a list without elements."""
    filled = np.diff(starts) > 0
    result = np.full(len(filled), empty, dtype=values.dtype)
    result[filled] = ufunc.reduceat(values, starts[:-1][filled])
    return result
