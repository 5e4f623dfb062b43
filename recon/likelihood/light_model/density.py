"""How probable one PMT's reading is, given the light model's prediction for it. docs/likelihood.md has the formula.

Whether it fires follows a negative binomial, and log(1 + charge) a Student t, so that showers cost little. Its time
is a mixture of a prompt peak, late light that is log-normal, and a flat floor. The first two move with the charge.

The shipped model was fitted with these forms and numbers, so run ``muonpool fit likelihood`` after a change here.
"""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, f32
from recon.base.jit import vector_kernel
from recon.base.simd import HALF, ONE, ZERO, exp, log

# The rows of a prediction: the network's outputs, then two from geometry alone. A row that ends in _SLOPE follows its
# output, and says how that changes with the measured log charge.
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
_CHARGE_FREEDOM, _CHARGE_PEAK = f32(5), f32(0.379607)
_PROMPT_FREEDOM, _PROMPT_PEAK = f32(7), f32(0.384991)
_GAUSSIAN_PEAK = f32(0.398942)
# The logistic curves that come nearest to the integrals of the last two.
_PROMPT_LOGISTIC_SLOPE = f32(1.54)
_GAUSSIAN_LOGISTIC_SLOPE = f32(1.7)

# Floors that no prediction can go under: the chance of a PMT firing or failing to, and the density of a time.
_MISFIRE = f32(0.002)
_TIME_FLOOR_PER_NS = f32(5e-5)

# These give an output of about 1 a sensible size. A width is its least value plus its unit times positive(output).
_CHARGE_SHIFT_UNIT = f32(0.2)
_LEAST_CHARGE_WIDTH = f32(0.06)
_CHARGE_WIDTH_UNIT = f32(0.5)
_LEAST_PROMPT_WIDTH_NS = f32(0.9)
_PROMPT_WIDTH_UNIT_NS = f32(2)
_LEAST_LATE_WIDTH = f32(0.15)
# An output of zero puts the late light e^3 = 20 ns after its origin.
_TYPICAL_LOG_DELAY = f32(3)
# The sloped outputs pivot about this log(1 + charge), which is 3.5 pe.
_TYPICAL_LOG_CHARGE = f32(1.5)
# The late light's delay counts from this origin, and there is none until the onset after it.
_LATE_ORIGIN_NS = f32(-6)
_LATE_ONSET_NS = f32(2)

# Caps on what goes into an exponential, against overflow.
_MOST_LOG_PE = f32(9)
_MOST_LOG_ODDS = f32(12)
_MOST_LOG_DELAY = f32(6)
_MOST_SQUARED_PULL = f32(100)

# A time tells prompt from late light only in part, so it holds this share of a coin toss's information on the odds.
_ODDS_INFORMATION_SHARE = f32(0.5)


class ChargeTerm(NamedTuple):
    """``slope`` and ``information`` are by the logarithm of the expected charge. ``misfit`` runs from 0 to 1."""

    probability: float
    unscaled_pe: float
    slope: float
    information: float
    misfit: float


class TimeTerm(NamedTuple):
    """The information is that on the prompt peak's place, on the late light's log delay, and on the prompt odds.

    ``late_per_ns`` is the slope of that log delay by the time. ``misfit`` runs from 0 to 1.
    """

    probability: float
    prompt_information: float
    late_information: float
    odds_information: float
    late_per_ns: float
    misfit: float


@vector_kernel
def positive(value: float) -> tuple[float, float]:
    """A smooth map onto the positive numbers, and its slope."""
    root = np.sqrt(value * value + ONE)
    return HALF * (value + root), HALF * (value + root) / root


@vector_kernel
def mean_charge(prediction: Array, i: int) -> float:
    """Scattered plus direct light, in pe."""
    return exp(min(prediction[LOG_SCATTERED_PE, i], _MOST_LOG_PE)) + prediction[DIRECT_PE, i]


@vector_kernel
def chance_of_silence(mean_pe: float) -> float:
    """The negative binomial's chance of zero: (1 + mean / shape)^-shape."""
    root = ONE / (ONE + mean_pe / _NEGATIVE_BINOMIAL_SHAPE)
    return (root * root) * (root * root)


@vector_kernel
def log_charge_centre(mean_pe: float) -> float:
    """log(1 + charge) of a PMT that fired, which has about 1 pe however faint the light is."""
    return log(ONE + np.sqrt(ONE + mean_pe * mean_pe))


