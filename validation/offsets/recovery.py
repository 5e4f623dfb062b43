"""A closure test of the calibration: recover a simulation's offsets from zero, and track fresh events with them."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from recon.algorithms import METHODS
from recon.base.arrays import Array
from recon.base.workers import Workers
from recon.calibration.calibrate import Calibration, calibrate
from recon.calibration.iterative import event_list
from recon.events import EventBatch
from recon.files.event_files import EventFiles, for_many_passes
from recon.hall import Hall
from recon.offsets import Offsets
from recon.reconstruction import tracks_of
from recon.tracks import first_tracks
from validation.frozen import FROZEN_EVENTS
from validation.measure.estimates import Estimate
from validation.measure.event_summary import summarise_events
from validation.measure.metrics import measure
from validation.measure.offsets import as_judged_on_toy, exact, offset_metrics
from validation.measure.outcomes import join
from validation.samples.plans import telling_rpc_modes
from validation.settings import Config

RESIDUAL_EDGES_NS = np.arange(-40, 40.5, 1.0)
_MAX_PLOTTED_CHUNKS = 50


@dataclass(frozen=True)
class Recovery:
    """The result of each calibration method on one simulated sample.

    ``tracking`` holds the metrics of ``lms`` on fresh events, with any RPC required, for each set of offsets:
    zero, each method's, and the true ones.
    """

    events: EventFiles
    config: Config
    calibrations: dict[str, Calibration]
    seconds: dict[str, float]
    tracking: dict[str, dict[str, Estimate]]

    @property
    def hall(self) -> Hall:
        return self.events.hall

    @property
    def true(self) -> Offsets:
        return self.events.offsets

    def metrics(self, method: str) -> dict[str, Estimate]:
        """Return a method's errors against the true offsets, and its tracking relative to that with the true ones."""
        result = self.calibrations[method]
        metrics = offset_metrics(result.offsets, self.true, self.hall)
        metrics |= {"converged": exact(result.converged), "passes": exact(result.passes[-1].number)}
        for name, metric in (("efficiency_ratio", "efficiency"), ("direction_median_ratio", "direction_median_deg")):
            ours, ideal = (self.tracking[offsets].get(metric) for offsets in (method, "true"))
            metrics[name] = exact(ours.value / ideal.value if ours and ideal and ideal.value else np.nan)
        return metrics


def _on_toy(events: EventFiles, method: str, config: Config, workers: Workers, count: int | None = None) -> Calibration:
    result = calibrate(events, method=method, settings=config, workers=workers, first_events=count, checks=False)
    return replace(result, offsets=as_judged_on_toy(result.offsets))


def on_geant4(method: str, workers: Workers) -> tuple[int, dict[str, Estimate]]:
    """Run a method with the shipped settings on the frozen Geant4 events, and return their number and its metrics."""
    events = EventFiles(FROZEN_EVENTS)
    found = calibrate(events, method=method, workers=workers, checks=False).offsets
    return len(events), offset_metrics(found, events.offsets, events.hall)


def recover(hidden: Path, fresh: Path, config: Config, methods: Iterable[str], workers: Workers) -> Recovery:
    """Calibrate on the ``hidden`` events, and track the ``fresh`` ones, which have the same true offsets."""
    events = EventFiles(hidden)
    calibrations = {}
    seconds = {}
    for method in (name for name in methods if config.simulation.light in METHODS[name].lights):
        started = time.perf_counter()
        calibrations[method] = _on_toy(events, method, config, workers)
        seconds[method] = time.perf_counter() - started

    fresh_events = summarise_events(EventFiles(fresh))
    fresh_files = for_many_passes(fresh_events.files)

    rpc = telling_rpc_modes(events.hall)[0]

    def tracking(offsets: Offsets) -> dict[str, Estimate]:
        def job(batch: EventBatch) -> pd.DataFrame:
            return first_tracks(tracks_of(batch, events.hall, offsets, rpc=rpc, settings=config))

        chunks = workers.map(job, fresh_files.batches(), "fresh events", fresh_files.chunk_count)
        return measure(join(fresh_events.table, pd.concat(chunks), events.hall))

    recovered = {name: result.offsets for name, result in calibrations.items()}
    sets = {"zero": Offsets.zero(events.hall), **recovered, "true": events.offsets}
    return Recovery(events, config, calibrations, seconds, {name: tracking(offsets) for name, offsets in sets.items()})


def precision_scan(recovery: Recovery, workers: Workers) -> pd.DataFrame:
    """Return each method's metrics on the first 1/27, 1/9 and 1/3 of the events, and on all of them."""
    rows = []
    for method, full in recovery.calibrations.items():
        for count in (len(recovery.events) // divisor for divisor in (27, 9, 3, 1)):
            result = full
            if count < len(recovery.events):
                result = _on_toy(recovery.events, method, recovery.config, workers, count)
            metrics = offset_metrics(result.offsets, recovery.true, recovery.hall)
            stated = pd.Series(result.offsets.error_ns).pow(2).mean() ** 0.5
            values = {name: metric.value for name, metric in metrics.items()}
            rows.append({"method": method, "events": count, "stated_ns": stated} | values)
    return pd.DataFrame(rows)


def residual_stages(recovery: Recovery, workers: Workers) -> dict[str, Array]:
    """Histogram the Select Set's residuals, as (PMTs, bins), at each stage of the paper's Figs. 9 to 13."""
    passes = recovery.calibrations["iterative"].passes
    hall = recovery.hall
    config = recovery.config
    start, first, second = (passes[min(number, len(passes) - 1)].offset_ns for number in range(3))
    uncut = config.changed(lms={"min_total_charge_pe": 0}, iterative={"select_min_charge_pe": 0})
    stages = {
        "Fig. 9: zero offsets,\nno charge cuts": (uncut, False, start, start),
        "Fig. 10: zero offsets,\nwith the cuts": (config, False, start, start),
        "Fig. 11: after the\ncharge-only pass": (config, False, start, first),
        "Fig. 12: tracks\nfound with times": (config, True, first, first),
        "Fig. 13: after the\nfirst pass with times": (config, True, first, second),
    }

    def histograms(batch: EventBatch) -> Array:
        counts = []
        for settings, use_times, tracked_with, shown_with in stages.values():
            listed, _ = event_list(batch, hall, tracked_with, settings, use_times)
            places = listed.row[listed.selected], listed.residuals_ns(shown_with)[listed.selected]
            counts.append(np.histogram2d(*places, (np.arange(len(hall.pmts) + 1), RESIDUAL_EDGES_NS))[0])
        return np.array(counts)

    batches = islice(recovery.events.batches(), _MAX_PLOTTED_CHUNKS)
    total = min(_MAX_PLOTTED_CHUNKS, recovery.events.chunk_count)
    return dict(zip(stages, np.asarray(sum(workers.map(histograms, batches, "residuals", total))), strict=True))
