"""Compute the negative log-likelihood of a zone's PMTs when two muons light it.

The expected charges add. The hit time is the earlier of the two muons' first photoelectrons, so its density is that of
the minimum of two random times, mixed with the cases in which one muon gives all the light:

f = s^n f_1 + (1 - s)^n f_2 + (1 - s^n - (1 - s)^n) (f_1 S_2 + f_2 S_1)

s is the first muon's share of the expected charge, n the measured charge in pe, and f_k and S_k are the density and the
survival function of muon k's time. Each PMT's derivatives and information are divided between the muons, by their
shares of the charge and by the posterior probability that the hit is theirs, so that one muon's normal equations serve
for each.
"""

import math

from recon.base.arrays import Array, Record, f32
from recon.base.jit import kernel, vector_kernel
from recon.base.simd import exp, log
from recon.likelihood.cost.single import (
    LOG_MEAN,
    OF_BOTH_ROWS,
    OF_CHARGES,
    OF_MUON_ROWS,
    OF_TIMES,
    PEAK_TIME,
    PMT_WEIGHT,
    QUANTITY_COUNT,
    UNSCALED_PE,
    store_time_information,
)
from recon.likelihood.light_model.density import (
    CHARGE_SHIFT,
    CHARGE_WIDTH,
    DIRECT_PE,
    FIRST_NS,
    LOG_SCATTERED_PE,
    OUTPUT_COUNT,
    PROMPT_ODDS,
    charge_term,
    mean_charge,
    survival_probability,
    time_term,
)

# Keeps a share that is zero from the logarithm.
_LEAST_SHARE = f32(1e-30)
# The rows of ``scratch.of_muon``: the intermediate results for each muon at each PMT.
(
    _SHARE,  # of the expected charge
    _DENSITY,  # of the hit's time, if the muon came alone
    _OUTLIERS,  # how far that time is an outlier, from 0 to 1
    _ALONE,  # the probability that all the PMT's light is this muon's
    _SURVIVAL,  # the probability that its light comes after the hit
    _IS_FIRST,  # the posterior probability that the hit is this muon's
) = range(OF_MUON_ROWS)
# The rows of ``scratch.of_both``. The first three are as in ChargeTerm.
(
    _CHARGE_DERIVATIVE,
    _CHARGE_INFORMATION,
    _CHARGE_OUTLIERS,
    _SURVIVAL_DERIVATIVE,  # the part of the cost's derivative in a muon's time that comes from its survival function
) = range(OF_BOTH_ROWS)


@vector_kernel
def _sum_light(first: Array, second: Array, width: int, scratch: Record) -> None:
    """Store the two muons' summed prediction of the charge, and each one's share of it."""
    summed = scratch.prediction
    for i in range(width):
        first_pe, second_pe = mean_charge(first, i), mean_charge(second, i)
        share = first_pe / (first_pe + second_pe)
        scratch.of_muon[0, _SHARE, i] = share
        scratch.of_muon[1, _SHARE, i] = f32(1) - share
        summed[DIRECT_PE, i] = first[DIRECT_PE, i] + second[DIRECT_PE, i]
        larger = max(first[LOG_SCATTERED_PE, i], second[LOG_SCATTERED_PE, i])
        apart = abs(first[LOG_SCATTERED_PE, i] - second[LOG_SCATTERED_PE, i])
        summed[LOG_SCATTERED_PE, i] = larger + log(f32(1) + exp(-apart))
        summed[CHARGE_SHIFT, i] = share * first[CHARGE_SHIFT, i] + (f32(1) - share) * second[CHARGE_SHIFT, i]
        summed[CHARGE_WIDTH, i] = share * first[CHARGE_WIDTH, i] + (f32(1) - share) * second[CHARGE_WIDTH, i]


@vector_kernel
def _charges_cost(observed: Record, zone: int, scale: float, scratch: Record) -> float:
    """Return the negative log-likelihood of a zone's charges under the summed prediction."""
    cost = f32(0)
    for i in range(observed.width[zone]):
        is_pmt = observed.is_pmt[zone, i]
        charge = charge_term(scratch.prediction, i, observed.log_charge[zone, i], scale, scratch.gradient)
        scratch.of_both[_CHARGE_DERIVATIVE, i] = is_pmt * charge.derivative
        scratch.of_both[_CHARGE_INFORMATION, i] = is_pmt * charge.information
        scratch.of_both[_CHARGE_OUTLIERS, i] = charge.outliers
        cost -= is_pmt * log(charge.probability)
    return cost


