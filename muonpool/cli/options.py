"""Options that several commands share, and what they turn into. Heavy imports wait until a command runs."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Argument, Option

import muonpool
from recon.algorithms import METHODS, TRACKERS, tracker_names
from recon.base.outputs import check_outputs
from recon.declarations import Declaration

if TYPE_CHECKING:
    from muonpool import Config, EventFiles, Tuned


def _choices(names: Iterable[str], declarations: Mapping[str, Declaration]) -> str:
    return ", ".join(f"{name} ({declarations[name].summary})" if name in declarations else name for name in names)


HALLS = "EH1, EH2, EH3, or the TOML file of your own detector"
_TRACKERS = f"{_choices(tracker_names(), TRACKERS)}, or MODULE:NAME for your own."

Events = Annotated[list[str], Argument(metavar="EVENTS...", help="Parquet, ROOT or CSV files, patterns or folders.")]
FileOutput = Annotated[Path, Option("--output", "-o", help="The file to write.")]
FolderOutput = Annotated[Path, Option("--output", "-o", help="The folder to write the report into.")]
Hall = Annotated[str, Option(help=f"{HALLS}.")]
HallToSimulate = Annotated[str | None, Option("--hall", help=f"{HALLS}; by default EH1.")]
HallOfFile = Annotated[str | None, Option("--hall", help=f"{HALLS}, if the events carry none.")]
Halls = Annotated[list[str] | None, Option("--hall", help=f"{HALLS}; give it again for more.")]
Lights = Annotated[list[str] | None, Option("--light", help="direct or realistic; by default both.")]
Light = Annotated[str | None, Option(help="direct (the default) or realistic.")]
Pmts = Annotated[Path | None, Option(help="A PMT table (CSV).")]
Offsets = Annotated[str | None, Option(help="Time offsets: a CSV file, zero or default.")]
SixAds = Annotated[bool, Option("--six-ads", help="Daya Bay's early period: EH2 without AD2, EH3 without AD4.")]
Zones = Annotated[str | None, Option(help="The zones that lms tracks in: either (the default), both, inner or outer.")]
Ads = Annotated[bool, Option("--ads", help="Track with the ADs too, and add their PMTs to a table that has none.")]
Upward = Annotated[bool, Option("--upward", help="Search for upward muons too.")]
MaxTracks = Annotated[int | None, Option(help="Search for up to this many tracks in an event; likelihood finds two.")]
Tracker = Annotated[str, Option(help=f"One of {_TRACKERS}")]
BestTracker = Annotated[str | None, Option(help=f"By default likelihood where it suits, else lms. One of {_TRACKERS}")]
OnlyTracker = Annotated[str | None, Option(help=f"Run only this tracker: {_TRACKERS}")]
Method = Annotated[str, Option(help=f"One of {_choices(METHODS, METHODS)}.")]
Rpc = Annotated[
    str, Option(help="require: only events with one RPC hit; off: ignore the RPC; auto: use it where it can be.")
]
Count = Annotated[int, Option("--events", help="How many triggered events.")]
Seed = Annotated[int, Option(help="The same seed gives the same events.")]
Limits = Annotated[Path | None, Option(help="A TOML file of physics limits.")]
ConfigFile = Annotated[Path | None, Option("--config", help="A TOML file of settings; see `muonpool settings`.")]
TunedFolder = Annotated[
    Path | None,
    Option("--tuned", help="A folder from `muonpool tune`: the hall, PMT table, offsets, settings and light model."),
]
WorkerCount = Annotated[
    int | None, Option("--workers", help="Threads to use; by default all cores, within any CPU quota.")
]
Scheduler = Annotated[str | None, Option(help="The address of a Dask scheduler to run on.")]


class Detector(NamedTuple):
    hall: str | None
    pmts: Path | None
    offsets: str | Path | None
    six_ads: bool

    def to_simulate(self) -> dict[str, Any]:
        """Return the keyword arguments for a function that simulates this detector."""
        return self._asdict() | {"hall": "EH1" if self.hall is None else self.hall}

    def completed_by(self, tuned: "Tuned | None") -> "Detector":
        """Take from the tuned folder what the options leave open."""
        if tuned is None:
            return self
        hall = tuned.only_hall([] if self.hall is None else [self.hall])
        return Detector(hall, self.pmts or tuned.pmts, self.offsets or tuned.offsets, self.six_ads or tuned.six_ads)


def tuned_and_config(
    folder: Path | None, path: Path | None, output: Path, **sections: dict[str, Any]
) -> tuple["Tuned | None", "Config"]:
    """Open any folder of --tuned. Return it and its settings, with those of --config and then the options on top."""
    if folder is None:
        return None, config_from(path, output, **sections)
    tuned = muonpool.load_tuned(folder, path)
    _refuse_overwriting(output, [path, *tuned.inputs])
    return tuned, _with_options(tuned.config, sections)


def config_from(path: Path | None, output: Path | None = None, **sections: dict[str, Any]) -> "Config":
    """Return the settings of --config, with the options that were given on top."""
    _refuse_overwriting(output, [path])
    return _with_options(muonpool.Config() if path is None else muonpool.Config.from_toml(path), sections)


def _refuse_overwriting(output: Path | None, inputs: Iterable[Path | None]) -> None:
    if output is not None and output.is_file():
        check_outputs([output], inputs)


def _with_options(config: "Config", sections: Mapping[str, dict[str, Any]]) -> "Config":
    given = {
        name: {k: v for k, v in values.items() if v is not None and v is not False} for name, values in sections.items()
    }
    return config.changed(**{name: values for name, values in given.items() if values})


def events_from(
    paths: list[str],
    config: "Config",
    hall: str | None,
    pmts: Path | None,
    offsets: str | None,
    six_ads: bool,
    tuned: "Tuned | None" = None,
) -> "EventFiles":
    from validation.measure.truth import require_known_truth
    from validation.tuning.tuned import require_tuned_for

    require_known_truth(config.input)
    detector = Detector(hall, pmts, offsets, six_ads).completed_by(tuned)
    files = muonpool.EventFiles(paths, **detector._asdict(), ads=config.switches.use_ads, settings=config.input)
    if tuned:
        require_tuned_for(files, tuned)
    return files
