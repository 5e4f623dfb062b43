"""Emit LLVM vector instructions for one block of max(biases + weights.T @ inputs, floor), a dense layer with a ReLU.

It is a register-blocked matrix product: each weight is broadcast, multiplied by a row of the inputs, and accumulated in
a vector register. ``matrix_block.block`` is the same in numpy, and documents the arguments.
"""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from recon.base.arrays import Array
from recon.base.matrix_block import BLOCK_COLUMNS, BLOCK_ROWS

_MATRIX, _ROWS = numba.float32[:, ::1], numba.intp[::1]
# The types of a block's weights, biases, inputs, used rows and outputs.
_ARRAYS = (_MATRIX, _MATRIX, _MATRIX, _ROWS, _MATRIX)


def _emit_block(context: Any, builder: Any, _: Any, values: Any) -> Any:
    *arrays, places, floor = values
    weights, biases, inputs, used, outputs = (
        context.make_array(kind)(context, builder, array) for kind, array in zip(_ARRAYS, arrays, strict=True)
    )
    first_row, read_at, write_at = cgutils.unpack_tuple(builder, places)
    vector, lane_bits, integer = ir.VectorType(ir.FloatType(), BLOCK_COLUMNS), ir.IntType(BLOCK_COLUMNS), first_row.type
    fast = ("fast",)
    rows = [builder.add(first_row, integer(down)) for down in range(BLOCK_ROWS)]

    def address(array: Any, i: Any, j: Any) -> Any:
        return cgutils.get_item_pointer(context, builder, _MATRIX, array, [i, j])

    def lanes(array: Any, i: Any, j: Any) -> Any:
        return builder.bitcast(address(array, i, j), vector.as_pointer())

    def broadcast(scalar: Any) -> Any:
        first = builder.insert_element(vector(None), scalar, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), BLOCK_COLUMNS)(None))

    sums = [cgutils.alloca_once_value(builder, builder.load(lanes(biases, row, integer(0)), align=4)) for row in rows]
    with cgutils.for_range(builder, builder.extract_value(used.shape, 0)) as loop:
        source = builder.load(cgutils.get_item_pointer(context, builder, _ROWS, used, [loop.index]))
        read = builder.load(lanes(inputs, source, read_at), align=4)
        for total, row in zip(sums, rows, strict=True):
            product = builder.fmul(broadcast(builder.load(address(weights, source, row))), read, flags=fast)
            builder.store(builder.fadd(builder.load(total), product, flags=fast), total)
    least = broadcast(floor)
    bits = integer(0)
    for down, (total, row) in enumerate(zip(sums, rows, strict=True)):
        value = builder.load(total)
        above = builder.fcmp_ordered(">", value, least)
        builder.store(builder.select(above, value, least), lanes(outputs, row, write_at), align=4)
        any_above = builder.icmp_unsigned("!=", builder.bitcast(above, lane_bits), lane_bits(0))
        bits = builder.or_(bits, builder.shl(builder.zext(any_above, integer), integer(down)))
    return bits


@intrinsic
def _typed_block(
    _: Any, weights: Any, biases: Any, inputs: Any, used: Any, outputs: Any, places: Any, floor: Any
) -> Any:
    """Give numba the signature and the code of a block, or None if the arrays have other types.

    Dtype, dimensions and layout are compared one by one, because a record's field has a numba type of its own.
    """
    arrays = weights, biases, inputs, used, outputs
    for given, wanted in zip(arrays, _ARRAYS, strict=True):
        if (given.dtype, given.ndim, given.layout) != (wanted.dtype, wanted.ndim, wanted.layout):
            return None
    return numba.intp(*arrays, numba.types.UniTuple(numba.intp, 3), numba.float32), _emit_block


def block_in_llvm(
    weights: Array, biases: Array, inputs: Array, used: Array, outputs: Array, places: tuple[int, ...], floor: float
) -> int:
    return _typed_block(weights, biases, inputs, used, outputs, places, floor)
