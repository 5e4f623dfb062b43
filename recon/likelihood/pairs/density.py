"""How probable a zone's readings are when two muons light it: charges add, and the first light gives the time.

Each muon gets its share of every PMT's slopes and information, so that one muon's normal equations serve for both.
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.base.jit import vector_kernel
from recon.likelihood.cost import (
    BY_LOG_MEAN,
    OF_CHARGES,
    OF_TIMES,
    PMT_WEIGHT,
    UNSCALED_PE,
    State,
    ZoneState,
    keep_time_information,
)
from recon.likelihood.density import (
    CHARGE_SHIFT,
    CHARGE_WIDTH,
    DIRECT_PE,
    FIRST_NS,
    LOG_SCATTERED_PE,
    OUTPUT_COUNT,
    PROMPT_ODDS,
    ChargeTerm,
    TimeTerm,
    chance_of_later,
    charge_term,
    mean_charge,
    no_time_term,
    time_term,
)
from recon.likelihood.reading import ZoneReading


class _Light(NamedTuple):
    """One muon at a PMT that fired: the chance that all its light is this muon's, and that it comes after the hit."""

    time: TimeTerm
    alone: float
    later: float


@vector_kernel
def _summed_charge_term(
    first: Array, second: Array, i: int, share: float, log_charge: float, scale: float, summed: ZoneState
) -> ChargeTerm:
    """``share`` is the first muon's of the expected charge. ``summed`` is scratch space."""
    prediction = summed.prediction
    prediction[DIRECT_PE, i] = first[DIRECT_PE, i] + second[DIRECT_PE, i]
    larger = max(first[LOG_SCATTERED_PE, i], second[LOG_SCATTERED_PE, i])
    apart = abs(first[LOG_SCATTERED_PE, i] - second[LOG_SCATTERED_PE, i])
    prediction[LOG_SCATTERED_PE, i] = larger + math.log(1 + math.exp(-apart))
    for row in (CHARGE_SHIFT, CHARGE_WIDTH):
        prediction[row, i] = share * first[row, i] + (1 - share) * second[row, i]
    return charge_term(prediction, i, log_charge, scale, summed.gradient)


@vector_kernel
def _share_charge(state: State, zone: int, i: int, share: float, charge: ChargeTerm, summed: ZoneState) -> None:
    prediction, gradient, information = state.zones[zone]
    own_pe = share * charge.unscaled_pe
    gradient[DIRECT_PE, i] = summed.gradient[DIRECT_PE, i]
    gradient[LOG_SCATTERED_PE, i] = summed.gradient[DIRECT_PE, i] * (own_pe - prediction[DIRECT_PE, i])
    for row in (CHARGE_SHIFT, CHARGE_WIDTH):
        gradient[row, i] = share * summed.gradient[row, i]
    information[UNSCALED_PE, i] = own_pe
    information[BY_LOG_MEAN, i] = share * charge.information
    state.by_log_scale[zone] += PMT_WEIGHT * share * charge.slope
    state.misfit[OF_CHARGES] += share * charge.misfit


@vector_kernel
def _light(zone: ZoneState, i: int, share: float, charge_pe: float, time_ns: float) -> _Light:
    """If a muon gives any light it gives a photoelectron, and otherwise its share of the charge."""
    log_charge = math.log(1 + max(share * charge_pe, min(charge_pe, 1.0)))
    return _Light(
        time_term(zone.prediction, i, log_charge, time_ns, zone.gradient),
        share ** max(charge_pe, 1.0),
        chance_of_later(zone.prediction, i, log_charge, time_ns),
    )


@vector_kernel
def _share_time(state: State, zone: int, i: int, time: TimeTerm, is_first: float, hiding_slope: float) -> None:
    """``is_first`` is the chance that the hit is this muon's. Were its light later, it would hide the other's less."""
    gradient = state.zones[zone].gradient
    for row in range(PROMPT_ODDS, OUTPUT_COUNT):
        gradient[row, i] *= is_first
    gradient[FIRST_NS, i] = is_first * gradient[FIRST_NS, i] - hiding_slope
    keep_time_information(state.zones[zone].information, i, time, is_first)
    state.by_t0[zone] += PMT_WEIGHT * gradient[FIRST_NS, i]
    state.misfit[OF_TIMES] += is_first * time.misfit


@vector_kernel
def _first_light(
    states: tuple[State, State], zone: int, i: int, share: float, charge_pe: float, time_ns: float
) -> float:
    """The density of the hit's time."""
    first = _light(states[0].zones[zone], i, share, charge_pe, time_ns)
    second = _light(states[1].zones[zone], i, 1 - share, charge_pe, time_ns)
    both = max(1 - first.alone - second.alone, 0.0)
    of_first = first.time.probability * (first.alone + both * second.later)
    of_second = second.time.probability * (second.alone + both * first.later)
    probability = of_first + of_second
    hiding_slope = both * first.time.probability * second.time.probability / probability
    _share_time(states[0], zone, i, first.time, of_first / probability, hiding_slope)
    _share_time(states[1], zone, i, second.time, of_second / probability, hiding_slope)
    return probability


@vector_kernel
def read_shared_zone(states: tuple[State, State], zone: int, reading: ZoneReading, summed: ZoneState) -> float:
    """As ``cost.read_zone``, for a zone that both muons cross."""
    log_charge, time_ns, timed = reading
    first, second = states[0].zones[zone].prediction, states[1].zones[zone].prediction
    t0_ns, scale = states[0].nuisance.t0_ns[zone], math.exp(states[0].nuisance.log_scale[zone])
    cost = 0.0
    for i in range(len(timed)):
        first_pe = mean_charge(first, i)
        share = first_pe / (first_pe + mean_charge(second, i))
        charge = _summed_charge_term(first, second, i, share, log_charge[i], scale, summed)
        _share_charge(states[0], zone, i, share, charge, summed)
        _share_charge(states[1], zone, i, 1 - share, charge, summed)
        probability = charge.probability
        if timed[i]:
            charge_pe = math.exp(np.float64(log_charge[i])) - 1
            probability *= _first_light(states, zone, i, share, charge_pe, time_ns[i] - t0_ns)
        else:
            for state in states:
                _, gradient, information = state.zones[zone]
                keep_time_information(information, i, no_time_term(i, gradient), 1.0)
        cost -= math.log(probability)
    return PMT_WEIGHT * cost
