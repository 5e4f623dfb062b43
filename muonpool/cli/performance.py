"""The commands that measure muonpool itself: its speed, and the power of its comparison."""

from typing import Annotated

from typer import Option

import muonpool
from muonpool.cli import options as o
from muonpool.cli.printing import print_frame
from recon.algorithms import TRACKERS


def benchmark(
    scale: Annotated[float, Option(help="Multiplies the number of events in each job.")] = 1.0,
    cold: Annotated[bool, Option(help="Also time start-up with an empty kernel cache, which takes minutes.")] = True,
    sample: Annotated[str | None, Option(help="Also time lms --rpc off on these events.")] = None,
    tuning: Annotated[bool, Option("--tune", help="Time one whole `tune` instead, of --sample or of the toy.")] = False,
    reports: Annotated[bool, Option("--reports", help="Measure report and compare on 10^7 events instead.")] = False,
    cluster: Annotated[bool, Option("--cluster", help="Measure the client's share of jobs on Dask instead.")] = False,
    reading: Annotated[bool, Option("--reading", help="Time the reading of Parquet and ROOT files instead.")] = False,
    flux: Annotated[bool, Option("--flux", help="Measure flux on 10^4 and on 10^6 events instead.")] = False,
    hall: Annotated[str | None, Option(help=f"{o.HALLS}: that of --sample, or else of the toy.")] = None,
    pmts: o.Pmts = None,
    offsets: o.Offsets = None,
) -> None:
    """Measure events per second, two-core scaling, start-up time and peak memory."""
    events = o.events_from([sample], o.config_from(None), hall, pmts, offsets, False) if sample else None
    kinds = {"tuning": tuning, "reports": reports, "cluster": cluster, "reading": reading, "flux": flux}
    toy_hall = muonpool.load_hall(hall, pmts) if hall and not sample else None
    print_frame(muonpool.benchmark(scale, sample=events, cold=cold, hall=toy_hall, **kinds))


def trust_study(
    trials: Annotated[int, Option(min=1, help="Comparisons for each row.")] = 300,
    events: o.Count = 20_000,
    light: Annotated[str, Option(help="direct or realistic.")] = "realistic",
    seed: o.Seed = 1,
    config: o.ConfigFile = None,
    workers: o.WorkerCount = None,
    tracker: Annotated[list[str] | None, Option(help="Study only this one; by default all but charge.")] = None,
    hall: o.Halls = None,
) -> None:
    """Measure the comparison's false alarms, and its power against planted faults."""
    settings, where = o.config_from(config), muonpool.Workers(workers)
    trackers = tracker or [declared.name for declared in TRACKERS.values() if not declared.is_baseline]
    study = muonpool.trust_study(trials, events, light, seed, settings, where, trackers=trackers, halls=hall)
    print_frame(study.round(4))
