"""The probability densities of one PMT's charge and time, with their gradients, given the light model's prediction.

The charge follows a hurdle model. The probability of no hit is that of a negative binomial, (1 + mu / 4)^-4 for an
expected charge mu. For a hit, log(1 + charge) follows Student's t, whose heavy tails keep showers from dominating.

The time follows a mixture of a prompt peak (Student's t), late light (log-normal) and a constant floor for dark noise.
Most parameters of the first two are linear in the measured log(1 + charge). docs/likelihood.md has the formulas.

The shipped model was fitted with these forms and numbers, so run ``muonpool fit likelihood`` after a change here. The
densities need only five digits, so exp and log are the fast series ``short_exp`` and ``short_log``.
"""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, f32
from recon.base.jit import vector_kernel
from recon.base.simd import power, short_exp, short_log

# The rows of a prediction: the network's outputs, then two from geometry alone. A row that ends in _SLOPE is the
# coefficient of the measured log charge in the row before it.
(
    LOG_SCATTERED_PE,  # the logarithm of the expected charge that is not direct light
    CHARGE_SHIFT,  # moves the centre of log(1 + charge) from where the expected charge puts it
    CHARGE_WIDTH,  # sets the width of log(1 + charge)
    PROMPT_ODDS,  # the log odds that the first photoelectron is in the prompt peak, and not late light
    PROMPT_ODDS_SLOPE,
    PROMPT_DELAY,  # the prompt peak's place after FIRST_NS, in ns
    PROMPT_DELAY_SLOPE,
    PROMPT_WIDTH,  # sets that peak's width
    LATE_DELAY,  # sets the centre of the late light's log delay
    LATE_DELAY_SLOPE,
    LATE_WIDTH,  # sets the width of that log delay
    LATE_WIDTH_SLOPE,
    DIRECT_PE,  # the expected direct charge
    FIRST_NS,  # the earliest time at which light can arrive
) = range(14)
OUTPUT_COUNT = DIRECT_PE
PREDICTION_ROWS = FIRST_NS + 1

# The shapes of the distributions, and each one's height at its centre. The code multiplies their powers out for speed,
# so a shape cannot be changed here alone.
_NEGATIVE_BINOMIAL_SHAPE = f32(4)
_CHARGE_DOF, _CHARGE_PEAK = f32(5), f32(0.379607)
_PROMPT_DOF, _PROMPT_PEAK = f32(7), f32(0.384991)
_GAUSSIAN_PEAK = f32(0.398942)
# The slopes of the logistic curves that best approximate the cumulative distributions of the prompt peak's
# Student's t, and of a Gaussian.
_PROMPT_LOGISTIC_SLOPE = f32(1.54)
_GAUSSIAN_LOGISTIC_SLOPE = f32(1.7)

# Floors that no prediction can go under: the probability of a hit or of none, and the density of a time.
_PROBABILITY_FLOOR = f32(0.002)
_TIME_FLOOR_PER_NS = f32(5e-5)

# These give an output of about 1 a sensible size. A width is its least value plus its unit times squareplus(output).
_CHARGE_SHIFT_UNIT = f32(0.2)
_LEAST_CHARGE_WIDTH = f32(0.06)
_CHARGE_WIDTH_UNIT = f32(0.5)
_LEAST_PROMPT_WIDTH_NS = f32(0.9)
_PROMPT_WIDTH_UNIT_NS = f32(2)
_LEAST_LATE_WIDTH = f32(0.15)
# An output of zero puts the late light e^3 = 20 ns after its origin.
_TYPICAL_LOG_DELAY = f32(3)
# The outputs that are linear in log(1 + charge) are centred on this value, which is 3.5 pe.
_TYPICAL_LOG_CHARGE = f32(1.5)
# The late light's delay counts from this origin, and there is none until the onset after it.
_LATE_ORIGIN_NS = f32(-6)
_LATE_ONSET_NS = f32(2)

# Caps on what goes into an exponential, against overflow.
_MOST_LOG_PE = f32(9)
_MOST_LOG_ODDS = f32(12)
_MOST_LOG_DELAY = f32(6)
_MOST_SQUARED_PULL = f32(100)

