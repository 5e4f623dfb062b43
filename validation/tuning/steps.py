"""The steps of a tuning, in their order.

The optics, the light model and the channels' constants each depend on the others, so they are fitted in turn, twice.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from recon.calibration.calibrate import calibrate
from recon.changes.records import ERRATIC
from recon.events import EventBatch
from recon.likelihood.light_model.model import LightModel
from recon.likelihood.light_model.model_file import MODEL_FILE, ModelFile
from recon.likelihood.search.bank import build_bank
from validation.fitting.likelihood import fit_error_weights, fit_networks
from validation.tuning import health, timing
from validation.tuning.ad_offsets import with_ad_offsets
from validation.tuning.data import Data
from validation.tuning.error_scales import rpc_pulls, with_error_scales
from validation.tuning.findings import UNTIMED, Findings
from validation.tuning.optics import with_corrected_yield, with_optics, with_rough_optics
from validation.tuning.responses import charge_sums, with_responses
from validation.tuning.swaps import with_swaps
from validation.tuning.time_resolution import prompt_width, with_time_resolution
from validation.tuning.tracking import Tracked, median_log_scale, tracking_metrics, with_track_cut, without_rpc
from validation.tuning.twin import twin_events

# The first light model need only be good enough to calibrate the channels.
_FIRST_TRAINING_SHARE = 0.4
# The upward model serves few muons, and a poorer one only finds fewer of them.
_UPWARD_TRAINING_SHARE = 0.4
# Each of the model's sharp networks is trained on at most this many examples, which bounds the memory.
_MAX_EXAMPLES = 560_000
# The channels' fit has converged once the offsets' RMS step is under this many standard errors.
_TOLERANCE = 0.25
_MAX_ITERATIONS = 7
# The tuning fails if the last iteration's step is still this large, or if more than this share has no offset.
_MAX_LAST_STEP = 1.0
_MAX_UNTIMED_SHARE = 0.2
_TIMING_ADVICE = "check the unit of the hit times and the PMT table, or give more events"


def _first_offsets(found: Findings, data: Data) -> Findings:
    """Find the dead channels, calibrate the others with the global fit, and then find the erratic and hot ones.

    The calibration also checks the events, and that the detector was steady.
    """
    found = health.with_dead(found, data)
    files = data.files.with_pmts(found.hall.pmts)
    start, count = data.first_offsets, len(data.events)
    result = calibrate(files, start=start, settings=found.config, workers=data.workers, first_events=count)
    last = result.passes[-1]
    found = replace(found, warnings=result.warnings).with_channels(offset_ns=last.offset_ns + data.period_shift_ns)
    return health.with_hot(found.with_status(ERRATIC, np.isin(found.pool.pmts.pmt, last.misfits)), data)


def _trained(found: Findings, data: Data, start: LightModel, share: float) -> LightModel:
    """Train the light model further, on a toy with ideal PMTs: the tracker applies each one's response itself."""
    even = replace(found.pool, pmts=found.pool.pmts.as_new())
    events = round(share * found.config.tune.training_events)
    return fit_networks([even], found.config.simulation, events, data.workers, start, _MAX_EXAMPLES)[0]


def _first_model(found: Findings, data: Data) -> Findings:
    return replace(found, model=_trained(found, data, found.model, _FIRST_TRAINING_SHARE))


def _final_models(found: Findings, data: Data) -> Findings:
    shipped_upward = ModelFile.read(MODEL_FILE).starting_model(found.pool, upward=True)
    upward_model = _trained(found, data, shipped_upward, _UPWARD_TRAINING_SHARE)
    return replace(found, model=_trained(found, data, found.model, 1.0), upward_model=upward_model)


def _first_channels(found: Findings, data: Data) -> Findings:
    tracked = Tracked.of(data.events, found, data.workers)
    return _calibrated(with_swaps(with_track_cut(found, tracked.fits), tracked), data, tracked)


def _final_channels(found: Findings, data: Data) -> Findings:
    tracked = Tracked.of(data.events, found, data.workers)
    return _calibrated(with_track_cut(found, tracked.fits), data, tracked)


def _calibrated(found: Findings, data: Data, tracked: Tracked) -> Findings:
    """Fit the responses, and the offsets with the time walk, in turn until they converge; then the time resolution."""
    fit = timing.TimingFit.of(found, tracked)
    for _ in range(_MAX_ITERATIONS):
        fit = fit._replace(found=with_responses(fit.found, fit.tracked.summed(charge_sums, fit.found)))
        times = fit.sums()
        fit, step_size = timing.after_step(fit, times)
        if step_size < _TOLERANCE:
            break
    found, tracked = fit.found, replace(fit.tracked, slow_walk=None)
    untimed = times.untimed & found.hall.pmts.live & found.hall.pmts.in_pool
    found = found.with_channels(error_ns=found.channels["error_ns"].mask(untimed))
    if untimed.sum() > _MAX_UNTIMED_SHARE * found.hall.pmts.in_pool.sum():
        problem = f"{untimed.sum()} channels have too few hits in time with the tracks to give an offset"
        return replace(found, failure=f"{problem}; {_TIMING_ADVICE}")
    if not step_size < _MAX_LAST_STEP:
        problem = f"the fit of the time offsets did not converge in {_MAX_ITERATIONS} iterations"
        return replace(found, failure=f"{problem}; {_TIMING_ADVICE}")
    found = found.with_status(UNTIMED, untimed)
    events, in_twin = _twin(found, found.config.tune.twin_events // 2)
    of_twin = prompt_width(Tracked.of(events, in_twin, data.workers), in_twin)
    return with_time_resolution(found, prompt_width(tracked, found), of_twin)


def _twin(found: Findings, count: int) -> tuple[EventBatch, Findings]:
    """Return events of the twin, and the findings to track them with, in which the offsets are zero."""
    events = twin_events(found.hall, found.config.simulation, count)
    return events, found.with_channels(offset_ns=0.0)


def _direction_errors(found: Findings, data: Data) -> Findings:
    """Fit the tracks' direction errors on the twin, and correct them and the light yield by the data's tracks."""
    count = found.config.tune.twin_events
    weights = fit_error_weights(found.hall, found.model, count, found.config, data.workers)
    found = replace(found, model=found.model._replace(error_weights=weights))
    bank = build_bank(found.hall, found.model)
    pulls, metrics, log_scales = [], [], []
    for events, known in ((data.events, found), _twin(found, count)):
        events = events.take(np.arange(min(count, len(events))))
        fits = Tracked.of(without_rpc(events), known, data.workers, bank).fits
        pulls.append(rpc_pulls(events, fits, known))
        metrics.append(tracking_metrics(fits, known))
        log_scales.append(median_log_scale(fits, known))
    found = with_corrected_yield(found, log_scales[0] - log_scales[1])
    tracking = {name: [side[name] for side in metrics] for name in metrics[0]}
    return with_error_scales(replace(found, tracking=tracking), *pulls)


# Each step stands under the title that is printed as it begins.
STEPS: dict[str, Callable[[Findings, Data], Findings]] = {
    "find dead and hot channels, and first time offsets": _first_offsets,
    "fit the optics roughly": with_rough_optics,
    "train a first light model": _first_model,
    "find swapped cables; fit responses, offsets, time walk and time resolution": _first_channels,
    "refine the optics": with_optics,
    "train the light models for downward and upward muons": _final_models,
    "refine responses, offsets, time walk and time resolution": _final_channels,
    "calibrate the tracks' direction errors, and correct the light yield": _direction_errors,
    "find the time offsets in the ADs, if they have hits": with_ad_offsets,
}
