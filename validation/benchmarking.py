"""Speed, scaling, start-up time and memory. Each job runs from file to file in a process of its own."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from recon.base.errors import InputError
from recon.base.placeholders import LeftOut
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
_TUNING_EVENTS = 50_000


def benchmark(
    scale: float = 1.0, *, sample: EventFiles | None = None, cold: bool = True, tuning: bool = False
) -> pd.DataFrame:
    """Time each job in EH1, from file to file and with ``--rpc auto``.

    Args:
        scale: Multiplies the number of events in each job.
        sample: Also time ``lms --rpc off`` on these events.
        cold: Also time start-up with an empty kernel cache, which takes minutes.
        tuning: Time one whole ``tune`` in place of those jobs: of ``sample``, or of more toy events than it takes.

    Returns:
        A row for each job: input events per second on one core, the factor that a second core gives, the seconds
        from launch to the first result with an empty and a full cache, and the peak memory in MB. For
        ``tuning``, a row for each state of the cache, with the seconds on all cores and the peak memory.

    Raises:
        InputError: The scale is not positive, or the sample has no hall or offsets.
    """
    if not scale > 0:
        raise InputError(f"the scale is {scale}; give a positive number")
    with tempfile.TemporaryDirectory(prefix="muonpool-") as scratch:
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
    command = [sys.executable, "-P", "-m", "validation", "tune", *map(str, arguments)]
    cache = {"MUONPOOL_CACHE_DIR": tempfile.mkdtemp(dir=scratch)} if cold else {}
    for state in ("empty", "full") if cold else ("as it is",):
        started = time.perf_counter()
        with subprocess.Popen(command, env=_environment(cache), stdout=subprocess.DEVNULL) as process:
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise InputError(f"{sample}: its tuning fails; run `muonpool tune` on it to see why")
        yield {
            "job": "tune",
            "events": len(sample),
            "kernel cache": state,
            "seconds": round(time.perf_counter() - started),
            "peak memory (MB)": round(usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)),
        }


def _environment(more: dict[str, str]) -> dict[str, str]:
    root = os.pathsep.join(filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")]))
    return os.environ | more | {"PYTHONPATH": root}


def _row(request: dict[str, Any], cold: bool) -> dict[str, Any]:
    scratch = Path(request["scratch"])
    if "sample" not in request:
        for name, count in (("few", 200), (str(request["events"]), request["events"])):
            if not (path := scratch / f"{request['light']}-{name}.parquet").exists():
                simulate_file(path, "EH1", count, 1, settings=Config().for_light(request["light"]).simulation)
    cache = {"MUONPOOL_CACHE_DIR": tempfile.mkdtemp(dir=scratch)} if cold else {}
    first = _launch(request | {"timed": False}, cache)
    warm = _launch(request | {"timed": True}, cache)
    return {
        "job": request["job"],
        "events of": request["light"],
        "events/s, 1 core": round(warm["rates"][0]),
        "2-core scaling": round(warm["rates"][-1] / warm["rates"][0], 2) if len(warm["rates"]) > 1 else np.nan,
        "cold start (s)": round(first["start_s"], 1) if cold else np.nan,
        "warm start (s)": round(warm["start_s"], 1),
        "peak memory (MB)": round(warm["peak_mb"]),
    }


def _launch(request: dict[str, Any], environment: dict[str, str]) -> dict[str, Any]:
    text = json.dumps(request | {"launched": time.time()}, default=str)
    command = [sys.executable, "-P", "-m", "validation.benchmarking", text]
    done = subprocess.run(command, env=_environment(environment), stdout=subprocess.PIPE, text=True, check=True)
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
    # The better of two runs, since other work on the machine can only slow one down.
    rates = [max(_work(request, False, cores) for _ in range(2)) for cores in counts]
    return {"start_s": start_s, "rates": rates, "peak_mb": _peak_mb()}


if __name__ == "__main__":
    print(json.dumps(_child(json.loads(sys.argv[1]))))