# A time separates prompt from late light only in part, so it holds this share of a Bernoulli trial's information.
_ODDS_INFORMATION_SHARE = f32(0.5)


class ChargeTerm(NamedTuple):
    """The likelihood of one PMT's charge.

    ``unscaled_pe`` is the expected charge before the light scale. ``derivative`` (of the cost) and ``information`` (its
    weight in the Gauss-Newton Hessian) refer to the logarithm of the expected charge. ``outliers`` runs from 0 for a
    typical charge to 1 for an outlier.
    """

    probability: float
    unscaled_pe: float
    derivative: float
    information: float
    outliers: float


class TimeTerm(NamedTuple):
    """The likelihood of one PMT's time.

    The three kinds of information are the weights in the Gauss-Newton Hessian of the prompt peak's time, the late
    light's log delay and the prompt log odds. ``late_per_ns`` is the derivative of the log delay with respect to the
    time. ``outliers`` runs from 0 for a typical time to 1 for an outlier.
    """

    probability: float
    prompt_information: float
    late_information: float
    odds_information: float
    late_per_ns: float
    outliers: float


@vector_kernel
def squareplus(value: float) -> tuple[float, float]:
    """Return (x + sqrt(x^2 + 1)) / 2, a smooth map onto the positive numbers, and its derivative."""
    root = np.sqrt(value * value + f32(1))
    return f32(0.5) * (value + root), f32(0.5) * (value + root) / root


@vector_kernel
def mean_charge(prediction: Array, i: int) -> float:
    """Return the expected charge of PMT ``i``, scattered plus direct light, in pe."""
    return short_exp(min(prediction[LOG_SCATTERED_PE, i], _MOST_LOG_PE)) + prediction[DIRECT_PE, i]


@vector_kernel
def no_hit_probability(mean_pe: float) -> float:
    """Return the negative binomial's probability of zero: (1 + mean / shape)^-shape."""
    root = f32(1) / (f32(1) + mean_pe / _NEGATIVE_BINOMIAL_SHAPE)
    return (root * root) * (root * root)


@vector_kernel
def log_charge_centre(mean_pe: float) -> float:
    """Return the typical log(1 + charge) of a hit, which has about 1 pe however faint the light is."""
    return short_log(f32(1) + np.sqrt(f32(1) + mean_pe * mean_pe))


@vector_kernel
def charge_term(prediction: Array, i: int, log_charge: float, scale: float, gradient: Array) -> ChargeTerm:
    """Return the likelihood of PMT ``i``'s charge, and fill the charge's rows of ``gradient``.

    ``log_charge`` is log(1 + pe), and zero without a hit. ``scale`` multiplies the expected charge. The gradient is
    that of -log(probability) with respect to the rows of the prediction.
    """
    unscaled_pe = mean_charge(prediction, i)
    mean_pe = scale * unscaled_pe
    no_hit = no_hit_probability(mean_pe)
    # The derivative of the probability of a hit with respect to the logarithm of the mean.
    d_hit = no_hit * mean_pe / (f32(1) + mean_pe / _NEGATIVE_BINOMIAL_SHAPE)
    information = d_hit * d_hit / ((no_hit + _PROBABILITY_FLOOR) * (f32(1) - no_hit + _PROBABILITY_FLOOR))
    probability = no_hit + _PROBABILITY_FLOOR
    derivative = d_hit / probability
    d_shift = f32(0)
    d_width = f32(0)
    tail = f32(1)
    if log_charge > f32(0):
        raw_width, width_derivative = squareplus(prediction[CHARGE_WIDTH, i])
        inverse_width = f32(1) / (_LEAST_CHARGE_WIDTH + _CHARGE_WIDTH_UNIT * raw_width)
        root = np.sqrt(f32(1) + mean_pe * mean_pe)
        excess = log_charge - log_charge_centre(mean_pe) - _CHARGE_SHIFT_UNIT * prediction[CHARGE_SHIFT, i]
        pull = excess * inverse_width
        # Student's density is its peak times tail^((dof + 1) / 2).
        tail = _CHARGE_DOF / (_CHARGE_DOF + pull * pull)
        # The derivative of the centre with respect to the logarithm of the mean.
        centre_derivative = mean_pe * mean_pe / (root * (f32(1) + root))
        probability = (f32(1) - no_hit + _PROBABILITY_FLOOR) * _CHARGE_PEAK * inverse_width * tail * tail * tail
        d_centre = -((_CHARGE_DOF + f32(1)) / _CHARGE_DOF) * tail * pull * inverse_width
        derivative = d_centre * centre_derivative - d_hit / (f32(1) - no_hit + _PROBABILITY_FLOOR)
        information += tail * power(centre_derivative * inverse_width, 2)
        d_shift = _CHARGE_SHIFT_UNIT * d_centre
        d_width = (inverse_width + d_centre * pull) * _CHARGE_WIDTH_UNIT * width_derivative
    gradient[DIRECT_PE, i] = derivative / unscaled_pe
    gradient[LOG_SCATTERED_PE, i] = derivative - gradient[DIRECT_PE, i] * prediction[DIRECT_PE, i]
    gradient[CHARGE_SHIFT, i] = d_shift
    gradient[CHARGE_WIDTH, i] = d_width
    return ChargeTerm(probability, unscaled_pe, derivative, information, power(f32(1) - tail, 2))


