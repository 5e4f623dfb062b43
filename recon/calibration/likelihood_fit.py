"""The method ``likelihood``: a maximum-likelihood fit of the time offsets and all the tracks, with a light model.

The method ``global`` first brings the offsets within a fraction of a nanosecond. Each further pass tracks the events
with the likelihood tracker, sums the normal equations of ``time_likelihood``, and takes one Gauss-Newton step. The time
walk is fitted too, as a nuisance parameter.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.base.errors import warn
from recon.base.tallies import added_up, hand_in
from recon.calibration import global_fit
from recon.calibration.misfits import hall_without
from recon.calibration.passes import Pass, Run, added, relaxed_on_plateau, root_mean_square
from recon.calibration.slow_walk import SlowWalk
from recon.calibration.solve import poorly_constrained
from recon.calibration.time_likelihood import TimeConstants, TimeErrors, TimeSums, step_size, time_solution, time_sums
from recon.calibration.track_cut import WELL_MEASURED_DEG, error_counts, track_cut_deg
from recon.constants import steady_parts
from recon.events import EventBatch
from recon.hall import Hall
from recon.hits import prepare_hits
from recon.likelihood.expectations import expectations_of
from recon.likelihood.hypotheses.rpc_choice import fits_of
from recon.likelihood.hypotheses.setups import Kind, Setups
from recon.likelihood.light_model.model_file import ModelFile
from recon.likelihood.suitability import Suitability, model_name
from recon.likelihood.uncertainty import direction_errors_deg
from recon.offsets import Offsets
from recon.settings import ReconSettings, TimeWalkSettings

_STAGE = "likelihood"
# The method `global` only has to start the fit, for which this many events and passes are enough.
_STARTING_EVENTS = 6000
_MAX_STARTING_PASSES = 12
# While the steps are still large, this many events serve as well as all.
_EARLY_PASS_EVENTS = 10_000
_EARLY_PASSES = 2
# In a small sample a few events flip between two tracks from pass to pass. So once a change is over this share of the
# last one, the setting converged_change is relaxed by this factor.
_PLATEAU_RATIO = 0.7
_PLATEAU_FACTOR = 2


class _State(NamedTuple):
    """What a pass leaves to the next beside the offsets and the walk, in ``Pass.time_model``."""

    likelihood_passes: float = 0
    slow_walk_size: float = 0.0
    mean_walk_ns: float = 0.0
    track_cut_deg: float = WELL_MEASURED_DEG
    misses_light_model: float = False


class _PassSums(NamedTuple):
    times: TimeSums
    tracks: int
    error_counts: Array


def _state_after(done: Pass) -> _State:
    return _State(*(done.time_model[name] for name in _State._fields)) if done.stage == _STAGE else _State()


def _constants_after(done: Pass, hall: Hall, settings: ReconSettings) -> TimeConstants:
    state, walk = _state_after(done), settings.time_walk
    slow_walk = SlowWalk.of(done.offset_ns, hall, walk, state.mean_walk_ns)._replace(size=state.slow_walk_size)
    if done.stage != _STAGE:
        # The extra walk is centred on the mean walk, which only this pass measures.
        return TimeConstants(done.offset_ns, walk, slow_walk._replace(contrast=np.zeros(len(hall.pmts))))
    fitted = walk.changed(**{name: done.time_model[name] for name in TimeWalkSettings.model_fields})
    return TimeConstants(done.offset_ns, fitted, slow_walk)


def _pass_sums(setups: Setups, constants: TimeConstants, cut_deg: float, events: EventBatch) -> _PassSums:
    """Do a pass's work on one chunk: track its events, and return the sums of the well-measured ones."""
    sums = []
    with_delays = Offsets(setups.hall.pmts.pmt, constants.offset_ns + setups.model_file.delays(setups.hall).delay_ns)
    for _, own, hall, offsets in steady_parts(events, setups.hall, with_delays):
        steady = setups._replace(hall=hall)
        setup = steady.of(Kind())
        hits = constants.slow_walk.corrected(prepare_hits(own, hall, offsets, constants.walk))
        fits = fits_of(hits, setup)
        expected = expectations_of(hits, setup.fitter, fits)
        hand_in(Suitability.of(fits, setups.settings.likelihood))
        error_deg = direction_errors_deg(fits, steady.error_weights)
        is_good = error_deg < cut_deg
        times = time_sums(expected.of_events(is_good), hall, constants)
        sums.append(_PassSums(times, int(is_good.sum()), error_counts(fits, error_deg)))
    return added(*sums)


