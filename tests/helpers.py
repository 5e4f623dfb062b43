import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import recon
from recon.geometry.directions import angle_between_deg, unit_vectors
from recon.tracks import PARAMETERS
from tests.seeds import seeded
from toymc import Generator, SimulationSettings
from validation import Config

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared, with the Geant4 samples, is absent")

EH1 = recon.load_hall("EH1")
DIRECT = Config().for_light("direct")
# With these settings, tune takes a fraction of its usual time.
QUICK = Config().changed(
    simulation={"light": "realistic", "optics": {"traced_photons": 300_000}},
    tune={"twin_events": 1200, "training_events": 3000},
)
EVENTS_FILE_SEED = seeded(11)
# With these optics, chance has little say in which PMTs are hit.
BRIGHT = {"light_yield_scale": 10}
NOISELESS = {
    "electronics": {"time_resolution_scale": 0, "round_to_tdc": False},
    "rpc": {"resolution_m": 0, "efficiency": 1},
}


def generator(hall=EH1, seed=1, **settings):
    return Generator(hall, seeded(seed), SimulationSettings().changed(**settings))


def true_offsets(made):
    return recon.Offsets(made.hall.pmts.pmt, made.offset_ns)


def track_table(*tracks):
    return pd.DataFrame(tracks, columns=PARAMETERS, dtype=float)


def true_tracks(truth):
    return truth[[f"true_{name}" for name in PARAMETERS]].set_axis(PARAMETERS, axis=1)


def miss_deg(tracks, truth):
    """Return the angle between each track and its true muon; NaN where there is no track."""
    return angle_between_deg(*(unit_vectors(t["theta_deg"], t["phi_deg"]) for t in (tracks, true_tracks(truth))))


def found_share(tracks):
    return np.mean(tracks["status"] == "ok")


def same_rows(first, second):
    pd.testing.assert_frame_equal(*(pq.read_table(path).to_pandas() for path in (first, second)), check_exact=True)


def with_warnings(function, *arguments, **options):
    """Return the function's result, and the distinct texts of its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = function(*arguments, **options)
    return result, {str(each.message) for each in caught if issubclass(each.category, UserWarning | RuntimeWarning)}


def shares_of_tolerance(crosscheck_metrics):
    """Return each difference that a crosscheck found, in units of its tolerance."""
    return [quantity["difference"] / quantity["tolerance"] for quantity in crosscheck_metrics["quantities"]]


def geant4(name):
    table = SHARED / "halls" / ("near_pmts.csv" if name == "eh1" else "far_pmts.csv")
    samples = SHARED / "samples"
    return recon.EventFiles(samples / f"{name}.parquet", hall=name, pmts=table, offsets=samples / f"{name}_offsets.csv")


def git(*arguments, cwd=None):
    identity = "-c", "user.name=muonpool tests", "-c", "user.email=tests@example.invalid"
    return subprocess.run(["git", *identity, *arguments], cwd=cwd, check=True, capture_output=True, text=True).stdout


def commit_copy(repository, *packages, subfolder="."):
    """Make a git repository whose one commit has these packages of the real source, and all that was there."""
    for package in packages:
        shutil.copytree(ROOT / package, repository / subfolder / package, ignore=shutil.ignore_patterns("__pycache__"))
    (repository / ".gitignore").write_text("reports/\n")
    for command in (["init"], ["add", "."], ["commit", "-m", "Base"]):
        git(*command, cwd=repository)


def start_python(*arguments, cwd=None, **environment):
    """Start a fresh interpreter that imports this checkout."""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONDONTWRITEBYTECODE": "1"} | environment
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *map(str, arguments)], cwd=cwd, env=environment, **pipes)


def python_output(*arguments, **options):
    process = start_python(*arguments, **options)
    out, err = process.communicate(timeout=600)
    assert process.returncode == 0, out + err
    return out.strip()
