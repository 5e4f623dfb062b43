"""What each channel should have read in events whose tracks are known, for calibrating the channels."""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record, record_type
from recon.base.jit import entry_kernel, kernel
from recon.geometry.trajectory import TRACK_PARAMETERS, Trajectory
from recon.hall import IWS, OWS
from recon.hall.pmts import ZONE_COUNT
from recon.hits import Hits
from recon.likelihood.ad_light import AdSetup, ad_light_of, delays_ns
from recon.likelihood.cost import BY_PROMPT_TIME, Nuisance, Problem, State, evaluate
from recon.likelihood.density import DIRECT_PE, FIRST_NS, PROMPT_DELAY, mean_charge, prompt_share, sloped
from recon.likelihood.fit import Setup, record_fit, refined, sharp_problem
from recon.likelihood.normal_equations import PARAMETER_COUNT, T0_OF_ZONE, normal_equations, prediction_slopes
from recon.likelihood.reading import reading_of, zone_reading, zone_slots

# One channel in one event. All is zero in a zone that is dark, or that the track misses.
EXPECTATION = record_type(
    charge_pe=np.float32,  # measured
    mean_pe=np.float32,  # expected, with the event's own light scale
    direct_pe=np.float32,  # the direct part of that
    prompt_share=np.float32,  # the chance that a hit of this charge is in the prompt peak; zero without a time
    residual_ns=np.float32,  # the time after that peak, at the very minimum of the event's cost
    weight=np.float32,  # of that residual: its inverse variance, times the chance that this very hit is prompt
    time_slopes=(np.float32, PARAMETER_COUNT),  # of the peak's time, by the parameters of the event's fit
)


class Expectations(NamedTuple):
    """``channels`` (events, slots) are EXPECTATION records; ``covariance`` is that of all of each fit's parameters."""

    channels: Array
    covariance: Array


def expectations_of(hits: Hits, setup: Setup, fits: Array) -> Expectations:
    """``fits`` are FIT records, perhaps made with slightly other constants. They are brought up to date in place."""
    expected = Expectations(
        np.zeros((len(fits), setup.slots.total), EXPECTATION), np.zeros((len(fits), PARAMETER_COUNT, PARAMETER_COUNT))
    )
    _fill_expectations(hits, setup, fits, expected)
    return expected


@entry_kernel
def _fill_expectations(hits: Hits, setup: Setup, fits: Array, expected: Expectations) -> None:
    for event, fit in enumerate(fits):
        if not fit.fitted:
            continue
        problem = sharp_problem(setup, reading_of(hits, event, setup.slots, setup.ads))
        state = evaluate(problem, _track_of(fit), _nuisance_of(fit, setup.log_light_scale))
        state, covariance = refined(problem, state)
        rival = fit.rival_gap, fit.rival_rad
        record_fit(problem, [state], covariance, fit)
        fit.rival_gap, fit.rival_rad = rival
        for i in range(PARAMETER_COUNT):
            for j in range(PARAMETER_COUNT):
                expected.covariance[event, i, j] = covariance[i, j]
        slopes = prediction_slopes(problem, state)
        # A fit stops short of its minimum, and would not follow a small change of the offsets.
        step = -np.dot(covariance, normal_equations(problem, state, slopes)[0])
        for zone in range(ZONE_COUNT):
            if state.crossed[zone]:
                begin, end = zone_slots(zone, setup.slots.iws_count, setup.slots.total)
                _store_zone(problem, state, zone, slopes[zone], step, expected.channels[event, begin:end])


def ad_delays(hits: Hits, setup: AdSetup, fits: Array) -> Array:
    """For each hit of an AD that saw the muon: its time less the expected one, which lacks T0. NaN for all others."""
    delays = np.full(len(hits.row), np.nan)
    _fill_ad_delays(hits, setup, fits, delays)
    return delays


@entry_kernel
def _fill_ad_delays(hits: Hits, setup: AdSetup, fits: Array, delays: Array) -> None:
    for event, fit in enumerate(fits):
        light = ad_light_of(hits, event, setup)
        for which, ad in enumerate(light.lit):
            for i, delay in enumerate(delays_ns(light, which, _track_of(fit))):
                delays[light.hits[ad.begin + i].place] = delay


@kernel
def _track_of(fit: Record) -> Trajectory:
    return Trajectory((fit.point[0], fit.point[1], fit.point[2]), (fit.travel[0], fit.travel[1], fit.travel[2]))


@kernel
def _nuisance_of(fit: Record, log_light_scale: float) -> Nuisance:
    t0_ns = _known(fit.t0_ns[IWS], 0.0), _known(fit.t0_ns[OWS], 0.0)
    return Nuisance(t0_ns, (_known(fit.log_scale[IWS], log_light_scale), _known(fit.log_scale[OWS], log_light_scale)))


@kernel
def _known(value: float, otherwise: float) -> float:
    return otherwise if np.isnan(value) else value


@kernel
def _store_zone(problem: Problem, state: State, zone: int, slopes: Array, step: Array, channels: Array) -> None:
    log_charge, time_ns, timed = zone_reading(problem.reading, zone)
    prediction = state.zones[zone].prediction
    scale = math.exp(state.nuisance.log_scale[zone])
    for i, channel in enumerate(channels):
        channel.charge_pe = math.expm1(log_charge[i])
        channel.mean_pe = scale * mean_charge(prediction, i)
        channel.direct_pe = scale * prediction[DIRECT_PE, i]
        if timed[i]:
            channel.prompt_share = prompt_share(prediction, i, log_charge[i])
            channel.residual_ns = time_ns[i] - state.nuisance.t0_ns[zone] - _peak_ns(prediction, i, log_charge[i])
            channel.weight = state.zones[zone].information[BY_PROMPT_TIME, i]
            for parameter in range(TRACK_PARAMETERS):
                channel.time_slopes[parameter] = _peak_ns(slopes[parameter], i, log_charge[i])
            channel.time_slopes[T0_OF_ZONE[zone]] = 1
            for parameter in range(PARAMETER_COUNT):
                channel.residual_ns -= channel.time_slopes[parameter] * step[parameter]


@kernel
def _peak_ns(prediction: Array, i: int, log_charge: float) -> float:
    return prediction[FIRST_NS, i] + sloped(prediction, PROMPT_DELAY, i, log_charge)
