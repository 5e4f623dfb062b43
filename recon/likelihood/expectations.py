"""Compute each channel's expected charge and time residual under the fitted tracks, for calibrating the channels.

The time offsets and the tracks are fitted jointly by Gauss-Newton. This file gives each event's blocks of those normal
equations: the gradient and the Hessian for a channel's time, the mixed block between that time and the event's
parameters, and the inverse Hessian of those parameters. The caller eliminates the event's parameters with the Schur
complement.
"""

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
from recon.likelihood.cost.normal_equations import PARAMETER_COUNT, T0_OF_ZONE, fill_jacobian
from recon.likelihood.cost.reading import RpcHits, load_event
from recon.likelihood.cost.single import LATE_LOG_DELAY, LATE_PER_NS, PEAK_TIME, Problem, track_of
from recon.likelihood.light_model.ad_light import AdSetup, delays_ns, load_ad_hits
from recon.likelihood.light_model.density import (
    DIRECT_PE,
    FIRST_NS,
    LATE_DELAY,
    PROMPT_DELAY,
    at_charge,
    mean_charge,
    prompt_share,
)
from recon.likelihood.minimiser.fit import Fitter, load_starts
from recon.likelihood.minimiser.gauss_newton import gradient_and_covariance
from recon.likelihood.minimiser.multi_start import Candidates, Stage, minimise, muons_of, new_candidates
from recon.likelihood.minimiser.records import record_muon, starts_at
from recon.likelihood.minimiser.schedules import WARM_START

# One channel in one event. All is zero in a zone that is dark, or that the track misses.
EXPECTATION = record_type(
    charge_pe=np.float32,  # measured
    mean_pe=np.float32,  # expected, with the event's own light scale
    direct_pe=np.float32,  # the direct part of that
    prompt_share=np.float32,  # the probability that a hit of this charge is prompt; zero without a time
    residual_ns=np.float32,  # the hit's time minus that of the prompt peak, at the minimum of the cost
    # The derivatives of the channel's cost, for prompt and late light together, with respect to its hit time.
    time_gradient=np.float32,  # the first derivative, at the same minimum
    time_information=np.float32,  # the second derivative, in the Gauss-Newton approximation
    mixed_information=(np.float32, PARAMETER_COUNT),  # minus the mixed derivatives with the fit's parameters
)


class Expectations(NamedTuple):
    """The expected and measured values of each channel in a batch of events.

    ``channels`` (events, slots) holds EXPECTATION records, and ``covariance`` the inverse Hessian of each event's fit.
    Both come from one Jacobian and one set of weights, so that eliminating the fit's parameters is exact.
    """

    channels: Array
    covariance: Array

    def of_events(self, chosen: Array | slice) -> "Expectations":
        return Expectations(self.channels[chosen], self.covariance[chosen])


def expectations_of(hits: Hits, fitter: Fitter, fits: Array) -> Expectations:
    """Refit each event by one Gauss-Newton iteration, and return the expectations of its channels.

    ``fits`` holds FIT records, which may have been made with slightly different constants. They are updated in place.
    """
    expected = Expectations(
        np.zeros((len(fits), fitter.slots.total), EXPECTATION), np.zeros((len(fits), PARAMETER_COUNT, PARAMETER_COUNT))
    )
    starts = starts_at(fits, fitter.sharp.log_light_scale)
    _fill_expectations(hits, RpcHits.single(hits), starts, fitter, WARM_START, new_candidates(1, 1), fits, expected)
    return expected


@entry_kernel
def _fill_expectations(
    hits: Hits,
    rpc: RpcHits,
    starts: Array,
    fitter: Fitter,
    stage: Stage,
    candidates: Candidates,
    fits: Array,
    expected: Expectations,
) -> None:
    problem = fitter.sharp
    for event, fit in enumerate(fits):
        load_event(hits, rpc, event, fitter.slots, problem.observed)
        load_ad_hits(hits, event, fitter.ads)
        for best in minimise(problem, candidates, load_starts(starts[event], candidates), stage, fit):
            muons = muons_of(candidates, best)
            fit.cost = candidates.costs[best]
            record_muon(problem, muons, i64(0), candidates.states[best].covariance, fit)
            # The minimiser's covariance uses the Jacobian from before its last steps, so it is computed again.
            fill_jacobian(problem, muons[0], False, problem.scratch.jacobian[0])
            gradient, covariance = gradient_and_covariance(problem, muons)
            for i in range(PARAMETER_COUNT):
                for j in range(PARAMETER_COUNT):
                    expected.covariance[event, i, j] = covariance[i, j]
            # The minimiser stops within its tolerance, and would not follow a small change of the offsets. So the
            # residuals are extrapolated to the minimum, by the remaining Newton step.
            excess = matrix_product(covariance, gradient)
            for zone in range(ZONE_COUNT):
                if muons[0].crossed[zone]:
                    channels = expected.channels[event, 0 if zone == IWS else fitter.slots.iws_count :]
                    _store_zone(problem, muons[0], zone, excess, channels)


