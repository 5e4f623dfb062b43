import json

import numpy as np
import pytest

from tests.seeds import RECORD_VARIABLE, assert_between
from tests.seeds.study import judged, report, rows_by_bound


def rows(values, low=-np.inf, high=np.inf):
    return [(value, low, high) for value in values]


def test_the_chance_is_that_of_students_prediction_interval():
    # With two degrees of freedom, 2.5% of Student's distribution lies beyond 4.303.
    reach = 4.303 * np.sqrt(1 + 1 / 3)
    assert judged(rows([9, 10, 11], high=10 + reach)) == pytest.approx((10, 1, reach, 0.025, 0), rel=1e-3)
    assert judged(rows([9, 10, 11], 10 - reach, 10 + reach)).chance == pytest.approx(0.05, rel=1e-3)


@pytest.mark.parametrize(("values", "chance"), [([3, 3, 3], 0), ([3], 0), ([4, 4, 4], 1), ([1, np.nan, 2], 1)])
def test_values_without_a_spread_are_certain_and_nan_fails(values, chance):
    assert judged(rows(values, high=3)).chance == chance


def test_each_pass_through_a_line_and_each_element_is_a_bound_of_its_own(tmp_path, monkeypatch):
    monkeypatch.setenv(RECORD_VARIABLE, str(tmp_path / "record"))
    for values in ([1, 2], 3):
        assert_between(values, high=2)
    entries = [json.loads(line) for line in (tmp_path / "record").read_text().splitlines()]
    assert list(rows_by_bound([entries, entries]).values()) == [rows([value] * 2, high=2) for value in (1, 2, 3)]


@pytest.mark.parametrize(
    ("values", "high", "failures", "status"),
    [([0, 1, 2], 100, [], 0), ([0, 1, 2], 5, [], 1), ([0, 1, 2], 100, ["FAILED"], 1), ([0] * 99 + [10], 9, [], 1)],
    ids=["safe", "narrow margin", "other failure", "lone outlier"],
)
def test_the_exit_status(values, high, failures, status):
    runs = [[{"test": "t", "line": 1, "values": [value], "lows": [-np.inf], "highs": [high]}] for value in values]
    assert report(runs, failures) == status
