"""One layer of a network. For matrices this small, a block kept in registers is twice as fast as BLAS."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from recon.base.arrays import Array, f32
from recon.base.jit import vector_kernel

# Twelve sums of eight floats fill the registers of AVX2.
BLOCK_ROWS, BLOCK_COLUMNS = 6, 16
_LANES = 8
_MATRIX = numba.float32[:, ::1]


def _plain_block(weights: Array, inputs: Array, outputs: Array, row: int, column: int, floor: float) -> None:
    rows, columns = slice(row, row + BLOCK_ROWS), slice(column, column + BLOCK_COLUMNS)
    outputs[rows, columns] = np.maximum(weights[rows] @ inputs[:, columns], floor)


@intrinsic
def _simd_block(_: Any, weights: Any, inputs: Any, outputs: Any, row: Any, column: Any, floor: Any) -> Any:
    """``_plain_block`` in LLVM's vector instructions."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        weights, inputs, outputs, first_row, first_column, floor = values
        weights, inputs, outputs = (
            context.make_array(_MATRIX)(context, builder, array) for array in (weights, inputs, outputs)
        )
        vector = ir.VectorType(ir.FloatType(), _LANES)
        fast = ("fast",)
        cells = [(down, right) for down in range(BLOCK_ROWS) for right in range(0, BLOCK_COLUMNS, _LANES)]

        def plus(index: Any, amount: int) -> Any:
            return builder.add(index, index.type(amount))

        def address(array: Any, i: Any, j: Any) -> Any:
            return cgutils.get_item_pointer(context, builder, _MATRIX, array, [i, j])

        def lanes(array: Any, i: Any, right: int) -> Any:
            return builder.bitcast(address(array, i, plus(first_column, right)), vector.as_pointer())

        def spread(scalar: Any) -> Any:
            first = builder.insert_element(vector(None), scalar, ir.IntType(32)(0))
            return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), _LANES)(None))

        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in cells]
        with cgutils.for_range(builder, builder.extract_value(inputs.shape, 0)) as loop:
            for total, (down, right) in zip(sums, cells, strict=True):
                weight = spread(builder.load(address(weights, plus(first_row, down), loop.index)))
                product = builder.fmul(weight, builder.load(lanes(inputs, loop.index, right), align=4), flags=fast)
                builder.store(builder.fadd(builder.load(total), product, flags=fast), total)
        for total, (down, right) in zip(sums, cells, strict=True):
            value = builder.load(total)
            least = spread(floor)
            kept = builder.select(builder.fcmp_ordered(">", value, least), value, least)
            builder.store(kept, lanes(outputs, plus(first_row, down), right), align=4)

    return numba.void(_MATRIX, _MATRIX, _MATRIX, numba.intp, numba.intp, numba.float32), generate


_block: Any = _plain_block if numba.config.DISABLE_JIT else _simd_block


@vector_kernel
def dense(weights: Array, inputs: Array, outputs: Array, floor: float) -> None:
    """The first rows of ``outputs`` become max(weights @ inputs, floor). All are float32, in whole blocks."""
    for column in range(0, inputs.shape[1], BLOCK_COLUMNS):
        for row in range(0, len(weights), BLOCK_ROWS):
            _block(weights, inputs, outputs, row, column, f32(floor))
