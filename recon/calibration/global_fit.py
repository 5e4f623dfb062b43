"""The global fit: offsets and tracks together, after a few rough passes that need no times for their tracks."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from muonpool_base.arrays import Array, owners_of
from recon.calibration import medians
from recon.calibration.event_fit import Model, Sums, accumulate
from recon.calibration.passes import Pass, Run
from recon.calibration.solve import solve, weak_points
from recon.calibration.time_model import INDEX, TERM_COUNT, TERM_NAMES
from recon.events import EventBatch
from recon.hall import Hall
from recon.hits import Hits, pmt_records, prepare_hits
from recon.light_path import cherenkov_cone
from recon.lms.tracker import LmsResult, run_lms, tracks_table
from recon.offsets import Offsets, centred
from recon.residuals import light_paths
from recon.settings import ReconSettings

_ROUGH, _FULL = "charge only", "global fit"
_ROUGH_EVENTS, _MOST_ROUGH_PASSES, _ROUGH_ENOUGH_NS = 10_000, 6, 1.5
WIDTH_SCALE, _FIRST_WIDTH_SCALE, _LEAST_WIDTH_SCALE = "width scale", 2.0, 0.2
# The fit absorbs part of each residual, so that their spread is this share of the resolution.
_FITTED_SHARE = 0.87
# A PMT whose median residual is beyond this many widths is moved by its median, not by the fit.
_LOST_WIDTHS = 3.0


class _RoughSums(NamedTuple):
    tracks: int
    residuals: Array


class _FullSums(NamedTuple):
    matrix: Array
    vector: Array
    scatter: Array
    entries: Array
    totals: Array
    residuals: Array
    pulls: Array


@dataclass(frozen=True)
class _Job:
    hall: Hall
    last: Pass
    settings: ReconSettings

    def _tracks(self, events: EventBatch, use_times: bool) -> tuple[Hits, LmsResult]:
        """First tracks. They only seed the fit, so no charge cut applies and a few iterations will do."""
        lms = self.settings.lms.changed(
            min_total_charge_pe=0, max_iterations=40, upward=False, max_tracks=1, use_ads=False
        )
        if self.settings.global_fit.require_rpc:
            events = events.take(events.rpc.counts == 1)
        hits = prepare_hits(
            events, self.hall, Offsets(self.hall.pmts.pmt, self.last.offset_ns), self.settings.time_walk
        )
        return hits, run_lms(hits, self.hall, lms, use_times)

    def rough(self, events: EventBatch) -> _RoughSums:
        hits, (found, owner) = self._tracks(events, use_times=False)
        used = owner == 0
        event, row = owners_of(hits.start)[used], hits.row[used]
        paths = light_paths(tracks_table(found[:, 0]), event, row, self.hall, self.settings)
        delay_ns = pd.Series(hits.time_ns[used] - paths["t_0p_ns"])
        by_zone = delay_ns.groupby(2 * event + self.hall.pmts.detector[row])
        residual_ns = (delay_ns - by_zone.transform("median")).where(by_zone.transform("size") >= 6).to_numpy()
        return _RoughSums(len(np.unique(event)), medians.histograms(row, residual_ns, len(self.hall.pmts)))

    def full(self, events: EventBatch) -> _FullSums:
        hits, (found, _) = self._tracks(events, use_times=True)
        seeds = np.column_stack([found[name][:, 0] for name in ("x0", "y0", "x_slope", "y_slope")])
        model = Model(
            pool=self.hall.pool,
            cone=cherenkov_cone(self.settings.lms.refractive_index),
            pmts=pmt_records(self.hall),
            terms=_terms(self.last),
            width_scale=_width_scale(self.last),
            rpc_resolution_m=self.settings.lms.rpc_resolution_m,
        )
        count = len(self.hall.pmts)
        size, unknown = count + TERM_COUNT, np.full((2, len(hits.row)), np.nan)
        sums = Sums(
            np.zeros((size, size)),
            np.zeros(size),
            np.zeros((size, size)),
            np.zeros(count, np.int64),
            np.zeros(3),
            *unknown,
        )
        accumulate(hits, seeds, model, sums)
        pulls = medians.histograms(np.zeros(len(hits.row), int), abs(sums.pull), 1)
        return _FullSums(*sums[:5], medians.histograms(hits.row, sums.residual_ns, count), pulls)


def _terms(last: Pass) -> Array:
    return np.array([last.time_model.get(name, 0.0) for name in TERM_NAMES])


def _width_scale(last: Pass) -> float:
    return last.time_model.get(WIDTH_SCALE, _FIRST_WIDTH_SCALE)


def next_pass(run: Run, last: Pass) -> Pass:
    if last.stage == _FULL or last.change_ns < _ROUGH_ENOUGH_NS or last.number >= _MOST_ROUGH_PASSES:
        return full_pass(run, last)
    sums = run.summed(_Job(run.events.hall, last, run.settings).rough, f"pass {last.number + 1}", _ROUGH_EVENTS)
    entries = sums.residuals.sum(axis=1)
    step_ns = medians.quantiles(sums.residuals, 0.5)
    change_ns = float(np.sqrt(np.average(step_ns**2, weights=entries + 1e-9)))
    return Pass(
        last.number + 1,
        _ROUGH,
        last.offset_ns + step_ns,
        np.full(len(entries), np.nan),
        entries,
        sums.tracks,
        change_ns,
    )


def full_pass(run: Run, last: Pass) -> Pass:
    sums = run.summed(_Job(run.events.hall, last, run.settings).full, f"pass {last.number + 1}")
    table, rules, count = run.events.hall.pmts, run.settings.global_fit, len(last.offset_ns)
    tracks, weight, stiffness = sums.totals
    measured = sums.entries >= rules.min_entries
    groups = [np.flatnonzero(measured & (table.detector == zone)) for zone in np.unique(table.detector[measured])]
    # A robust weight falls as its residual grows, so the sums respond to a step less than the plain matrix says.
    response = np.clip(stiffness / weight, 0.5, 1) if weight > 0 else 1.0
    step, covariance = solve(response * sums.matrix, sums.vector, sums.scatter, groups)

    median_ns, width_scale = medians.quantiles(sums.residuals, 0.5), _width_scale(last)
    lost = (abs(median_ns) > _LOST_WIDTHS * 1.5 * width_scale) & (sums.residuals.sum(axis=1) >= rules.min_entries)
    step_ns = np.where(lost, median_ns, step[:count])
    error_ns = np.where(measured & ~lost, np.sqrt(np.diag(covariance)[:count]), np.nan)
    change_ns = centred(np.where(measured, step_ns, np.nan), table.detector)[measured]
    new_scale = max(
        width_scale * float(medians.quantiles(sums.pulls, 0.5)[0]) / 0.6745 / _FITTED_SHARE, _LEAST_WIDTH_SCALE
    )
    settled = measured.any() and not lost.any() and abs(new_scale / width_scale - 1) < 0.05
    terms = _terms(last) + step[count:]
    index = run.settings.lms.refractive_index + terms[INDEX]
    notes = [f"effective index of refraction {index:.4f} +- {np.sqrt(covariance[count + INDEX, count + INDEX]):.4f}"]
    return Pass(
        number=last.number + 1,
        stage=_FULL,
        offset_ns=last.offset_ns + step_ns,
        error_ns=error_ns,
        entries=sums.entries,
        tracks=int(tracks),
        change_ns=float(np.sqrt(np.mean(change_ns**2))) if measured.any() else np.nan,
        converged=bool(settled and np.sqrt(np.mean((change_ns / error_ns[measured]) ** 2)) < rules.converged_change),
        time_model=dict(zip(TERM_NAMES, terms.tolist(), strict=True)) | {WIDTH_SCALE: new_scale},
        notes=notes + weak_points(covariance, np.flatnonzero(measured), table, rules.poor_error_ns)
        if measured.any()
        else [],
    )
