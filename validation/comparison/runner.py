"""Do the jobs of ``regress`` with whichever muonpool is first on the path: python runner.py TREE < JOBS.

This file runs beside every released revision, so it may use only the public API of the first release.
"""

import gc
import importlib
import json
import sys
import time
import uuid
from pathlib import Path
from typing import Any

import recon

Job = dict[str, Any]
# Every tuned pool has these settings, which revisions from before `tune` do not know.
_OF_TUNING = (("likelihood", "model_file"), ("time_walk", "tail_at_2_pe_ns"))
_named_as_lacking: set[str] = set()


def note_of(output: str | Path) -> Path:
    """It is written last, so a job that has one is done. It holds the job's processor time."""
    return Path(f"{output}.seconds")


def refusal_of(output: str | Path) -> Path:
    """It takes the output's place if the job ``may_refuse``, and its tracker has no such switch."""
    return Path(f"{output}.refused")


def do_job(job: Job, workers: "recon.Workers") -> None:
    Path(job["output"]).parent.mkdir(parents=True, exist_ok=True)
    seconds = {"simulate": _simulate, "reconstruct": _reconstruct, "calibrate": _calibrate}[job["do"]](job, workers)
    _write_json(note_of(job["output"]), seconds)


def _write_json(path: Path, content: object) -> None:
    """All at once, since another run may be reading the same result from the cache."""
    draft = path.with_name(f".{uuid.uuid4().hex}")
    draft.write_text(json.dumps(content))
    draft.replace(path)


def _simulate(job: Job, workers: "recon.Workers") -> float:
    # By name, since they are those of the other revision.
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


def _reconstruct(job: Job, workers: "recon.Workers") -> float:
    settings = _recon_settings(job)
    if job.get("may_refuse"):
        try:
            recon.load_tracker(job["tracker"], settings)
        except recon.InputError as error:
            _write_json(refusal_of(job["output"]), str(error))
            return 0.0
    return recon.reconstruct_files(
        recon.EventFiles(job["events"]),
        job["output"],
        tracker=job["tracker"],
        rpc=job["rpc"],
        settings=settings,
        workers=workers,
    ).cpu_seconds


def _calibrate(job: Job, workers: "recon.Workers") -> float:
    started = time.process_time()
    settings = _recon_settings(job)
    result = recon.calibrate(recon.EventFiles(job["events"]), method=job["method"], settings=settings, workers=workers)
    offsets = result.offsets.to_frame().to_dict("list")
    _write_json(Path(job["output"]), {"converged": bool(result.converged), "offsets": offsets})
    return time.process_time() - started


def _main(tree: str) -> None:
    if not Path(recon.__file__).is_relative_to(tree):
        sys.exit(f"ImportError: recon was imported from {recon.__file__}")
    request = json.load(sys.stdin)
    try:
        for job in request["jobs"]:
            do_job(job, recon.Workers(request["workers"]))
    except recon.InputError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    # As recon.base.interpreter does, which the first release lacks.
    gc.set_threshold(100_000)
    _main(sys.argv[1])
