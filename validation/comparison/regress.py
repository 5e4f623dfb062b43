"""Simulate once, reconstruct twice, and compare."""

import itertools
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from recon.base.errors import InputError, require_choice
from recon.base.outputs import PathLike
from recon.base.settings import merged, read_toml
from recon.base.workers import Workers, available_cores
from recon.files.event_files import EventFiles
from recon.files.track_files import TrackFiles
from recon.reconstruction import RPC_MODES, reconstruct_files
from recon.settings import ReconSettings, recon_values
from validation.comparison.compare import load_pair, write_comparison
from validation.comparison.revision import checkout_root, export_revision, export_working_tree, run_in_tree
from validation.config import LIGHTS, Config
from validation.measure.event_summary import summarise_events
from validation.pages.result import Report, check_report_folder
from validation.production import simulate_file

REGRESS_EVENTS = 20_000


@dataclass(frozen=True)
class _Side:
    """``tree`` is the source to run; without one, the installed code runs."""

    name: str
    description: str
    tracker: str
    config: Config
    tree: Path | None


def regress(
    output: PathLike,
    *,
    base: str | None = None,
    base_config: PathLike | None = None,
    new_config: PathLike | None = None,
    base_tracker: str | None = None,
    new_tracker: str | None = None,
    tracker: str = "lms",
    halls: Sequence[str] = ("EH1",),
    lights: Sequence[str] = LIGHTS,
    rpc_modes: Sequence[str] = ("require", "off"),
    events: int = REGRESS_EVENTS,
    seed: int = 1,
    config: Config | None = None,
    workers: Workers | None = None,
) -> Report:
    """Simulate once, reconstruct twice, and compare: two revisions, two settings files, or two trackers.

    Args:
        output: The folder for index.html, summary.md, junit.xml and metrics.json.
        base: A git revision, whose ``recon`` is set against that of the working tree around the working folder.
            Without it, the installed code runs on both sides.
        base_config: A settings file for the base side alone, on top of ``config``.
        new_config: The same for the new side.
        base_tracker: The base side's tracker, in place of ``tracker``.
        new_tracker: The same for the new side.
        tracker: A name that ``load_tracker`` knows, for both sides.
        halls: The halls to simulate.
        lights: Any of "direct" and "realistic".
        rpc_modes: Any of "require", "off" and "auto".
        events: Triggered events for each hall and kind of light.
        seed: The same seed gives the same events.
        config: Settings for both sides, the simulation and the judging.
        workers: Where the chunks run; by default on all cores.

    Returns:
        The report. It fails if a metric is worse beyond its tolerance, or the sides cannot be compared.

    Raises:
        InputError: Nothing tells the sides apart, a choice or the revision is unknown, a side does not run, or the
            folder is not writable.
    """
    config = config or Config()
    workers = workers or Workers()
    if not any((base, base_config, new_config, base_tracker, new_tracker)):
        raise InputError(
            "nothing to compare; give --base GIT_REF, --base-config/--new-config or --base-tracker/--new-tracker"
        )
    for mode in rpc_modes:
        require_choice("rpc mode", mode, RPC_MODES)
    check_report_folder(output, [base_config, new_config])
    trees: list[Path | None] = [None, None]
    versions = ["the installed code"] * 2
    within = Path()
    if base is not None:
        root = checkout_root(Path.cwd())
        base_tree, commit = export_revision(root, base)
        trees = [base_tree, export_working_tree(root)]
        versions = [f"{base} ({commit[:10]})", "the working tree"]
        within = Path.cwd().resolve().relative_to(root.resolve())
    choices = zip(("base", "new"), versions, (base_tracker, new_tracker), (base_config, new_config), trees, strict=True)
    sides = [_side(name, version, own or tracker, config, file, tree) for name, version, own, file, tree in choices]

    with tempfile.TemporaryDirectory(prefix="muonpool-") as scratch:
        samples = {key: Path(scratch) / f"{'-'.join(key)}.parquet" for key in itertools.product(halls, lights)}
        for (hall, light), path in samples.items():
            simulate_file(path, hall, events, seed, settings=config.for_light(light).simulation, workers=workers)
        scenarios = {
            f"{hall} {light} rpc-{rpc}": (light, path, rpc)
            for (hall, light), path in samples.items()
            for rpc in rpc_modes
        }
        jobs = {side.name: [_job(side, *scenario) for scenario in scenarios.values()] for side in sides}
        seconds = _reconstruct(sides, jobs, within, workers)
        summaries = {path: summarise_events(EventFiles(path)) for path in samples.values()}
        pairs = {
            name: load_pair(summaries[path], *(TrackFiles(jobs[side.name][index]["output"]) for side in sides))
            for index, (name, (_, path, _)) in enumerate(scenarios.items())
        }
        per_event = {
            name: {side.name: 1e6 * spent[index] / max(events, 1) for side, spent in zip(sides, seconds, strict=True)}
            for index, name in enumerate(scenarios)
        }
        notes = [f"{side.name.title()}: {side.description}." for side in sides] + [
            f"{events:,} events in each sample, seed {seed}."
        ]
        times = "; ".join(f"{name} {spent['base']:.0f} to {spent['new']:.0f}" for name, spent in per_event.items())
        notes.append(f"Microseconds of processor time per event, for information: {times}.")
        return write_comparison(output, pairs, config.compare, notes, {"microseconds_per_event": per_event})


def _side(name: str, version: str, tracker: str, config: Config, file: PathLike | None, tree: Path | None) -> _Side:
    if file is not None:
        values = read_toml(file)
        if shared := {"simulation", "compare"} & set(values):
            raise InputError(f"{file}: [{shared.pop()}] cannot differ between the sides; move it to --config")
        config = Config.from_values(merged(config.model_dump(exclude_unset=True), values), file)
    return _Side(name, f"{tracker} of {version}" + (f" with {file}" if file else ""), tracker, config, tree)


def _job(side: _Side, light: str, events: Path, rpc: str) -> dict[str, Any]:
    """Only the settings that were set are passed, so that each revision keeps its own defaults."""
    settings = recon_values(side.config.for_light(light), only_set=True)
    output = events.with_name(f"{events.stem}-{rpc}-{side.name}.parquet")
    return {"events": str(events), "output": str(output), "tracker": side.tracker, "rpc": rpc, "settings": settings}


def _reconstruct(
    sides: list[_Side], jobs: dict[str, list[dict[str, Any]]], within: Path, workers: Workers
) -> list[list[float]]:
    def installed(job: dict[str, Any]) -> float:
        settings = ReconSettings.from_values(job["settings"])
        events = EventFiles(job["events"])
        return reconstruct_files(
            events, job["output"], tracker=job["tracker"], rpc=job["rpc"], settings=settings, workers=workers
        ).cpu_seconds

    if sides[0].tree is None:
        return [list(map(installed, jobs[side.name])) for side in sides]
    cores = workers.count or available_cores()

    def exported(side: _Side) -> list[float]:
        return run_in_tree(side.tree or Path(), within, jobs[side.name], max(1, cores // 2), side.description)

    # Side by side, so that both compile at once.
    return list(Workers(min(2, cores)).map(exported, sides, "base and new", 2))
