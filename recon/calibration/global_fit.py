"""The method ``global``: a robust least-squares fit of the time offsets and all the tracks together (Millepede).

It minimises the squares of the direct hits' time residuals, weighted with Tukey's biweight, plus the squares of the
tracks' residuals at the RPC. The local parameters, which are each event's track and T0s, are eliminated by a Schur
complement. One pass over the events is then one Gauss-Newton step in the global parameters: the PMTs' offsets and the
coefficients of ``time_model``. The errors come from the sandwich estimate of the covariance.

The first few passes are rough ones, whose tracks come from the charges alone and so need no offsets.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, plain
from recon.calibration import medians
from recon.calibration.conditions import Conditions, conditions_after, measured_conditions, selection_for
from recon.calibration.direct_hits import HitModel
from recon.calibration.event_fit import accumulate
from recon.calibration.misfits import count_bright_hits, find_misfits, hall_without
from recon.calibration.normal_equations import empty_sums
from recon.calibration.passes import Pass, Run, relaxed_on_plateau, root_mean_square
from recon.calibration.rough_pass import rough_pass
from recon.calibration.seeds import seed_tracks
from recon.calibration.solve import Solution, poorly_constrained, solve
from recon.calibration.time_model import FINE_TERMS, INDEX_CHANGE, SLOWNESS_TERMS, TERM_NAMES
from recon.events import EventBatch
from recon.geometry.light_path import cherenkov_cone
from recon.geometry.solids import solids_of
from recon.hall import Hall, PmtTable
from recon.hall.halls import pmt_area_scale
from recon.hits import pmt_records
from recon.lms.state import TRACK
from recon.offsets import centred
from recon.settings import GlobalSettings, ReconSettings

_FULL = "global fit"
_NO_RPC_NOTE = "without an RPC, error_ns includes a rough systematic error, mostly of a slope in z; tune does better"
# Rough passes end once one changes the offsets by less than this, in RMS, or after this many.
_ROUGH_ENOUGH_NS = 1.5
_MAX_ROUGH_PASSES = 6
# Until the conditions are stable, the offsets are still far off, and this many events serve as well as all.
_EARLY_PASS_EVENTS = 20_000
# Correcting the Hessian for the robust weights may at most double a step.
_MIN_HESSIAN_SCALE = 0.5
# A PMT is too far off for the robust fit if its median residual is beyond _FAR_OFF_NS times the scale of the
# resolution, and it has more than _MAX_HITS_PER_ENTRY direct hits for each one that is in time.
_FAR_OFF_NS = 6.0
_MAX_HITS_PER_ENTRY = 3
# With fewer hits than this the sandwich estimate can be small by chance, so the hits' resolution bounds the error.
_FEW_ENTRIES = 30
# Among reflections, the tracks absorb more of an offset than their weights imply, which widens the statistical error by
# this factor. The time model also leaves this bias, however many events there are. Both were measured on the toy.
_REFLECTED_FACTOR = 1.25
_REFLECTED_BIAS_NS = 0.04
# Without an RPC the tracks are poorer, and their errors bias the offsets, mostly as a slope in z. In toy tanks of many
# shapes, that bias was typically as large as the statistical error with this many events.
_NO_RPC_BIAS_EVENTS = 7000
# With fewer events, or without reflections, the time model's fine terms add more error than they remove.
_FINE_TERM_EVENTS = 30_000
# A quadratic penalty of this weight then fixes their coefficients at zero.
_PENALTY_WEIGHT = 1e12
# This stands in for the weight of a PMT that has no hits.
_TINY_WEIGHT = 1e-9
# In a small sample a few events flip between two tracks from pass to pass. So once a change is over this share of the
# last one, GlobalSettings.converged_change is relaxed by this factor.
_PLATEAU_RATIO = 0.9
_PLATEAU_FACTOR = 2


class _PassSums(NamedTuple):
    """The sums of a pass, which add across chunks: NormalSums, TOTALS, histograms, and the counts for ``misfits``."""

    hessian: Array
    score: Array
    score_covariance: Array
    entries: Array
    tracks: int
    hits: int
    prompt_hits: int
    weight: float
    hessian_weight: float
    residuals_by_pmt: Array
    pull_sizes: Array
    charge_ratios: Array
    bright_hits: Array
    explained_hits: Array


def _pass_sums(hall: Hall, last: Pass, settings: ReconSettings, event_count: int, events: EventBatch) -> _PassSums:
    """Do a full pass's work on one chunk: seed and fit its events, and return their sums."""
    hits, seeds = seed_tracks(events, hall, last, settings, use_times=True)
    sums = empty_sums(len(hall.pmts), len(hits.row))
    tracks = plain(seeds.tracks[:, 0], TRACK)
    conditions = conditions_after(last)
    model = HitModel(
        solids=solids_of(hall.tank),
        cone=cherenkov_cone(settings.lms.refractive_index),
        pmts=pmt_records(hall),
        coefficients=_coefficients_after(last),
        width_scale=conditions.width_scale,
        rpc_resolution_m=settings.lms.rpc_resolution_m,
        selection=selection_for(conditions, event_count),
        pmt_area_scale=pmt_area_scale(hall),
    )
    accumulate(hits, tracks, model, sums)
    (totals,) = sums.totals
    bright, explained = count_bright_hits(hits, tracks, sums.hit_results["pull"], hall, settings)
    return _PassSums(
        hessian=sums.hessian,
        score=sums.score,
        score_covariance=sums.score_covariance,
        entries=sums.entries,
        tracks=int(totals.tracks),
        hits=int(totals.hits),
        prompt_hits=int(totals.prompt_hits),
        weight=float(totals.weight),
        hessian_weight=float(totals.hessian_weight),
        residuals_by_pmt=medians.histograms(hits.row, sums.hit_results["residual_ns"], len(hall.pmts)),
        pull_sizes=medians.histogram(abs(sums.hit_results["pull"])),
        charge_ratios=medians.histogram(sums.hit_results["charge_ratio"]),
        bright_hits=bright,
        explained_hits=explained,
    )


