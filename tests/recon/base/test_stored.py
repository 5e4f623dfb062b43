"""A stored result is used again, but never after a change to anything that it depends on."""

import os
import time
from typing import NamedTuple

import numpy as np
import pytest

from recon.base import cache, stored
from recon.base.jit import entry_kernel
from recon.base.keys import frozen
from recon.base.stored import stored_result

FACTOR = 2.0


class Rules(NamedTuple):
    values: np.ndarray
    shift: float


def drawn(rng, rules):
    return (FACTOR * rules.values + rules.shift + rng.integers(1000),)


@pytest.fixture
def runs(tmp_path, monkeypatch):
    """Calls ``drawn`` through an empty cache, and says whether it ran."""
    monkeypatch.setattr(cache, "cache_root", lambda: tmp_path)

    def call(seed=0, values=(1.0, 2.0), shift=0.0):
        rng, rules = np.random.default_rng(seed), Rules(np.array(values), shift)
        before = rng.bit_generator.state
        (result,) = stored_result(drawn, rng, rules)
        np.testing.assert_array_equal(result, drawn(np.random.default_rng(seed), rules)[0])
        return rng.bit_generator.state != before

    return call


def test_each_argument_is_part_of_the_key(runs):
    changes = [{}, {"seed": 1}, {"values": (1.0, 3.0)}, {"values": ((1.0, 2.0),)}, {"shift": 1e-12}]
    assert [runs(**change) for change in 2 * changes] == [True] * 5 + [False] * 5


def test_so_are_the_codes_constants_and_the_machine(runs, monkeypatch):
    assert runs()
    monkeypatch.setitem(globals(), "FACTOR", 3.0)
    assert runs()
    monkeypatch.setattr(stored, "machine", lambda: "another")
    assert [runs(), runs()] == [True, False]


def test_a_damaged_result_is_made_again(runs, tmp_path):
    runs()
    (file,) = tmp_path.rglob("*.npz")
    whole = file.read_bytes()
    for place in range(0, len(whole), 3):
        file.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        runs()
    file.write_bytes(whole[:-30])
    assert [runs(), runs()] == [True, False]


def test_so_is_one_whose_header_calls_a_long_array_shorter(runs, tmp_path):
    values = np.arange(9000.0)
    runs(values=values)
    (file,) = tmp_path.rglob("*.npz")
    file.write_bytes(file.read_bytes().replace(b"(9000,)", b"(1000,)"))
    assert [runs(values=values), runs(values=values)] == [True, False]


def test_the_results_used_longest_ago_make_room(runs, tmp_path, monkeypatch):
    runs(seed=0), runs(seed=1)
    files = list(tmp_path.rglob("*.npz"))
    monkeypatch.setattr(stored, "_MOST_BYTES", sum(file.stat().st_size for file in files))
    for file in files:
        os.utime(file.parent, (time.time() - 60,) * 2)
    assert [runs(seed=seed) for seed in (0, 2, 0, 1)] == [False, True, False, True]


def test_a_frozen_array_is_keyed_by_its_content_even_where_another_lay(runs):
    for value in (1.0, 2.0, 1.0, 3.0):
        rules = Rules(frozen(np.array([value])), 0.0)
        assert stored_result(drawn, np.random.default_rng(0), rules) == drawn(np.random.default_rng(0), rules)
        with pytest.raises(ValueError, match="read-only"):
            rules.values[0] = 0
        del rules


def scaled(values):
    return (FACTOR * values,)


def test_a_loaded_kernels_result_is_not_filed_under_constants_that_it_never_saw(runs, monkeypatch):
    loaded = entry_kernel(scaled)
    loaded(np.ones(1))
    monkeypatch.setitem(globals(), "FACTOR", 3.0)
    stored_result(loaded, np.ones(1))
    assert stored_result(entry_kernel(scaled), np.ones(1))[0] == 3


def test_an_argument_that_cannot_be_keyed_is_refused():
    with pytest.raises(TypeError, match="this set cannot be part"):
        stored_result(drawn, {1})
