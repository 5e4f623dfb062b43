"""The toy and recon agree, and the algorithms recover what was put in, in tanks that are not Daya Bay's."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import recon
import validation
from recon.geometry.directions import angles_deg, unit_vectors
from recon.geometry.trajectory import Trajectory
from recon.hall import Tank
from recon.hall.tank import CYLINDER_SIDES, MOST_CORNERS, cylinder_corners
from recon.hits import prepare_hits
from recon.likelihood.hypotheses.rpc_choice import fits_of
from recon.likelihood.hypotheses.setups import setup_of
from recon.likelihood.light_model.model_file import MODEL_FILE, ModelFile
from recon.likelihood.search.bank import build_bank
from recon.likelihood.search.single import _through_rpc
from recon.likelihood.uncertainty import hessian_error_deg, track_covariances
from recon.residuals import light_paths
from tests.helpers import (
    BRIGHT,
    DIRECT,
    EH1,
    NOISELESS,
    found_share,
    generator,
    miss_deg,
    track_table,
    true_offsets,
    true_tracks,
)
from tests.seeds import assert_between, seeded
from tests.tanks import QUARRY, SILO, drawn_tank, hall_from, moved, pmts_in, write_tank
from toymc import SimulationSettings
from validation.measure.offsets import offset_metrics

TANKS = {"silo": hall_from(SILO), "quarry": hall_from(QUARRY)}


def tracks_through(tank, rng, count):
    """Draw tracks from all directions through the middle part of a tank."""
    points_m = tank.centre_m + rng.uniform(-0.5, 0.5, (count, 3)) * tank.radius_m
    theta_deg, phi_deg = rng.uniform(0, 85, count) + rng.choice([0, 95], count), rng.uniform(-180, 180, count)
    towards = unit_vectors(theta_deg, phi_deg)
    x0_m, y0_m, _ = (points_m - towards * points_m[:, 2:] / towards[:, 2:]).T
    return track_table(*zip(x0_m, y0_m, theta_deg, phi_deg, strict=True))


def paths_to_all_pmts(tracks, hall):
    """Return the light paths as (tracks, PMTs)."""
    track, row = np.indices((len(tracks), len(hall.pmts)))
    return light_paths(tracks, track.ravel(), row.ravel(), hall, recon.ReconSettings()).reshape(track.shape)


def hit_mask(events, hall):
    """Return (events, PMTs): whether each PMT was hit."""
    return np.array([np.isin(hall.pmts.pmt, event.hit_pmt) for event in events])


@given(st.integers(0, 10**6))
def test_the_toys_direct_light_and_recons_geometry_agree_in_random_tanks(seed):
    rng = np.random.default_rng(seed)
    hall = hall_from(drawn_tank(rng), spacing_m=2.6)
    hall = replace(hall, trigger_multiplicity=(1,) * len(hall.zone_names))
    tracks = tracks_through(hall.tank, rng, 6)
    made = generator(hall, optics=BRIGHT, **NOISELESS)
    events, _ = made.along(tracks)

    residuals = recon.time_residuals(events, tracks, hall, true_offsets(made), in_use_set=events.hit_pmt > 0)
    assert abs(residuals.residual_ns).max() < 1e-6
    paths, was_hit = paths_to_all_pmts(tracks, hall), hit_mask(events, hall)
    in_the_clear = paths["obstruction_m"] <= 1e-9
    assert not (was_hit & ~in_the_clear).any()
    assert was_hit[in_the_clear & (paths["facing"] < 0)].all()


def silo_with_sides(sides):
    hall = TANKS["silo"]
    zone = hall.tank.inner
    polygon = replace(zone, corners_m=cylinder_corners(zone.radius_m, sides))
    return replace(hall, pool=Tank((polygon,), hall.tank.vessels, hall.tank.lid))


def test_a_cylinders_polygon_casts_the_shadows_of_a_far_rounder_one():
    tracks = tracks_through(TANKS["silo"].tank, np.random.default_rng(0), 2000)
    ours, rounder = (paths_to_all_pmts(tracks, silo_with_sides(n)) for n in (CYLINDER_SIDES, 4 * CYLINDER_SIDES))
    assert abs(ours["obstruction_m"] - rounder["obstruction_m"])[rounder["obstruction_m"] < 1].max() < 0.02
    assert np.mean((ours["obstruction_m"] > 0) != (rounder["obstruction_m"] > 0)) < 0.002


@pytest.mark.statistical
def test_a_cylinders_polygon_reflects_as_a_far_rounder_one():
    tracks = true_tracks(generator(TANKS["silo"]).events(1500).truth)
    figures = []
    for sides in (CYLINDER_SIDES, MOST_CORNERS):
        made = generator(silo_with_sides(sides), light="realistic", optics={"traced_photons": 1_000_000})
        events, _ = made.along(tracks)
        residual_ns = recon.time_residuals(events, tracks, made.hall, true_offsets(made)).residual_ns
        charge_pe = np.minimum(events.hit_charge_pe, 50).sum()
        figures.append([len(events.hit_pmt), charge_pe, np.mean(abs(residual_ns) < 4), np.nanmean(residual_ns > 20)])
    assert_between(np.divide(*figures), 0.96, 1.04)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("name", "tracker", "rpc", "least_share", "most_deg"),
    [
        ("silo", "lms", "off", 0.5, 11.5),
        ("quarry", "lms", "require", 0.45, 3.2),
        ("quarry", "charge", "require", 0.45, 3.8),
    ],
)
def test_the_papers_trackers_find_the_true_tracks(name, tracker, rpc, least_share, most_deg):
    made = generator(TANKS[name])
    events, truth = made.events(1000)
    tracks = recon.reconstruct(events, made.hall, true_offsets(made), tracker=tracker, rpc=rpc, settings=DIRECT)
    assert_between(found_share(tracks), low=least_share)
    assert_between(np.nanmedian(miss_deg(tracks, truth)), high=most_deg)


@pytest.mark.statistical
def test_moving_the_origin_moves_the_tracks_and_nothing_else():
    made = generator(TANKS["quarry"])
    events, _ = made.events(300)
    halls = made.hall, moved(made.hall, np.array([-20.0, 30.0, -12.0]))
    here, there = (recon.reconstruct(events, hall, true_offsets(made), rpc="off", settings=DIRECT) for hall in halls)
    apart_deg = miss_deg(here, there.add_prefix("true_"))
    assert_between(np.mean(here["status"] == there["status"]), low=0.97)
    assert_between(np.nanmedian(apart_deg), high=0.001)


def test_likelihood_refuses_a_tank_without_a_model_and_says_how_to_get_one():
    made = generator(TANKS["silo"])
    with pytest.raises(
        recon.InputError, match=r"no light model for the shapes of silo.*muonpool tune.*fit likelihood --hall"
    ):
        recon.reconstruct(made.events(5).events, made.hall, true_offsets(made), tracker="likelihood")


def test_an_rpc_cannot_be_required_where_there_is_none():
    made = generator(TANKS["silo"])
    with pytest.raises(recon.InputError, match="silo has no RPC"):
        recon.reconstruct(made.events(5).events, made.hall, true_offsets(made), rpc="require")


@pytest.mark.statistical
def test_the_rpc_has_its_own_place_and_resolution():
    hall = TANKS["quarry"]
    events, truth = generator(hall).events(2000)
    tracks = true_tracks(truth)
    towards = unit_vectors(tracks["theta_deg"], tracks["phi_deg"])
    crossing_m = tracks[["x0_m", "y0_m"]].to_numpy() + hall.rpc_z_m * towards[:, :2] / towards[:, 2:]
    measured_m = events.rpc.single()[:, :2]
    assert (abs(crossing_m - (7, 5)) < (8, 6.5))[np.isfinite(measured_m)].all()
    assert_between(np.nanstd(measured_m - crossing_m, axis=0), 0.04, 0.06)
    assert_between(np.nanmax(measured_m, axis=0), low=11)


def test_a_muon_that_stops_in_the_water_misses_an_rpc_below_it():
    hall = hall_from(SILO | {"rpc": {"z_m": -8.5, "half_size_m": 5}})
    made = generator(
        hall, light="realistic", rpc={"efficiency": 1, "stray_share": 0}, optics={"traced_photons": 50_000}
    )
    # The water's 8 m take 1.68 GeV.
    tracks = track_table(*[(2, 0, 0, 0)] * 2).assign(energy_gev=[1.6, 1.8])
    assert made.along(tracks).events.rpc.counts.tolist() == [0, 1]


@pytest.mark.parametrize("rpc_z_m", [3.0, -11.0])
def test_a_start_of_the_likelihood_is_turned_to_meet_an_rpc_above_or_below(rpc_z_m):
    rpc_m = (0.4, 0.0, rpc_z_m)
    start = _through_rpc(Trajectory((0.0, 0.0, -4.0), (0.0, 0.0, -1.0)), rpc_m, -4.0)
    assert start.travel[2] < 0
    np.testing.assert_allclose(np.cross(np.subtract(rpc_m, start.point), start.travel), 0, atol=1e-12)


@pytest.mark.statistical
def test_the_stated_position_errors_do_not_depend_on_the_origins_height():
    made = generator(light="realistic")
    events, _ = made.events(100)
    up_m = np.array([0, 0, 10.0])
    model = ModelFile.read(MODEL_FILE).model(EH1)
    hits = prepare_hits(events, EH1, true_offsets(made), DIRECT.time_walk)
    fits = fits_of(hits, setup_of(EH1, model, build_bank(EH1, model, stored=True), DIRECT.likelihood))
    fits = fits[fits["rpc_used"]]
    error_deg = 2 * hessian_error_deg(fits)
    here = track_covariances(fits, error_deg, 0.0)
    fits["point"] += up_m
    there = track_covariances(fits, error_deg, 10.0)
    # Carry x0 back to the RPC's plane: x = x0 + z tan(theta) cos(phi).
    theta, phi = np.radians(angles_deg(-fits["travel"]))
    by_angle = np.radians(10) * np.array([np.cos(phi) / np.cos(theta) ** 2, -np.tan(theta) * np.sin(phi)])
    row = np.column_stack([np.ones(len(fits)), np.zeros(len(fits)), *by_angle])
    np.testing.assert_allclose(np.einsum("ni,nij,nj->n", row, there, row), here[:, 0, 0], rtol=1e-3)


@pytest.mark.statistical
def test_pmts_that_lie_on_their_surfaces_see_the_direct_light():
    hall = TANKS["quarry"]
    on_floor = (hall.pmts.facing[:, 2] == 1) & (hall.pmts.detector == 0)
    lowered_m = np.where(on_floor[:, None] & (np.arange(3) == 2), hall.tank.inner.floor_m, hall.pmts.position_m)
    hall = replace(hall, pmts=replace(hall.pmts, position_m=lowered_m))
    tracks = tracks_through(hall.tank, np.random.default_rng(0), 50)
    events, _ = generator(replace(hall, trigger_multiplicity=(1, 1)), optics=BRIGHT, **NOISELESS).along(tracks)
    paths = paths_to_all_pmts(tracks, hall)
    assert hit_mask(events, hall)[(paths["obstruction_m"] <= 0) & (paths["facing"] < 0) & on_floor].all()


@pytest.mark.statistical
def test_without_an_rpc_the_offsets_do_not_drift_into_a_slope(tmp_path):
    path = write_tank(tmp_path, SILO, pmts_in(SILO, spacing_m=1.6))
    settings = SimulationSettings(light="realistic")
    validation.simulate_file(tmp_path / "events.parquet", path, 3000, seeded(1), settings=settings)
    events = recon.EventFiles(tmp_path / "events.parquet")
    result = recon.calibrate(events)
    assert abs(result.passes[-1].time_model["IWS: slowness along the track"]) < 1e-4
    assert_between(offset_metrics(result.offsets, events.offsets, events.hall)["offset_rms_ns"].value, high=0.55)