def next_pass(run: Run, last: Pass) -> Pass:
    """Make a rough pass while the offsets still change by nanoseconds, and full passes from then on."""
    if last.stage == _FULL or last.change_ns < _ROUGH_ENOUGH_NS or last.number >= _MAX_ROUGH_PASSES:
        return full_pass(run, last)
    return rough_pass(run, last)


def full_pass(run: Run, last: Pass) -> Pass:
    """Take one Gauss-Newton step in the offsets and the time model's coefficients, from their values in ``last``."""
    table = run.events.hall.pmts
    rules = run.settings.global_fit
    conditions = conditions_after(last)
    job = partial(_pass_sums, hall_without(last.misfits, run.events.hall), last, run.settings, run.event_count)
    sums = run.summed(job, f"pass {last.number + 1}", None if conditions.is_stable else _EARLY_PASS_EVENTS)

    misfits = sorted(last.misfits + find_misfits(sums.bright_hits, sums.explained_hits, table))
    measured = (sums.entries >= rules.min_entries) & ~np.isin(table.pmt, misfits)
    solution = _solution(sums, measured, table, _coefficients_after(last), _fixed_terms(conditions, run))
    far_off, median_ns = _far_off_pmts(sums, conditions, rules)
    step_ns = np.where(far_off, median_ns, solution.offset_step_ns)
    error_ns = np.where(measured & ~far_off, _standard_errors_ns(sums, solution), np.nan)
    coefficients = _coefficients_after(last) + solution.coefficient_step

    change_ns = centred(np.where(measured, step_ns, np.nan), table.detector)[measured]
    is_step_small = _is_step_small(change_ns, error_ns[measured], last, rules)
    error_ns = _with_systematic_ns(error_ns, conditions, run)
    new_conditions = measured_conditions(
        conditions,
        median_pull=medians.median(sums.pull_sizes),
        prompt_share=sums.prompt_hits / max(sums.hits, 1),
        charge_ratio=medians.median(sums.charge_ratios),
    )
    return Pass(
        number=last.number + 1,
        stage=_FULL,
        offset_ns=last.offset_ns + step_ns,
        error_ns=error_ns,
        entries=sums.entries,
        tracks=sums.tracks,
        change_ns=root_mean_square(change_ns),
        converged=bool(conditions.is_stable and not far_off.any() and misfits == last.misfits and is_step_small),
        time_model=dict(zip(TERM_NAMES, coefficients.tolist(), strict=True)) | new_conditions._asdict(),
        notes=_notes(run, solution, coefficients, error_ns) if measured.any() else [],
        misfits=misfits,
    )


def _coefficients_after(done: Pass) -> Array:
    return np.array([done.time_model.get(name, 0.0) for name in TERM_NAMES])


