"""Measure the comparison itself: how often it cries wolf, and how often it catches a planted fault."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.base.errors import InputError
from recon.base.workers import Workers
from recon.files.event_files import EventFiles
from recon.files.track_files import TrackFiles
from recon.geometry.directions import angles_deg, unit_vectors
from recon.reconstruction import reconstruct_files
from recon.tracks import PARAMETERS
from validation.comparison.judging import judge
from validation.comparison.plan import REGRESS_EVENTS
from validation.comparison.scenarios import paired_changes
from validation.config import CompareSettings, Config
from validation.measure.event_summary import summarise_events
from validation.measure.outcomes import join
from validation.production import simulate_file

# A fault takes the tracks, their outcomes and random numbers.
Fault = Callable[[pd.DataFrame, pd.DataFrame, np.random.Generator], pd.DataFrame]
_SMEAR_DEG = 1.0
_SMEAR_M = 0.05
# Each trial draws its events from a pool this many times larger, so that trials differ in their events too.
_POOL_FACTOR = 5


def _pointing(tracks: pd.DataFrame, vectors: Array) -> pd.DataFrame:
    theta_deg, phi_deg = angles_deg(vectors)
    return tracks.assign(theta_deg=theta_deg, phi_deg=phi_deg)


def smeared(tracks: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Two calls give two equally good trackers."""
    vectors = unit_vectors(tracks["theta_deg"], tracks["phi_deg"]) + rng.normal(
        0, np.radians(_SMEAR_DEG), (len(tracks), 3)
    )
    moved = tracks.assign(**{name: tracks[name] + rng.normal(0, _SMEAR_M, len(tracks)) for name in ("x0_m", "y0_m")})
    return _pointing(moved, vectors)


def _shifted(name: str, amount: float) -> Fault:
    """In the direction of the bias that is there already, so that it worsens."""
    return lambda tracks, outcome, _: tracks.assign(
        **{name: tracks[name] + np.copysign(amount, outcome[f"d_{name}"].clip(-5, 5).mean())}
    )


def _dropped(tracks: pd.DataFrame, _: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    return tracks.assign(status=np.where(rng.random(len(tracks)) < 0.02, "dropped", tracks["status"]))


def _widened(tracks: pd.DataFrame, outcome: pd.DataFrame, _: np.random.Generator) -> pd.DataFrame:
    true, found = (
        unit_vectors(outcome["true_theta_deg"], outcome["true_phi_deg"]),
        unit_vectors(tracks["theta_deg"], tracks["phi_deg"]),
    )
    angle = np.radians(outcome["miss_deg"].to_numpy())[:, None]
    return _pointing(tracks, np.sin(1.1 * angle) * found - np.sin(0.1 * angle) * true)


FAULTS: dict[str, Fault] = {
    "theta bias of 0.5 degrees": _shifted("theta_deg", 0.5),
    "x0 shifted by 5 cm": _shifted("x0_m", 0.05),
    "2% of tracks dropped": _dropped,
    "direction error 10% wider": _widened,
}


def trust_study(
    trials: int = 300,
    events: int = REGRESS_EVENTS,
    light: str = "realistic",
    seed: int = 1,
    config: Config | None = None,
    workers: Workers | None = None,
) -> pd.DataFrame:
    """Measure the comparison's false alarms and its power, for ``lms --rpc require`` in EH1.

    Both sides are the same tracks, smeared independently; a fault then goes on the new side.

    Args:
        trials: Comparisons for each kind of new side.
        events: Events in each comparison.
        light: "direct" or "realistic".
        seed: The same seed gives the same result.
        config: Settings for the simulation, the tracker and the judging.
        workers: Where the trials run; by default on all cores.

    Returns:
        A row for each kind of new side, with how many comparisons were made, how many failed, and that share.

    Raises:
        InputError: The kind of light is unknown, or there are no trials or no events.
    """
    if trials < 1 or events < 1:
        raise InputError(f"a study of {trials} trials on {events} events; give at least one of each")
    config = (config or Config()).for_light(light)
    workers = workers or Workers()
    with tempfile.TemporaryDirectory(prefix="muonpool-") as scratch:
        events_file = Path(scratch) / "events.parquet"
        tracks_file = Path(scratch) / "tracks.parquet"
        simulate_file(events_file, "EH1", _POOL_FACTOR * events, seed, settings=config.simulation, workers=workers)
        reconstruct_files(EventFiles(events_file), tracks_file, rpc="require", settings=config, workers=workers)
        all_events = summarise_events(EventFiles(events_file)).table
        all_tracks = TrackFiles(tracks_file).read([])
    strict = config.compare.changed(**{name: 0 for name in CompareSettings.model_fields if "tolerance" in name})

    def trial(index: int) -> dict[str, bool]:
        rng = np.random.default_rng([seed, index])
        drawn = rng.choice(len(all_events), events, replace=False)
        drawn_events = all_events.iloc[drawn]
        tracks = all_tracks.iloc[drawn].reset_index(drop=True)[["event_id", "status", *PARAMETERS]]
        base = join(drawn_events, smeared(tracks, rng))
        twin = smeared(tracks, rng)
        twin_outcome = join(drawn_events, twin)
        alike = paired_changes("", base, twin_outcome)
        cases = {"equally good": (alike, config.compare), "equally good, tolerances at zero": (alike, strict)}
        for name, fault in FAULTS.items():
            cases[name] = paired_changes("", base, join(drawn_events, fault(twin, twin_outcome, rng))), config.compare
        return {name: any(change.fails for change in judge(*case)) for name, case in cases.items()}

    failed = pd.DataFrame(list(workers.map(trial, range(trials), "comparisons", trials)))
    return pd.DataFrame(
        {
            "new side": failed.columns,
            "comparisons": trials,
            "failed": failed.sum().to_numpy(),
            "share": failed.mean().to_numpy(),
        }
    )
