"""One layer of a network. For matrices this small, a block kept in registers beats BLAS: see docs/scale.md."""

import functools
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from recon.base.arrays import Array, f32
from recon.base.jit import vector_kernel

# Six sums of sixteen floats fill the registers of AVX2. AVX-512 has room for wider blocks, with the same result.
BLOCK_ROWS, BLOCK_COLUMNS = 6, 16
WIDE_COLUMNS = BLOCK_COLUMNS * (4 if llvm.get_host_cpu_features().get("avx512f") else 1)
_MATRIX = numba.float32[:, ::1]


def _plain_block(
    columns: int, weights: Array, inputs: Array, outputs: Array, row: int, read_at: int, write_at: int, floor: float
) -> None:
    rows = slice(row, row + BLOCK_ROWS)
    sums = weights[rows, : len(inputs)] @ inputs[:, read_at : read_at + columns]
    outputs[rows, write_at : write_at + columns] = np.maximum(sums, floor)


def _emit_block(columns: int, context: Any, builder: Any, values: Any) -> None:
    """``_plain_block`` in LLVM's vector instructions."""
    weights, inputs, outputs = (context.make_array(_MATRIX)(context, builder, array) for array in values[:3])
    first_row, read_at, write_at, floor = values[3:]
    vector = ir.VectorType(ir.FloatType(), columns)
    fast = ("fast",)
    rows = [builder.add(first_row, first_row.type(down)) for down in range(BLOCK_ROWS)]

    def address(array: Any, i: Any, j: Any) -> Any:
        return cgutils.get_item_pointer(context, builder, _MATRIX, array, [i, j])

    def lanes(array: Any, i: Any, j: Any) -> Any:
        return builder.bitcast(address(array, i, j), vector.as_pointer())

    def spread(scalar: Any) -> Any:
        first = builder.insert_element(vector(None), scalar, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), columns)(None))

    sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in rows]
    with cgutils.for_range(builder, builder.extract_value(inputs.shape, 0)) as loop:
        read = builder.load(lanes(inputs, loop.index, read_at), align=4)
        for total, row in zip(sums, rows, strict=True):
            product = builder.fmul(spread(builder.load(address(weights, row, loop.index))), read, flags=fast)
            builder.store(builder.fadd(builder.load(total), product, flags=fast), total)
    least = spread(floor)
    for total, row in zip(sums, rows, strict=True):
        value = builder.load(total)
        kept = builder.select(builder.fcmp_ordered(">", value, least), value, least)
        builder.store(kept, lanes(outputs, row, write_at), align=4)


def _is_matrix(kind: Any) -> bool:
    """A record's field has a type of its own, with the same layout."""
    return bool((kind.dtype, kind.ndim, kind.layout) == (_MATRIX.dtype, _MATRIX.ndim, _MATRIX.layout))


def _block_of(columns: int) -> Any:
    def block(
        _: Any, weights: Any, inputs: Any, outputs: Any, row: Any, read_at: Any, write_at: Any, floor: Any
    ) -> Any:
        if not all(map(_is_matrix, (weights, inputs, outputs))):
            return None
        signature = numba.void(weights, inputs, outputs, numba.intp, numba.intp, numba.intp, numba.float32)
        return signature, lambda context, builder, _, values: _emit_block(columns, context, builder, values)

    return functools.partial(_plain_block, columns) if numba.config.DISABLE_JIT else intrinsic(block)


_narrow_block, _wide_block = _block_of(BLOCK_COLUMNS), _block_of(WIDE_COLUMNS)


@vector_kernel
def dense(weights: Array, inputs: Array, read_at: int, outputs: Array, write_at: int, wide: bool, floor: float) -> None:
    """max(weights @ inputs, floor), for the BLOCK_COLUMNS or WIDE_COLUMNS that begin at ``read_at`` and ``write_at``.

    All are float32. The weights come in whole blocks of rows, and any columns beyond the inputs' rows are ignored.
    """
    for row in range(0, len(weights), BLOCK_ROWS):
        if wide:
            _wide_block(weights, inputs, outputs, row, read_at, write_at, f32(floor))
        else:
            _narrow_block(weights, inputs, outputs, row, read_at, write_at, f32(floor))
