"""Train one zone's multilayer perceptron by maximum likelihood, with backpropagation and minibatch Adam.

The inputs are standardised, new weights have He's initialisation, and the learning rate has a linear warm-up and a
linear decay. The loss is the negative log-likelihood of each PMT's charge and time.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.base.jit import entry_kernel
from recon.likelihood.light_model import density
from recon.likelihood.light_model.inputs import INPUT_COUNT
from recon.likelihood.light_model.model import Network
from validation.fitting.likelihood_data import DELAY_NS, EXPECTED_DIRECT_PE, LOG_CHARGE

_BATCH = 1024
# Adam's settings. The rates of its two moments are 1 - beta_1 and 1 - beta_2; there is no bias correction.
_LEARNING_RATE = 4e-3
_WARM_UP_STEPS = 200
_FIRST_MOMENT_RATE = 0.1
_SECOND_MOMENT_RATE = 0.01
# Each example's gradient with respect to an output is clipped to this size.
_GRADIENT_CLIP = 20


class FittedNetwork(NamedTuple):
    """A trained network, with its mean negative log-likelihood per PMT over the last twentieth of the steps."""

    network: Network
    cost: float


def _random_weights(hidden: tuple[int, int], rng: np.random.Generator) -> list[Array]:
    widths = INPUT_COUNT, *hidden, density.OUTPUT_COUNT
    weights = [
        np.c_[rng.normal(0, math.sqrt(2 / inputs), (outputs, inputs)), np.zeros(outputs)].astype(np.float32)
        for inputs, outputs in itertools.pairwise(widths)
    ]
    weights[-1] *= 0.05
    return weights


def _for_scaled_inputs(network: Network, mean: Array, std: Array) -> list[Array]:
    """Return a copy of a network's weights that takes standardised inputs."""
    weights = [matrix.copy() for matrix in network]
    weights[0][:, -1] += weights[0][:, :-1] @ mean
    weights[0][:, :-1] *= std
    return weights


def fit_network(
    examples: Array, start: Network | tuple[int, int], steps: int, rng: np.random.Generator
) -> FittedNetwork:
    """Train a network on rows of examples for this many steps.

    ``start`` is a network to continue from, or the widths of a new one's hidden layers.
    """
    mean, std = examples[::50, :INPUT_COUNT].mean(axis=0), examples[::50, :INPUT_COUNT].std(axis=0) + 1e-3
    weights = _for_scaled_inputs(start, mean, std) if isinstance(start, Network) else _random_weights(start, rng)
    first_moment = [np.zeros_like(w) for w in weights]
    second_moment = [np.full_like(w, 1e-2) for w in weights]
    layers = [np.ones((matrix.shape[1], _BATCH), np.float32) for matrix in weights]
    prediction, gradient = np.zeros((2, density.PREDICTION_ROWS, _BATCH), np.float32)
    costs = []
    for step in range(steps):
        batch = examples[rng.integers(len(examples), size=_BATCH)]
        layers[0][:-1] = ((batch[:, :INPUT_COUNT] - mean) / std).T
        for matrix, below, above in zip(weights, layers, layers[1:], strict=False):
            np.maximum(matrix @ below, 0, out=above[:-1])
        np.matmul(weights[-1], layers[-1], out=prediction[: density.OUTPUT_COUNT])
        costs.append(_cost(batch, prediction, gradient))

        rate = _LEARNING_RATE * min(1, (step + 1) / _WARM_UP_STEPS) * (1 - step / steps)
        delta = gradient[: density.OUTPUT_COUNT].clip(-_GRADIENT_CLIP, _GRADIENT_CLIP) / _BATCH
        for index in reversed(range(len(weights))):
            weight_gradient = delta @ layers[index].T
            if index:
                delta = (weights[index][:, :-1].T @ delta) * (layers[index][:-1] > 0)
            first_moment[index] += _FIRST_MOMENT_RATE * (weight_gradient - first_moment[index])
            second_moment[index] += _SECOND_MOMENT_RATE * (weight_gradient * weight_gradient - second_moment[index])
            # The floor keeps a dead unit's moments out of the slow denormal range.
            first_moment[index] += 1e-20
            second_moment[index] += 1e-20
            weights[index] -= rate * first_moment[index] / (np.sqrt(second_moment[index]) + 1e-7)

    # Nothing was learned of an input that never varied, and the scaling would blow its weight up.
    weights[0][:, np.flatnonzero(np.ptp(examples[::50, :INPUT_COUNT], axis=0) == 0)] = 0
    # The scaling of the inputs goes into the first layer, so that the tracker need not know of it.
    weights[0][:, :-1] /= std
    weights[0][:, -1] -= weights[0][:, :-1] @ mean
    return FittedNetwork(Network(*weights), float(np.mean(costs[-max(1, steps // 20) :])))


@entry_kernel
def _cost(batch: Array, prediction: Array, gradient: Array) -> float:
    """Return a minibatch's mean negative log-likelihood, and fill its gradient with respect to the outputs."""
    total = 0.0
    for i, example in enumerate(batch):
        prediction[density.DIRECT_PE, i] = example[EXPECTED_DIRECT_PE]
        probability = density.charge_term(prediction, i, example[LOG_CHARGE], 1.0, gradient).probability
        timed = not np.isnan(example[DELAY_NS])
        delay_ns = example[DELAY_NS] if timed else 0.0
        probability *= density.time_term(prediction, i, example[LOG_CHARGE], delay_ns, timed, gradient).probability
        total -= math.log(probability)
    return total / len(batch)
