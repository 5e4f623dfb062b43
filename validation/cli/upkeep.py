"""The commands that measure muonpool itself, and those that fit its constants."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import validation
from validation.cli import options as o
from validation.cli.printing import print_frame, say

FirstEvents = Annotated[int, Option(min=1, help="Fit to this many events, and leave the rest for checking.")]


def benchmark(
    scale: Annotated[float, Option(help="Multiplies the number of events in each job.")] = 1.0,
    cold: Annotated[bool, Option(help="Also time start-up with an empty kernel cache, which takes minutes.")] = True,
    sample: Annotated[str | None, Option(help="Also time lms --rpc off on these events.")] = None,
    hall: o.HallOfFile = None,
    pmts: o.Pmts = None,
    offsets: o.Offsets = None,
) -> None:
    """Measure events per second, two-core scaling, start-up time and peak memory."""
    events = o.events_from([sample], o.config_from(None), hall, pmts, offsets, False) if sample else None
    print_frame(validation.benchmark(scale, sample=events, cold=cold))


def trust_study(
    trials: Annotated[int, Option(min=1, help="Comparisons for each row.")] = 300,
    events: o.Count = 20_000,
    light: Annotated[str, Option(help="direct or realistic.")] = "realistic",
    seed: o.Seed = 1,
    config: o.ConfigFile = None,
    workers: o.WorkerCount = None,
) -> None:
    """Measure the comparison's false alarms, and its power against planted faults."""
    print_frame(
        validation.trust_study(trials, events, light, seed, o.config_from(config), o.workers_from(workers)).round(4)
    )


def fit_flux(
    directions: Annotated[Path, Argument(help="A CSV list of muon directions.")], hall: o.Hall = "EH1"
) -> None:
    """Fit a hall's terrain, for toymc/flux.py, to a sample of muons."""
    from recon import load_hall
    from toymc import fit_terrain

    say(fit_terrain(directions, load_hall(hall)))


def fit_light(
    events: o.Events,
    first_events: FirstEvents = 1500,
    hall: o.HallOfFile = None,
    pmts: o.Pmts = None,
    offsets: o.Offsets = None,
    config: o.ConfigFile = None,
    workers: o.WorkerCount = None,
) -> None:
    """Fit the constants of realistic light to a foreign sample, and print them as settings."""
    settings = o.config_from(config)
    fitted = validation.fit_light(
        o.events_from(events, settings, hall, pmts, offsets, False), first_events, settings, o.workers_from(workers)
    )
    for line in fitted.to_toml("simulation.fitted").splitlines():
        say(line)


def fit_errors(
    events: o.Events,
    first_events: FirstEvents = 1500,
    hall: o.HallOfFile = None,
    pmts: o.Pmts = None,
    offsets: o.Offsets = None,
    config: o.ConfigFile = None,
) -> None:
    """Fit the scale of the likelihood tracker's stated errors to a foreign sample, and print it as settings."""
    settings = o.config_from(config)
    scales = validation.fit_error_scales(
        o.events_from(events, settings, hall, pmts, offsets, False), first_events, settings
    )
    for line in ["[likelihood]", *(f"{name} = {value}" for name, value in scales.items())]:
        say(line)


def fit_likelihood(
    output: o.FileOutput, events: o.Count = 60_000, config: o.ConfigFile = None, workers: o.WorkerCount = None
) -> None:
    """Fit the likelihood tracker's light model, recon/likelihood/light_model.npz, to the toy."""
    for zone, cost in validation.fit_likelihood_model(
        output, events, o.config_from(config, output), o.workers_from(workers)
    ).items():
        say(f"{zone}: -log likelihood per PMT {cost:.4f}")
