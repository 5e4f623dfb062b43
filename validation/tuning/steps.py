"""The steps of tuning. Optics, light model and channels each rest on the others, so they come round twice."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from recon.calibration.calibrate import calibrate
from recon.events import EventBatch
from recon.likelihood.light_model.model import LightModel, pool_shape
from recon.likelihood.light_model.model_file import MODEL_FILE, ModelFile
from validation.fitting.likelihood import fit_error_weights, fit_networks
from validation.tuning import health, timing, widths
from validation.tuning.ad_offsets import with_ad_offsets
from validation.tuning.data import Data
from validation.tuning.findings import ERRATIC, UNTIMED, Findings
from validation.tuning.optics import with_optics, with_rough_optics, with_single_muons_yield
from validation.tuning.responses import charge_sums, with_responses
from validation.tuning.slow_walk import SlowWalk
from validation.tuning.swaps import with_swaps
from validation.tuning.tracking import Tracked, median_log_scale, tracking_figures, without_rpc
from validation.tuning.twin import twin_events

# The first light model need only be good enough to calibrate the channels.
_FIRST_TRAINING_SHARE = 0.4
# The upward one serves few muons, and a poorer one only finds fewer of them.
_UPWARD_TRAINING_SHARE = 0.4
# For each sharp network. They bound the memory, whatever the hall.
_MOST_EXAMPLES = 560_000
# The channels have settled once a round moves the offsets by less than this share of their errors.
_SETTLED = 0.25
_MOST_ROUNDS = 7
# Tuning stops if the last of those rounds still moves them this far, or if more than this share has no offset.
_UNSETTLED = 1.0
_MOST_UNTIMED_SHARE = 0.2


class Step(NamedTuple):
    title: str
    run: Callable[[Findings, Data], Findings]


def _first_offsets(found: Findings, data: Data) -> Findings:
    found = health.with_dead(found, data)
    files = data.files.with_pmts(found.hall.pmts)
    last = calibrate(
        files, start=data.first_offsets, settings=found.config, workers=data.workers, first_events=len(data.events)
    ).passes[-1]
    misfit = np.isin(found.pool.pmts.pmt, last.misfits)
    return health.with_hot(found.with_channels(offset_ns=last.offset_ns).with_status(ERRATIC, misfit), data)


def _trained(found: Findings, data: Data, start: LightModel, share: float) -> LightModel:
    """On sound, even PMTs: the tracker applies each one's response to what the model predicts."""
    even = replace(found.pool, pmts=found.pool.pmts.as_new())
    events = round(share * found.config.tune.training_events)
    return fit_networks([even], found.config.simulation, events, data.workers, start, _MOST_EXAMPLES)[0]


def _first_model(found: Findings, data: Data) -> Findings:
    return replace(found, model=_trained(found, data, found.model, _FIRST_TRAINING_SHARE))


def _final_models(found: Findings, data: Data) -> Findings:
    shipped_upward = ModelFile.read(MODEL_FILE).model(pool_shape(found.pool), upward=True)
    upward_model = _trained(found, data, shipped_upward, _UPWARD_TRAINING_SHARE)
    return replace(found, model=_trained(found, data, found.model, 1.0), upward_model=upward_model)


def _first_channels(found: Findings, data: Data) -> Findings:
    tracked = Tracked.of(data.events, found, data.workers)
    return _calibrated(with_swaps(found, tracked), data, tracked)


def _final_channels(found: Findings, data: Data) -> Findings:
    return _calibrated(found, data, Tracked.of(data.events, found, data.workers))


def _calibrated(found: Findings, data: Data, tracked: Tracked) -> Findings:
    """With the responses, the offsets, the time walk and then the time resolution."""
    fit = timing.TimingFit(found, SlowWalk.of(tracked, found), tracked)
    for _ in range(_MOST_ROUNDS):
        fit = fit._replace(found=with_responses(fit.found, fit.tracked.summed(charge_sums, fit.found)))
        times = fit.sums()
        fit, change = timing.after_step(fit, times)
        if change < _SETTLED:
            break
    found, tracked = fit.found, replace(fit.tracked, further_delay_ns=None)
    untimed = timing.untimed(found, times)
    found = found.with_channels(error_ns=found.channels["error_ns"].mask(untimed))
    if untimed.sum() > _MOST_UNTIMED_SHARE * found.hall.pmts.in_pool.sum():
        return replace(found, failure=f"the times of {untimed.sum()} channels follow no track, or are too few")
    if not change < _UNSETTLED:
        return replace(found, failure=f"the offsets still move by {change:.1f} of their errors in a round")
    found = found.with_status(UNTIMED, untimed)
    events, in_twin = _twin(found, found.config.tune.twin_events // 2)
    of_twin = widths.prompt_width(Tracked.of(events, in_twin, data.workers), in_twin)
    return widths.with_time_resolution(found, widths.prompt_width(tracked, found), of_twin)


def _twin(found: Findings, count: int) -> tuple[EventBatch, Findings]:
    """Events of the twin, and the findings that hold for them."""
    events = twin_events(found.hall, found.config.simulation, count)
    return events, found.with_channels(offset_ns=0.0)


def _stated_errors(found: Findings, data: Data) -> Findings:
    count = found.config.tune.twin_events
    weights = fit_error_weights(found.hall, found.model, count, found.config, data.workers)
    found = replace(found, model=found.model._replace(error_weights=weights))
    misses, figures, log_scales = [], [], []
    for events, known in ((data.events, found), _twin(found, count)):
        events = events.take(np.arange(min(count, len(events))))
        fits = Tracked.of(without_rpc(events), known, data.workers).fits
        misses.append(widths.rpc_misses(events, fits, known))
        figures.append(tracking_figures(fits, known))
        log_scales.append(median_log_scale(fits, known))
    found = with_single_muons_yield(found, log_scales[0] - log_scales[1])
    tracking = {name: [side[name] for side in figures] for name in figures[0]}
    return widths.with_error_scales(replace(found, tracking=tracking), *misses)


STEPS = (
    Step("dead and hot channels, and first offsets", _first_offsets),
    Step("first optics", with_rough_optics),
    Step("first light model", _first_model),
    Step("swapped cables, responses, offsets and time walk", _first_channels),
    Step("optics", with_optics),
    Step("light model, downward and upward", _final_models),
    Step("responses, offsets, time walk and time resolution", _final_channels),
    Step("stated errors, and the light yield of single muons", _stated_errors),
    Step("offsets in the ADs, if they have hits", with_ad_offsets),
)
