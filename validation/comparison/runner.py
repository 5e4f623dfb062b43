"""Do the jobs of ``regress`` with whichever muonpool is first on the path: python runner.py TREE < JOBS.

This file runs beside every released revision, so it may use only the public API of the first release, and that of
``tune`` where a revision has it.
"""

import functools
import gc
import importlib
import json
import sys
import threading
import time
import uuid
import warnings
from pathlib import Path
from types import FrameType
from typing import Any

from numba.core import event

import recon

Job = dict[str, Any]
# Every tuned pool has these settings, which revisions from before `tune` do not know.
_OF_TUNING = (("likelihood", "model_file"), ("time_walk", "tail_at_2_pe_ns"))
_named_as_lacking: set[str] = set()
TUNED_RPC_MODES = ("off", "require")
# The file and the qualified name of each Python function that has been called, if that is traced.
_called: set[tuple[str, str]] = set()


def note_of(output: str | Path) -> Path:
    """Return the file that holds the job's processor time."""
    return Path(f"{output}.seconds")


def refusal_of(output: str | Path) -> Path:
    """Return the file that replaces the output if the job ``may_refuse``, and the revision lacks what it asks for."""
    return Path(f"{output}.refused")


def pool_in(output: str | Path) -> Path:
    """Return where the job ``tune`` puts the tuned folder."""
    return Path(output) / "pool"


def tracks_in(output: str | Path, rpc: str, *, is_tuned: bool = True) -> Path:
    """Return where the job ``tune`` puts the likelihood's tracks."""
    return Path(output) / f"{'tuned' if is_tuned else 'untuned'}-{rpc}.parquet"


def do_job(job: Job, workers: "recon.Workers") -> None:
    Path(job["output"]).parent.mkdir(parents=True, exist_ok=True)
    actions = {"simulate": _simulate, "reconstruct": _reconstruct, "calibrate": _calibrate, "tune": _tune}
    seconds = 0.0 if job.get("may_refuse") and _is_refused(job) else actions[job["do"]](job, workers)
    _write_json(note_of(job["output"]), seconds)


def _write_json(path: Path, content: object) -> None:
    """Write a file atomically, since another run may be reading the same result from the cache."""
    draft = path.with_name(f".{uuid.uuid4().hex}")
    draft.write_text(json.dumps(content))
    draft.replace(path)


def _simulate(job: Job, workers: "recon.Workers") -> float:
    # These packages are imported by name, since they belong to the revision that is being run.
    toymc, validation = map(importlib.import_module, ("toymc", "validation"))
    started = time.process_time()
    settings = toymc.SimulationSettings.from_values(job["settings"])
    validation.simulate_file(
        job["output"],
        job["hall"],
        job["count"],
        job["seed"],
        settings=settings,
        workers=workers,
        **job.get("detector", {}),
    )
    return time.process_time() - started


def _recon_settings(job: Job) -> "recon.ReconSettings":
    values = {section: dict(settings) for section, settings in job["settings"].items()}
    for section, name in _OF_TUNING:
        if name in values.get(section, {}) and not hasattr(getattr(recon.ReconSettings(), section), name):
            del values[section][name]
            if name not in _named_as_lacking:
                _named_as_lacking.add(name)
                print(f"muonpool: warning: an older revision runs without {section}.{name}", file=sys.stderr)
    return recon.ReconSettings.from_values(values)


def _is_refused(job: Job) -> bool:
    """Try a job's tracker or method without events. If this revision refuses it, write the reason down."""
    try:
        if "tracker" in job:
            recon.load_tracker(job["tracker"], _recon_settings(job))
        else:
            recon.calibrate(recon.EventFiles(job["events"]), method=job["method"], first_events=0)
    except recon.InputError as error:
        _write_json(refusal_of(job["output"]), str(error))
        return True
    return False


def _reconstruct(job: Job, workers: "recon.Workers") -> float:
    return recon.reconstruct_files(
        recon.EventFiles(job["events"]),
        job["output"],
        tracker=job["tracker"],
        rpc=job["rpc"],
        settings=_recon_settings(job),
        workers=workers,
    ).cpu_seconds


def _calibrate(job: Job, workers: "recon.Workers") -> float:
    started = time.process_time()
    events = recon.EventFiles(job["events"])
    calibrate = functools.partial(recon.calibrate, events, settings=_recon_settings(job), workers=workers)
    start = job["start"]
    if start == "file":
        start = Path(job["output"]).with_name(f"start-{uuid.uuid4().hex}.csv")
        calibrate(start, method="global", first_events=len(events) // 2)
    result = calibrate(start=start, method=job["method"])
    content = {
        "converged": bool(result.converged),
        "offsets": result.offsets.to_frame().to_dict("list"),
        "start_ns": result.passes[0].offset_ns.tolist(),
    }
    _write_json(Path(job["output"]), content)
    return time.process_time() - started


def _tune(job: Job, workers: "recon.Workers") -> float:
    """Tune a pool, and track its events with the result and without."""
    validation = importlib.import_module("validation")
    started = time.process_time()
    config = validation.Config.from_values(job["settings"])
    events = recon.EventFiles(job["events"])
    with warnings.catch_warnings():
        # That the shipped model does not suit is known, and the comparison says whether the toy matched.
        warnings.simplefilter("ignore", recon.InputWarning)
        validation.tune(events, pool_in(job["output"]), config=config, workers=workers)
        pool = validation.load_tuned(pool_in(job["output"]))
        tuned_events = recon.EventFiles(job["events"], hall=pool.hall, pmts=pool.pmts, offsets=pool.offsets)
        for rpc in TUNED_RPC_MODES:
            for is_tuned, files, settings in ((True, tuned_events, pool.config), (False, events, config)):
                output = tracks_in(job["output"], rpc, is_tuned=is_tuned)
                recon.reconstruct_files(
                    files, output, tracker="likelihood", rpc=rpc, settings=settings, workers=workers
                )
    return time.process_time() - started


def _note_call(frame: FrameType, *_: object) -> None:
    _called.add((frame.f_code.co_filename, frame.f_code.co_qualname))


class _PauseWhileCompiling(event.Listener):
    """A listener that pauses tracing while numba compiles, which the tracing would make twice as slow."""

    _nesting = threading.local()

    def on_start(self, _: object) -> None:
        self._nesting.depth = getattr(self._nesting, "depth", 0) + 1
        sys.settrace(None)

    def on_end(self, _: object) -> None:
        self._nesting.depth -= 1
        if self._nesting.depth == 0:
            sys.settrace(_note_call)


def _trace_calls() -> None:
    for library in ("pandas", "pyarrow.parquet", "pyarrow.compute", "pydantic.main", "rich.progress"):
        # They load faster untraced.
        importlib.import_module(library)
    event.register("numba:compiler_lock", _PauseWhileCompiling())
    threading.settrace(_note_call)
    sys.settrace(_note_call)


def _main(tree: str) -> None:
    if not Path(recon.__file__).is_relative_to(tree):
        sys.exit(f"ImportError: recon was imported from {recon.__file__}")
    request = json.load(sys.stdin)
    if request["calls_file"]:
        _trace_calls()
    try:
        for job in request["jobs"]:
            do_job(job, recon.Workers(request["workers"]))
    except recon.InputError as error:
        sys.exit(str(error))
    if request["calls_file"]:
        sys.settrace(None)
        _write_json(Path(request["calls_file"]), list(_called))


if __name__ == "__main__":
    # As recon.base.interpreter does, which the first release lacks.
    gc.set_threshold(100_000)
    _main(sys.argv[1])
