"""Help the compiler turn loops over PMTs into SIMD code, by records of aligned columns, and inline exp and log.

The inline functions use range reduction by powers of two and a short Taylor series:

- exp(x) = 2^k exp(r), with r = x - k ln 2
- log(2^k m) = k ln 2 + 2 artanh((m - 1) / (m + 1)), with m near 1

The series give five digits, which suits single precision. ``exp`` and ``log`` use them only there. A caller for which
five digits are enough in double precision too says so by calling ``short_exp`` or ``short_log``.
"""

import math

import numpy as np
from numpy.typing import DTypeLike

from recon.base.arrays import Array, f32, i32, record_type
from recon.base.jit import lean_kernel, vector_kernel

CACHE_LINE = 64
# Columns a power of two apart would compete for the same places in the cache. This gap was chosen by timing: with 1
# or 13 lines, lms is a tenth slower.
_LINES_BETWEEN_COLUMNS = 11
_LN_2 = math.log(2)
# The layout of a single-precision number, whose bits give the powers of two here.
_MANTISSA_BITS = 23
_EXPONENT_BIAS = 127
_BITS_OF_ROOT_HALF = 0x3F3504F3
_MOST_EXPONENT = f32(87)
# Taylor's coefficients, the highest power first: of exp x, and of log((1 + x) / (1 - x)) / x in x^2.
_EXP_SERIES = tuple(f32(1 / math.factorial(order)) for order in range(6, -1, -1))
_LOG_SERIES = tuple(f32(2 / order) for order in range(7, 0, -2))


def column_length(most: int, dtype: DTypeLike) -> int:
    """Return the padded length of a column of up to ``most`` values, which lets a loop run on to a whole vector."""
    return most + _LINES_BETWEEN_COLUMNS * CACHE_LINE // np.dtype(dtype).itemsize


def column_record_type(**fields: DTypeLike) -> np.dtype:
    """Return a record type in which each field that fills whole cache lines also begins on one.

    Allocate it with ``aligned_records``.
    """
    sizes = {name: np.dtype(field).itemsize for name, field in fields.items()}
    by_alignment = sorted(fields, key=lambda name: -math.gcd(sizes[name], CACHE_LINE))
    padding = np.uint8, CACHE_LINE - sum(sizes.values()) % CACHE_LINE
    return record_type(**{name: fields[name] for name in by_alignment}, padding=padding)


def aligned_records(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Return zeroed records that begin on a cache line.

    Memory that is never touched costs nothing, so a column may be as long as any hall needs.
    """
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + CACHE_LINE, np.uint8)
    begin = -memory.ctypes.data % CACHE_LINE
    return memory[begin : begin + size].view(dtype).reshape(shape)


@lean_kernel
def power(base: float, exponent: int) -> float:
    """Return base ** exponent in strict arithmetic. Vector kernels call this in place of the operator.

    numba compiles the operator once in a process, with the options of its first caller. If that could be a vector
    kernel, the rounding of every power would depend on the order in which kernels were compiled.
    """
    return base**exponent


@vector_kernel
def _power_of_two(exponent: int) -> float:
    return np.int32((exponent + _EXPONENT_BIAS) << _MANTISSA_BITS).view(np.float32)  # type: ignore[return-value]


@vector_kernel
def _polynomial(x: float, coefficients: tuple[float, ...]) -> float:
    """Evaluate a polynomial by Horner's rule, from coefficients with the highest power first."""
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


@vector_kernel
def short_exp(value: float) -> float:
    """Return exp(value) to five digits in either precision, between -87 and 87; it is constant beyond."""
    value = min(max(value, -_MOST_EXPONENT), _MOST_EXPONENT)
    doublings = np.floor(value * f32(1 / _LN_2) + f32(0.5))
    return _polynomial(value - doublings * f32(_LN_2), _EXP_SERIES) * _power_of_two(i32(doublings))


@vector_kernel
def short_log(value: float) -> float:
    """Return log(value) to five decimal places in either precision, between 1e-37 and 1e37."""
    doublings = i32((f32(value).view(np.int32) - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS)  # type: ignore[attr-defined]
    near_one = value * _power_of_two(-doublings)
    x = (near_one - f32(1)) / (near_one + f32(1))
    return f32(doublings) * f32(_LN_2) + x * _polynomial(x * x, _LOG_SERIES)


@vector_kernel
def exp(value: float) -> float:
    """Return exp(value): by the short series in single precision, and to full accuracy in double precision."""
    return short_exp(value) if isinstance(value, np.float32) else math.exp(value)


@vector_kernel
def log(value: float) -> float:
    """Return log(value): by the short series in single precision, and to full accuracy in double precision."""
    return short_log(value) if isinstance(value, np.float32) else math.log(value)
