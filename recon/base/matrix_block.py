"""Compute one block of max(biases + weights.T @ inputs, floor): the micro-kernel of a dense neural-network layer.

This register-blocked matrix product, fused with a ReLU, is the inner loop of the likelihood's networks. Python runs
``block``. Kernels run the LLVM code of ``matrix_block_llvm``, or ``block_in_loops`` if numba cannot.
"""

import numpy as np

from recon.base.arrays import Array

# Six sums of sixteen floats fill the registers of AVX2. A wider block would have fewer all-zero units to skip.
BLOCK_ROWS, BLOCK_COLUMNS = 6, 16


def block(
    weights: Array, biases: Array, inputs: Array, used: Array, outputs: Array, places: tuple[int, ...], floor: float
) -> int:
    """Fill one block of the outputs from the ``used`` rows of the inputs.

    ``places`` are its first row, and the first columns to read and to write. The result has a bit for each of the
    block's rows: whether any of its sums is above the floor.
    """
    first_row, read_at, write_at = places
    rows = slice(first_row, first_row + BLOCK_ROWS)
    sums = biases[rows] + weights[used, rows].T @ inputs[used, read_at : read_at + BLOCK_COLUMNS]
    outputs[rows, write_at : write_at + BLOCK_COLUMNS] = np.maximum(sums, floor)
    return sum(1 << down for down in range(BLOCK_ROWS) if (sums[down] > floor).any())


def block_in_loops(
    weights: Array, biases: Array, inputs: Array, used: Array, outputs: Array, places: tuple[int, ...], floor: float
) -> int:
    """Do the work of ``block`` in plain loops, which any release of numba can compile."""
    first_row, read_at, write_at = places
    bits = 0
    for down in range(BLOCK_ROWS):
        row = first_row + down
        sums = outputs[row, write_at : write_at + BLOCK_COLUMNS]
        for column in range(BLOCK_COLUMNS):
            sums[column] = biases[row, column]
        for source in used:
            weight = weights[source, row]
            read = inputs[source, read_at : read_at + BLOCK_COLUMNS]
            for column in range(BLOCK_COLUMNS):
                sums[column] += weight * read[column]
        for column in range(BLOCK_COLUMNS):
            bits |= int(sums[column] > floor) << down
            sums[column] = max(sums[column], floor)
    return bits
