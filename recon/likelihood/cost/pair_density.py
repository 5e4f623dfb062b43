"""How probable a zone's readings are when two muons light it: charges add, and the first light gives the time.

Each muon gets its share of every PMT's slopes and information, so that one muon's normal equations serve for both.
"""

import math

from recon.base.arrays import Array, Record, f32
from recon.base.jit import kernel, vector_kernel
from recon.base.simd import ONE, ZERO, exp, log
from recon.likelihood.cost.single import (
    BY_LOG_MEAN,
    BY_PROMPT_TIME,
    OF_BOTH_ROWS,
    OF_CHARGES,
    OF_MUON_ROWS,
    OF_TIMES,
    PMT_WEIGHT,
    QUANTITY_COUNT,
    UNSCALED_PE,
    keep_time_information,
)
from recon.likelihood.light_model.density import (
    CHARGE_SHIFT,
    CHARGE_WIDTH,
    DIRECT_PE,
    FIRST_NS,
    LOG_SCATTERED_PE,
    OUTPUT_COUNT,
    PROMPT_ODDS,
    chance_of_later,
    charge_term,
    mean_charge,
    time_term,
)

# Keeps a share that is zero from the logarithm.
_LEAST_SHARE = f32(1e-30)
# The rows of ``scratch.of_muon``: what is kept of each muon at each PMT from one loop to the next.
(
    _SHARE,  # of the expected charge
    _DENSITY,  # of the hit's time, if the muon came alone
    _MISFIT,  # of that time
    _ALONE,  # the chance that all the PMT's light is this muon's
    _LATER,  # the chance that its light comes after the hit
    _IS_FIRST,  # the chance that the hit is this muon's
) = range(OF_MUON_ROWS)
# The rows of ``scratch.of_both``. The first three are as in ChargeTerm.
(
    _CHARGE_SLOPE,
    _CHARGE_INFORMATION,
    _CHARGE_MISFIT,
    _HIDING_SLOPE,  # were one muon's light later, it would hide the other's less
) = range(OF_BOTH_ROWS)


@vector_kernel
def _sum_light(first: Array, second: Array, width: int, scratch: Record) -> None:
    summed = scratch.prediction
    for i in range(width):
        first_pe, second_pe = mean_charge(first, i), mean_charge(second, i)
        share = first_pe / (first_pe + second_pe)
        scratch.of_muon[0, _SHARE, i] = share
        scratch.of_muon[1, _SHARE, i] = ONE - share
        summed[DIRECT_PE, i] = first[DIRECT_PE, i] + second[DIRECT_PE, i]
        larger = max(first[LOG_SCATTERED_PE, i], second[LOG_SCATTERED_PE, i])
        apart = abs(first[LOG_SCATTERED_PE, i] - second[LOG_SCATTERED_PE, i])
        summed[LOG_SCATTERED_PE, i] = larger + log(ONE + exp(-apart))
        summed[CHARGE_SHIFT, i] = share * first[CHARGE_SHIFT, i] + (ONE - share) * second[CHARGE_SHIFT, i]
        summed[CHARGE_WIDTH, i] = share * first[CHARGE_WIDTH, i] + (ONE - share) * second[CHARGE_WIDTH, i]


@vector_kernel
def _charges_cost(reading: Record, zone: int, scale: float, scratch: Record) -> float:
    cost = ZERO
    for i in range(reading.width[zone]):
        is_pmt = reading.is_pmt[zone, i]
        charge = charge_term(scratch.prediction, i, reading.log_charge[zone, i], scale, scratch.gradient)
        scratch.of_both[_CHARGE_SLOPE, i] = is_pmt * charge.slope
        scratch.of_both[_CHARGE_INFORMATION, i] = is_pmt * charge.information
        scratch.of_both[_CHARGE_MISFIT, i] = charge.misfit
        cost -= is_pmt * log(charge.probability)
    return cost


