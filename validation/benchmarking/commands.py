"""Measure whole commands: ``tune``, ``flux``, and the reports on many events."""

import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from recon.base.errors import InputWarning
from recon.files.event_files import EventFiles
from recon.hall.loading import loadable_name
from recon.reconstruction import reconstruct_files
from validation.benchmarking.processes import peak_memory_mb, processor_seconds, run_command
from validation.benchmarking.repeating import write_repeated
from validation.samples.production import simulate_file
from validation.settings import Config

_TUNING_EVENTS = 50_000
_FLUX_EVENTS = (10_000, 1_000_000)
_FEWEST_FLUX_EVENTS = 200
_REPORTED_EVENTS = 10_000_000
# This many events are simulated and reconstructed, and then repeated.
_DISTINCT_EVENTS = 5000
_REPORTED_TRACKERS = ("lms", "likelihood")
# Direct light keeps the files small, but the likelihood would reject nearly all its tracks of it.
_NO_QUALITY_CUT = {"max_direction_error_deg": 1e6, "max_direction_error_with_rpc_deg": 1e6}


def tuning_rows(
    scratch: Path, hall: str, scale: float, sample: EventFiles | None, cold: bool
) -> Iterator[dict[str, Any]]:
    """Yield the time and the peak memory of ``tune`` for each state of the kernel cache."""
    if sample is None:
        settings = Config().for_light("realistic").simulation
        simulate_file(scratch / "events.parquet", hall, max(int(scale * _TUNING_EVENTS), 1), 1, settings=settings)
        sample = EventFiles(scratch / "events.parquet")
    sample.hall.pmts.to_frame().to_csv(scratch / "pmts.csv", index=False)
    of_sample = loadable_name(sample.hall, scratch / "hall")
    arguments = [*sample.paths, "--hall", of_sample, "--pmts", scratch / "pmts.csv", "-o", scratch / "tuned"]
    arguments += ["--six-ads"] if sample.hall.six_ads else []
    cache = {"MUONPOOL_CACHE_DIR": tempfile.mkdtemp(dir=scratch)} if cold else {}
    for state in ("empty", "full") if cold else ("as it is",):
        started = time.perf_counter()
        usage = run_command(["tune", *arguments], cache, must_pass=True)
        yield {
            "job": "tune",
            "events": len(sample),
            "kernel cache": state,
            "seconds": round(time.perf_counter() - started),
            "peak memory (MB)": peak_memory_mb(usage),
        }


def flux_rows(scratch: Path, scale: float) -> Iterator[dict[str, Any]]:
    """Yield the time and the peak memory of ``flux``, for few events and for many."""
    path, settings = scratch / "events.parquet", Config().for_light("realistic").simulation
    for events in _FLUX_EVENTS:
        made = simulate_file(path, "EH1", max(int(scale * events), _FEWEST_FLUX_EVENTS), 1, settings=settings)
        started = time.perf_counter()
        usage = run_command(["flux", path, "-o", scratch / "flux"], {}, must_pass=True)
        yield {
            "job": "flux",
            "events": made.events,
            "seconds": round(time.perf_counter() - started),
            "processor time (s)": round(processor_seconds(usage)),
            "peak memory (MB)": peak_memory_mb(usage),
        }


def report_rows(scratch: Path, scale: float) -> Iterator[dict[str, Any]]:
    """Yield the processor time and the peak memory of ``report`` and ``compare`` on many events."""
    wanted = max(int(scale * _REPORTED_EVENTS), 1)
    distinct = min(wanted, _DISTINCT_EVENTS)
    times = wanted // distinct
    config = Config().for_light("direct").changed(likelihood=_NO_QUALITY_CUT)
    few_events, few_tracks = scratch / "few-events.parquet", scratch / "few-tracks.parquet"
    simulate_file(few_events, "EH1", distinct, 1, settings=config.simulation)
    write_repeated(few_events, scratch / "events.parquet", times)
    for tracker in _REPORTED_TRACKERS:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            reconstruct_files(EventFiles(few_events), few_tracks, tracker=tracker, settings=config)
        write_repeated(few_tracks, scratch / f"{tracker}.parquet", times)
    for job, trackers in [*(("report", [name]) for name in _REPORTED_TRACKERS), ("compare", _REPORTED_TRACKERS)]:
        files = [scratch / f"{name}.parquet" for name in ("events", *trackers)]
        output = Path(tempfile.mkdtemp(dir=scratch))
        usage = run_command([job, *files, "-o", output], {})
        yield {
            "job": job,
            "tracks of": " and ".join(trackers),
            "events": times * distinct,
            "processor time (s)": round(processor_seconds(usage)),
            "peak memory (MB)": peak_memory_mb(usage),
        }