def _fixed_terms(conditions: Conditions, run: Run) -> list[int]:
    """List the terms of the time model that are held at zero.

    Without an RPC, a slower muon cannot be told from a slope in z of the offsets, and the two would run away together.
    """
    fine = FINE_TERMS if conditions.is_clean or run.event_count < _FINE_TERM_EVENTS else []
    return sorted({*fine, *([] if run.events.hall.has_rpc else SLOWNESS_TERMS)})


def _solution(sums: _PassSums, measured: Array, table: PmtTable, coefficients: Array, fixed: list[int]) -> Solution:
    """Solve the normal equations for a step that takes the ``fixed`` terms' coefficients to zero.

    Each zone's T0 absorbs a common shift of its offsets, so the step is constrained to keep their mean.
    """
    # A robust weight falls as its residual grows, so the exact Hessian is about this share of J^T W J.
    scale = float(np.clip(sums.hessian_weight / sums.weight, _MIN_HESSIAN_SCALE, 1)) if sums.weight > 0 else 1.0
    hessian, score = sums.hessian.copy(), sums.score.copy()
    rows = len(table) + np.array(fixed, int)
    hessian[rows, rows] += _PENALTY_WEIGHT
    score[rows] -= scale * _PENALTY_WEIGHT * coefficients[fixed]
    zones = [np.flatnonzero(measured & (table.detector == zone)) for zone in np.unique(table.detector[measured])]
    return solve(scale * hessian, score, sums.score_covariance, zones, len(table))


def _far_off_pmts(sums: _PassSums, conditions: Conditions, rules: GlobalSettings) -> tuple[Array, Array]:
    """Return which PMTs lie beyond the cutoff of the robust weights, and the median residuals to move them by."""
    median_ns = medians.medians(sums.residuals_by_pmt)
    seen = sums.residuals_by_pmt.sum(axis=1)
    far_off = abs(median_ns) > _FAR_OFF_NS * conditions.width_scale
    return far_off & (seen >= rules.min_entries) & (_MAX_HITS_PER_ENTRY * sums.entries < seen), median_ns


def _standard_errors_ns(sums: _PassSums, solution: Solution) -> Array:
    """Return the offsets' sandwich errors, which for a PMT with few hits are at least 1 / sqrt(Hessian's diagonal)."""
    own_weight = np.maximum(np.diag(sums.hessian)[: len(sums.entries)], _TINY_WEIGHT)
    min_variance = np.where(sums.entries < _FEW_ENTRIES, 1 / own_weight, 0.0)
    return np.asarray(np.sqrt(np.maximum(np.diag(solution.offset_covariance), min_variance)))


def _with_systematic_ns(statistical_ns: Array, conditions: Conditions, run: Run) -> Array:
    """Widen the offsets' errors for the biases that reflections bring, and for the lack of an RPC."""
    if not run.events.hall.has_rpc:
        statistical_ns = statistical_ns * np.sqrt(1 + run.event_count / _NO_RPC_BIAS_EVENTS)
    return statistical_ns if conditions.is_clean else np.hypot(_REFLECTED_FACTOR * statistical_ns, _REFLECTED_BIAS_NS)


def _is_step_small(change_ns: Array, error_ns: Array, last: Pass, rules: GlobalSettings) -> bool:
    """Tell whether the RMS change of the offsets, in units of their standard errors, is within the tolerance."""
    tolerance = relaxed_on_plateau(rules.converged_change, change_ns, last, _PLATEAU_RATIO, _PLATEAU_FACTOR)
    return root_mean_square(change_ns / error_ns) < tolerance


def _notes(run: Run, solution: Solution, coefficients: Array, error_ns: Array) -> list[str]:
    """Return sentences on the fitted index of refraction, and on the offsets that are poorly constrained."""
    index = run.settings.lms.refractive_index + coefficients[INDEX_CHANGE]
    index_error = np.sqrt(solution.coefficient_covariance[INDEX_CHANGE, INDEX_CHANGE])
    poor_error_ns = run.settings.global_fit.poor_error_ns
    return [
        f"effective index of refraction {index:.4f} +- {index_error:.4f}",
        *[_NO_RPC_NOTE] * (not run.events.hall.has_rpc),
        *poorly_constrained(solution.offset_covariance, error_ns, run.events.hall.pmts, poor_error_ns),
    ]