def next_pass(run: Run, last: Pass) -> Pass:
    """Make the passes of ``global`` on a part of the events until they converge, and likelihood passes from then on."""
    model_file = ModelFile.of(run.settings.likelihood)
    model_file.require_for(run.events.hall)
    if last.stage == _STAGE or last.time_model.get("has_converged") or last.number >= _MAX_STARTING_PASSES:
        return _likelihood_pass(run, last, model_file)
    done = global_fit.next_pass(replace(run, event_count=min(run.event_count, _STARTING_EVENTS)), last)
    return replace(done, converged=False, time_model=done.time_model | {"has_converged": done.converged})


def _likelihood_pass(run: Run, last: Pass, model_file: ModelFile) -> Pass:
    hall, rules = hall_without(last.misfits, run.events.hall), run.settings.likelihood_fit
    state, constants = _state_after(last), _constants_after(last, hall, run.settings)
    setups = Setups(hall, model_file, run.settings.changed(switches={"use_ads": False}))
    is_early = state.likelihood_passes < _EARLY_PASSES and run.event_count > 2 * _EARLY_PASS_EVENTS
    job = partial(_pass_sums, setups, constants, state.track_cut_deg)
    with added_up() as tallies:
        sums = run.summed(job, f"pass {last.number + 1}", _EARLY_PASS_EVENTS if is_early else None)

    solution = time_solution(sums.times, hall, constants, run.settings.time_walk)
    errors = TimeErrors.of(sums.times, solution, constants, int(sums.error_counts.sum()))
    of_delays_ns = np.where(sums.times.untimed, np.nan, model_file.delays(hall).error_ns)
    statistical_ns, error_ns = np.hypot(errors.statistical_ns, of_delays_ns), np.hypot(errors.error_ns, of_delays_ns)
    change_ns = solution.offset_step_ns[~sums.times.untimed]
    tolerance = relaxed_on_plateau(rules.converged_change, change_ns, last, _PLATEAU_RATIO, _PLATEAU_FACTOR)
    is_whole = last.stage == _STAGE and not is_early
    moved = constants.moved(solution)
    cut_deg = track_cut_deg(sums.error_counts, run.settings.likelihood)
    misses_model = any(tally.fails for tally in tallies if isinstance(tally, Suitability))
    new_state = _State(
        state.likelihood_passes + 1, moved.slow_walk.size, sums.times.mean_walk_ns, cut_deg, misses_model
    )
    poor = poorly_constrained(solution.offset_covariance, error_ns, hall.pmts, run.settings.global_fit.poor_error_ns)
    return Pass(
        number=last.number + 1,
        stage=_STAGE,
        offset_ns=moved.offset_ns,
        error_ns=error_ns,
        entries=np.rint(sums.times.in_time).astype(np.int64),
        tracks=sums.tracks,
        change_ns=root_mean_square(change_ns),
        converged=bool(is_whole and step_size(solution, statistical_ns) < tolerance),
        time_model=dict(moved.walk) | new_state._asdict(),
        notes=[_walk_note(moved.walk, errors), *poor] if len(change_ns) else [],
        misfits=last.misfits,
        statistical_error_ns=statistical_ns,
    )


def with_light_model_judged(run: Run, last: Pass) -> Pass:
    """Warn if the events did not fit the light model in the last pass, which has the best offsets."""
    if last.stage == _STAGE and (_state_after(last).misses_light_model or last.tracks == 0):
        warn(
            f"these events do not fit {model_name(run.settings.likelihood)}, so trust neither these offsets nor their "
            "errors; give --method global, or run `muonpool tune` on these events and give --tuned"
        )
    return last


def _walk_note(walk: TimeWalkSettings, errors: TimeErrors) -> str:
    values = ", ".join(f"{name} = {getattr(walk, name):.2f} +- {error:.2f}" for name, error in errors.walk.items())
    return f"fitted time walk: {values}"