@vector_kernel
def charge_term(prediction: Array, i: int, log_charge: float, scale: float, gradient: Array) -> ChargeTerm:
    """``log_charge`` is log(1 + pe), zero for a silent PMT. ``gradient`` gets the slopes of -log(probability)."""
    unscaled_pe = mean_charge(prediction, i)
    mean_pe = scale * unscaled_pe
    silence = chance_of_silence(mean_pe)
    # How fast that chance falls with the logarithm of the mean.
    fall = silence * mean_pe / (ONE + mean_pe / _NEGATIVE_BINOMIAL_SHAPE)
    information = fall * fall / ((silence + _MISFIRE) * (ONE - silence + _MISFIRE))
    probability = silence + _MISFIRE
    slope = fall / probability
    by_shift = ZERO
    by_width = ZERO
    tail = ONE
    if log_charge > ZERO:
        raw_width, width_slope = positive(prediction[CHARGE_WIDTH, i])
        inverse_width = ONE / (_LEAST_CHARGE_WIDTH + _CHARGE_WIDTH_UNIT * raw_width)
        root = np.sqrt(ONE + mean_pe * mean_pe)
        excess = log_charge - log_charge_centre(mean_pe) - _CHARGE_SHIFT_UNIT * prediction[CHARGE_SHIFT, i]
        pull = excess * inverse_width
        # Student's density is its peak times tail^((freedom + 1) / 2).
        tail = _CHARGE_FREEDOM / (_CHARGE_FREEDOM + pull * pull)
        # How fast the centre rises with the logarithm of the mean.
        rise = mean_pe * mean_pe / (root * (ONE + root))
        probability = (ONE - silence + _MISFIRE) * _CHARGE_PEAK * inverse_width * tail * tail * tail
        by_centre = -((_CHARGE_FREEDOM + ONE) / _CHARGE_FREEDOM) * tail * pull * inverse_width
        slope = by_centre * rise - fall / (ONE - silence + _MISFIRE)
        information += tail * (rise * inverse_width) ** 2
        by_shift = _CHARGE_SHIFT_UNIT * by_centre
        by_width = (inverse_width + by_centre * pull) * _CHARGE_WIDTH_UNIT * width_slope
    gradient[DIRECT_PE, i] = slope / unscaled_pe
    gradient[LOG_SCATTERED_PE, i] = slope - gradient[DIRECT_PE, i] * prediction[DIRECT_PE, i]
    gradient[CHARGE_SHIFT, i] = by_shift
    gradient[CHARGE_WIDTH, i] = by_width
    return ChargeTerm(probability, unscaled_pe, slope, information, (ONE - tail) ** 2)


@vector_kernel
def sloped(prediction: Array, row: int, i: int, log_charge: float) -> float:
    """An output that is linear in the measured log charge; its slope is in the next row."""
    return prediction[row, i] + prediction[row + 1, i] * (log_charge - _TYPICAL_LOG_CHARGE)


@vector_kernel
def _keep_sloped(gradient: Array, row: int, i: int, log_charge: float, slope: float) -> None:
    gradient[row, i] = slope
    gradient[row + 1, i] = slope * (log_charge - _TYPICAL_LOG_CHARGE)


@vector_kernel
def prompt_share(prediction: Array, i: int, log_charge: float) -> float:
    log_odds = min(max(sloped(prediction, PROMPT_ODDS, i, log_charge), -_MOST_LOG_ODDS), _MOST_LOG_ODDS)
    return ONE / (ONE + exp(-log_odds))


@vector_kernel
def typical_delay_ns(prediction: Array, i: int, log_charge: float) -> float:
    """The prompt peak's place and the late light's median, weighted by their shares."""
    share = prompt_share(prediction, i, log_charge)
    log_delay = min(_TYPICAL_LOG_DELAY + sloped(prediction, LATE_DELAY, i, log_charge), _MOST_LOG_DELAY)
    late_ns = exp(log_delay) + _LATE_ORIGIN_NS
    return share * sloped(prediction, PROMPT_DELAY, i, log_charge) + (ONE - share) * late_ns


