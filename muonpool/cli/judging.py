"""The commands that write reports."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import muonpool
from muonpool.cli import options as o
from muonpool.cli.printing import finish

_TRACKS_HELP = "A track file, a quoted pattern or a folder."
Strict = Annotated[bool, Option("--strict", help="Also fail on a worsening beyond tolerance, significant or not.")]


def _given(**values: Any) -> dict[str, Any]:
    """Keep the options that the user gave, so that the function that is called applies its own defaults."""
    return {name: value for name, value in values.items() if value is not None and value != []}


def validate(
    output: o.FolderOutput = Path("reports/validate"),
    hall: o.Halls = None,
    light: Annotated[
        list[str] | None, Option(help="direct, realistic, or geant4 for the stored Geant4 events; by default all.")
    ] = None,
    events: Annotated[int | None, Option(help="Triggered events in each main sample; by default 8,000.")] = None,
    seed: o.Seed = 1,
    tracker: o.OnlyTracker = None,
    pmts: o.Pmts = None,
    limits: o.Limits = None,
    reference: Annotated[Path | None, Option(help="The reference's folder; by default reports/reference.")] = None,
    update_reference: Annotated[bool, Option("--update-reference", help="Store this run in the reference.")] = False,
    tuned: o.TunedFolder = None,
    config: o.ConfigFile = None,
    workers: o.WorkerCount = None,
) -> None:
    """Run the main check: simulate Daya Bay's halls or yours, reconstruct, and check the limits and the reference."""
    chosen = _given(halls=hall, lights=light, events=events, seed=seed, tracker=tracker, pmts=pmts)
    chosen |= _given(limits=limits, reference=reference, update_reference=update_reference)
    pool, settings = o.tuned_and_config(tuned, config, output)
    finish(muonpool.validate(output, tuned=pool, config=settings, workers=muonpool.Workers(workers), **chosen))


def report(
    events: o.Events,
    tracks: Annotated[str, Argument(help=_TRACKS_HELP)],
    output: o.FolderOutput,
    hall: o.HallOfFile = None,
    pmts: o.Pmts = None,
    offsets: o.Offsets = None,
    limits: o.Limits = None,
    six_ads: o.SixAds = False,
    tuned: o.TunedFolder = None,
    config: o.ConfigFile = None,
) -> None:
    """Measure and plot how good some tracks are."""
    pool, settings = o.tuned_and_config(tuned, config, output)
    files = o.events_from(events, settings, hall, pmts, offsets, six_ads, pool)
    finish(muonpool.report(files, tracks, output, limits=limits))


def compare(
    events: o.Events,
    base: Annotated[str, Argument(help=_TRACKS_HELP)],
    new: Annotated[str, Argument(help=_TRACKS_HELP)],
    output: o.FolderOutput,
    hall: o.HallOfFile = None,
    pmts: o.Pmts = None,
    offsets: o.Offsets = None,
    six_ads: o.SixAds = False,
    tuned: o.TunedFolder = None,
    config: o.ConfigFile = None,
    strict: Strict = False,
) -> None:
    """Compare two sets of tracks of the same events, event by event."""
    pool, settings = o.tuned_and_config(tuned, config, output)
    files = o.events_from(events, settings, hall, pmts, offsets, six_ads, pool)
    finish(muonpool.compare(files, base, new, output, settings=settings.compare, strict=strict))


def regress(
    output: o.FolderOutput = Path("reports/regress"),
    base: Annotated[str | None, Option(metavar="GIT_REF", help="A revision to compare the working tree with.")] = None,
    base_config: Annotated[Path | None, Option(help="Settings for the base side only.")] = None,
    new_config: Annotated[Path | None, Option(help="Settings for the new side only.")] = None,
    base_tracker: Annotated[str | None, Option(help="The tracker of the base side only.")] = None,
    new_tracker: Annotated[str | None, Option(help="The tracker of the new side only.")] = None,
    tracker: o.OnlyTracker = None,
    hall: o.Halls = None,
    light: o.Lights = None,
    rpc: Annotated[list[str] | None, Option(help="require, off or auto; by default the first two.")] = None,
    events: Annotated[int | None, Option(help="Triggered events in the largest samples; by default 20,000.")] = None,
    seed: o.Seed = 1,
    tuned: o.TunedFolder = None,
    config: o.ConfigFile = None,
    workers: o.WorkerCount = None,
    strict: Strict = False,
    tune: Annotated[
        bool | None,
        Option("--tune/--no-tune", help="Judge `tune` too, which takes minutes; by default if the change affects it."),
    ] = None,
    all_parts: Annotated[bool, Option("--all", help="Also run the parts that the change cannot affect.")] = False,
) -> None:
    """Compare two revisions, two settings files or two trackers, to see whether a change is better or worse."""
    chosen = _given(base=base, base_config=base_config, new_config=new_config)
    chosen |= _given(tracker=tracker, base_tracker=base_tracker, new_tracker=new_tracker)
    chosen |= _given(halls=hall, lights=light, rpc_modes=rpc, events=events, seed=seed)
    chosen |= _given(strict=strict, tune=tune, all_parts=all_parts)
    pool, settings = o.tuned_and_config(tuned, config, output)
    finish(muonpool.regress(output, tuned=pool, config=settings, workers=muonpool.Workers(workers), **chosen))


