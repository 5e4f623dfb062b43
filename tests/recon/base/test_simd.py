import numpy as np
import pytest

from recon.base import simd
from recon.base.jit import entry_kernel
from recon.base.matrices import lowest

pytestmark = pytest.mark.kernels


def exp_and_log(values):
    results = np.empty((2, len(values)))
    for i, value in enumerate(values):
        results[0, i] = simd.exp(value)
        results[1, i] = simd.log(np.exp(value))
    return results


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_exp_and_log_have_five_digits_over_their_whole_range(precision):
    values = np.linspace(-85, 85, 1001, dtype=precision)
    exponentials, logarithms = entry_kernel(exp_and_log)(values)
    np.testing.assert_allclose(exponentials, np.exp(values), rtol=1e-5)
    np.testing.assert_allclose(logarithms, values, atol=1e-5)


def test_every_column_of_every_record_begins_on_a_cache_line():
    records = simd.aligned_records((3,), simd.column_record_type(flag=bool, column=(np.float32, 32), count=np.int64))
    assert [record.column.ctypes.data % 64 for record in records] == [0, 0, 0]


def test_the_lowest_values_come_in_order_and_without_nan():
    values = np.array([4, np.nan, 1, np.inf, 3, 1])
    assert [lowest(values, count).tolist() for count in (2, 6)] == [[2, 5], [2, 5, 4, 0]]