@vector_kernel
def at_charge(prediction: Array, row: int, i: int, log_charge: float) -> float:
    """Evaluate an output that is linear in the measured log charge; its slope is in the next row."""
    return prediction[row, i] + prediction[row + 1, i] * (log_charge - _TYPICAL_LOG_CHARGE)


@vector_kernel
def _store_derivative(gradient: Array, row: int, i: int, log_charge: float, derivative: float) -> None:
    """Store the derivative with respect to a linear output as those of its intercept and its slope."""
    gradient[row, i] = derivative
    gradient[row + 1, i] = derivative * (log_charge - _TYPICAL_LOG_CHARGE)


@vector_kernel
def prompt_share(prediction: Array, i: int, log_charge: float) -> float:
    """Return the mixture weight of the prompt peak, for a hit of this log charge."""
    log_odds = min(max(at_charge(prediction, PROMPT_ODDS, i, log_charge), -_MOST_LOG_ODDS), _MOST_LOG_ODDS)
    return f32(1) / (f32(1) + short_exp(-log_odds))


@vector_kernel
def typical_delay_ns(prediction: Array, i: int, log_charge: float) -> float:
    """Return the mean of the prompt peak's delay and the late light's median delay, by their mixture weights."""
    share = prompt_share(prediction, i, log_charge)
    log_delay = min(_TYPICAL_LOG_DELAY + at_charge(prediction, LATE_DELAY, i, log_charge), _MOST_LOG_DELAY)
    late_ns = short_exp(log_delay) + _LATE_ORIGIN_NS
    return share * at_charge(prediction, PROMPT_DELAY, i, log_charge) + (f32(1) - share) * late_ns


