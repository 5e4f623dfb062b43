import numpy as np
import pandas as pd
import pytest
from scipy import stats

import recon
from recon.hall.terrain import FLAT
from tests.helpers import EH1, SHARED, generator, needs_shared, true_tracks
from tests.seeds import assert_between, seeded
from toymc.directions import Directions
from toymc.flux import sample_sky, sky_over, slant_depth
from toymc.muons import target_sphere, throw
from toymc.settings import MuonSettings
from validation.measure.lines import path_in_pool_m, separation_m


def sky(hall, count=200_000):
    return sample_sky(sky_over(hall), np.random.default_rng(seeded(0)), count)


@pytest.mark.statistical
@needs_shared
def test_eh1_matches_the_music_sample():
    sample = pd.read_csv(SHARED / "halls" / "eh1_muons.csv")
    columns = sample["cos_zenith"].clip(0), sample["bearing_from_deg"]
    for ours, theirs, span in zip(sky(EH1, 1_000_000), columns, ((0, 1), (0, 360)), strict=False):
        seen, expected = np.histogram(theirs, 18, span, weights=sample["weight"])[0], np.histogram(ours, 18, span)[0]
        assert_between(stats.chisquare(seen, expected * seen.sum() / expected.sum()).pvalue, low=0.05)


@pytest.mark.statistical
@pytest.mark.parametrize(("name", "mean_gev"), [("EH1", 57), ("EH2", 58), ("EH3", 137)])
def test_the_mountain_is_to_the_north_and_depth_gives_the_published_flux(name, mean_gev):
    hall = recon.load_hall(name)
    _, bearing_deg, energy_gev = sky(hall)
    assert_between(np.cos(np.radians(bearing_deg)).mean(), high=-0.1)
    assert_between(energy_gev.mean() / mean_gev, 0.8, 1.2)
    assert sky_over(hall).flux_hz_m2 == pytest.approx(hall.muon_flux_hz_m2, rel=0.4)


def test_under_a_plain_the_depth_is_the_secant():
    cosine = np.array([1.0, 0.5, 0.1])
    np.testing.assert_allclose(slant_depth(FLAT, cosine, np.zeros(3)), 1 / cosine)


@pytest.mark.statistical
def test_top_and_sides_get_their_projected_areas():
    outer, count = EH1.pool.outer, 500_000
    directions = Directions(np.array([0.5]), np.zeros(1), np.ones(1))
    muons = throw(EH1, MuonSettings(), directions, np.random.default_rng(seeded(0)), count)
    x0, y0, _ = muons.crossings_m(0.0)[:, 0].T
    enters = path_in_pool_m(pd.DataFrame({"x0_m": x0, "y0_m": y0, "theta_deg": 60, "phi_deg": 0}), EH1.tank) > 0
    by_top = outer.contains(muons.crossings_m(-0.1001)[:, 0])
    area_m2 = np.pi * target_sphere(EH1)[1] ** 2
    top_m2, side_m2 = 0.5 * outer.area_m2(), np.sqrt(0.75) * 2 * outer.half_y_m * 9.812
    assert_between(by_top.mean() * area_m2 / top_m2, 0.98, 1.02)
    assert_between((enters & ~by_top).mean() * area_m2 / side_m2, 0.98, 1.02)


@pytest.mark.statistical
def test_the_rate_of_vertical_muons_is_flux_times_area():
    vertical = [generator(seed=seed, light="realistic", muons={"direction_deg": (0, 0)}) for seed in range(1, 5)]
    rates_hz, errors_hz = np.transpose([made.trigger_rate_hz() for made in vertical])
    pulls = (rates_hz - 1.27 * EH1.pool.outer.area_m2()) / errors_hz
    assert_between(pulls.mean(), -3, 3)


def test_a_list_of_directions(tmp_path):
    (tmp_path / "list.csv").write_text("theta_deg,phi_deg,weight\n20,-100,1\n50,170,1\n70,0,0\n")
    truth = generator(muons={"directions_file": str(tmp_path / "list.csv")}).events(100).truth
    assert set(map(tuple, truth[["true_theta_deg", "true_phi_deg"]].round(6).to_numpy())) == {(20, -100), (50, 170)}


def test_bundles_are_parallel_at_the_asked_separation():
    truth = generator(muons={"bundle_size": 2, "bundle_separation_m": (3, 3)}).events(50).truth
    extra = (
        truth.filter(like="true_extra")
        .map(lambda values: values[0])
        .rename(columns=lambda n: n.removeprefix("true_extra_"))
    )
    np.testing.assert_allclose(separation_m(true_tracks(truth), extra, EH1.tank), 3)


def test_far_from_the_hills_is_the_plain_also_if_numpy_raises_on_underflow():
    terrain = EH1.terrain
    with np.errstate(all="raise"):
        assert terrain.thickness(100.0, 0.0) == terrain.thickness(0.0, -100.0) > 0
