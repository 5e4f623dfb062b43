"""The global fit: offsets and tracks together, after a few rough passes that need no times for their tracks.

It minimises the robustly weighted squares of the direct hits' residuals, plus the plain squares of the tracks' misses
at the RPC, over each event's track and T0s, the PMTs' offsets, and the coefficients of ``time_model``. A full pass is
one Gauss-Newton step in the last two.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, plain
from recon.calibration import medians
from recon.calibration.conditions import Conditions, conditions_after, measured_conditions, selection_for
from recon.calibration.direct_hits import HitModel
from recon.calibration.event_fit import accumulate
from recon.calibration.misfits import count_bright_hits, find_misfits, without
from recon.calibration.passes import Pass, Run, root_mean_square
from recon.calibration.rough_pass import rough_pass
from recon.calibration.seeds import seed_tracks
from recon.calibration.solve import Solution, solve, weak_points
from recon.calibration.sums import empty_sums
from recon.calibration.time_model import FINE_TERMS, INDEX_CHANGE, TERM_NAMES
from recon.events import EventBatch
from recon.geometry.light_path import cherenkov_cone
from recon.hall import Hall, PmtTable
from recon.hits import pmt_records
from recon.lms.state import TRACK
from recon.offsets import centred
from recon.settings import GlobalSettings, ReconSettings

_FULL = "global fit"
# Rough passes end once one changes the offsets by less than this, in RMS, or after this many.
_ROUGH_ENOUGH_NS = 1.5
_MOST_ROUGH_PASSES = 6
# Until the conditions have settled, the offsets are still far off, and this many events serve as well as all.
_SETTLING_EVENTS = 20_000
# Correcting for the robust weights may at most double a step.
_LEAST_RESPONSE = 0.5
# A PMT is lost to the fit if its median residual is beyond this many width scales, in ns, and fewer than one in so
# many of its hits are in time.
_LOST_NS = 6.0
_IN_TIME_ONE_OF = 3
# The scatter of fewer hits than this can be small by chance, so their resolution sets a floor under the error.
_FEW_ENTRIES = 30
# Among reflections, as measured on the toy: tracks follow the offsets further than their weights say, which widens
# the statistical error by this factor; and the time model leaves this bias, however many events there are.
_REFLECTED_FACTOR = 1.25
_REFLECTED_BIAS_NS = 0.04
# With fewer events, or without reflections, the time model's fine terms add more error than they remove.
_FINE_TERM_EVENTS = 30_000
_HOLDING_WEIGHT = 1e12
# Stands in for the weight of a PMT that has none.
_TINY_WEIGHT = 1e-9
# The changes have stopped shrinking if one is over this share of the last. They may then be this many times larger
# than GlobalSettings.converged_change.
_STALLED_SHARE = 0.9
_STALLED_ALLOWANCE = 2


class _PassSums(NamedTuple):
    """The fields of NormalSums and TOTALS, histograms of the hits' results, and bright hits. All add across chunks."""

    matrix: Array
    vector: Array
    scatter: Array
    entries: Array
    tracks: int
    hits: int
    prompt_hits: int
    weight: float
    stiffness: float
    residuals_by_pmt: Array
    pull_sizes: Array
    charge_ratios: Array
    bright_hits: Array
    explained_hits: Array


@dataclass(frozen=True)
class _FullJob:
    hall: Hall
    last: Pass
    settings: ReconSettings
    event_count: int

    def __call__(self, events: EventBatch) -> _PassSums:
        hits, seeds = seed_tracks(events, self.hall, self.last, self.settings, use_times=True)
        sums = empty_sums(len(self.hall.pmts), len(hits.row))
        tracks = plain(seeds.tracks[:, 0], TRACK)
        accumulate(hits, tracks, self._model(), sums)
        (totals,) = sums.totals
        bright, explained = count_bright_hits(hits, tracks, sums.hit_results["pull"], self.hall, self.settings)
        return _PassSums(
            matrix=sums.matrix,
            vector=sums.vector,
            scatter=sums.scatter,
            entries=sums.entries,
            tracks=int(totals.tracks),
            hits=int(totals.hits),
            prompt_hits=int(totals.prompt_hits),
            weight=float(totals.weight),
            stiffness=float(totals.stiffness),
            residuals_by_pmt=medians.histograms(hits.row, sums.hit_results["residual_ns"], len(self.hall.pmts)),
            pull_sizes=medians.histogram(abs(sums.hit_results["pull"])),
            charge_ratios=medians.histogram(sums.hit_results["charge_ratio"]),
            bright_hits=bright,
            explained_hits=explained,
        )

    def _model(self) -> HitModel:
        known = conditions_after(self.last)
        return HitModel(
            pool=self.hall.pool,
            cone=cherenkov_cone(self.settings.lms.refractive_index),
            pmts=pmt_records(self.hall),
            coefficients=_coefficients_after(self.last),
            width_scale=known.width_scale,
            rpc_resolution_m=self.settings.lms.rpc_resolution_m,
            selection=selection_for(known, self.event_count),
        )


def next_pass(run: Run, last: Pass) -> Pass:
    if last.stage == _FULL or last.change_ns < _ROUGH_ENOUGH_NS or last.number >= _MOST_ROUGH_PASSES:
        return full_pass(run, last)
    return rough_pass(run, last)


