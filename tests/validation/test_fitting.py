import numpy as np
import pytest

from recon.likelihood.light_model import density
from recon.likelihood.light_model.inputs import INPUT_COUNT
from tests.helpers import generator
from tests.seeds import assert_between, seeded
from validation.fitting.likelihood_data import DELAY_NS, EXAMPLE_WIDTH, LOG_CHARGE, examples
from validation.fitting.network import fit_network


@pytest.mark.statistical
def test_a_network_learns_an_injected_brightness():
    rng = np.random.default_rng(seeded(0))
    table = np.zeros((50_000, EXAMPLE_WIDTH), np.float32)
    table[:, 0], table[:, DELAY_NS] = rng.uniform(2, 4, len(table)), np.nan
    table[:, LOG_CHARGE] = np.log1p(rng.poisson(np.exp(table[:, 0])))
    network, _ = fit_network(table, (12, 6), 1500, rng)
    assert not network.first[:, 1:INPUT_COUNT].any(), "an input that never varied must have no weight"
    layer = np.outer(np.eye(INPUT_COUNT)[0], [2.5, 3.5])
    for matrix in network:
        output = matrix[:, :-1] @ layer + matrix[:, -1:]
        layer = np.maximum(output, 0)
    centre = np.log1p(np.hypot(1, np.exp(output[density.LOG_SCATTERED_PE]))) + 0.2 * output[density.CHARGE_SHIFT]
    assert_between(centre - np.log1p(np.exp([2.5, 3.5])), -0.08, 0.08)


@pytest.mark.statistical
def test_bright_examples_are_on_time_at_the_true_track():
    made = generator(light="realistic")
    table = examples(made, made.events(200), 0, True, np.random.default_rng(seeded(0)))
    assert_between(np.median(table[table[:, LOG_CHARGE] > 3.5, DELAY_NS]), -3.5, -0.5)