@vector_kernel
def time_term(prediction: Array, i: int, log_charge: float, time_ns: float, timed: float, gradient: Array) -> TimeTerm:
    """``time_ns`` counts from the muon's passing of the track's point. ``gradient`` is as in ``charge_term``.

    ``timed`` is 1, or 0 for a PMT that is silent or whose offset is unmeasured. Any finite time then has no effect.
    """
    delay_ns = time_ns - prediction[FIRST_NS, i]
    share = prompt_share(prediction, i, log_charge)

    raw_width, prompt_width_slope = positive(prediction[PROMPT_WIDTH, i])
    per_ns = ONE / (_LEAST_PROMPT_WIDTH_NS + _PROMPT_WIDTH_UNIT_NS * raw_width)
    pull = (delay_ns - sloped(prediction, PROMPT_DELAY, i, log_charge)) * per_ns
    tail = _PROMPT_FREEDOM / (_PROMPT_FREEDOM + pull * pull)
    prompt = share * _PROMPT_PEAK * per_ns * (tail * tail) * (tail * tail)

    raw_width, late_width_slope = positive(sloped(prediction, LATE_WIDTH, i, log_charge))
    per_log = ONE / (_LEAST_LATE_WIDTH + raw_width)
    late_ns = max(delay_ns - _LATE_ORIGIN_NS, _LATE_ONSET_NS)
    late_pull = (log(late_ns) - _TYPICAL_LOG_DELAY - sloped(prediction, LATE_DELAY, i, log_charge)) * per_log
    late_per_ns = ONE / late_ns
    late_peak = (ONE - share) * _GAUSSIAN_PEAK * per_log * late_per_ns
    late = late_peak * exp(-HALF * min(late_pull * late_pull, _MOST_SQUARED_PULL))
    # Earlier hits are dark noise. At the log-normal's very foot their slopes would swamp those of all the others.
    late *= f32(late_ns > _LATE_ONSET_NS)

    probability = prompt + late + _TIME_FLOOR_PER_NS
    # From here on, the chances that this very hit is prompt, and that it is late.
    prompt, late = prompt * (timed / probability), late * (timed / probability)
    by_prompt = -prompt * ((_PROMPT_FREEDOM + ONE) / _PROMPT_FREEDOM) * tail * pull * per_ns
    by_late = -late * late_pull * per_log
    by_odds = late * share - prompt * (ONE - share)
    by_width = (late * per_log + by_late * late_pull) * late_width_slope
    _keep_sloped(gradient, PROMPT_ODDS, i, log_charge, by_odds)
    _keep_sloped(gradient, PROMPT_DELAY, i, log_charge, by_prompt)
    _keep_sloped(gradient, LATE_DELAY, i, log_charge, by_late)
    _keep_sloped(gradient, LATE_WIDTH, i, log_charge, by_width)
    gradient[PROMPT_WIDTH, i] = (prompt * per_ns + by_prompt * pull) * _PROMPT_WIDTH_UNIT_NS * prompt_width_slope
    gradient[FIRST_NS, i] = by_prompt + (by_late - late) * late_per_ns
    return TimeTerm(
        probability=probability if timed else ONE,
        prompt_information=prompt * tail * per_ns * per_ns,
        late_information=late * per_log * per_log,
        odds_information=timed * _ODDS_INFORMATION_SHARE * share * (ONE - share),
        late_per_ns=late_per_ns,
        misfit=timed - prompt * tail - late,
    )


@vector_kernel
def chance_of_later(prediction: Array, i: int, log_charge: float, time_ns: float) -> float:
    """That the light of ``time_term`` comes after this time, with logistic curves for the two integrals."""
    delay_ns = time_ns - prediction[FIRST_NS, i]
    width_ns = _LEAST_PROMPT_WIDTH_NS + _PROMPT_WIDTH_UNIT_NS * positive(prediction[PROMPT_WIDTH, i])[0]
    pull = (delay_ns - sloped(prediction, PROMPT_DELAY, i, log_charge)) / width_ns
    log_delay = log(max(delay_ns - _LATE_ORIGIN_NS, _LATE_ONSET_NS))
    late_width = _LEAST_LATE_WIDTH + positive(sloped(prediction, LATE_WIDTH, i, log_charge))[0]
    late_pull = (log_delay - _TYPICAL_LOG_DELAY - sloped(prediction, LATE_DELAY, i, log_charge)) / late_width
    share = prompt_share(prediction, i, log_charge)
    prompt = share / (ONE + exp(min(_PROMPT_LOGISTIC_SLOPE * pull, _MOST_LOG_ODDS)))
    return prompt + (ONE - share) / (ONE + exp(min(_GAUSSIAN_LOGISTIC_SLOPE * late_pull, _MOST_LOG_ODDS)))
