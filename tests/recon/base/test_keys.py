"""Different values give different keys, and equal values the same key in any process."""

from collections import namedtuple
from pathlib import Path

import numpy as np
import pytest

from recon.base.keys import frozen, key_of
from tests.helpers import python_output


def different_values():
    long = np.zeros(5000)
    advanced = np.random.default_rng(0)
    advanced.random()
    return [
        *(None, "None", True, 1, 1.0, 1 + 0j, "1", b"1", Path("1"), 0, 0.0, -0.0, 1 + 2**-52, np.nan, 2**70),
        *("", b"", "\N{MICRO SIGN}", "\\xb5", "\udcb5", np.int64(1), np.int32(1), np.float64(1), np.True_),
        *((), [], {}, ((),), (1,), [1], (1, 2), (2, 1), ((1,), 2), (1, (2,)), ("ab", "c"), ("a", "bc")),
        *(namedtuple("Pair", fields)(1, 2) for fields in ("a b", "b a")),
        *({"a": 1, "b": 2}, {"a": 2, "b": 1}, {1: 2}, {"1": 2}, {2: 1}, [(1, 2)]),
        *(np.array(1), np.array([1]), np.array([[1]]), np.zeros(1), np.zeros(1, int), np.zeros(0), np.zeros((0, 2))),
        *(long, np.where(np.arange(5000) == 2500, 1e-300, long), np.eye(2, k=1), np.eye(2, k=1).T),
        *(np.zeros(1, [(name, float)])[index] for name in "ab" for index in (0, slice(None))),
        *(np.random.default_rng(0), np.random.default_rng(1), advanced, np.random.Generator(np.random.MT19937(0))),
    ]


def test_different_values_give_different_keys():
    keys = [key_of(value) for value in different_values()] + [key_of(), key_of(1, 2)]
    assert len(set(keys)) == len(keys)


def test_another_process_gives_the_same_keys():
    code = "from tests.recon.base.test_keys import *; print(key_of(different_values()))"
    assert python_output("-c", code) == key_of(different_values())


def test_neither_a_dicts_order_nor_an_arrays_memory_counts():
    assert key_of({"a": 1, 2: None}) == key_of({2: None, "a": 1})
    values = np.arange(6).reshape(2, 3)
    assert key_of(values) == key_of(np.asfortranarray(values)) == key_of(frozen(values.copy()))


@pytest.mark.parametrize("value", [object(), {1}, len, np.array([None]), np.ma.array([1], mask=[True])])
def test_what_cannot_be_digested_faithfully_is_refused(value):
    with pytest.raises(TypeError, match="cannot be part of a key"):
        key_of({"nested": [value]})


def test_keys_need_no_numba():
    assert python_output("-c", "import sys, recon.base.keys; print('numba' in sys.modules)") == "False"
