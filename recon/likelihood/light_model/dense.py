"""Evaluate one fully connected layer of a neural network, with a ReLU, by a blocked matrix product.

For matrices this small, a block kept in registers is faster than BLAS: see docs/scale.md.
"""

import numpy as np

from recon.base.arrays import Array, f32
from recon.base.jit import vector_kernel
from recon.base.matrix_block import BLOCK_ROWS, block


@vector_kernel
def dense(
    weights: Array,
    biases: Array,
    inputs: Array,
    used: Array,
    outputs: Array,
    columns: tuple[int, int],
    floor: float,
    active: Array,
) -> int:
    """Compute max(biases + weights.T @ inputs, floor) for BLOCK_COLUMNS columns, and count the active units.

    ``columns`` gives the first column to read and the first to write. The matrices are float32, and the biases come in
    whole blocks of rows. Only the ``used`` rows of the inputs count. ``active`` gets the rows of the outputs that
    exceed the floor in any column, and their number is returned.
    """
    read_at, write_at = columns
    count = 0
    for row in range(0, len(biases), BLOCK_ROWS):
        bits = block(weights, biases, inputs, used, outputs, (row, read_at, write_at), f32(floor))
        for down in range(BLOCK_ROWS):
            active[np.uint64(count)] = row + down
            count += bits >> down & 1
    return count
