"""Options that several commands share, and what they turn into. Heavy imports wait until a command runs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import muonpool
from recon.base.outputs import check_outputs

if TYPE_CHECKING:
    from muonpool import Config, EventFiles, Workers

Events = Annotated[
    list[str], Argument(metavar="EVENTS...", help="Parquet, ROOT or flat CSV files, patterns or folders.")
]
FileOutput = Annotated[Path, Option("--output", "-o", help="The file to write.")]
FolderOutput = Annotated[Path, Option("--output", "-o", help="The folder to write the report into.")]
Hall = Annotated[str, Option(help="EH1, EH2 or EH3.")]
HallOfFile = Annotated[str | None, Option("--hall", help="EH1, EH2 or EH3, if the events name none.")]
Halls = Annotated[list[str] | None, Option("--hall", help="A hall to run; give it again for more.")]
Lights = Annotated[list[str] | None, Option("--light", help="direct or realistic; by default both.")]
Light = Annotated[str | None, Option(help="direct (the default) or realistic.")]
Pmts = Annotated[Path | None, Option(help="A PMT table (CSV).")]
Offsets = Annotated[str | None, Option(help="Time offsets: a CSV file, zero or default.")]
SixAds = Annotated[bool, Option("--six-ads", help="The early period: EH2 without AD2, EH3 without AD4.")]
Ads = Annotated[bool, Option("--ads", help="Track with the ADs too, and add their PMTs to a table that has none.")]
Upward = Annotated[bool, Option("--upward", help="Search for upward muons too.")]
MaxTracks = Annotated[int | None, Option(help="Search for up to this many tracks in an event.")]
Tracker = Annotated[str, Option(help="lms, charge, likelihood or MODULE:NAME.")]
Rpc = Annotated[str, Option(help="require: only events with one RPC hit; off: ignore it; auto: use a single hit.")]
Count = Annotated[int, Option("--events", help="How many triggered events.")]
Seed = Annotated[int, Option(help="The same seed gives the same events.")]
Limits = Annotated[Path | None, Option(help="A TOML file of physics limits.")]
ConfigFile = Annotated[Path | None, Option("--config", help="A TOML file of settings; see `muonpool settings`.")]
WorkerCount = Annotated[int | None, Option("--workers", help="Threads to use; by default all cores.")]
Scheduler = Annotated[str | None, Option(help="The address of a Dask scheduler to run on.")]


def config_from(path: Path | None, output: Path | None = None, **sections: dict[str, Any]) -> "Config":
    """The file's settings, under those of the options that were given."""
    if output is not None and not output.is_dir():
        check_outputs([output] if output.exists() else [], [path])
    given = {
        name: {k: v for k, v in values.items() if v is not None and v is not False} for name, values in sections.items()
    }
    config = muonpool.Config() if path is None else muonpool.Config.from_toml(path)
    return config.changed(**{name: values for name, values in given.items() if values})


def events_from(
    paths: list[str], config: "Config", hall: str | None, pmts: Path | None, offsets: str | None, six_ads: bool
) -> "EventFiles":
    return muonpool.EventFiles(
        paths, hall=hall, pmts=pmts, offsets=offsets, six_ads=six_ads, ads=config.lms.use_ads, settings=config.input
    )


def workers_from(count: int | None, scheduler: str | None = None) -> "Workers":
    return muonpool.Workers(count, scheduler)