@vector_kernel
def time_term(prediction: Array, i: int, log_charge: float, time_ns: float, timed: float, gradient: Array) -> TimeTerm:
    """Return the density of PMT ``i``'s time, and fill the time's rows of ``gradient`` for -log(density).

    ``time_ns`` counts from the muon's passing of the track's point. ``timed`` is 1, or 0 for a PMT that has no hit or
    whose offset is unmeasured; any finite time then has no effect.
    """
    delay_ns = time_ns - prediction[FIRST_NS, i]
    share = prompt_share(prediction, i, log_charge)

    raw_width, prompt_width_derivative = squareplus(prediction[PROMPT_WIDTH, i])
    per_ns = f32(1) / (_LEAST_PROMPT_WIDTH_NS + _PROMPT_WIDTH_UNIT_NS * raw_width)
    pull = (delay_ns - at_charge(prediction, PROMPT_DELAY, i, log_charge)) * per_ns
    tail = _PROMPT_DOF / (_PROMPT_DOF + pull * pull)
    prompt = share * _PROMPT_PEAK * per_ns * (tail * tail) * (tail * tail)

    raw_width, late_width_derivative = squareplus(at_charge(prediction, LATE_WIDTH, i, log_charge))
    per_log = f32(1) / (_LEAST_LATE_WIDTH + raw_width)
    late_ns = max(delay_ns - _LATE_ORIGIN_NS, _LATE_ONSET_NS)
    late_pull = (short_log(late_ns) - _TYPICAL_LOG_DELAY - at_charge(prediction, LATE_DELAY, i, log_charge)) * per_log
    late_per_ns = f32(1) / late_ns
    late_peak = (f32(1) - share) * _GAUSSIAN_PEAK * per_log * late_per_ns
    late = late_peak * short_exp(-f32(0.5) * min(late_pull * late_pull, _MOST_SQUARED_PULL))
    # Earlier hits are dark noise. At the log-normal's very foot their derivatives would swamp those of all other hits.
    late *= f32(late_ns > _LATE_ONSET_NS)

    probability = prompt + late + _TIME_FLOOR_PER_NS
    # From here on these are the posterior probabilities that this hit is prompt, and that it is late.
    prompt, late = prompt * (timed / probability), late * (timed / probability)
    d_prompt = -prompt * ((_PROMPT_DOF + f32(1)) / _PROMPT_DOF) * tail * pull * per_ns
    d_late = -late * late_pull * per_log
    d_odds = late * share - prompt * (f32(1) - share)
    d_width = (late * per_log + d_late * late_pull) * late_width_derivative
    _store_derivative(gradient, PROMPT_ODDS, i, log_charge, d_odds)
    _store_derivative(gradient, PROMPT_DELAY, i, log_charge, d_prompt)
    _store_derivative(gradient, LATE_DELAY, i, log_charge, d_late)
    _store_derivative(gradient, LATE_WIDTH, i, log_charge, d_width)
    gradient[PROMPT_WIDTH, i] = (prompt * per_ns + d_prompt * pull) * _PROMPT_WIDTH_UNIT_NS * prompt_width_derivative
    gradient[FIRST_NS, i] = d_prompt + (d_late - late) * late_per_ns
    return TimeTerm(
        probability=probability if timed else f32(1),
        prompt_information=prompt * tail * per_ns * per_ns,
        late_information=late * per_log * per_log,
        odds_information=timed * _ODDS_INFORMATION_SHARE * share * (f32(1) - share),
        late_per_ns=late_per_ns,
        outliers=timed - prompt * tail - late,
    )


@vector_kernel
def survival_probability(prediction: Array, i: int, log_charge: float, time_ns: float) -> float:
    """Return the probability that the first light comes after this time: the survival function of the time.

    Logistic curves approximate the cumulative distributions of the prompt peak and of the late light.
    """
    delay_ns = time_ns - prediction[FIRST_NS, i]
    width_ns = _LEAST_PROMPT_WIDTH_NS + _PROMPT_WIDTH_UNIT_NS * squareplus(prediction[PROMPT_WIDTH, i])[0]
    pull = (delay_ns - at_charge(prediction, PROMPT_DELAY, i, log_charge)) / width_ns
    log_delay = short_log(max(delay_ns - _LATE_ORIGIN_NS, _LATE_ONSET_NS))
    late_width = _LEAST_LATE_WIDTH + squareplus(at_charge(prediction, LATE_WIDTH, i, log_charge))[0]
    late_pull = (log_delay - _TYPICAL_LOG_DELAY - at_charge(prediction, LATE_DELAY, i, log_charge)) / late_width
    share = prompt_share(prediction, i, log_charge)
    prompt = share / (f32(1) + short_exp(min(_PROMPT_LOGISTIC_SLOPE * pull, _MOST_LOG_ODDS)))
    return prompt + (f32(1) - share) / (f32(1) + short_exp(min(_GAUSSIAN_LOGISTIC_SLOPE * late_pull, _MOST_LOG_ODDS)))
