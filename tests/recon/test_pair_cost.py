"""The parts of the two-muon cost that have a known answer."""

import numpy as np
import pytest

from recon.likelihood.cost.pair import assign_rpc_hits
from recon.likelihood.cost.reading import NO_HIT
from recon.likelihood.light_model import density
from tests.seeds import assert_between, seeded

pytestmark = pytest.mark.kernels


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ([-5, -1], [-6, -4], (0, 1, -9)),
        ([-5], [-6], (NO_HIT, 0, -6)),
        ([2, -1], [3, 4], (1, NO_HIT, -1)),
        ([], [], (NO_HIT, NO_HIT, 0)),
    ],
)
def test_no_rpc_hit_serves_two_muons(first, second, expected):
    assert assign_rpc_hits(np.array(first, float), np.array(second, float)) == expected


@pytest.mark.statistical
def test_the_chance_of_later_light_is_the_integral_of_its_density():
    prediction = np.random.default_rng(seeded(1)).uniform(0, 0.6, (density.PREDICTION_ROWS, 1))
    times_ns = np.arange(-20, 300, 0.25)
    scratch = np.zeros_like(prediction)
    per_ns = [density.time_term(prediction, 0, 1.9, time_ns, 1.0, scratch).probability for time_ns in times_ns]
    later = [density.survival_probability(prediction, 0, 1.9, time_ns) for time_ns in times_ns]
    assert_between(abs(1 - 0.25 * np.cumsum(per_ns) - later)[:400].max(), high=0.03)