def ad_delays(hits: Hits, setup: AdSetup, fits: Array) -> Array:
    """Return each hit's time minus its expected time before T0 is added; NaN unless its AD saw the muon."""
    delays = np.full(len(hits.row), np.nan)
    _fill_ad_delays(hits, setup, fits, delays)
    return delays


@entry_kernel
def _fill_ad_delays(hits: Hits, setup: AdSetup, fits: Array, delays: Array) -> None:
    for event, fit in enumerate(fits):
        load_ad_hits(hits, event, setup)
        light = setup.light
        for which in range(light.lit_count):
            for i, delay in enumerate(delays_ns(light, which, track_of(fit))):
                delays[light.hit_index[i64(light.start[which]) + i]] = delay


@kernel
def _store_zone(problem: Problem, muon: Record, zone: int, excess: Array, channels: Array) -> None:
    """Fill one zone's EXPECTATION records. ``excess`` is each fitted parameter minus its value at the minimum."""
    observed, prediction, jacobian = problem.observed, muon.prediction[zone], problem.scratch.jacobian[0, zone]
    scale = math.exp(muon.log_scale[zone])
    for i in range(observed.count[zone]):
        channel = channels[i]
        log_charge = observed.log_charge[zone, i]
        channel.charge_pe = math.expm1(log_charge)
        channel.mean_pe = scale * mean_charge(prediction, i)
        channel.direct_pe = scale * prediction[DIRECT_PE, i]
        if observed.timed[zone, i]:
            channel.prompt_share = prompt_share(prediction, i, log_charge)
            channel.residual_ns = observed.time_ns[zone, i] - muon.t0_ns[zone] - _peak_ns(prediction, i, log_charge)
            channel.time_gradient = -muon.gradient[zone, FIRST_NS, i]
            _store_time_hessian(muon.information[zone], jacobian, zone, i, log_charge, channel)
            channel.residual_ns += excess[T0_OF_ZONE[zone]]
            for parameter in range(TRACK_PARAMETERS):
                channel.residual_ns += _peak_ns(jacobian[parameter], i, log_charge) * excess[parameter]
            for parameter in range(PARAMETER_COUNT):
                channel.time_gradient += channel.mixed_information[parameter] * excess[parameter]


@kernel
def _store_time_hessian(
    information: Array, jacobian: Array, zone: int, i: int, log_charge: float, channel: Record
) -> None:
    """Store one channel's terms of the Hessian, which are those that ``normal_equations`` sums.

    Delaying a hit has the same effect on its cost as making T0 earlier.
    """
    prompt, late = information[PEAK_TIME, i], information[LATE_LOG_DELAY, i]
    late_per_ns = information[LATE_PER_NS, i]
    channel.time_information = prompt + late * late_per_ns**2
    channel.mixed_information[T0_OF_ZONE[zone]] = channel.time_information
    for parameter in range(TRACK_PARAMETERS):
        derivative = jacobian[parameter]
        by_late_delay = derivative[FIRST_NS, i] * late_per_ns + at_charge(derivative, LATE_DELAY, i, log_charge)
        by_peak = _peak_ns(derivative, i, log_charge)
        channel.mixed_information[parameter] = prompt * by_peak + late * late_per_ns * by_late_delay


@kernel
def _peak_ns(prediction: Array, i: int, log_charge: float) -> float:
    """Return the time of the prompt peak. It is linear in the rows, so a Jacobian gives its derivative."""
    return prediction[FIRST_NS, i] + at_charge(prediction, PROMPT_DELAY, i, log_charge)
