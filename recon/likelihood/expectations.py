"""What each channel should have read in events whose tracks are known, for calibrating the channels."""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record, i64, record_type
from recon.base.jit import entry_kernel, kernel
from recon.base.matrices import matrix_product
from recon.geometry.trajectory import TRACK_PARAMETERS
from recon.hall import IWS
from recon.hall.pmts import ZONE_COUNT
from recon.hits import Hits
from recon.likelihood.cost.normal_equations import PARAMETER_COUNT, T0_OF_ZONE, take_slopes
from recon.likelihood.cost.reading import RpcHits, read_event
from recon.likelihood.cost.single import BY_LATE_DELAY, BY_PROMPT_TIME, LATE_PER_NS, Problem, track_of
from recon.likelihood.light_model.ad_light import AdSetup, delays_ns, read_ads
from recon.likelihood.light_model.density import (
    DIRECT_PE,
    FIRST_NS,
    LATE_DELAY,
    PROMPT_DELAY,
    mean_charge,
    prompt_share,
    sloped,
)
from recon.likelihood.minimiser.fit import Fitter, enter
from recon.likelihood.minimiser.gauss_newton import gradient_and_covariance
from recon.likelihood.minimiser.multi_start import Field, Stage, muons_of, new_field, race
from recon.likelihood.minimiser.records import record_muon, starts_at
from recon.likelihood.minimiser.schedules import CATCHING_UP

# One channel in one event. All is zero in a zone that is dark, or that the track misses.
EXPECTATION = record_type(
    charge_pe=np.float32,  # measured
    mean_pe=np.float32,  # expected, with the event's own light scale
    direct_pe=np.float32,  # the direct part of that
    prompt_share=np.float32,  # the chance that a hit of this charge is in the prompt peak; zero without a time
    residual_ns=np.float32,  # the time after that peak, at the very minimum of the event's cost
    # The derivatives of the channel's own cost, prompt and late light alike, by a delay of its time.
    time_gradient=np.float32,  # the first, at that same minimum
    time_information=np.float32,  # the second, as Gauss-Newton has it
    mixed_information=(np.float32, PARAMETER_COUNT),  # by that delay and, with a minus, by each of the fit's parameters
)


class Expectations(NamedTuple):
    """``channels`` (events, slots) are EXPECTATION records; ``covariance`` is that of all of each fit's parameters.

    Both come from one Jacobian and one set of weights, so that eliminating those parameters is exact.
    """

    channels: Array
    covariance: Array


def expectations_of(hits: Hits, fitter: Fitter, fits: Array) -> Expectations:
    """``fits`` are FIT records, perhaps made with slightly other constants. They are updated in place."""
    expected = Expectations(
        np.zeros((len(fits), fitter.slots.total), EXPECTATION), np.zeros((len(fits), PARAMETER_COUNT, PARAMETER_COUNT))
    )
    starts = starts_at(fits, fitter.sharp.log_light_scale)
    _fill_expectations(hits, RpcHits.single(hits), starts, fitter, CATCHING_UP, new_field(1, 1), fits, expected)
    return expected


@entry_kernel
def _fill_expectations(
    hits: Hits,
    rpc: RpcHits,
    starts: Array,
    fitter: Fitter,
    stage: Stage,
    field: Field,
    fits: Array,
    expected: Expectations,
) -> None:
    problem = fitter.sharp
    for event, fit in enumerate(fits):
        read_event(hits, rpc, event, fitter.slots, problem.reading)
        read_ads(hits, event, fitter.ads)
        for winner in race(problem, field, enter(starts[event], field), stage, fit):
            muons = muons_of(field, winner)
            fit.cost = field.costs[winner]
            record_muon(problem, muons, i64(0), field.runners[winner].covariance, fit)
            # The fit's own covariance is of the Jacobian before its last steps, and would not match the one stored.
            take_slopes(problem, muons[0], False, problem.scratch.slopes[0])
            gradient, covariance = gradient_and_covariance(problem, muons)
            for i in range(PARAMETER_COUNT):
                for j in range(PARAMETER_COUNT):
                    expected.covariance[event, i, j] = covariance[i, j]
            # A fit stops short of its minimum, and would not follow a small change of the offsets.
            beyond = matrix_product(covariance, gradient)
            for zone in range(ZONE_COUNT):
                if muons[0].crossed[zone]:
                    channels = expected.channels[event, 0 if zone == IWS else fitter.slots.iws_count :]
                    _store_zone(problem, muons[0], zone, beyond, channels)


