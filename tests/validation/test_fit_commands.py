"""Each `fit` command recovers what was put into its input."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from recon.hall.terrain import Hill, Terrain
from tests.helpers import EH1, miss_deg
from tests.seeds import assert_between, seeded
from toymc import flux

# Few photons make the tables of reflected light quick to build.
QUICK_OPTICS = "[simulation.optics]\ntraced_photons = 100000\n"


def simulate(succeeds, count, settings):
    Path("true.toml").write_text(settings)
    options = "--events", count, "--seed", seeded(1), "--light", "realistic", "--config", "true.toml", "--workers", 1
    succeeds("simulate", "-o", "events.parquet", *options)


def tracked(succeeds, settings, rpc):
    """Return the likelihood's tracks of the simulated events, with each one's true error in the column miss_deg."""
    Path("fitted.toml").write_text(settings)
    options = "--tracker", "likelihood", "--rpc", rpc, "--config", "fitted.toml", "--workers", 1
    succeeds("reconstruct", "events.parquet", "-o", "tracks.parquet", *options)
    tracks = pd.read_parquet("tracks.parquet")
    return tracks.assign(miss_deg=miss_deg(tracks, pd.read_parquet("events.parquet")))


def test_fit_flux_recovers_an_injected_terrain(succeeds, monkeypatch):
    # With the mountain alone the fit takes seconds.
    monkeypatch.setattr("toymc.flux_fit._HILLS", ())
    mountain = Hill(east=2.0, north=4.0, width=3.0, height=1.0)
    centres = [(edges[1:] + edges[:-1]) / 2 for edges in (flux.COS_ZENITH_EDGES, flux.BEARING_EDGES_DEG)]
    cosine, bearing_deg = (grid.ravel() for grid in np.meshgrid(*centres, indexing="ij"))
    share = flux.sky_map(Terrain(0.2, (mountain,)), EH1.overburden_mwe).share.ravel()
    pd.DataFrame({"cos_zenith": cosine, "bearing_from_deg": bearing_deg, "weight": share}).to_csv(
        "sky.csv", index=False
    )

    terrain = tomllib.loads(succeeds("fit", "flux", "sky.csv"))["site"]["terrain"]
    assert terrain["plain"] == pytest.approx(0.2, 0.02)
    assert terrain["hills"] == [pytest.approx(mountain._asdict(), 0.02)]


@pytest.mark.statistical
def test_fit_light_recovers_an_injected_share_of_knock_on_light(succeeds):
    simulate(succeeds, 300, QUICK_OPTICS + "[simulation.fitted]\nsoft_knock_on_share = 0.6\n")
    Path("quick.toml").write_text(QUICK_OPTICS)
    printed = succeeds("fit", "light", "events.parquet", "--config", "quick.toml", "--workers", 1)
    # The fit starts at 0.2, and its prior holds it back a little.
    assert_between(tomllib.loads(printed)["simulation"]["fitted"]["soft_knock_on_share"], 0.3, 0.75)


@pytest.mark.statistical
def test_fit_errors_gives_scales_with_which_the_stated_errors_hold(succeeds):
    # The tracker does not know of this poor RPC, so only its errors with the RPC are too small.
    simulate(succeeds, 600, "[simulation.rpc]\nresolution_m = 0.3\n")
    no_cuts = "max_direction_error_deg = 1e3\nmax_direction_error_with_rpc_deg = 1e3\n"
    Path("no_cuts.toml").write_text("[likelihood]\n" + no_cuts)
    printed = succeeds("fit", "errors", "events.parquet", "--config", "no_cuts.toml")
    assert_between(tomllib.loads(printed)["likelihood"]["error_scale_with_rpc"], low=1.1)
    for rpc in ("require", "off"):
        tracks = tracked(succeeds, printed + no_cuts, rpc).query("status == 'ok'")
        assert_between(np.mean(tracks["miss_deg"] < tracks["direction_error_deg"]), 0.63, 0.73)


@pytest.mark.statistical
def test_fit_likelihood_writes_a_model_that_finds_the_true_tracks(succeeds, monkeypatch):
    monkeypatch.setattr("validation.fitting.likelihood._SEED", seeded(700_000))
    monkeypatch.setattr("validation.fitting.likelihood._LAYOUTS", 1)
    Path("quick.toml").write_text(QUICK_OPTICS)
    succeeds("fit", "likelihood", "-o", "model.npz", "--events", 1000, "--config", "quick.toml", "--workers", 1)
    simulate(succeeds, 300, QUICK_OPTICS)
    tracks = tracked(succeeds, '[likelihood]\nmodel_file = "model.npz"\nmax_direction_error_deg = 1e3\n', "off")
    assert_between(tracks["miss_deg"].median(), high=5)
