"""The global fit: offsets and tracks together, after a few rough passes that need no times for their tracks."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from muonpool_base.arrays import Array, owners_of
from recon.calibration import medians
from recon.calibration.event_fit import Sums, accumulate
from recon.calibration.passes import Pass, Run
from recon.calibration.sights import Model, Selection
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
_ROUGH_EVENTS, _MOST_ROUGH_PASSES, _ROUGH_ENOUGH_NS = 20_000, 6, 1.5
# Until the width has settled, the offsets are still far off, and a part of the events serves as well as all.
_SETTLING_EVENTS, _SETTLED_WIDTH = 20_000, 0.05
# The fit absorbs part of each residual, so that their spread is this share of the resolution.
_FITTED_SHARE = 0.87
# A PMT whose median residual is beyond this many width scales, in ns, is moved by its median, not by the fit.
_LOST_NS = 6.0
_STALLED = 0.9

# With direct light alone every hit was lit, whatever the fitted track says.
_CLEAN = Selection(clearance_m=(-1.0, -0.5), reach=(6.0, 6.0), most_tilt_rad=0.13, least_off_m=0.4)
# Among reflections, doubtful hits bring a bias. They count fully in a sample of this size, where the statistical error
# is the larger, and less in proportion in a bigger one.
_SMALL_SAMPLE = 2000
_AMONG_REFLECTIONS = Selection(
    clearance_m=(0.0, 0.2),
    reach=(5.0, 3.0),
    most_tilt_rad=0.25,
    sure_tilt_rad=0.11,
    sure_charge_ratio=0.55,
    sure_direct_pe=3.0,
    least_off_m=0.2,
)
_CLEAN_PROMPT_SHARE = 0.5


class Conditions(NamedTuple):
    """What a pass measures for the next: the resolution's scale, the share of hits that is direct, and the median
    charge of those over the expected direct charge. Nothing is known of them at first."""

    width_scale: float = 2.0
    prompt_share: float = 0.0
    charge_ratio: float = 1e-3
    width_change: float = 1.0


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
    pulls_and_ratios: Array


def _terms(last: Pass) -> Array:
    return np.array([last.time_model.get(name, 0.0) for name in TERM_NAMES])


def _conditions(last: Pass) -> Conditions:
    return Conditions(**{name: last.time_model[name] for name in Conditions._fields if name in last.time_model})


@dataclass(frozen=True)
class _Job:
    hall: Hall
    last: Pass
    settings: ReconSettings
    event_count: int

    def _tracks(self, events: EventBatch, use_times: bool) -> tuple[Hits, LmsResult]:
        """First tracks. They only seed the fit, so no charge cut applies and a few iterations will do."""
        lms = self.settings.lms.changed(
            min_total_charge_pe=0, max_iterations=40, upward=False, max_tracks=1, use_ads=False
        )
        if _conditions(self.last).prompt_share > _CLEAN_PROMPT_SHARE:
            lms = lms.changed(min_use_hits=5, min_hit_charge_pe=0.5)
        offsets = Offsets(self.hall.pmts.pmt, self.last.offset_ns)
        hits = prepare_hits(events, self.hall, offsets, self.settings.time_walk)
        return hits, run_lms(hits, self.hall, lms, use_times)

    def _selection(self) -> Selection:
        known = _conditions(self.last)
        if known.prompt_share > _CLEAN_PROMPT_SHARE:
            return _CLEAN
        return _AMONG_REFLECTIONS._replace(
            sure_charge_ratio=_AMONG_REFLECTIONS.sure_charge_ratio * known.charge_ratio,
            doubtful_weight=min(1.0, _SMALL_SAMPLE / max(self.event_count, 1)),
        )

    def rough(self, events: EventBatch) -> _RoughSums:
        """Charge alone gives a fair track only with an RPC hit, so other events serve only if few have one."""
        with_rpc = events.rpc.counts == 1
        hits, (found, owner) = self._tracks(
            events.take(with_rpc) if 5 * with_rpc.sum() > len(events) else events, False
        )
        used = owner == 0
        event, row = owners_of(hits.start)[used], hits.row[used]
        paths = light_paths(tracks_table(found[:, 0]), event, row, self.hall, self.settings)
        delay_ns = pd.Series(hits.time_ns[used] - paths["t_0p_ns"])
        by_zone = delay_ns.groupby(2 * event + self.hall.pmts.detector[row])
        residual_ns = (delay_ns - by_zone.transform("median")).where(by_zone.transform("size") >= 6).to_numpy()
        return _RoughSums(len(np.unique(event)), medians.histograms(row, residual_ns, len(self.hall.pmts)))

    def full(self, events: EventBatch) -> _FullSums:
        hits, (found, _) = self._tracks(events, True)
        seeds = np.column_stack([found[name][:, 0] for name in ("x0", "y0", "x_slope", "y_slope")])
        model = Model(
            pool=self.hall.pool,
            cone=cherenkov_cone(self.settings.lms.refractive_index),
            pmts=pmt_records(self.hall),
            terms=_terms(self.last),
            width_scale=_conditions(self.last).width_scale,
            rpc_resolution_m=self.settings.lms.rpc_resolution_m,
            selection=self._selection(),
        )
        count, size = len(self.hall.pmts), len(self.hall.pmts) + TERM_COUNT
        matrix, scatter = np.zeros((2, size, size))
        sums = Sums(
            matrix, np.zeros(size), scatter, np.zeros(count, np.int64), np.zeros(5), np.full((3, len(hits.row)), np.nan)
        )
        accumulate(hits, seeds, model, sums)
        overall = medians.histograms(np.repeat([0, 1], len(hits.row)), abs(sums.of_hits[1:]).ravel(), 2)
        return _FullSums(*sums[:5], medians.histograms(hits.row, sums.of_hits[0], count), overall)


def next_pass(run: Run, last: Pass) -> Pass:
    if last.stage == _FULL or last.change_ns < _ROUGH_ENOUGH_NS or last.number >= _MOST_ROUGH_PASSES:
        return full_pass(run, last)
    job = _Job(run.events.hall, last, run.settings, run.event_count)
    sums = run.summed(job.rough, f"pass {last.number + 1}", _ROUGH_EVENTS)
    entries, step_ns = sums.residuals.sum(axis=1), medians.quantiles(sums.residuals, 0.5)
    change_ns = float(np.sqrt(np.average(step_ns**2, weights=entries + 1e-9)))
    unknown = np.full(len(entries), np.nan)
    return Pass(last.number + 1, _ROUGH, last.offset_ns + step_ns, unknown, entries, sums.tracks, change_ns)


def _measured_conditions(sums: _FullSums, known: Conditions) -> Conditions:
    median_pull, charge_ratio = medians.quantiles(sums.pulls_and_ratios, 0.5).tolist()
    width_scale = max(known.width_scale * median_pull / 0.6745 / _FITTED_SHARE, 0.2)
    prompt_share = float(sums.totals[4] / max(sums.totals[3], 1))
    return Conditions(width_scale, prompt_share, max(charge_ratio, 1e-3), abs(width_scale / known.width_scale - 1))


def full_pass(run: Run, last: Pass) -> Pass:
    table, rules, count, known = run.events.hall.pmts, run.settings.global_fit, len(last.offset_ns), _conditions(last)
    settled = known.width_change < _SETTLED_WIDTH
    job = _Job(run.events.hall, last, run.settings, run.event_count)
    sums = run.summed(job.full, f"pass {last.number + 1}", None if settled else _SETTLING_EVENTS)
    tracks, weight, stiffness = sums.totals[:3]
    measured = sums.entries >= rules.min_entries
    groups = [np.flatnonzero(measured & (table.detector == zone)) for zone in np.unique(table.detector[measured])]
    # A robust weight falls as its residual grows, so the sums respond to a step less than the plain matrix says.
    response = np.clip(stiffness / weight, 0.5, 1) if weight > 0 else 1.0
    step, covariance = solve(response * sums.matrix, sums.vector, sums.scatter, groups)

    median_ns, seen = medians.quantiles(sums.residuals, 0.5), sums.residuals.sum(axis=1)
    lost = (abs(median_ns) > _LOST_NS * known.width_scale) & (seen >= rules.min_entries) & (3 * sums.entries < seen)
    step_ns = np.where(lost, median_ns, step[:count])
    # The scatter of a handful of hits can be small by chance; their resolution sets a floor under the error.
    variance = np.maximum(
        np.diag(covariance)[:count], 1 / np.maximum(np.diag(sums.matrix)[:count], 1e-9) * (sums.entries < 30)
    )
    error_ns = np.where(measured & ~lost, np.sqrt(variance), np.nan)
    change_ns = centred(np.where(measured, step_ns, np.nan), table.detector)[measured]
    terms, notes = _terms(last) + step[count:], []
    if measured.any():
        index, error = (
            run.settings.lms.refractive_index + terms[INDEX],
            np.sqrt(covariance[count + INDEX, count + INDEX]),
        )
        notes = [f"effective index of refraction {index:.4f} +- {error:.4f}"]
        notes += weak_points(covariance, error_ns, table, rules.poor_error_ns)
    rms_ns, in_errors = (
        float(np.sqrt(np.mean(values**2))) if len(values) else np.nan
        for values in (change_ns, change_ns / error_ns[measured])
    )
    # In a small sample a few events flip between two tracks from pass to pass, which puts a floor under the change.
    at_floor = rms_ns > _STALLED * last.change_ns and in_errors < 2 * rules.converged_change
    return Pass(
        number=last.number + 1,
        stage=_FULL,
        offset_ns=last.offset_ns + step_ns,
        error_ns=error_ns,
        entries=sums.entries,
        tracks=int(tracks),
        change_ns=rms_ns,
        converged=bool(settled and not lost.any() and (in_errors < rules.converged_change or at_floor)),
        time_model=dict(zip(TERM_NAMES, terms.tolist(), strict=True)) | _measured_conditions(sums, known)._asdict(),
        notes=notes,
    )
