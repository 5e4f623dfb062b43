"""Array types, and lists of varying length, stored as one flat array with the index at which each list starts."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import pyarrow as pa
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
    """Return a structured dtype whose elements have their fields as attributes, with the JIT on or off."""
    return np.dtype((np.record, list(fields.items())), align=True)


def numbered(names: type[Names]) -> Names:
    """Return a named tuple whose fields count from zero, so that a kernel can index an array by name at no cost."""
    return names(*range(len(names._fields)))  # type: ignore[attr-defined]


def plain(values: ArrayLike, dtype: DTypeLike) -> Array:
    """Return a contiguous, writeable array, since any other layout would make numba compile a kernel a second time."""
    return np.require(values, dtype, ["C", "W", "E"])


def starts_of(counts: ArrayLike) -> Array:
    """Return the index at which each list begins in the flat array, followed by the end of the last list."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def arrow_lists(starts: Array, values: Array) -> pa.ListArray:
    """Return the lists as an Arrow column with 32-bit offsets. Raises ``ArrowInvalid`` if the offsets overflow."""
    return pa.ListArray.from_arrays(pa.array(starts, pa.int32()), np.ascontiguousarray(values))


def owners_of(starts: Array) -> Array:
    """Return, for each element of the flat array, the index of its list."""
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def take_lists(starts: Array, chosen: Array) -> tuple[Array, Array]:
    """Return the starts of the chosen lists in a new flat array, and their elements' indices in the old one."""
    counts = np.diff(starts)[chosen]
    new_starts = starts_of(counts)
    return new_starts, np.arange(new_starts[-1]) + np.repeat(starts[:-1][chosen] - new_starts[:-1], counts)


def reduce_lists(ufunc: np.ufunc, values: Array, starts: Array, empty: float) -> Array:
    """Reduce each list to one value with ``ufunc``. A list without elements gives ``empty``."""
    filled = np.diff(starts) > 0
    result = np.full(len(filled), empty, dtype=values.dtype)
    result[filled] = ufunc.reduceat(values, starts[:-1][filled])
    return result
