from dataclasses import replace

import numpy as np
import pytest

import recon
from recon.likelihood.light_model import density
from recon.tracks import PARAMETERS
from tests.helpers import EH1, found_share, generator, miss_deg, track_table, true_offsets, true_tracks
from tests.seeds import assert_between, seeded
from validation.fitting.likelihood_data import with_slid_pmts
from validation.frozen import FROZEN_EVENTS


def fitted(made, count, rpc):
    events, truth = made.events(count)
    return recon.reconstruct(events, made.hall, true_offsets(made), tracker="likelihood", rpc=rpc), truth


@pytest.fixture(scope="module")
def nominal():
    return fitted(generator(light="realistic"), 1600, "off")


@pytest.mark.statistical
def test_tracks_are_recovered_with_honest_errors(nominal):
    tracks, truth = nominal
    ok, miss = (tracks["status"] == "ok").to_numpy(), miss_deg(tracks, truth)
    assert_between(ok.mean(), low=0.8)
    assert_between(np.median(miss[ok]), high=2.5)
    assert_between(np.mean(miss[ok] < tracks["direction_error_deg"][ok]), 0.62, 0.84)
    variances = np.array(tracks["covariance"][ok].tolist())[:, ::5]
    pulls = (tracks[PARAMETERS] - true_tracks(truth))[ok].to_numpy() / np.sqrt(variances)
    assert_between(np.quantile(abs(pulls), 0.68, axis=0), 0.6, 1.4)
    assert_between(np.nanmedian(abs(tracks["t0_iws_ns"] - truth["true_t0_iws_ns"])), high=2)


@pytest.mark.statistical
@pytest.mark.parametrize("scale", [0.7, 1.3])
def test_a_wrong_light_yield_is_measured_and_costs_little(nominal, scale):
    tracks, truth = fitted(generator(light="realistic", optics={"light_yield_scale": scale}), 1600, "off")
    assert_between(tracks["light_scale_iws"].median() / scale, 0.9, 1.1)
    assert_between(found_share(tracks) / found_share(nominal[0]), low=0.8)
    assert_between(np.nanmedian(miss_deg(tracks, truth)) / np.nanmedian(miss_deg(*nominal)), high=1.3)


@pytest.mark.statistical
def test_a_users_table_with_dead_pmts():
    hall = with_slid_pmts(EH1, np.random.default_rng(seeded(5)))
    hall = hall.with_pmts(replace(hall.pmts, pmt=7 * hall.pmts.pmt - 100))
    tracks, truth = fitted(generator(hall, light="realistic", electronics={"dead_share": 0.15}), 900, "off")
    assert_between(found_share(tracks), low=0.7)
    assert_between(np.nanmedian(miss_deg(tracks, truth)), high=3)


@pytest.mark.statistical
def test_nearly_horizontal_tracks():
    tracks, truth = fitted(generator(light="realistic", muons={"direction_deg": (88, 60)}), 150, "off")
    assert_between(found_share(tracks), low=0.6)
    assert_between(np.nanmedian(miss_deg(tracks, truth)), high=4)


@pytest.mark.parametrize("switches", [{}, {"max_tracks": 2}])
def test_no_track_depends_on_the_events_before_it(switches):
    files = recon.EventFiles(FROZEN_EVENTS)
    events = next(files.batches())
    settings = recon.ReconSettings().changed(lms=switches)
    forwards, backwards = (
        recon.reconstruct(events.take(order), files.hall, files.offsets, tracker="likelihood", settings=settings)
        for order in (np.arange(len(events)), np.arange(len(events))[::-1])
    )
    in_order = backwards.sort_values("event_id", kind="stable")
    np.testing.assert_array_equal(forwards[PARAMETERS], in_order[PARAMETERS])


@pytest.mark.filterwarnings("ignore")
def test_a_hall_without_a_live_pmt_has_no_tracks():
    hall = EH1.with_pmts(replace(EH1.pmts, live=np.zeros(len(EH1.pmts), bool)))
    tracks = recon.reconstruct(generator().events(3).events, hall, recon.Offsets.zero(hall), tracker="likelihood")
    assert set(tracks["status"]) == {"too_few_hits"}


@pytest.mark.statistical
def test_odd_events_get_rows():
    made = generator(light="realistic")
    event = made.along(track_table((-1.0, 1.0, 25.0, 40.0))).events[0]
    odd = [
        event._replace(event_id=1, hit_pmt=event.hit_pmt[:1], hit_time_ns=[1.0], hit_charge_pe=[1.0]),
        event._replace(event_id=2, hit_charge_pe=np.full(len(event.hit_pmt), 1e30)),
        event._replace(event_id=3, hit_time_ns=event.hit_time_ns * 1e20, rpc_m=[1e30, 0, 0]),
        event._replace(event_id=4, hit_time_ns=event.hit_time_ns + 1e9),
    ]
    tracks = recon.reconstruct(
        recon.EventBatch.from_events([event, *odd]), EH1, true_offsets(made), tracker="likelihood"
    )
    assert tracks["status"][:2].tolist() == ["ok", "too_few_hits"]
    assert tracks[PARAMETERS].iloc[0].equals(tracks[PARAMETERS].iloc[4])


@pytest.mark.statistical
@pytest.mark.kernels
@pytest.mark.parametrize("time_ns", [-30.0, -5.9, -2.0, 1.0, 8.0, 60.0])
def test_the_gradient_is_that_of_the_density_even_for_very_early_hits(time_ns):
    def cost(prediction, gradient):
        charge = density.charge_term(prediction, 0, 1.9, 1.1, gradient)
        return -np.log(charge.probability * density.time_term(prediction, 0, 1.9, time_ns, 1.0, gradient).probability)

    prediction = np.random.default_rng(seeded(1)).uniform(0, 0.6, (density.PREDICTION_ROWS, 1))
    gradient, scratch = np.zeros((2, *prediction.shape))
    cost(prediction, gradient)
    steps = 1e-6 * np.eye(len(prediction))[:, :, None]
    numeric = [(cost(prediction + step, scratch) - cost(prediction - step, scratch)) / 2e-6 for step in steps]
    np.testing.assert_allclose(gradient[:, 0], numeric, atol=1e-5)


@pytest.mark.kernels
def test_a_pmt_without_a_time_says_nothing_of_it():
    prediction = np.random.default_rng(seeded(1)).uniform(0, 0.6, (density.PREDICTION_ROWS, 1))
    gradient = np.ones_like(prediction)
    term = density.time_term(prediction, 0, 1.9, 1.0, 0.0, gradient)
    assert term._replace(late_per_ns=0) == (1, 0, 0, 0, 0, 0)
    assert not gradient[[*range(density.PROMPT_ODDS, density.OUTPUT_COUNT), density.FIRST_NS]].any()