def full_pass(run: Run, last: Pass) -> Pass:
    table = run.events.hall.pmts
    rules = run.settings.global_fit
    known = conditions_after(last)
    job = _FullJob(without(last.misfits, run.events.hall), last, run.settings, run.event_count)
    sums = run.summed(job, f"pass {last.number + 1}", None if known.has_settled else _SETTLING_EVENTS)

    misfits = sorted(last.misfits + find_misfits(sums.bright_hits, sums.explained_hits, table))
    measured = (sums.entries >= rules.min_entries) & ~np.isin(table.pmt, misfits)
    if known.is_clean or run.event_count < _FINE_TERM_EVENTS:
        sums = _without_fine_terms(sums, _coefficients_after(last))
    solution = _solution(sums, measured, table)
    lost, median_ns = _lost_pmts(sums, known, rules)
    step_ns = np.where(lost, median_ns, solution.offset_step_ns)
    error_ns = np.where(measured & ~lost, _scatter_errors_ns(sums, solution), np.nan)
    coefficients = _coefficients_after(last) + solution.coefficient_step

    change_ns = centred(np.where(measured, step_ns, np.nan), table.detector)[measured]
    at_rest = _is_at_rest(change_ns, error_ns[measured], last, rules)
    if not known.is_clean:
        error_ns = np.hypot(_REFLECTED_FACTOR * error_ns, _REFLECTED_BIAS_NS)
    return Pass(
        number=last.number + 1,
        stage=_FULL,
        offset_ns=last.offset_ns + step_ns,
        error_ns=error_ns,
        entries=sums.entries,
        tracks=sums.tracks,
        change_ns=root_mean_square(change_ns),
        converged=bool(known.has_settled and not lost.any() and misfits == last.misfits and at_rest),
        time_model=dict(zip(TERM_NAMES, coefficients.tolist(), strict=True)) | _conditions(sums, known)._asdict(),
        notes=_remarks(run, solution, coefficients, error_ns) if measured.any() else [],
        misfits=misfits,
    )


def _coefficients_after(done: Pass) -> Array:
    return np.array([done.time_model.get(name, 0.0) for name in TERM_NAMES])


def _without_fine_terms(sums: _PassSums, coefficients: Array) -> _PassSums:
    """Sums whose step takes those coefficients to zero."""
    held = len(sums.entries) + np.array(FINE_TERMS)
    matrix, vector = sums.matrix.copy(), sums.vector.copy()
    matrix[held, held] += _HOLDING_WEIGHT
    vector[held] -= _response(sums) * _HOLDING_WEIGHT * coefficients[FINE_TERMS]
    return sums._replace(matrix=matrix, vector=vector)


def _response(sums: _PassSums) -> float:
    """A robust weight falls as its residual grows, so the sums respond to a step less than the plain matrix says."""
    return float(np.clip(sums.stiffness / sums.weight, _LEAST_RESPONSE, 1)) if sums.weight > 0 else 1.0


def _solution(sums: _PassSums, measured: Array, table: PmtTable) -> Solution:
    """Each zone's T0 absorbs a common shift of its offsets, so the step keeps their mean."""
    zones = [np.flatnonzero(measured & (table.detector == zone)) for zone in np.unique(table.detector[measured])]
    return solve(_response(sums) * sums.matrix, sums.vector, sums.scatter, zones, len(table))


def _lost_pmts(sums: _PassSums, known: Conditions, rules: GlobalSettings) -> tuple[Array, Array]:
    """Which PMTs are too far off for the robust weights to reach, and each PMT's median residual to move those by."""
    median_ns = medians.medians(sums.residuals_by_pmt)
    seen = sums.residuals_by_pmt.sum(axis=1)
    far_off = abs(median_ns) > _LOST_NS * known.width_scale
    return far_off & (seen >= rules.min_entries) & (_IN_TIME_ONE_OF * sums.entries < seen), median_ns


def _scatter_errors_ns(sums: _PassSums, solution: Solution) -> Array:
    own_weight = np.maximum(np.diag(sums.matrix)[: len(sums.entries)], _TINY_WEIGHT)
    least_variance = np.where(sums.entries < _FEW_ENTRIES, 1 / own_weight, 0.0)
    return np.asarray(np.sqrt(np.maximum(np.diag(solution.offset_covariance), least_variance)))


def _is_at_rest(change_ns: Array, error_ns: Array, last: Pass, rules: GlobalSettings) -> bool:
    in_errors = root_mean_square(change_ns / error_ns)
    # In a small sample a few events flip between two tracks from pass to pass, which puts a floor under the change.
    stalled = root_mean_square(change_ns) > _STALLED_SHARE * last.change_ns
    return in_errors < rules.converged_change * (_STALLED_ALLOWANCE if stalled else 1)


def _conditions(sums: _PassSums, known: Conditions) -> Conditions:
    return measured_conditions(
        known,
        median_pull=medians.median(sums.pull_sizes),
        prompt_share=sums.prompt_hits / max(sums.hits, 1),
        charge_ratio=medians.median(sums.charge_ratios),
    )


def _remarks(run: Run, solution: Solution, coefficients: Array, error_ns: Array) -> list[str]:
    index = run.settings.lms.refractive_index + coefficients[INDEX_CHANGE]
    index_error = np.sqrt(solution.coefficient_covariance[INDEX_CHANGE, INDEX_CHANGE])
    poor_error_ns = run.settings.global_fit.poor_error_ns
    return [
        f"effective index of refraction {index:.4f} +- {index_error:.4f}",
        *weak_points(solution.offset_covariance, error_ns, run.events.hall.pmts, poor_error_ns),
    ]