@vector_kernel
def _share_charges(muon: Record, reading: Record, zone: int, own: Array, scratch: Record) -> None:
    prediction, gradient, information = muon.prediction[zone], muon.gradient[zone], muon.information[zone]
    summed = scratch.gradient
    slope = misfit = ZERO
    for i in range(reading.width[zone]):
        share = own[_SHARE, i]
        own_pe = mean_charge(prediction, i)
        gradient[DIRECT_PE, i] = summed[DIRECT_PE, i]
        gradient[LOG_SCATTERED_PE, i] = summed[DIRECT_PE, i] * (own_pe - prediction[DIRECT_PE, i])
        gradient[CHARGE_SHIFT, i] = share * summed[CHARGE_SHIFT, i]
        gradient[CHARGE_WIDTH, i] = share * summed[CHARGE_WIDTH, i]
        information[UNSCALED_PE, i] = own_pe
        information[BY_LOG_MEAN, i] = share * scratch.of_both[_CHARGE_INFORMATION, i]
        slope += share * scratch.of_both[_CHARGE_SLOPE, i]
        misfit += share * scratch.of_both[_CHARGE_MISFIT, i]
    muon.by_log_scale[zone] = PMT_WEIGHT * slope
    muon.misfit[OF_CHARGES] += misfit


@vector_kernel
def _own_times(muon: Record, reading: Record, zone: int, own: Array) -> None:
    """If a muon gives any light it gives a photoelectron, and otherwise its share of the charge."""
    prediction, gradient, information = muon.prediction[zone], muon.gradient[zone], muon.information[zone]
    t0_ns = f32(muon.t0_ns[zone])
    for i in range(reading.width[zone]):
        share = own[_SHARE, i]
        charge_pe = exp(reading.log_charge[zone, i]) - ONE
        log_charge = log(ONE + max(share * charge_pe, min(charge_pe, ONE)))
        time_ns = reading.time_ns[zone, i] - t0_ns
        time = time_term(prediction, i, log_charge, time_ns, reading.timed[zone, i], gradient)
        keep_time_information(information, i, time)
        own[_DENSITY, i] = time.probability
        own[_MISFIT, i] = time.misfit
        own[_ALONE, i] = exp(max(charge_pe, ONE) * log(max(share, _LEAST_SHARE)))
        own[_LATER, i] = chance_of_later(prediction, i, log_charge, time_ns)


@vector_kernel
def _times_cost(reading: Record, zone: int, scratch: Record) -> float:
    first, second = scratch.of_muon[0], scratch.of_muon[1]
    cost = ZERO
    for i in range(reading.width[zone]):
        timed = reading.timed[zone, i]
        both = max(ONE - first[_ALONE, i] - second[_ALONE, i], ZERO)
        of_first = first[_DENSITY, i] * (first[_ALONE, i] + both * second[_LATER, i])
        of_second = second[_DENSITY, i] * (second[_ALONE, i] + both * first[_LATER, i])
        probability = of_first + of_second
        first[_IS_FIRST, i] = of_first / probability
        second[_IS_FIRST, i] = of_second / probability
        scratch.of_both[_HIDING_SLOPE, i] = timed * both * first[_DENSITY, i] * second[_DENSITY, i] / probability
        cost -= timed * log(probability)
    return cost


@vector_kernel
def _share_times(muon: Record, reading: Record, zone: int, own: Array, scratch: Record) -> None:
    gradient, information = muon.gradient[zone], muon.information[zone]
    slope = misfit = ZERO
    for i in range(reading.width[zone]):
        is_first = own[_IS_FIRST, i]
        for row in range(PROMPT_ODDS, OUTPUT_COUNT):
            gradient[row, i] *= is_first
        for quantity in range(BY_PROMPT_TIME, QUANTITY_COUNT):
            information[quantity, i] *= is_first
        gradient[FIRST_NS, i] = is_first * gradient[FIRST_NS, i] - scratch.of_both[_HIDING_SLOPE, i]
        slope += gradient[FIRST_NS, i]
        misfit += is_first * own[_MISFIT, i]
    muon.by_t0[zone] = PMT_WEIGHT * slope
    muon.misfit[OF_TIMES] += misfit


@kernel
def read_shared_zone(muons: Array, reading: Record, zone: int, scratch: Record) -> float:
    """As ``cost.read_zone``, for a zone that both muons cross."""
    _sum_light(muons[0].prediction[zone], muons[1].prediction[zone], reading.width[zone], scratch)
    cost = _charges_cost(reading, zone, f32(math.exp(muons[0].log_scale[zone])), scratch)
    for index, muon in enumerate(muons):
        _share_charges(muon, reading, zone, scratch.of_muon[index], scratch)
        _own_times(muon, reading, zone, scratch.of_muon[index])
    cost += _times_cost(reading, zone, scratch)
    for index, muon in enumerate(muons):
        _share_times(muon, reading, zone, scratch.of_muon[index], scratch)
    return PMT_WEIGHT * cost
