"""The commands that make events, tracks, offsets and pictures."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

import muonpool
from muonpool.cli import options as o
from muonpool.cli.printing import finish, print_table, say
from recon.algorithms import METHODS
from recon.base.errors import InputError

if TYPE_CHECKING:
    from recon.calibration.passes import Pass


def simulate(
    output: o.FileOutput,
    hall: o.HallToSimulate = None,
    events: o.Count = 10_000,
    seed: o.Seed = 1,
    light: o.Light = None,
    pmts: o.Pmts = None,
    offsets: Annotated[
        str | None, Option(help="True offsets: a CSV file, zero or default. Else drawn from the seed.")
    ] = None,
    direction_deg: Annotated[tuple[float, float] | None, Option(help="One fixed direction: THETA PHI.")] = None,
    directions: Annotated[
        str | None, Option(help="A CSV list of directions, or a flux.csv, in place of the mountain's flux.")
    ] = None,
    upward_share: Annotated[float | None, Option(help="The share of muons that go upward.")] = None,
    bundle_size: Annotated[int | None, Option(help="Parallel muons in each event.")] = None,
    ads: Annotated[bool, Option("--ads", help="Simulate the light in the ADs too.")] = False,
    six_ads: o.SixAds = False,
    shard: Annotated[str | None, Option(metavar="K/N", help="Write only part K of N, counting from 1.")] = None,
    first_id: Annotated[int, Option(help="The first event's id.")] = 0,
    tuned: o.TunedFolder = None,
    config: o.ConfigFile = None,
    workers: o.WorkerCount = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Make events with the toy Monte Carlo, as Parquet or ROOT."""
    muons = {
        "direction_deg": direction_deg,
        "directions_file": directions,
        "upward_share": upward_share,
        "bundle_size": bundle_size,
    }
    simulation = {
        "light": light,
        "ad_light": ads,
        "muons": {name: value for name, value in muons.items() if value is not None},
    }
    pool, settings = o.tuned_and_config(tuned, config, output, simulation=simulation)
    detector = o.Detector(hall, pmts, offsets, six_ads).completed_by(pool)
    made = muonpool.simulate_file(
        output,
        **detector.to_simulate(),
        events=events,
        seed=seed,
        shard=shard,
        first_id=first_id,
        settings=settings.simulation,
        workers=muonpool.Workers(workers, scheduler),
    )
    digits = max(1, -math.floor(math.log10(made.rate_error_hz or 1)))
    rate = f"{made.rate_hz:.{digits}f} +- {made.rate_error_hz:.{digits}f} Hz"
    say(f"{made.events:,} events in {output}; the trigger rate is {rate}")


