"""Speed, scaling, start-up time and memory. Each job runs from file to file in a process of its own."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from recon.base.errors import InputError, InputWarning
from recon.base.interpreter import tune_interpreter
from recon.base.placeholders import LeftOut
from recon.base.source import environment_with_source
from recon.base.workers import Workers, available_cores
from recon.calibration import global_fit
from recon.calibration.conditions import Conditions
from recon.calibration.passes import Pass, Run
from recon.files.event_files import EventFiles
from recon.reconstruction import reconstruct_files
from recon.screening.events import screened
from recon.screening.origin import Origin
from validation.config import Config
from validation.production import simulate_file
from validation.repeating import write_repeated

_CHECKS = "input checks alone"
_TWO_TRACKS = "likelihood --max-tracks 2"
# Each job with its kind of light and its number of events, which takes a few seconds.
_JOBS = [
    ("simulate", "direct", 200_000),
    ("simulate", "realistic", 16_000),
    ("lms", "direct", 200_000),
    ("lms", "realistic", 16_000),
    (_CHECKS, "direct", 200_000),
    (_CHECKS, "realistic", 16_000),
    ("charge", "realistic", 16_000),
    ("likelihood", "realistic", 2000),
    (_TWO_TRACKS, "realistic", 2000),
    ("calibration pass", "realistic", 16_000),
]
_TURNS = 5
_TUNING_EVENTS = 50_000
_REPORTED_EVENTS = 10_000_000
# So many are simulated and reconstructed, and then repeated.
_DISTINCT_EVENTS = 5000
_REPORTED_TRACKERS = ("lms", "likelihood")
# Direct light keeps the files small, but the likelihood would reject nearly all its tracks of it.
_NO_QUALITY_CUT = {"max_direction_error_deg": 1e6, "max_direction_error_with_rpc_deg": 1e6}


def benchmark(
    scale: float = 1.0,
    *,
    sample: EventFiles | None = None,
    cold: bool = True,
    tuning: bool = False,
    reports: bool = False,
) -> pd.DataFrame:
    """Time each job in EH1, from file to file and with ``--rpc auto``.

    Args:
        scale: Multiplies the number of events in each job.
        sample: Also time ``lms --rpc off`` on these events.
        cold: Also time start-up with an empty kernel cache, which takes minutes.
        tuning: Time one whole ``tune`` in place of those jobs: of ``sample``, or of more toy events than it takes.
        reports: Measure ``report`` and ``compare`` in place of those jobs, on ten million toy events.

    Returns:
        A row for each job: input events per second on one core, the factor that a second core gives, the seconds
        from launch to the first result with an empty and a full cache, and the peak memory in MB. For
        ``tuning``, a row for each state of the cache, with the seconds on all cores and the peak memory. For
        ``reports``, a row for each command, with its processor time and peak memory.

    Raises:
        InputError: The scale is not positive, the sample has no hall or offsets, or ``reports`` comes with
            ``sample`` or ``tuning``.
    """
    if not scale > 0:
        raise InputError(f"the scale is {scale}; give a positive number")
    if reports and (tuning or sample is not None):
        raise InputError("reports are measured by themselves, on the toy; leave out --tune and --sample")
    with tempfile.TemporaryDirectory(prefix="muonpool-") as scratch:
        if reports:
            return pd.DataFrame(_report_rows(Path(scratch), scale))
        if tuning:
            return pd.DataFrame(_tuning_rows(Path(scratch), scale, sample, cold))
        requests = [
            {"job": job, "light": light, "events": max(int(scale * events), 1), "scratch": scratch}
            for job, light, events in _JOBS
        ]
        if sample is not None:
            pmts = Path(scratch) / "pmts.csv"
            offsets = Path(scratch) / "offsets.csv"
            sample.hall.pmts.to_frame().to_csv(pmts, index=False)
            sample.offsets.write(offsets)
            source = {"paths": sample.paths, "hall": sample.hall.name, "pmts": pmts, "offsets": offsets}
            requests.append({"job": "lms", "light": "sample, rpc off", "sample": source, "scratch": scratch})
        return pd.DataFrame(
            list(Workers(1).map(lambda request: _row(request, cold), requests, "benchmark", len(requests)))
        )


def _tuning_rows(scratch: Path, scale: float, sample: EventFiles | None, cold: bool) -> Iterator[dict[str, Any]]:
    if sample is None:
        settings = Config().for_light("realistic").simulation
        simulate_file(scratch / "events.parquet", "EH1", max(int(scale * _TUNING_EVENTS), 1), 1, settings=settings)
        sample = EventFiles(scratch / "events.parquet")
    sample.hall.pmts.to_frame().to_csv(scratch / "pmts.csv", index=False)
    arguments = [*sample.paths, "--hall", sample.hall.name, "--pmts", scratch / "pmts.csv", "-o", scratch / "tuned"]
    arguments += ["--six-ads"] if sample.hall.six_ads else []
    cache = {"MUONPOOL_CACHE_DIR": tempfile.mkdtemp(dir=scratch)} if cold else {}
    for state in ("empty", "full") if cold else ("as it is",):
        started = time.perf_counter()
        status, usage = _run_command(["tune", *arguments], cache)
        if status:
            raise InputError(f"{sample}: its tuning fails; run `muonpool tune` on it to see why")
        yield {
            "job": "tune",
            "events": len(sample),
            "kernel cache": state,
            "seconds": round(time.perf_counter() - started),
            "peak memory (MB)": _most_resident_mb(usage),
        }


def _report_rows(scratch: Path, scale: float) -> Iterator[dict[str, Any]]:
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
        _, usage = _run_command([job, *files, "-o", output], {})
        # The exit status does not tell: a comparison that finds the new side worse has done all its work.
        if not (output / "index.html").exists():
            raise InputError(f"{job} fails on {times * distinct:,} events; check the memory, and the temporary folder")
        yield {
            "job": job,
            "tracks of": " and ".join(trackers),
            "events": times * distinct,
            "processor time (s)": round(usage.ru_utime + usage.ru_stime),
            "peak memory (MB)": _most_resident_mb(usage),
        }


def _run_command(arguments: Sequence[object], environment: dict[str, str]) -> tuple[int, resource.struct_rusage]:
    """Its exit status, and what it used."""
    command = [sys.executable, "-P", "-m", "validation", *map(str, arguments)]
    with subprocess.Popen(command, env=environment_with_source() | environment, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    return os.waitstatus_to_exitcode(status), usage


def _most_resident_mb(usage: resource.struct_rusage) -> int:
    return round(usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))


def _row(request: dict[str, Any], cold: bool) -> dict[str, Any]:
    scratch = Path(request["scratch"])
    if "sample" not in request:
        for name, count in (("few", 200), (str(request["events"]), request["events"])):
            if not (path := scratch / f"{request['light']}-{name}.parquet").exists():
                simulate_file(path, "EH1", count, 1, settings=Config().for_light(request["light"]).simulation)
    cache = {"MUONPOOL_CACHE_DIR": tempfile.mkdtemp(dir=scratch)} if cold else {}
    first = _launch(request | {"timed": False}, cache)
    warm = _launch(request | {"timed": True}, cache)
    one_core, *two_cores = np.transpose(warm["rates"])
    return {
        "job": request["job"],
        "events of": request["light"],
        "events/s, 1 core": round(np.median(one_core)),
        "2-core scaling": round(np.median(two_cores[0] / one_core), 2) if two_cores else np.nan,
        "cold start (s)": round(first["start_s"], 1) if cold else np.nan,
        "warm start (s)": round(warm["start_s"], 1),
        "peak memory (MB)": round(warm["peak_mb"]),
    }


def _launch(request: dict[str, Any], environment: dict[str, str]) -> dict[str, Any]:
    text = json.dumps(request | {"launched": time.time()}, default=str)
    command = [sys.executable, "-P", "-m", "validation.benchmarking", text]
    done = subprocess.run(
        command, env=environment_with_source() | environment, stdout=subprocess.PIPE, text=True, check=True
    )
    result: dict[str, Any] = json.loads(done.stdout)
    return result


def _work(request: dict[str, Any], few: bool, cores: int) -> float:
    """Do the job once, and return its events per second."""
    job = request["job"]
    scratch = Path(request["scratch"])
    workers = Workers(cores)
    output = scratch / "output.parquet"
    started = time.perf_counter()
    if "sample" in request:
        events = EventFiles(**request["sample"])
        reconstruct_files(events, output, rpc="off", workers=workers)
        return len(events) / (time.perf_counter() - started)
    config = Config().for_light(request["light"])
    events = EventFiles(scratch / f"{request['light']}-{'few' if few else request['events']}.parquet")
    if job == _CHECKS:
        return _checked_per_second(events)
    if job == "simulate":
        simulate_file(output, "EH1", len(events), 1, settings=config.simulation, workers=workers)
    elif job == "calibration pass":
        known = Conditions(width_scale=1.0, charge_ratio=2.0, width_change=0.0)
        unknown = np.full(len(events.hall.pmts), np.nan)
        settled = Pass(1, "start", events.offsets.offset_ns, unknown, unknown, time_model=known._asdict())
        global_fit.full_pass(Run(events, len(events), config, workers), settled)
    elif job == _TWO_TRACKS:
        settings = config.changed(lms={"max_tracks": 2})
        reconstruct_files(events, output, tracker="likelihood", settings=settings, workers=workers)
    else:
        reconstruct_files(events, output, tracker=job, settings=config, workers=workers)
    return len(events) / (time.perf_counter() - started)


def _checked_per_second(events: EventFiles) -> float:
    """They run in the thread that reads, so only one core counts."""
    seconds = 0.0
    for batch in events.as_stored():
        started = time.perf_counter()
        screened(batch, events.hall, Origin(time_column="hit_tdc"), LeftOut())
        seconds += time.perf_counter() - started
    return len(events) / seconds


def _peak_mb() -> float:
    """Linux's ru_maxrss would count the parent's memory at the fork."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _child(request: dict[str, Any]) -> dict[str, Any]:
    _work(request, True, 1)
    start_s = time.time() - request["launched"]
    most_cores = 1 if request["job"] == _CHECKS else 2
    counts = range(1, min(most_cores, available_cores()) + 1) if request["timed"] else ()
    # One core and two take turns, since a shared machine's speed drifts.
    rates = [[_work(request, False, cores) for cores in counts] for _ in range(_TURNS)]
    return {"start_s": start_s, "rates": rates, "peak_mb": _peak_mb()}


if __name__ == "__main__":
    tune_interpreter()
    print(json.dumps(_child(json.loads(sys.argv[1]))))
