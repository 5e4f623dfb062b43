import ast

import numpy as np
import pytest

from recon.base import simd
from recon.base.jit import entry_kernel
from recon.base.matrices import argsmallest
from tests.helpers import ROOT

pytestmark = pytest.mark.kernels


def exp_and_log(values):
    results = np.empty((2, len(values)))
    for i, value in enumerate(values):
        results[0, i] = simd.exp(value)
        results[1, i] = simd.log(np.exp(value))
    return results


def short_exp_and_log(values):
    results = np.empty((2, len(values)))
    for i, value in enumerate(values):
        results[0, i] = simd.short_exp(value)
        results[1, i] = simd.short_log(np.exp(value))
    return results


@pytest.mark.parametrize(
    ("functions", "precision", "bound"),
    [
        (exp_and_log, np.float64, 1e-8),
        (exp_and_log, np.float32, 1e-5),
        (short_exp_and_log, np.float64, 1e-5),
        (short_exp_and_log, np.float32, 1e-5),
    ],
)
def test_exp_and_log_keep_their_bounds_over_their_whole_range(functions, precision, bound):
    values = np.linspace(-85, 85, 1001, dtype=precision)
    exponentials, logarithms = entry_kernel(functions)(values)
    np.testing.assert_allclose(exponentials, np.exp(values), rtol=bound)
    np.testing.assert_allclose(logarithms, values, rtol=0, atol=bound)


def test_no_vector_kernel_uses_the_power_operator():
    """The operator would make results depend on the order of compiling; see ``simd.power``."""
    for path in (path for package in ("recon", "toymc", "validation") for path in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.FunctionDef) and "vector_kernel" in map(ast.unparse, node.decorator_list):
                assert not any(isinstance(part, ast.Pow) for part in ast.walk(node)), f"{path}: {node.name}"


def test_every_column_of_every_record_begins_on_a_cache_line():
    records = simd.aligned_records((3,), simd.column_record_type(flag=bool, column=(np.float32, 32), count=np.int64))
    assert [record.column.ctypes.data % 64 for record in records] == [0, 0, 0]


def test_the_lowest_values_come_in_order_and_without_nan():
    values = np.array([4, np.nan, 1, np.inf, 3, 1])
    assert [argsmallest(values, count).tolist() for count in (2, 6)] == [[2, 5], [2, 5, 4, 0]]