def reconstruct(
    events: o.Events,
    output: o.FileOutput,
    hall: o.HallOfFile = None,
    pmts: o.Pmts = None,
    offsets: o.Offsets = None,
    tracker: o.Tracker = "lms",
    rpc: o.Rpc = "auto",
    zones: o.Zones = None,
    ads: o.Ads = False,
    upward: o.Upward = False,
    max_tracks: o.MaxTracks = None,
    six_ads: o.SixAds = False,
    tuned: o.TunedFolder = None,
    config: o.ConfigFile = None,
    workers: o.WorkerCount = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Find tracks, and write them as Parquet or ROOT."""
    switches = {"use_ads": ads, "upward": upward, "max_tracks": max_tracks}
    pool, settings = o.tuned_and_config(tuned, config, output, lms={"zones": zones}, switches=switches)
    files = o.events_from(events, settings, hall, pmts, offsets, six_ads, pool)
    statuses = muonpool.reconstruct_files(
        files, output, tracker=tracker, rpc=rpc, settings=settings, workers=muonpool.Workers(workers, scheduler)
    ).statuses
    print_table(["status", "events"], statuses.items())
    say(f"{statuses.get('ok', 0):,} of {sum(statuses.values()):,} events have a track in {output}")


def calibrate(
    events: o.Events,
    output: o.FileOutput,
    start: Annotated[
        str | None, Option(help="The starting offsets: zero, default or a CSV file. Else zero, or those of --tuned.")
    ] = None,
    method: o.Method = "global",
    hall: o.HallOfFile = None,
    pmts: o.Pmts = None,
    max_passes: Annotated[int | None, Option(help="Give up after this many passes.")] = None,
    extra_passes: Annotated[int | None, Option(help="Passes to run after convergence.")] = None,
    six_ads: o.SixAds = False,
    tuned: o.TunedFolder = None,
    config: o.ConfigFile = None,
    workers: o.WorkerCount = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Find the PMTs' time offsets from muons. An interrupted run resumes from its last finished pass."""

    def announce(done: "Pass") -> None:
        say(f"pass {done.number} ({done.stage}): {done.tracks:,} tracks, change {done.change_ns:.3f} ns RMS")

    passes = {"max_passes": max_passes, "extra_passes": extra_passes}
    sections = {declared.sections[0]: passes for declared in METHODS.values()}
    pool, settings = o.tuned_and_config(tuned, config, output, **sections)
    files = o.events_from(events, settings, hall, pmts, None, six_ads, pool)
    first = start if start is not None else pool.offsets if pool else "zero"
    where = muonpool.Workers(workers, scheduler)
    result = muonpool.calibrate(
        files, output, start=first, method=method, settings=settings, workers=where, on_pass=announce
    )
    if result.resumed_after:
        say(f"resumed after pass {result.resumed_after}")
    say(*result.notes, f"{'Converged' if result.converged else 'Not converged'}; the offsets are in {output}")
    raise typer.Exit(0 if result.converged else 1)


def tune(
    events: o.Events,
    output: Annotated[Path, Option("--output", "-o", help="The folder to write, for --tuned.")],
    hall: o.HallOfFile = None,
    pmts: o.Pmts = None,
    offsets: Annotated[str, Option(help="The starting offsets: zero, default or a CSV file.")] = "zero",
    six_ads: o.SixAds = False,
    config: o.ConfigFile = None,
    workers: o.WorkerCount = None,
) -> None:
    """Learn a pool from its muons: channels, offsets, optics and light model. An interrupted run resumes."""
    settings = o.config_from(config, output / "settings.toml")
    files = o.events_from(events, settings, hall, pmts, None, six_ads)
    finish(muonpool.tune(files, output, start=offsets, config=settings, workers=muonpool.Workers(workers), on_step=say))


def display(
    output: o.FileOutput,
    events: Annotated[
        list[str] | None, Argument(metavar="[EVENTS]...", help="Event files; without any, the empty detector is drawn.")
    ] = None,
    event: Annotated[list[int] | None, Option(help="An event's id; give it again for more pages of a PDF.")] = None,
    first: Annotated[int, Option(help="Draw this many events from the start.")] = 0,
    run: Annotated[int | None, Option(help="Take the events from this run, where ids restart in each.")] = None,
    hall: o.HallOfFile = None,
    pmts: o.Pmts = None,
    offsets: o.Offsets = None,
    tracks: Annotated[str | None, Option(help="Draw these tracks, in place of reconstructing now.")] = None,
    tracker: o.Tracker = "lms",
    rpc: o.Rpc = "auto",
    zones: o.Zones = None,
    ads: o.Ads = False,
    upward: o.Upward = False,
    max_tracks: o.MaxTracks = None,
    six_ads: o.SixAds = False,
    tuned: o.TunedFolder = None,
    config: o.ConfigFile = None,
) -> None:
    """Draw events, or the empty detector of --hall, as PNG, SVG or a many-page PDF."""
    switches = {"use_ads": ads, "upward": upward, "max_tracks": max_tracks}
    pool, settings = o.tuned_and_config(tuned, config, output, lms={"zones": zones}, switches=switches)
    if not events:
        detector = o.Detector(hall, pmts, offsets, six_ads).completed_by(pool)
        if detector.hall is None or event or first or tracks:
            raise InputError("no event file is given; give one, or only --hall to draw the empty detector")
        described = muonpool.load_hall(detector.hall, detector.pmts, six_ads=detector.six_ads)
        muonpool.display_hall(described.with_ad_pmts() if ads else described, output)
        say(f"{described.name} drawn in {output}")
        return
    files = o.events_from(events, settings, hall, pmts, offsets, six_ads, pool)
    drawn = muonpool.display_events(
        files, output, event or (), first=first, run=run, tracks=tracks, tracker=tracker, rpc=rpc, settings=settings
    )
    say(f"{len(drawn)} event{'s' if len(drawn) > 1 else ''} drawn in {output}")


def settings(
    config: o.ConfigFile = None,
    hall: Annotated[
        str | None, Option(help="Print the defaults that this detector's description replaces too.")
    ] = None,
) -> None:
    """Print every setting, with its meaning and its value, as TOML."""
    from validation.settings import config_in

    given = o.config_from(config)
    say(*(given if hall is None else config_in(muonpool.load_hall(hall), given)).to_toml().splitlines())
