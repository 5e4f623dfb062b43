"""Measure how much of a job's processor time falls to the client, when Dask workers share its files."""

import logging
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from recon.base.cluster import dask_distributed
from recon.base.cores import available_cores
from recon.base.source import environment_with_source
from validation.benchmarking.processes import processor_seconds, run_command

# Each command then takes the workers a few minutes. Direct light, being the fastest, asks the most of the client.
_EVENTS = {"direct": 10_000_000, "realistic": 2_000_000}
# A run on this few events is nearly all start-up.
_FEW_EVENTS = 100
_START_TIMEOUT_S = 120


class _Seconds(NamedTuple):
    """The processor time of the client, and that of all the workers together."""

    client: float
    workers: float


def cluster_rows(scratch: Path, scale: float) -> Iterator[dict[str, Any]]:
    """Yield a row for each job, with the processor time of the client and of the workers.

    The client's share includes its start-up. "cores fed" is how many workers one client could keep busy in a very long
    job: the workers' time, divided by the client's time without its start-up.
    """
    with loopback_cluster(available_cores()) as (client, _):
        for light, default_count in _EVENTS.items():
            count = max(int(scale * default_count), _FEW_EVENTS)
            for job in ("simulate", "lms", "calibrate") if light == "realistic" else ("simulate", "lms"):
                # The first run loads the kernels.
                _, start_up, whole = (
                    _measured(_arguments(job, light, events, scratch), client)
                    for events in (_FEW_EVENTS, _FEW_EVENTS, count)
                )
                running_s = whole.client - start_up.client
                yield {
                    "job": job,
                    "light": light,
                    "events": count,
                    "workers (s)": round(whole.workers, 1),
                    "client (s)": round(whole.client, 1),
                    "its start-up (s)": round(start_up.client, 1),
                    "client's share (%)": round(100 * whole.client / sum(whole), 2),
                    "cores fed": round(whole.workers / running_s) if running_s > 0 else None,
                }


def _arguments(job: str, light: str, events: int, scratch: Path) -> Sequence[object]:
    file = scratch / f"{light}-{events}.parquet"
    if job == "simulate":
        return "simulate", "--light", light, "--events", events, "-o", file
    if job == "calibrate":
        # Without a checkpoint of the run before, each run makes all its passes.
        file.with_suffix(".csv.checkpoint.json").unlink(missing_ok=True)
        # The fit would never converge on so few events, and its many passes would count as start-up.
        passes = ("--max-passes", 1) if events == _FEW_EVENTS else ()
        return "calibrate", file, *passes, "-o", file.with_suffix(".csv")
    config = scratch / "settings.toml"
    config.write_text("[lms]\nmin_total_charge_pe = 60\n" if light == "direct" else "")
    return "reconstruct", file, "--config", config, "-o", scratch / "tracks.parquet"


def _measured(arguments: Sequence[object], client: Any) -> _Seconds:
    """Run a command on the cluster, and return the processor time that it took."""
    before_s = sum(client.run(time.process_time).values())
    usage = run_command([*arguments, "--scheduler", client.scheduler.address], {})
    return _Seconds(processor_seconds(usage), sum(client.run(time.process_time).values()) - before_s)


@contextmanager
def loopback_cluster(workers: int, threads: int = 1, **environment: str) -> Iterator[tuple[Any, list[Any]]]:
    """Start a scheduler, and workers with these variables in their environment. Yields a client and their processes."""
    distributed = dask_distributed()
    options = {"n_workers": 0, "host": "127.0.0.1", "silence_logs": logging.CRITICAL}
    # Even without a dashboard, the scheduler serves HTTP: by default on one port, and to all hosts.
    options |= {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(**options) as scheduler, ExitStack() as stack:
        client = stack.enter_context(distributed.Client(scheduler, set_as_default=False))
        command = [sys.executable, "-P", "-m", "distributed.cli.dask_worker", scheduler.scheduler_address]
        command += ["--host", "127.0.0.1", "--nthreads", str(threads), "--no-nanny", "--no-dashboard"]
        processes = []
        for _ in range(workers):
            process = subprocess.Popen(command, env=environment_with_source() | environment, stderr=subprocess.DEVNULL)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        client.wait_for_workers(workers, timeout=_START_TIMEOUT_S)
        yield client, processes
