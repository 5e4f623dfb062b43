"""What lets the compiler turn loops over PMTs into SIMD code: records of aligned columns, and inline exp and log."""

import math

import numpy as np
from numpy.typing import DTypeLike

from recon.base.arrays import Array, f32, i32, record_type
from recon.base.jit import vector_kernel

_CACHE_LINE = 64
_LN_2 = math.log(2)
# Of single precision, whose bits give the powers of two here.
_MANTISSA_BITS = 23
_EXPONENT_BIAS = 127
_BITS_OF_ROOT_HALF = 0x3F3504F3
_MOST_EXPONENT = 87.0


def column_record_type(**fields: DTypeLike) -> np.dtype:
    """A record in which each field that fills whole cache lines also begins on one. Make it by ``aligned_records``."""
    sizes = {name: np.dtype(field).itemsize for name, field in fields.items()}
    by_alignment = sorted(fields, key=lambda name: -math.gcd(sizes[name], _CACHE_LINE))
    padding = np.uint8, _CACHE_LINE - sum(sizes.values()) % _CACHE_LINE
    return record_type(**{name: fields[name] for name in by_alignment}, padding=padding)


def aligned_records(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Zeros. Memory that is never touched costs nothing, so a column may be as long as any hall needs."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    begin = -memory.ctypes.data % _CACHE_LINE
    return memory[begin : begin + size].view(dtype).reshape(shape)


@vector_kernel
def _power_of_two(exponent: int) -> float:
    return np.int32((exponent + _EXPONENT_BIAS) << _MANTISSA_BITS).view(np.float32)  # type: ignore[return-value]


@vector_kernel
def exp(value: float) -> float:
    """To eight digits, between -87 and 87; it is level beyond."""
    value = min(max(np.float64(value), -_MOST_EXPONENT), _MOST_EXPONENT)
    doublings = np.floor(value * (1 / _LN_2) + 0.5)
    x = value - doublings * _LN_2
    series = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040)))))))
    return series * _power_of_two(i32(doublings))


@vector_kernel
def log(value: float) -> float:
    """To eight places, between 1e-37 and 1e37."""
    doublings = i32((f32(value).view(np.int32) - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS)  # type: ignore[attr-defined]
    near_one = np.float64(value) * _power_of_two(-doublings)
    x = (near_one - 1) / (near_one + 1)
    square = x * x
    return doublings * _LN_2 + 2 * x * (1 + square * (1 / 3 + square * (1 / 5 + square * (1 / 7 + square * (1 / 9)))))
