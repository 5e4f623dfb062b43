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
from recon.likelihood.ad_light import AdSetup, delays_ns, read_ads
from recon.likelihood.cost import BY_PROMPT_TIME, Problem, track_of
from recon.likelihood.courses import CATCHING_UP
from recon.likelihood.density import DIRECT_PE, FIRST_NS, PROMPT_DELAY, mean_charge, prompt_share, sloped
from recon.likelihood.fit import Fitter, enter
from recon.likelihood.normal_equations import PARAMETER_COUNT, T0_OF_ZONE, take_slopes
from recon.likelihood.race import Field, Stage, muons_of, new_field, race
from recon.likelihood.reading import RpcHits, read_event
from recon.likelihood.records import record_muon, starts_at
from recon.likelihood.steps import normal_equations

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
            muons, covariance = muons_of(field, winner), field.runners[winner].covariance
            fit.cost = field.costs[winner]
            record_muon(problem, muons, i64(0), covariance, fit)
            for i in range(PARAMETER_COUNT):
                for j in range(PARAMETER_COUNT):
                    expected.covariance[event, i, j] = covariance[i, j]
            take_slopes(problem, muons[0], False, problem.scratch.slopes[0])
            # A fit stops short of its minimum, and would not follow a small change of the offsets.
            beyond = matrix_product(covariance, normal_equations(problem, muons)[0])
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
            channel.weight = muon.information[zone, BY_PROMPT_TIME, i]
            for parameter in range(TRACK_PARAMETERS):
                channel.time_slopes[parameter] = _peak_ns(slopes[parameter], i, log_charge)
            channel.time_slopes[T0_OF_ZONE[zone]] = 1
            for parameter in range(PARAMETER_COUNT):
                channel.residual_ns += channel.time_slopes[parameter] * beyond[parameter]


@kernel
def _peak_ns(prediction: Array, i: int, log_charge: float) -> float:
    return prediction[FIRST_NS, i] + sloped(prediction, PROMPT_DELAY, i, log_charge)
