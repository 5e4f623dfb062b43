import numba
import numpy as np
import pytest

import recon
from recon.base.arrays import owners_of
from recon.geometry.directions import unit_vectors
from recon.residuals import light_paths
from tests.helpers import EH1, NOISELESS, generator, track_table, true_offsets, true_tracks
from tests.seeds import assert_between, seeded
from toymc import Generator, SimulationSettings
from toymc.settings import OpticsSettings

TRACK = (0.0, 2.9, 10, 90)


def repeated(count, track=TRACK):
    return track_table(*[track] * count)


@pytest.mark.statistical
def test_direct_charge_follows_the_published_formula():
    events, _ = generator().along(repeated(6000))
    paths = light_paths(repeated(1), np.zeros(288, int), np.arange(288), EH1, recon.ReconSettings())
    expected = (
        4770
        * 0.0314
        * (1 - paths["facing"])
        / 2
        * np.exp(-paths["d_qp_m"] / 17)
        / (2 * np.pi * paths["d_cp_m"] * 0.6612)
    )
    lit = (paths["obstruction_m"] <= 0) & (EH1.pmts.detector == 0)
    mean_pe = np.bincount(events.hit_pmt - 1, events.hit_charge_pe, 288) / len(events)
    assert_between(mean_pe[lit] / expected[lit], 0.94, 1.06)


def test_no_light_comes_from_inside_an_ad_or_from_outside_the_water():
    made = generator()
    events, truth = made.events(500)
    q_m = recon.time_residuals(events, true_tracks(truth), EH1, true_offsets(made)).paths["q_m"]
    assert EH1.pool.outer.contains(q_m).all()
    assert not ((np.hypot(abs(q_m[:, 0]) - 3, q_m[:, 1]) < 2.5) & (abs(q_m[:, 2] + 5) < 2.5)).any()
    assert len(made.along(track_table((12.0, 0.0, 0, 0))).events.hit_pmt) == 0


@pytest.mark.statistical
def test_the_electronics_have_their_settings():
    made = generator()
    events, truth = made.events(10_000)
    paths = recon.time_residuals(events, true_tracks(truth), EH1, true_offsets(made)).paths
    event, zone = owners_of(events.hit_start), EH1.pmts.detector[events.hit_pmt - 1]
    t0_ns = truth[["true_t0_iws_ns", "true_t0_ows_ns"]].to_numpy()
    residual_ns = recon.corrected_times_ns(events, EH1, true_offsets(made)) - paths["t_0p_ns"] - t0_ns[event, zone]
    resolution_ns = np.sqrt(1.3**2 + 1 + 1.5625**2 / 12)
    assert_between(residual_ns[events.hit_charge_pe < 0.9].std() / resolution_ns, 0.92, 1.08)
    assert_between(residual_ns[events.hit_charge_pe > 30].mean(), high=-2)
    assert_between(np.nanstd(t0_ns[:, 0] - t0_ns[:, 1]), low=12)
    assert events.hit_charge_pe.min() >= 0.25
    counts = np.bincount(2 * event + zone, minlength=2 * len(events)).reshape(-1, 2)
    assert [column[column > 0].min() for column in counts.T] == [6, 7]
    is_emi = EH1.pmts.model == "EMI"
    offset_ns = np.mean([generator(seed=seed).offset_ns for seed in range(1, 5)], axis=0)
    assert_between(offset_ns[is_emi].mean() - offset_ns[~is_emi].mean(), 27, 29)


def test_dead_pmts_are_marked_and_silent():
    made = generator(electronics={"dead_share": 0.1})
    assert (~made.hall.pmts.live).sum() == 29
    assert made.hall.pmts.live[made.events(300).events.hit_pmt - 1].all()


