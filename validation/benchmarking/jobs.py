"""Measure the speed, scaling, start-up time and memory of each job."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from recon.base.cores import available_cores
from recon.base.interpreter import tune_interpreter
from recon.base.placeholders import LeftOut
from recon.base.source import environment_with_source
from recon.base.workers import Workers
from recon.calibration import global_fit
from recon.calibration.conditions import Conditions
from recon.calibration.passes import Pass, Run
from recon.consistency.samples import check_files
from recon.files.event_files import EventFiles
from recon.hall import load_hall
from recon.hall.loading import loadable_name
from recon.likelihood.light_model.model_file import MODEL_FILE, ModelFile
from recon.reconstruction import reconstruct_files
from recon.screening.events import screened
from recon.screening.origin import Origin
from toymc.settings import SimulationSettings
from validation.monitoring.run import monitor
from validation.samples.production import simulate_file
from validation.settings import Config

_CHECKS = "input checks alone"
_CONSISTENCY = "checks of the constants alone"
_TWO_TRACKS = "likelihood --max-tracks 2"
_MONITOR, _MONITOR_CHANGE = "monitor, steady", "monitor, a board shifts"
_WITH_LIGHT_MODEL = ("likelihood", _TWO_TRACKS, _MONITOR, _MONITOR_CHANGE)
# Each job with its kind of light and its number of events, which takes a few seconds.
_JOBS = [
    ("simulate", "direct", 200_000),
    ("simulate", "realistic", 16_000),
    ("lms", "direct", 200_000),
    ("lms", "realistic", 16_000),
    (_CHECKS, "direct", 200_000),
    (_CHECKS, "realistic", 16_000),
    (_CONSISTENCY, "direct", 200_000),
    (_CONSISTENCY, "realistic", 64_000),
    ("charge", "realistic", 16_000),
    ("likelihood", "realistic", 6000),
    (_MONITOR, "realistic", 6000),
    (_MONITOR_CHANGE, "realistic", 6000),
    (_TWO_TRACKS, "realistic", 2000),
    ("calibration pass", "realistic", 16_000),
]
_TURNS = 5
_FEW_EVENTS = 200
# In the middle of its events, the first so many PMTs of the monitored campaign shift by this much.
_BOARD_CHANNELS, _BOARD_SHIFT_NS = 8, 5.0


def job_rows(scratch: Path, hall: str, scale: float, sample: EventFiles | None, cold: bool) -> Iterator[dict[str, Any]]:
    has_model = ModelFile.read(MODEL_FILE).suits(load_hall(hall))
    requests = [
        {"job": job, "hall": hall, "light": light, "events": max(int(scale * events), _FEW_EVENTS), "scratch": scratch}
        for job, light, events in _JOBS
        if has_model or job not in _WITH_LIGHT_MODEL
    ]
    if sample is not None:
        pmts, offsets = scratch / "pmts.csv", scratch / "offsets.csv"
        sample.hall.pmts.to_frame().to_csv(pmts, index=False)
        sample.offsets.write(offsets)
        of_sample = loadable_name(sample.hall, scratch / "hall")
        source = {"paths": sample.paths, "hall": of_sample, "pmts": pmts, "offsets": offsets}
        requests.append({"job": "lms", "light": "sample, rpc off", "sample": source, "scratch": scratch})
    return Workers(1).map(lambda request: _row(request, cold), requests, "benchmark", len(requests))


def _events_file(request: dict[str, Any], count: int) -> Path:
    shifted = "-shifted" if request["job"] == _MONITOR_CHANGE else ""
    return Path(request["scratch"]) / f"{request['light']}-{count}{shifted}.parquet"


def _simulation(request: dict[str, Any], count: int) -> SimulationSettings:
    settings = Config().for_light(request["light"]).simulation
    if request["job"] != _MONITOR_CHANGE:
        return settings
    pmts = load_hall(request["hall"]).pmts.pmt[:_BOARD_CHANNELS].tolist()
    return settings.changed(changes=[{"event_id": count // 2, "pmts": pmts, "offset_ns": _BOARD_SHIFT_NS}])


def _row(request: dict[str, Any], cold: bool) -> dict[str, Any]:
    scratch = Path(request["scratch"])
    if "sample" not in request:
        for count in (_FEW_EVENTS, request["events"]):
            if not (path := _events_file(request, count)).exists():
                simulate_file(path, request["hall"], count, 1, settings=_simulation(request, count))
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
    command = [sys.executable, "-P", "-m", "validation.benchmarking.jobs", text]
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
    events = EventFiles(_events_file(request, _FEW_EVENTS if few else request["events"]))
    if job == _CHECKS:
        return _checked_per_second(events)
    if job == _CONSISTENCY:
        check_files(events, events.offsets, config, len(events))
    elif job in (_MONITOR, _MONITOR_CHANGE):
        monitor(events, scratch / "monitored", config=config, workers=workers)
    elif job == "simulate":
        simulate_file(output, request["hall"], len(events), 1, settings=config.simulation, workers=workers)
    elif job == "calibration pass":
        known = Conditions(width_scale=1.0, charge_ratio=2.0, width_change=0.0)
        unknown = np.full(len(events.hall.pmts), np.nan)
        settled = Pass(1, "start", events.offsets.offset_ns, unknown, unknown, time_model=known._asdict())
        global_fit.full_pass(Run(events, len(events), config, workers), settled)
    elif job == _TWO_TRACKS:
        settings = config.changed(switches={"max_tracks": 2})
        reconstruct_files(events, output, tracker="likelihood", settings=settings, workers=workers)
    else:
        reconstruct_files(events, output, tracker=job, settings=config, workers=workers)
    return len(events) / (time.perf_counter() - started)


def _checked_per_second(events: EventFiles) -> float:
    """Measure the speed of the checks on input. They run in the thread that reads, so only one core counts."""
    seconds = 0.0
    for batch in events.as_stored():
        started = time.perf_counter()
        screened(batch, events.hall, Origin(time_column="hit_tdc"), LeftOut())
        seconds += time.perf_counter() - started
    return len(events) / seconds


def _peak_mb() -> float:
    """Return this process's peak memory in MB. Linux's ru_maxrss would count the parent's memory at the fork."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _child(request: dict[str, Any]) -> dict[str, Any]:
    _work(request, True, 1)
    start_s = time.time() - request["launched"]
    most_cores = 1 if request["job"] in (_CHECKS, _CONSISTENCY) else 2
    counts = range(1, min(most_cores, available_cores()) + 1) if request["timed"] else ()
    # One core and two take turns, since a shared machine's speed drifts.
    rates = [[_work(request, False, cores) for cores in counts] for _ in range(_TURNS)]
    return {"start_s": start_s, "rates": rates, "peak_mb": _peak_mb()}


if __name__ == "__main__":
    tune_interpreter()
    print(json.dumps(_child(json.loads(sys.argv[1]))))
