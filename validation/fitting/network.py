"""Fit one zone's network by maximum likelihood, with Adam."""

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
# Adam's settings: its rate, which rises over the first steps and then falls, and how fast its moments forget.
_LEARNING_RATE = 4e-3
_WARM_UP_STEPS = 200
_MOMENTUM_RATE = 0.1
_POWER_RATE = 0.01
# No single PMT may pull on an output by more than this.
_MOST_SLOPE = 20


class FittedNetwork(NamedTuple):
    """``cost`` is the mean -log likelihood per PMT over the last twentieth of the steps."""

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


def _for_scaled_inputs(network: Network, mean: Array, spread: Array) -> list[Array]:
    weights = [matrix.copy() for matrix in network]
    weights[0][:, -1] += weights[0][:, :-1] @ mean
    weights[0][:, :-1] *= spread
    return weights


def fit_network(
    examples: Array, start: Network | tuple[int, int], steps: int, rng: np.random.Generator
) -> FittedNetwork:
    """``start`` is a network to go on from, or the widths of a new one's hidden layers."""
    mean, spread = examples[::50, :INPUT_COUNT].mean(axis=0), examples[::50, :INPUT_COUNT].std(axis=0) + 1e-3
    weights = _for_scaled_inputs(start, mean, spread) if isinstance(start, Network) else _random_weights(start, rng)
    momentum = [np.zeros_like(w) for w in weights]
    power = [np.full_like(w, 1e-2) for w in weights]
    layers = [np.ones((matrix.shape[1], _BATCH), np.float32) for matrix in weights]
    prediction, gradient = np.zeros((2, density.PREDICTION_ROWS, _BATCH), np.float32)
    costs = []
    for step in range(steps):
        batch = examples[rng.integers(len(examples), size=_BATCH)]
        layers[0][:-1] = ((batch[:, :INPUT_COUNT] - mean) / spread).T
        for matrix, below, above in zip(weights, layers, layers[1:], strict=False):
            np.maximum(matrix @ below, 0, out=above[:-1])
        np.matmul(weights[-1], layers[-1], out=prediction[: density.OUTPUT_COUNT])
        costs.append(_cost(batch, prediction, gradient))

        rate = _LEARNING_RATE * min(1, (step + 1) / _WARM_UP_STEPS) * (1 - step / steps)
        flowing = gradient[: density.OUTPUT_COUNT].clip(-_MOST_SLOPE, _MOST_SLOPE) / _BATCH
        for index in reversed(range(len(weights))):
            slope = flowing @ layers[index].T
            if index:
                flowing = (weights[index][:, :-1].T @ flowing) * (layers[index][:-1] > 0)
            momentum[index] += _MOMENTUM_RATE * (slope - momentum[index])
            power[index] += _POWER_RATE * (slope * slope - power[index])
            # The floor keeps a dead unit's moments out of the slow denormal range.
            momentum[index] += 1e-20
            power[index] += 1e-20
            weights[index] -= rate * momentum[index] / (np.sqrt(power[index]) + 1e-7)

    # The scaling of the inputs goes into the first layer, so that the tracker need not know of it.
    weights[0][:, :-1] /= spread
    weights[0][:, -1] -= weights[0][:, :-1] @ mean
    return FittedNetwork(Network(*weights), float(np.mean(costs[-max(1, steps // 20) :])))


@entry_kernel
def _cost(batch: Array, prediction: Array, gradient: Array) -> float:
    total = 0.0
    for i, example in enumerate(batch):
        prediction[density.DIRECT_PE, i] = example[EXPECTED_DIRECT_PE]
        probability = density.charge_term(prediction, i, example[LOG_CHARGE], 1.0, gradient).probability
        timed = not np.isnan(example[DELAY_NS])
        delay_ns = example[DELAY_NS] if timed else 0.0
        probability *= density.time_term(prediction, i, example[LOG_CHARGE], delay_ns, timed, gradient).probability
        total -= math.log(probability)
    return total / len(batch)
