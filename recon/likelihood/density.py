"""How probable one PMT's reading is, given the light model's outputs for it.

Whether it fires follows a negative binomial, and log(1 + charge) a Student t, so that showers cost little. Its time
is a mixture of a prompt peak, late light that is log-normal, and a flat floor; all shift with the measured charge.
"""

import math
from typing import NamedTuple

import numpy as np

from muonpool_base.arrays import Array
from muonpool_base.jit import vector_kernel

# The rows of a prediction: the network's outputs, then two from geometry alone.
(
    LOG_SCATTERED_PE,
    CHARGE_SHIFT,
    CHARGE_WIDTH,
    PROMPT_ODDS,
    PROMPT_ODDS_SLOPE,
    PROMPT_DELAY,
    PROMPT_DELAY_SLOPE,
    PROMPT_WIDTH,
    LATE_DELAY,
    LATE_DELAY_SLOPE,
    LATE_WIDTH,
    LATE_WIDTH_SLOPE,
    DIRECT_PE,
    FIRST_NS,
) = range(14)
OUTPUT_COUNT, PREDICTION_ROWS = DIRECT_PE, FIRST_NS + 1

_MISFIRE = 0.002
_TIME_FLOOR_PER_NS = 5e-5
_TYPICAL_LOG_CHARGE = 1.5
_LATE_ORIGIN_NS = -6.0
_LATE_ONSET_NS = 2.0
_STUDENT_5, _STUDENT_7, _GAUSS = 0.379607, 0.384991, 0.398942


class ChargeTerm(NamedTuple):
    """``slope`` and ``information`` are by the logarithm of the expected charge. ``misfit`` runs from 0 to 1."""

    probability: float
    mean_pe: float
    slope: float
    information: float
    misfit: float


class TimeTerm(NamedTuple):
    """The information on the prompt peak's place, on the late light's log delay, and on the prompt odds."""

    probability: float
    prompt_information: float
    late_information: float
    odds_information: float
    late_per_ns: float
    misfit: float


@vector_kernel
def positive(value: float) -> tuple[float, float]:
    """A smooth map onto the positive numbers, and its slope."""
    root = np.sqrt(value * value + 1)
    return (value + root) / 2, (value + root) / (2 * root)


@vector_kernel
def mean_charge(prediction: Array, i: int) -> float:
    return math.exp(min(np.float64(prediction[LOG_SCATTERED_PE, i]), 9.0)) + prediction[DIRECT_PE, i]


@vector_kernel
def chance_of_silence(mean_pe: float) -> float:
    root = 1 / (1 + mean_pe / 4)
    return (root * root) * (root * root)


@vector_kernel
def log_charge_centre(mean_pe: float) -> float:
    """log(1 + charge) of a PMT that fired."""
    return math.log(1 + np.sqrt(1 + mean_pe * mean_pe))


@vector_kernel
def charge_term(prediction: Array, i: int, log_charge: float, scale: float, gradient: Array) -> ChargeTerm:
    """``log_charge`` is log(1 + pe), zero for a silent PMT. ``gradient`` gets the slopes of -log(probability)."""
    unscaled_pe = mean_charge(prediction, i)
    mean_pe = scale * unscaled_pe
    silence = chance_of_silence(mean_pe)
    fall = silence * mean_pe / (1 + mean_pe / 4)
    information = fall * fall / ((silence + _MISFIRE) * (1 - silence + _MISFIRE))
    probability = silence + _MISFIRE
    slope, by_shift, by_width, tail = fall / probability, 0.0, 0.0, 1.0
    if log_charge > 0:
        raw_width, width_slope = positive(prediction[CHARGE_WIDTH, i])
        inverse_width, root = 1 / (0.06 + 0.5 * raw_width), np.sqrt(1 + mean_pe * mean_pe)
        pull = (log_charge - log_charge_centre(mean_pe) - 0.2 * prediction[CHARGE_SHIFT, i]) * inverse_width
        tail, rise = 5 / (5 + pull * pull), mean_pe * mean_pe / (root * (1 + root))
        probability = (1 - silence + _MISFIRE) * _STUDENT_5 * inverse_width * tail * tail * tail
        by_centre = -1.2 * tail * pull * inverse_width
        slope = by_centre * rise - fall / (1 - silence + _MISFIRE)
        information += tail * (rise * inverse_width) ** 2
        by_shift, by_width = 0.2 * by_centre, (inverse_width + by_centre * pull) * 0.5 * width_slope
    gradient[DIRECT_PE, i] = slope / unscaled_pe
    gradient[LOG_SCATTERED_PE, i] = slope - gradient[DIRECT_PE, i] * prediction[DIRECT_PE, i]
    gradient[CHARGE_SHIFT, i], gradient[CHARGE_WIDTH, i] = by_shift, by_width
    return ChargeTerm(probability, unscaled_pe, slope, information, (1 - tail) ** 2)