def crosscheck(
    events: o.Events,
    output: o.FolderOutput,
    hall: o.HallOfFile = None,
    pmts: o.Pmts = None,
    offsets: o.Offsets = None,
    tolerance: Annotated[
        float | None, Option(help="The relative difference allowed; by default 0.15, or 0.2 in EH3.")
    ] = None,
    seed: o.Seed = 1,
    six_ads: o.SixAds = False,
    tuned: o.TunedFolder = None,
    config: o.ConfigFile = None,
    workers: o.WorkerCount = None,
) -> None:
    """Simulate the true tracks of another program's sample again with the toy, and overlay the two."""
    pool, settings = o.tuned_and_config(tuned, config, output)
    files = o.events_from(events, settings, hall, pmts, offsets, six_ads, pool)
    where = muonpool.Workers(workers)
    finish(muonpool.crosscheck_sample(files, output, tolerance=tolerance, seed=seed, config=settings, workers=where))


def monitor(
    events: o.Events,
    output: o.FolderOutput = Path("reports/monitor"),
    tuned: o.TunedFolder = None,
    hall: o.HallOfFile = None,
    pmts: o.Pmts = None,
    offsets: o.Offsets = None,
    six_ads: o.SixAds = False,
    config: o.ConfigFile = None,
    workers: o.WorkerCount = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Find where the detector changed during a campaign, and write each period's constants. Exits with 1 if it did."""
    pool, settings = o.tuned_and_config(tuned, config, output)
    files = o.events_from(events, settings, hall, pmts, offsets, six_ads, pool)
    finish(muonpool.monitor(files, output, config=settings, workers=muonpool.Workers(workers, scheduler)))


def flux(
    events: o.Events,
    output: o.FolderOutput,
    tracker: o.BestTracker = None,
    rpc: o.Rpc = "auto",
    live_time_s: Annotated[
        float | None, Option(help="The live time of all the events, in seconds. Toy files store theirs.")
    ] = None,
    directions: Annotated[
        str | None, Option(help="The sky to compare with: a CSV list of directions, or a flux.csv. Else the hall's.")
    ] = None,
    hall: o.HallOfFile = None,
    pmts: o.Pmts = None,
    offsets: o.Offsets = None,
    six_ads: o.SixAds = False,
    tuned: o.TunedFolder = None,
    config: o.ConfigFile = None,
    workers: o.WorkerCount = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Measure the muon flux from each direction, and the rock overhead. Exits with 1 if the twin does not match."""
    pool, settings = o.tuned_and_config(tuned, config, output)
    files = o.events_from(events, settings, hall, pmts, offsets, six_ads, pool)
    finish(
        muonpool.measure_flux(
            files,
            output,
            tracker=tracker,
            rpc=rpc,
            live_time_s=live_time_s,
            directions=directions,
            config=settings,
            workers=muonpool.Workers(workers, scheduler),
        )
    )


def offset_study(
    output: o.FolderOutput = Path("reports/offset-study"),
    hall: o.HallToSimulate = None,
    events: o.Count = 100_000,
    light: o.Light = None,
    pmts: o.Pmts = None,
    seed: o.Seed = 1,
    tuned: o.TunedFolder = None,
    config: o.ConfigFile = None,
    workers: o.WorkerCount = None,
) -> None:
    """Simulate with hidden offsets, and recover them from zero with each method."""
    pool, settings = o.tuned_and_config(tuned, config, output, simulation={"light": light})
    detector = o.Detector(hall, pmts, None, False).completed_by(pool).to_simulate()
    where = muonpool.Workers(workers)
    finish(muonpool.offset_study(output, **detector, events=events, seed=seed, config=settings, workers=where))


def extensions_study(
    output: o.FolderOutput = Path("reports/extensions-study"),
    hall: o.HallToSimulate = None,
    events: o.Count = 20_000,
    downward_events: Annotated[int, Option(help="Downward muons, for the rate of fake upward ones.")] = 100_000,
    seed: o.Seed = 1,
    tuned: o.TunedFolder = None,
    config: o.ConfigFile = None,
    workers: o.WorkerCount = None,
) -> None:
    """Measure tracking with the ADs, the search for upward muons, and the search for several tracks."""
    pool, settings = o.tuned_and_config(tuned, config, output)
    where = muonpool.Workers(workers)
    finish(
        muonpool.extensions_study(
            output, hall, events, downward_events, seed=seed, tuned=pool, config=settings, workers=where
        )
    )
