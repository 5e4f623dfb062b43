"""Linear algebra for one event's fit: Gauss-Jordan inversion, products, and a partial insertion sort.

For arrays this small, LAPACK or a library's sort would cost more to call and to compile.
"""

import numpy as np

from recon.base.arrays import Array
from recon.base.jit import kernel


@kernel
def inverse(matrix: Array) -> Array:
    """Invert a positive-definite matrix by Gauss-Jordan elimination. NaN propagates, and does not raise."""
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
    """Return ``matrix @ vector`` for a square matrix."""
    product = np.zeros(len(vector))
    for row in range(len(vector)):
        for column in range(len(vector)):
            product[row] += matrix[row, column] * vector[column]
    return product


@kernel
def argsmallest(values: Array, count: int) -> Array:
    """Return the indices of the ``count`` smallest values, in rising order. NaN and infinity are left out."""
    places = np.empty(count + 1, np.int64)
    filled = 0
    limit = np.inf
    for index, value in enumerate(values):
        if value < limit:
            place = filled
            while place > 0 and values[places[place - 1]] > value:
                places[place] = places[place - 1]
                place -= 1
            places[place] = index
            filled = min(filled + 1, count)
            if filled == count:
                limit = values[places[count - 1]]
    return places[:filled]


@kernel
def inner_product(first: Array, second: Array) -> float:
    """Return ``first @ second`` for two vectors."""
    total = 0.0
    for index in range(len(first)):
        total += first[index] * second[index]
    return total