@pytest.mark.statistical
def test_the_rpc_and_the_telescopes():
    made = generator()
    events, _ = made.along(repeated(15_000, (0.2, 5.5, 0, 0)))
    for points, z_m in ((events.rpc, 0.83), (events.telescope, 2.8)):
        assert points.counts.max() == 1
        assert_between(points.counts.mean(), 0.935, 0.965)
        assert_between(points.xyz_m[:, :2].mean(axis=0) - (0.2, 5.5), -0.01, 0.01)
        assert_between(points.xyz_m[:, :2].std(axis=0), 0.095, 0.105)
        np.testing.assert_allclose(points.xyz_m[:, 2], z_m, atol=0.005)
    assert made.along(repeated(50, (9.2, 0, 0, 0))).events.rpc.counts.sum() == 0


@pytest.mark.kernels
def test_events_depend_only_on_seed_and_id():
    whole, part, other = (
        generator().events(5).events,
        generator().events(2, first=3).events,
        generator(seed=2).events(5).events,
    )
    assert all(np.array_equal(a, b) for a, b in zip(whole[4], part[1], strict=True))
    assert not np.array_equal(whole[4].hit_pmt, other[4].hit_pmt)


@pytest.mark.statistical
def test_realistic_light_is_mostly_reflected_and_late():
    made = generator(light="realistic")
    events, truth = made.events(6000)
    direct = np.concatenate(truth["true_hit_direct"].tolist())
    residual_ns = recon.time_residuals(events, true_tracks(truth), EH1, true_offsets(made)).residual_ns
    assert_between(events.hit_charge_pe.sum() / len(events), 1275, 1725)
    assert_between(direct.mean(), 0.07, 0.15)
    assert_between(np.nanmedian(abs(residual_ns[direct])), high=2)
    assert_between(np.nanmedian(residual_ns[~direct]), low=15)
    assert_between(np.mean(residual_ns < -20), low=1e-4)
    assert_between(np.sum(events.rpc.counts == 2), 1, 0.015 * len(events))


@pytest.mark.statistical
@pytest.mark.parametrize("scale", ["light_yield_scale", "reflectivity_scale", "absorption_length_scale"])
def test_a_degraded_detector_sees_less(scale):
    nominal, degraded = (
        generator(light="realistic", optics=optics).along(repeated(150)).events for optics in ({}, {scale: 0.6})
    )
    assert_between(degraded.hit_charge_pe.sum() / nominal.hit_charge_pe.sum(), high=0.85)


@pytest.mark.statistical
def test_the_first_light_in_an_ad_keeps_to_the_cherenkov_rule():
    made, track = generator(light="realistic", ad_light=True, **NOISELESS), (3.0, 8.66, 60, 90)
    tracks = repeated(9, track)
    events, _ = made.along(tracks)
    paths, residual_ns, _ = recon.time_residuals(events, tracks, made.hall, true_offsets(made))
    event, in_ad = owners_of(events.hit_start), events.hit_pmt > 288
    length_m = 4 / unit_vectors(60, 90)[1]
    assert in_ad.sum() == 192 * len(events)
    assert_between(events.hit_charge_pe[in_ad].sum() / len(events) / (165 * 172 * length_m), 0.98, 1.02)
    is_clear = in_ad & (paths["obstruction_m"] <= 0)
    widths_ns = [np.quantile(abs(residual_ns[is_clear & (event == index)]), 0.9) for index in range(len(events))]
    # About one event in thirty is far wider than the rest.
    assert_between(np.median(widths_ns), high=0.5)


@pytest.mark.statistical
@pytest.mark.kernels
def test_every_kind_of_light_at_once():
    # Plain Python affords fewer photons than the settings allow.
    few = {"traced_photons": 3000} if numba.config.DISABLE_JIT else {}
    optics = OpticsSettings(light_yield_scale=0.4).model_copy(update=few)
    made = Generator(EH1, seeded(1), SimulationSettings(light="realistic", ad_light=True, optics=optics))
    events, _ = made.along(track_table((3.0, 3.0, 30, 100)))
    assert {0, 3} <= set(made.hall.pmts.detector[events.hit_pmt - 1])
