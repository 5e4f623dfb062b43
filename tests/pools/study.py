"""Tune toy pools with random optics, walk, faults and hall: python -m tests.pools.study [--tanks] [NUMBER ...].

Each pool follows from its number alone, and by default pools 1 to 12 run. With --tanks, its shape is random too, and it
has fewer events and faults. The study prints the manual's table, and exits with 1 unless every tuning passes, names the
faulty channels and no others, and has offsets whose pulls are about 1 wide.
"""

import math
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import recon
import validation
from recon.base.cores import available_cores
from recon.hall import HALL_NAMES
from recon.hall.daya_bay import is_daya_bay
from tests.tanks import drawn_tank, write_tank
from toymc import SimulationSettings
from validation.measure.offsets import offset_metrics

_POOLS = 12
_SEED = 2300
_EVENTS, _TANK_EVENTS = (2000, 3000), (1200, 1600)
_PULL_WIDTHS = (0.8, 1.3)
_OPTICS = {
    "light_yield_scale": (0.6, 1.5),
    "absorption_length_scale": (0.35, 1.6),
    "reflectivity_scale": (0.8, 1.0),
    "specular_share": (0.2, 0.95),
    "ad_reflectivity": (0.2, 0.8),
}
_ELECTRONICS = {
    "time_resolution_scale": (0.8, 1.5),
    "dark_rate_khz": (5.0, 30.0),
    "walk_at_2_pe_ns": (4.5, 9.5),
    "walk_halving_pe": (3.5, 7.0),
    "walk_tail_at_2_pe_ns": (0.0, 1.5),
}
_RESPONSE_SPREADS = (0.05, 0.25)
# The most dead channels, hot channels and swapped pairs.
_MAX_FAULTS, _MAX_TANK_FAULTS = (15, 4, 3), (5, 2, 1)
_HOT_KHZ = (300.0, 5000.0)


class Pool(NamedTuple):
    hall: str
    events: int
    settings: SimulationSettings
    faults: dict[str, list[int]]


def drawn_pool(number, is_tank, scratch):
    rng = np.random.default_rng([_SEED, number])
    hall = str(write_tank(scratch, drawn_tank(rng)) if is_tank else rng.choice(HALL_NAMES))
    dead, hot, swaps = (rng.integers(most + 1) for most in (_MAX_TANK_FAULTS if is_tank else _MAX_FAULTS))
    pmts = iter(rng.permutation(recon.load_hall(hall).pmts.pmt).tolist())
    counts = {"dead": dead, "hot": hot, "swapped": 2 * swaps}
    faults = {status: [next(pmts) for _ in range(count)] for status, count in counts.items()}
    settings = SimulationSettings(light="realistic").changed(
        optics={name: round(rng.uniform(*ends), 2) for name, ends in _OPTICS.items()},
        electronics={name: round(rng.uniform(*ends), 2) for name, ends in _ELECTRONICS.items()},
        channels={
            "response_spread": rng.uniform(*_RESPONSE_SPREADS),
            "dead": faults["dead"],
            "hot": [(pmt, math.exp(rng.uniform(*np.log(_HOT_KHZ)))) for pmt in faults["hot"]],
            "swapped": np.reshape(faults["swapped"], (-1, 2)).tolist(),
        },
    )
    return Pool(hall, int(rng.integers(*_TANK_EVENTS if is_tank else _EVENTS)), settings, faults)


def described(hall):
    if is_daya_bay(hall):
        return hall.name
    tank = hall.tank
    parts = [
        "cylinder" if tank.outer.radius_m else f"{len(tank.outer.corners_m)} walls",
        *["2 zones"] * (len(tank.zones) == 2),
        f"{len(tank.vessels)} vessel{'s' * (len(tank.vessels) != 1)}",
        "open" if tank.lid == "open" else "closed",
        *["RPC"] * hall.has_rpc,
        f"{len(hall.pmts)} PMTs",
    ]
    return ", ".join(parts)


def tune_pool(number, is_tank):
    """Return whether the tuning met all those conditions, and the table's row."""
    one_core = recon.Workers(1)
    with tempfile.TemporaryDirectory() as scratch:
        pool = drawn_pool(number, is_tank, Path(scratch))
        path, folder = Path(scratch) / "events.parquet", Path(scratch) / "pool"
        validation.simulate_file(path, pool.hall, pool.events, _SEED + number, settings=pool.settings, workers=one_core)
        events = recon.EventFiles(path)
        report = validation.tune(events, folder, workers=one_core)
        found = recon.Offsets(*pd.read_csv(folder / "offsets.csv").to_numpy().T)
        offsets = offset_metrics(found, events.offsets, events.hall)
    true, named = (
        {(status, pmt) for status, pmts in faults.items() for pmt in pmts}
        for faults in (pool.faults, report.metrics["channels"])
    )
    hidden = pool.settings.optics.model_dump() | pool.settings.electronics.model_dump()
    hidden |= {"at_2_pe_ns": hidden["walk_at_2_pe_ns"], "tail_at_2_pe_ns": hidden["walk_tail_at_2_pe_ns"]}
    hidden["decay_pe"] = hidden["walk_halving_pe"] / math.log(2)
    constants = {name: each for name, each in report.metrics["constants"].items() if name in hidden and each["error"]}
    pulls = {name: (each["value"] - hidden[name]) / each["error"] for name, each in constants.items()}
    furthest = max(pulls, key=lambda name: abs(pulls[name]))
    pull_width = offsets["offset_pull_width"].value
    cells = [
        number,
        described(events.hall),
        f"{pool.events:,}",
        "passes" if report.passed else report.verdict,
        f"{len(true & named)} of {len(true)}",
        len(named - true),
        f"{offsets['offset_rms_ns'].value:.2f}",
        f"{pull_width:.2f}",
        f"`{furthest}` {pulls[furthest]:+.1f}",
    ]
    succeeded = report.passed and named == true and _PULL_WIDTHS[0] <= pull_width <= _PULL_WIDTHS[1]
    return succeeded, f"| {' | '.join(map(str, cells))} |"


def main(numbers, are_tanks):
    numbers = numbers or range(1, _POOLS + 1)
    headings = "Pool", "Hall", "Events", "Verdict", "Faults named", "Others named", "Offsets (ns)", "Pull width"
    print(f"| {' | '.join(headings)} | Largest pull of a constant |\n{'|---' * (len(headings) + 1)}|")
    failed = 0
    with ProcessPoolExecutor(available_cores()) as processes:
        for succeeded, row in processes.map(partial(tune_pool, is_tank=are_tanks), numbers):
            print(row, flush=True)
            failed += not succeeded
    print(f"\n{failed} of {len(numbers)} pools failed.")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main([int(word) for word in sys.argv[1:] if word != "--tanks"], "--tanks" in sys.argv))