@vector_kernel
def sloped(prediction: Array, row: int, i: int, log_charge: float) -> float:
    """An output that is linear in the measured log charge; its slope is in the next row."""
    return prediction[row, i] + prediction[row + 1, i] * (log_charge - _TYPICAL_LOG_CHARGE)


@vector_kernel
def prompt_share(prediction: Array, i: int, log_charge: float) -> float:
    return 1 / (1 + math.exp(-min(max(sloped(prediction, PROMPT_ODDS, i, log_charge), -12.0), 12.0)))


@vector_kernel
def typical_delay_ns(prediction: Array, i: int, log_charge: float) -> float:
    share = prompt_share(prediction, i, log_charge)
    late_ns = math.exp(min(3 + sloped(prediction, LATE_DELAY, i, log_charge), 6.0)) + _LATE_ORIGIN_NS
    return share * sloped(prediction, PROMPT_DELAY, i, log_charge) + (1 - share) * late_ns


@vector_kernel
def time_term(prediction: Array, i: int, log_charge: float, time_ns: float, gradient: Array) -> TimeTerm:
    """``time_ns`` counts from the muon's passing of the track's point."""
    delay_ns, share = time_ns - prediction[FIRST_NS, i], prompt_share(prediction, i, log_charge)

    raw_width, prompt_width_slope = positive(prediction[PROMPT_WIDTH, i])
    per_ns = 1 / (0.9 + 2 * raw_width)
    pull = (delay_ns - sloped(prediction, PROMPT_DELAY, i, log_charge)) * per_ns
    tail = 7 / (7 + pull * pull)
    prompt = share * _STUDENT_7 * per_ns * (tail * tail) * (tail * tail)

    raw_width, late_width_slope = positive(sloped(prediction, LATE_WIDTH, i, log_charge))
    per_log, late_ns = 1 / (0.15 + raw_width), max(delay_ns - _LATE_ORIGIN_NS, _LATE_ONSET_NS)
    late_pull = (math.log(late_ns) - 3 - sloped(prediction, LATE_DELAY, i, log_charge)) * per_log
    late_per_ns = 1 / late_ns
    late = (1 - share) * _GAUSS * per_log * late_per_ns * math.exp(-0.5 * min(late_pull * late_pull, 100.0))
    # Earlier hits are dark noise. At the log-normal's very foot their slopes would swamp those of all the others.
    late *= late_ns > _LATE_ONSET_NS

    probability = prompt + late + _TIME_FLOOR_PER_NS
    prompt, late = prompt / probability, late / probability
    by_prompt, by_late = -prompt * (8 / 7) * tail * pull * per_ns, -late * late_pull * per_log
    by_odds = late * share - prompt * (1 - share)
    by_width = (late * per_log + by_late * late_pull) * late_width_slope
    for row, slope in (
        (PROMPT_ODDS, by_odds),
        (PROMPT_DELAY, by_prompt),
        (LATE_DELAY, by_late),
        (LATE_WIDTH, by_width),
    ):
        gradient[row, i], gradient[row + 1, i] = slope, slope * (log_charge - _TYPICAL_LOG_CHARGE)
    gradient[PROMPT_WIDTH, i] = (prompt * per_ns + by_prompt * pull) * 2 * prompt_width_slope
    gradient[FIRST_NS, i] = by_prompt + (by_late - late) * late_per_ns
    odds_information = 0.5 * share * (1 - share)
    misfit = 1 - prompt * tail - late
    return TimeTerm(probability, prompt * tail * per_ns**2, late * per_log**2, odds_information, late_per_ns, misfit)


@vector_kernel
def no_time_term(i: int, gradient: Array) -> TimeTerm:
    for row in range(PROMPT_ODDS, OUTPUT_COUNT):
        gradient[row, i] = 0
    gradient[FIRST_NS, i] = 0
    return TimeTerm(1.0, 0.0, 0.0, 0.0, 0.0, 0.0)
