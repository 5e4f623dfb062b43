"""What lets the compiler turn loops over PMTs into SIMD code: records of aligned columns, and inline exp and log."""

import math

import numpy as np
from numpy.typing import DTypeLike

from recon.base.arrays import Array, f32, i32, record_type
from recon.base.jit import vector_kernel

CACHE_LINE = 64
# Columns a power of two apart would compete for the same places in the cache. This gap was chosen by timing: with 1
# or 13 lines, lms is a tenth slower.
_LINES_BETWEEN_COLUMNS = 11
_LN_2 = math.log(2)
# Of single precision, whose bits give the powers of two here.
_MANTISSA_BITS = 23
_EXPONENT_BIAS = 127
_BITS_OF_ROOT_HALF = 0x3F3504F3
_MOST_EXPONENT = f32(87)
# Taylor's coefficients, the highest power first: of exp x, and of log((1 + x) / (1 - x)) / x in x^2.
_EXP_SERIES = tuple(f32(1 / math.factorial(power)) for power in range(6, -1, -1))
_LOG_SERIES = tuple(f32(2 / power) for power in range(7, 0, -2))

# A plain number in a formula would make all of it double precision, which halves the width of SIMD code.
ZERO, HALF, ONE = f32(0), f32(0.5), f32(1)


def column_length(most: int, dtype: DTypeLike) -> int:
    """A little over ``most``, which also lets a loop run on to a whole vector."""
    return most + _LINES_BETWEEN_COLUMNS * CACHE_LINE // np.dtype(dtype).itemsize


def column_record_type(**fields: DTypeLike) -> np.dtype:
    """A record in which each field that fills whole cache lines also begins on one. Make it by ``aligned_records``."""
    sizes = {name: np.dtype(field).itemsize for name, field in fields.items()}
    by_alignment = sorted(fields, key=lambda name: -math.gcd(sizes[name], CACHE_LINE))
    padding = np.uint8, CACHE_LINE - sum(sizes.values()) % CACHE_LINE
    return record_type(**{name: fields[name] for name in by_alignment}, padding=padding)


def aligned_records(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Zeros. Memory that is never touched costs nothing, so a column may be as long as any hall needs."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + CACHE_LINE, np.uint8)
    begin = -memory.ctypes.data % CACHE_LINE
    return memory[begin : begin + size].view(dtype).reshape(shape)


@vector_kernel
def _power_of_two(exponent: int) -> float:
    return np.int32((exponent + _EXPONENT_BIAS) << _MANTISSA_BITS).view(np.float32)  # type: ignore[return-value]


@vector_kernel
def _polynomial(x: float, coefficients: tuple[float, ...]) -> float:
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


@vector_kernel
def exp(value: float) -> float:
    """To five digits, between -87 and 87; it is level beyond. Single precision stays single."""
    value = min(max(value, -_MOST_EXPONENT), _MOST_EXPONENT)
    doublings = np.floor(value * f32(1 / _LN_2) + HALF)
    return _polynomial(value - doublings * f32(_LN_2), _EXP_SERIES) * _power_of_two(i32(doublings))


@vector_kernel
def log(value: float) -> float:
    """To five places, between 1e-37 and 1e37. Single precision stays single."""
    doublings = i32((f32(value).view(np.int32) - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS)  # type: ignore[attr-defined]
    near_one = value * _power_of_two(-doublings)
    x = (near_one - ONE) / (near_one + ONE)
    return f32(doublings) * f32(_LN_2) + x * _polynomial(x * x, _LOG_SERIES)
