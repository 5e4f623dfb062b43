"""The unfolding, on a made-up detector that loses flat muons and pulls and smears the others, and the slant depths."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from recon.geometry.directions import angles_deg, unit_vectors
from recon.hall.terrain import FLAT
from tests.helpers import EH1
from tests.seeds import assert_between, seeded
from toymc.flux import intensity_behind, sky_map
from validation.flux.binning import Unfolder
from validation.flux.bins import Bins
from validation.flux.cells import CELL_COSINE, CELL_SR, CELL_VECTORS, CELLS, COLUMNS, ROWS, cells_of
from validation.flux.counts import NO_TRACK, OUTCOMES
from validation.flux.depth import flux_scaled_to_overburden, slant_depths
from validation.flux.expectation import Agreement, Expectation
from validation.flux.response import Response
from validation.flux.unfolding import Correlated

AREA_M2 = 100.0
# A hill in the South-West takes up to 70% of the muons.
SKY = CELL_COSINE**2 * (1 - 0.7 * np.exp((CELL_VECTORS @ unit_vectors(45, 220) - 1) / 0.05))
SKY /= SKY.sum()
TRUE = Expectation("the true sky", SKY, sparse.csr_array((CELLS, 1)), None)
# In this hall's frame, phi is minus the bearing.
HALL = replace(EH1, bearing_of_x_deg=0.0)


def detected(rng, sky, fluence, smearing_deg, efficiency=0.8):
    """Return the outcomes and the true cells of the lit events. Flat muons see half of the area that steep ones do."""
    cells = np.repeat(np.arange(CELLS), rng.poisson(fluence * sky * AREA_M2 * (1 + CELL_COSINE) / 2))
    pulled = CELL_VECTORS[cells] + [0, 0, 0.05] + rng.normal(0, np.radians(smearing_deg), (len(cells), 3))
    theta_deg, bearing_deg = angles_deg(pulled)
    has_track = (rng.random(len(cells)) < efficiency * np.sqrt(CELL_COSINE[cells])) & (theta_deg < 90)
    return np.where(has_track, cells_of(theta_deg, -bearing_deg, HALL), NO_TRACK), cells


def unfolder(seed, fluence=100, smearing_deg=6, twin_fluence=400, sky=SKY, efficiency=0.8):
    rng, even = np.random.default_rng(seeded(seed)), np.full(CELLS, 1 / CELLS)
    outcomes, cells = detected(rng, even, twin_fluence, smearing_deg)
    events = sparse.csr_array((np.ones(len(cells)), (outcomes, cells)), (OUTCOMES, CELLS))
    response = Response(events, None, None, 1 / (twin_fluence * even))
    data, _ = detected(rng, sky, fluence, smearing_deg, efficiency)
    return Unfolder.of(np.bincount(data, minlength=OUTCOMES), response)


def pulls_of(found, fluence=100):
    return (found.per_m2 - fluence * (found.bins.summing @ SKY)) / found.fluence.errors


@pytest.mark.statistical
@pytest.mark.parametrize("twin_fluence", [100, 1000])
def test_the_errors_are_honest_whether_the_twin_is_small_or_large(twin_fluence):
    found = [unfolder(seed, twin_fluence=twin_fluence).sky(30) for seed in range(30)]
    totals = [each.flux_hz_m2(100) for each in found]
    agreements = np.array([Agreement.between(each, TRUE)[:2] for each in found])
    assert_between(np.sqrt(np.mean(np.concatenate([pulls_of(each) for each in found]) ** 2)), 0.8, 1.17)
    assert_between(agreements[:, 0].sum() / agreements[:, 1].sum(), 0.66, 1.35)
    assert_between(np.mean([total.value for total in totals]), 0.975, 1.03)
    assert_between(np.std([(total.value - 1) / total.error for total in totals]), high=1.9)


@pytest.mark.statistical
def test_the_hill_is_found_and_the_detectors_distortion_undone():
    steps = unfolder(1, fluence=1000, twin_fluence=3000)
    without_hill = replace(TRUE, shares=CELL_COSINE**2 / np.sum(CELL_COSINE**2))
    sky, in_zenith, in_bearing = steps.sky(), steps.in_zenith(), steps.in_bearing()
    for found in (sky, in_zenith, in_bearing):
        assert_between(np.sqrt(np.mean(pulls_of(found, 1000) ** 2)), high=3)
    raw = (in_zenith.tracks / in_zenith.tracks.sum() - TRUE.in_bins(in_zenith.bins).values) / in_zenith.shares.errors
    assert_between(abs(raw).max(), low=8)
    assert Agreement.between(sky, without_hill).differs
    assert Agreement.between(in_bearing, without_hill).differs


@pytest.mark.statistical
def test_tracks_that_the_twin_does_not_lose_cost_precision_and_no_flux():
    found = unfolder(1, fluence=1000, twin_fluence=3000, efficiency=0.72).sky()
    total = found.flux_hz_m2(1000)
    assert_between(found.tracked_ratio.value, 0.875, 0.925)
    assert_between(total.value, 0.97, 1.03)
    assert_between(total.error, 0.074, 0.125)
    assert_between(np.median(np.sqrt(np.diag(found.covariances.twin_mismatch)) / found.per_m2), 0.105, 0.175)


@pytest.mark.statistical
def test_more_events_and_a_better_tracker_get_more_bins():
    def bins(fluence, smearing_deg):
        return len(unfolder(1, fluence, smearing_deg, 4 * fluence).sky().bins)

    assert_between(bins(800, 1) / bins(100, 1), 1.7, 2.3)
    assert_between(bins(100, 15) / bins(100, 1), high=0.5)


@pytest.mark.parametrize("cosine", [0.15, 0.65, 0.99])
def test_a_beam_gives_finite_numbers_and_no_negative_flux(cosine):
    beam = (abs(CELL_COSINE - cosine) < 0.005) & (np.arange(CELLS) % COLUMNS == 20)
    steps = unfolder(1, sky=beam * 1.0)
    for found in (steps.sky(), steps.in_zenith(), steps.in_bearing()):
        assert np.isfinite(found.fluence.covariance).all()
        assert (found.per_m2 >= 0).all()
        assert found.flux_hz_m2(100).value == pytest.approx(1, rel=0.25)


@given(st.integers(1, 600), st.floats(0, 5), st.floats(0, 6))
def test_the_bins_tile_the_sky_and_interpolate_a_constant(number, slope, log_tracks):
    expected = (CELL_COSINE + 0.01) ** slope
    bins = Bins.for_tracks(expected / expected.sum() * 10**log_tracks, number)
    low, high, first_deg, last_deg = bins.edges.T
    np.testing.assert_allclose(bins.solid_angles_sr, (high - low) * np.radians(last_deg - first_deg))
    assert bins.solid_angles_sr.sum() == pytest.approx(2 * np.pi)
    np.testing.assert_allclose(bins.interpolating.sum(axis=1), 1)


def test_a_sector_behind_a_mountain_joins_its_neighbour():
    expected = np.where(np.arange(CELLS) % COLUMNS < 36, 0.001, 1)
    assert Bins.for_tracks(expected, 2).sector_edges == ((0, 72),)
    assert Bins.for_tracks(np.ones(CELLS), 2).sector_edges == ((0, 36, 72),)


@pytest.mark.parametrize("depth_mwe", [20, 250, 3000])
def test_a_uniform_layer_comes_back_with_the_error_of_its_flux(depth_mwe):
    bins = Bins.regular(5, 3)
    flux = bins.summing @ (CELL_SR * intensity_behind(np.full((ROWS, COLUMNS), float(depth_mwe)))).ravel()
    found, dimmer = (slant_depths(bins, Correlated(k * flux, np.diag(0.01 * flux) ** 2)) for k in (1, 0.99))
    np.testing.assert_allclose(found.mwe, depth_mwe, rtol=0.001)
    np.testing.assert_allclose(dimmer.mwe - found.mwe, found.error_mwe, rtol=0.05)


def test_no_flux_or_more_than_at_sea_level_has_no_depth():
    assert np.isnan(slant_depths(Bins.regular(2, 1), Correlated(np.array([0, 1e3]), np.eye(2)))).all()


@pytest.mark.statistical
def test_scaled_depths_need_no_live_time():
    sky = sky_map(FLAT, EH1.overburden_mwe)
    found = unfolder(1, 1000, 1, 3000, sky.share.ravel()).in_zenith()
    depths = slant_depths(found.bins, flux_scaled_to_overburden(found, EH1))
    cosine = found.bins.edges[:, :2].mean(axis=1)
    assert_between((depths.mwe * cosine / EH1.overburden_mwe)[cosine > 0.5].mean(), 0.96, 1.04)