def ad_delays(hits: Hits, setup: AdSetup, fits: Array) -> Array:
    """For each hit of an AD that saw the muon: its time less the expected one, which lacks T0. NaN for all others."""
    delays = np.full(len(hits.row), np.nan)
    _fill_ad_delays(hits, setup, fits, delays)
    return delays


@entry_kernel
def _fill_ad_delays(hits: Hits, setup: AdSetup, fits: Array, delays: Array) -> None:
    for event, fit in enumerate(fits):
        read_ads(hits, event, setup)
        light = setup.light
        for which in range(light.lit_count):
            for i, delay in enumerate(delays_ns(light, which, track_of(fit))):
                delays[light.place[i64(light.start[which]) + i]] = delay


@kernel
def _store_zone(problem: Problem, muon: Record, zone: int, beyond: Array, channels: Array) -> None:
    """``beyond`` is how far each of the fit's parameters lies beyond the minimum."""
    reading, prediction, slopes = problem.reading, muon.prediction[zone], problem.scratch.slopes[0, zone]
    scale = math.exp(muon.log_scale[zone])
    for i in range(reading.count[zone]):
        channel = channels[i]
        log_charge = reading.log_charge[zone, i]
        channel.charge_pe = math.expm1(log_charge)
        channel.mean_pe = scale * mean_charge(prediction, i)
        channel.direct_pe = scale * prediction[DIRECT_PE, i]
        if reading.timed[zone, i]:
            channel.prompt_share = prompt_share(prediction, i, log_charge)
            channel.residual_ns = reading.time_ns[zone, i] - muon.t0_ns[zone] - _peak_ns(prediction, i, log_charge)
            channel.time_gradient = -muon.gradient[zone, FIRST_NS, i]
            _store_time_information(muon.information[zone], slopes, zone, i, log_charge, channel)
            channel.residual_ns += beyond[T0_OF_ZONE[zone]]
            for parameter in range(TRACK_PARAMETERS):
                channel.residual_ns += _peak_ns(slopes[parameter], i, log_charge) * beyond[parameter]
            for parameter in range(PARAMETER_COUNT):
                channel.time_gradient += channel.mixed_information[parameter] * beyond[parameter]


@kernel
def _store_time_information(
    information: Array, slopes: Array, zone: int, i: int, log_charge: float, channel: Record
) -> None:
    """These are the very terms that ``normal_equations`` sums. A delay of a time acts as an earlier T0 would."""
    prompt, late = information[BY_PROMPT_TIME, i], information[BY_LATE_DELAY, i]
    late_per_ns = information[LATE_PER_NS, i]
    channel.time_information = prompt + late * late_per_ns**2
    channel.mixed_information[T0_OF_ZONE[zone]] = channel.time_information
    for parameter in range(TRACK_PARAMETERS):
        slope = slopes[parameter]
        by_late_delay = slope[FIRST_NS, i] * late_per_ns + sloped(slope, LATE_DELAY, i, log_charge)
        by_peak = _peak_ns(slope, i, log_charge)
        channel.mixed_information[parameter] = prompt * by_peak + late * late_per_ns * by_late_delay


@kernel
def _peak_ns(prediction: Array, i: int, log_charge: float) -> float:
    return prediction[FIRST_NS, i] + sloped(prediction, PROMPT_DELAY, i, log_charge)
