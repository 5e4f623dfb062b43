"""The commands that fit the constants and tables: those that ship with muonpool, or a detector's own."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import muonpool
from muonpool.cli import options as o
from muonpool.cli.printing import say

FirstEvents = Annotated[int, Option(min=1, help="Fit to this many events, and leave the rest for checking.")]


def fit_flux(
    directions: Annotated[Path, Argument(help="A CSV list of muon directions, or a flux.csv.")], hall: o.Hall = "EH1"
) -> None:
    """Fit a hall's terrain to a sample of muons, and print it as a table for the hall's description."""
    terrain = muonpool.fit_terrain(directions, muonpool.load_hall(hall))
    hills = (", ".join(f"{name} = {value}" for name, value in hill._asdict().items()) for hill in terrain.hills)
    say("[site.terrain]", f"plain = {terrain.plain}", "hills = [", *(f"    {{{hill}}}," for hill in hills), "]")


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
    files = o.events_from(events, settings, hall, pmts, offsets, False)
    fitted = muonpool.fit_light(files, first_events, settings, muonpool.Workers(workers))
    say(*fitted.to_toml("simulation.fitted").splitlines())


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
    files = o.events_from(events, settings, hall, pmts, offsets, False)
    scales = muonpool.fit_error_scales(files, first_events, settings)
    say("[likelihood]", *(f"{name} = {value}" for name, value in scales.items()))


def fit_likelihood(
    output: o.FileOutput,
    hall: Annotated[str | None, Option(help=f"{o.HALLS}; by default both of Daya Bay's pools.")] = None,
    pmts: o.Pmts = None,
    events: o.Count = 60_000,
    config: o.ConfigFile = None,
    workers: o.WorkerCount = None,
) -> None:
    """Fit the likelihood tracker's light model to the toy: for your own detector, or the one that ships."""
    settings = o.config_from(config, output)
    costs = muonpool.fit_likelihood_model(output, events, settings, muonpool.Workers(workers), hall=hall, pmts=pmts)
    for zone, cost in costs.items():
        say(f"{zone}: -log likelihood per PMT {cost:.4f}")
    if hall is not None:
        say(f"To use it, put model_file = {json.dumps(str(output))} under [likelihood] in a --config file here")