@vector_kernel
def _share_charges(muon: Record, observed: Record, zone: int, own: Array, scratch: Record) -> None:
    """Give one muon its share of the derivatives, the information and the outliers of the charges."""
    prediction, gradient, information = muon.prediction[zone], muon.gradient[zone], muon.information[zone]
    summed = scratch.gradient
    derivative = outliers = f32(0)
    for i in range(observed.width[zone]):
        share = own[_SHARE, i]
        own_pe = mean_charge(prediction, i)
        gradient[DIRECT_PE, i] = summed[DIRECT_PE, i]
        gradient[LOG_SCATTERED_PE, i] = summed[DIRECT_PE, i] * (own_pe - prediction[DIRECT_PE, i])
        gradient[CHARGE_SHIFT, i] = share * summed[CHARGE_SHIFT, i]
        gradient[CHARGE_WIDTH, i] = share * summed[CHARGE_WIDTH, i]
        information[UNSCALED_PE, i] = own_pe
        information[LOG_MEAN, i] = share * scratch.of_both[_CHARGE_INFORMATION, i]
        derivative += share * scratch.of_both[_CHARGE_DERIVATIVE, i]
        outliers += share * scratch.of_both[_CHARGE_OUTLIERS, i]
    muon.log_scale_derivative[zone] = PMT_WEIGHT * derivative
    muon.outliers[OF_CHARGES] += outliers


@vector_kernel
def _single_muon_times(muon: Record, observed: Record, zone: int, own: Array) -> None:
    """Evaluate the density and the survival function of each hit time for one muon alone.

    The charge that they depend on is the muon's share of the measured one, but at least one photoelectron.
    """
    prediction, gradient, information = muon.prediction[zone], muon.gradient[zone], muon.information[zone]
    t0_ns = f32(muon.t0_ns[zone])
    for i in range(observed.width[zone]):
        share = own[_SHARE, i]
        charge_pe = exp(observed.log_charge[zone, i]) - f32(1)
        log_charge = log(f32(1) + max(share * charge_pe, min(charge_pe, f32(1))))
        time_ns = observed.time_ns[zone, i] - t0_ns
        time = time_term(prediction, i, log_charge, time_ns, observed.timed[zone, i], gradient)
        store_time_information(information, i, time)
        own[_DENSITY, i] = time.probability
        own[_OUTLIERS, i] = time.outliers
        own[_ALONE, i] = exp(max(charge_pe, f32(1)) * log(max(share, _LEAST_SHARE)))
        own[_SURVIVAL, i] = survival_probability(prediction, i, log_charge, time_ns)


@vector_kernel
def _times_cost(observed: Record, zone: int, scratch: Record) -> float:
    """Return the negative log-likelihood of a zone's times, and store the probability that each hit is a muon's."""
    first, second = scratch.of_muon[0], scratch.of_muon[1]
    cost = f32(0)
    for i in range(observed.width[zone]):
        timed = observed.timed[zone, i]
        both = max(f32(1) - first[_ALONE, i] - second[_ALONE, i], f32(0))
        of_first = first[_DENSITY, i] * (first[_ALONE, i] + both * second[_SURVIVAL, i])
        of_second = second[_DENSITY, i] * (second[_ALONE, i] + both * first[_SURVIVAL, i])
        probability = of_first + of_second
        first[_IS_FIRST, i] = of_first / probability
        second[_IS_FIRST, i] = of_second / probability
        scratch.of_both[_SURVIVAL_DERIVATIVE, i] = timed * both * first[_DENSITY, i] * second[_DENSITY, i] / probability
        cost -= timed * log(probability)
    return cost


@vector_kernel
def _share_times(muon: Record, observed: Record, zone: int, own: Array, scratch: Record) -> None:
    """Weight one muon's derivatives and information of the times by the probability that each hit is its own."""
    gradient, information = muon.gradient[zone], muon.information[zone]
    derivative = outliers = f32(0)
    for i in range(observed.width[zone]):
        is_first = own[_IS_FIRST, i]
        for row in range(PROMPT_ODDS, OUTPUT_COUNT):
            gradient[row, i] *= is_first
        for quantity in range(PEAK_TIME, QUANTITY_COUNT):
            information[quantity, i] *= is_first
        gradient[FIRST_NS, i] = is_first * gradient[FIRST_NS, i] - scratch.of_both[_SURVIVAL_DERIVATIVE, i]
        derivative += gradient[FIRST_NS, i]
        outliers += is_first * own[_OUTLIERS, i]
    muon.t0_derivative[zone] = PMT_WEIGHT * derivative
    muon.outliers[OF_TIMES] += outliers


@kernel
def shared_zone_cost(muons: Array, observed: Record, zone: int, scratch: Record) -> float:
    """Return the cost of the PMTs of a zone that both muons cross, and fill that zone's part of ``muons``."""
    _sum_light(muons[0].prediction[zone], muons[1].prediction[zone], observed.width[zone], scratch)
    cost = _charges_cost(observed, zone, f32(math.exp(muons[0].log_scale[zone])), scratch)
    for index, muon in enumerate(muons):
        _share_charges(muon, observed, zone, scratch.of_muon[index], scratch)
        _single_muon_times(muon, observed, zone, scratch.of_muon[index])
    cost += _times_cost(observed, zone, scratch)
    for index, muon in enumerate(muons):
        _share_times(muon, observed, zone, scratch.of_muon[index], scratch)
    return PMT_WEIGHT * cost
