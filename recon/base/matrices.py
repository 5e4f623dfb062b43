"""Linear algebra on the small matrices of one event's fit, where a call to LAPACK would cost more than the work."""

import numpy as np

from recon.base.arrays import Array
from recon.base.jit import kernel


@kernel
def inverse(matrix: Array) -> Array:
    """Of a normal matrix, by Gauss-Jordan elimination; NaN goes through rather than raising."""
    result = matrix.copy()
    for pivot in range(len(result)):
        scale = 1 / result[pivot, pivot]
        result[pivot, pivot] = 1.0
        for column in range(len(result)):
            result[pivot, column] *= scale
        for row in range(len(result)):
            if row != pivot:
                factor = result[row, pivot]
                result[row, pivot] = 0.0
                for column in range(len(result)):
                    result[row, column] -= factor * result[pivot, column]
    return result


@kernel
def matrix_product(matrix: Array, vector: Array) -> Array:
    """``matrix @ vector``, for a square matrix."""
    product = np.zeros(len(vector))
    for row in range(len(vector)):
        for column in range(len(vector)):
            product[row] += matrix[row, column] * vector[column]
    return product


@kernel
def inner_product(first: Array, second: Array) -> float:
    """``first @ second``, for two vectors."""
    total = 0.0
    for index in range(len(first)):
        total += first[index] * second[index]
    return total
