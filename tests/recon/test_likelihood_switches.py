"""Two muons, upward muons, the ADs and stray RPC hits, each injected and recovered."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import recon
from recon.base.arrays import starts_of
from recon.events import Points
from recon.likelihood.hypotheses.rpc_choice import nearest_hits
from recon.likelihood.light_model import ad_light
from recon.likelihood.minimiser.records import FIT
from recon.tracks import PARAMETERS, first_tracks
from tests.helpers import EH1, ROOT, found_share, generator, miss_deg, track_table, true_offsets, true_tracks
from tests.seeds import assert_between, seeded
from validation.frozen import FROZEN_EVENTS
from validation.measure.lines import separation_m

SETTINGS = recon.ReconSettings()
THROUGH_THE_ARRAY = (-1.0, 1.0, 25.0, 40.0)


def tracked(made, events, rpc="auto", **switches):
    settings = SETTINGS.changed(lms=switches)
    return recon.reconstruct(events, made.hall, true_offsets(made), tracker="likelihood", rpc=rpc, settings=settings)


def with_rpc(events, *hits):
    """Give every event the same RPC hits."""
    points = np.array([(x, y, EH1.rpc_z_m) for x, y in hits] * len(events)).reshape(-1, 3)
    return replace(events, rpc=Points(starts_of([len(hits)] * len(events)), points))


def at_rpc(x0_m, y0_m, theta_deg, phi_deg):
    reach_m = EH1.rpc_z_m * np.tan(np.radians(theta_deg))
    return x0_m + reach_m * np.cos(np.radians(phi_deg)), y0_m + reach_m * np.sin(np.radians(phi_deg))


@pytest.fixture(scope="module")
def made():
    return generator(light="realistic")


@pytest.fixture(scope="module")
def lone(made):
    return made.along(track_table(*[THROUGH_THE_ARRAY] * 40))


@pytest.mark.statistical
@pytest.mark.parametrize("rpc", ["auto", "require"])
@pytest.mark.parametrize("stray", [(6.0, -4.0), (3.5, 1.5), (2.0, 1.5)])
def test_a_stray_hit_is_set_aside_and_the_light_alone_gives_the_track(made, lone, rpc, stray):
    tracks = tracked(made, with_rpc(lone.events, stray), rpc)
    assert_between(found_share(tracks), low=0.9)
    assert_between(tracks["rpc_used"].sum(), high=3)
    ok = (tracks["status"] == "ok") & ~tracks["rpc_used"]
    pd.testing.assert_frame_equal(tracks[ok][PARAMETERS], tracked(made, lone.events, "off")[ok][PARAMETERS])


@pytest.mark.statistical
def test_of_several_hits_the_one_that_fits_is_used(made, lone):
    true = at_rpc(*THROUGH_THE_ARRAY)
    alone = tracked(made, with_rpc(lone.events, true))
    strays = [(x, -4.0) for x in range(-6, 7, 2)]
    among = tracked(made, with_rpc(lone.events, *strays, (np.nan, 0), true, (3.0, 3.0)))
    assert_between(alone["rpc_used"].mean(), low=0.9)
    pd.testing.assert_frame_equal(among[[*PARAMETERS, "rpc_used"]], alone[[*PARAMETERS, "rpc_used"]])
    assert set(tracked(made, with_rpc(lone.events, true, strays[0]), "require")["status"]) == {"several_rpc_hits"}


def test_each_event_keeps_its_own_nearest_hits():
    fits = np.zeros(3, FIT)
    fits["travel"] = 0, 0, -1
    lists = [np.outer(x_m, (1, 0, 0)) for x_m in ([6, 1, 5, 2, 4, 3], [], [9, 8])]
    near = nearest_hits(Points.from_lists(lists), fits)
    assert (near.counts.tolist(), near.xyz_m[:, 0].tolist()) == ([4, 0, 2], [1, 2, 3, 4, 8, 9])


@pytest.fixture(scope="module")
def pairs(made):
    pair = track_table(THROUGH_THE_ARRAY).assign(extra_x0_m=[[5.0]], extra_y0_m=[[-0.5]])
    return made.along(pd.concat([pair] * 150, ignore_index=True))


@pytest.mark.statistical
@pytest.mark.parametrize("rpc", ["auto", "off"])
def test_two_muons_get_two_tracks_with_one_direction_and_honest_errors(made, pairs, rpc):
    tracks = tracked(made, pairs.events, rpc, max_tracks=2)
    assert_between((tracks["status"] == "ok").sum() / (2 * len(pairs.events)), low=0.9)
    both = tracks[tracks["event_id"].duplicated(keep=False)].sort_values(["event_id", "x0_m"])
    for rows, true in ((both[::2], THROUGH_THE_ARRAY), (both[1::2], (5.0, -0.5, 25.0, 40.0))):
        assert_between(np.quantile(separation_m(rows, track_table(true), EH1.tank), 0.8), high=0.4)
        if rpc == "auto":
            assert_between(rows["rpc_used"].mean(), low=0.83)
        else:
            assert not rows["rpc_used"].any()
    assert both["theta_deg"][::2].tolist() == both["theta_deg"][1::2].tolist()
    first = first_tracks(tracks)
    # This is 1 if the stated errors are exact. For this pair they are on the safe side, most of all without the RPC.
    error_scale = np.nanquantile(miss_deg(first, pairs.truth) / first["direction_error_deg"], 0.68)
    assert_between(error_scale, 0.4, 1.2)
    assert_between(first["light_scale_iws"].median(), 0.85, 1.12)


@pytest.mark.statistical
def test_each_track_of_a_pair_has_its_own_t0(made, pairs):
    """The muons are abreast, so the one that is farther back along the track reaches z = 0 sooner."""
    tracks = tracked(made, pairs.events, max_tracks=2).merge(pairs.truth)
    lead_ns = (6 * np.cos(np.radians(40)) - 1.5 * np.sin(np.radians(40))) * np.sin(np.radians(25)) / 0.2998
    late_ns = (tracks["t0_iws_ns"] - tracks["true_t0_iws_ns"]).groupby(tracks["x0_m"] > 2).median()
    assert_between(late_ns - np.array([0, -lead_ns]), -1, 1)


@pytest.mark.statistical
def test_single_muons_keep_their_one_track_however_bright(made):
    events, _ = made.events(600)
    brightest = np.argsort(np.add.reduceat(events.hit_charge_pe, events.hit_start[:-1]))[-150:]
    events = events.take(brightest)
    tracks, plain = tracked(made, events, max_tracks=2), tracked(made, events)
    assert "track_index" not in plain
    assert len(plain) == len(events)
    assert_between(len(tracks) - len(events), high=3)
    alone = ~tracks["event_id"].duplicated(keep=False)
    unchanged = tracks[alone][PARAMETERS].dropna().merge(plain[PARAMETERS])
    assert_between(plain["x0_m"].count() - len(unchanged), high=3)


@pytest.mark.statistical
def test_more_than_two_tracks_are_not_promised(made, pairs):
    with pytest.warns(recon.InputWarning, match="2 tracks at most"):
        assert tracked(made, pairs.events.take(np.arange(3)), max_tracks=5)["track_index"].max() == 1


@pytest.mark.statistical
def test_upward_muons_are_found_as_upward():
    rising = generator(light="realistic", muons={"upward_share": 1.0})
    events, truth = rising.events(200)
    tracks = tracked(rising, events, upward=True)
    upward = (tracks["theta_deg"] > 90).to_numpy()
    assert_between(upward.mean(), low=0.54)
    assert tracks["upward_gain"][tracks["status"] == "ok"].notna().all()
    assert_between(np.median(miss_deg(tracks, truth)[upward]), high=2)
    assert_between(np.median(separation_m(tracks, true_tracks(truth), EH1.tank)[upward]), high=0.3)
    assert_between(np.nanmedian(abs(tracks["t0_iws_ns"] - truth["true_t0_iws_ns"])[upward]), high=2)
    variances = np.array(tracks["covariance"][upward].tolist())[:, ::5]
    pulls = (tracks[PARAMETERS] - true_tracks(truth))[upward].to_numpy() / np.sqrt(variances)
    widths = np.quantile(abs(pulls), 0.68, axis=0)
    assert_between(widths, 0.3, 1.55)
    assert_between(widths.mean(), 0.55, 1.25)


@pytest.mark.statistical
def test_a_shallow_muon_that_stops_is_not_taken_for_one_that_rises(made, monkeypatch):
    shallow = track_table(*[(14.0, 0.0, 77.0, 0.0)] * 100)
    events, _ = made.along(shallow.assign(energy_gev=np.linspace(1, 2.2, len(shallow))))

    def fakes():
        return (tracked(made, events, "off", upward=True)["theta_deg"] > 90).sum()

    assert_between(fakes(), high=5)
    monkeypatch.setattr("recon.likelihood.hypotheses.muon_choice._RANGES_M", ())
    assert_between(fakes(), low=15)


@pytest.mark.statistical
def test_two_downward_muons_are_not_taken_for_one_that_rises():
    bundles = generator(light="realistic", muons={"bundle_size": 2})
    tracks = tracked(bundles, bundles.events(400).events, "off", upward=True)
    assert len(tracks) == 400
    assert_between((tracks["theta_deg"] > 90).sum(), high=3)
    # Few bundles even look like an upward muon, but most pairs on these two lines do.
    pair = track_table((-10.2, 8.8, 47.2, 146.8)).assign(extra_x0_m=[[3.2]], extra_y0_m=[[5.2]])
    events, _ = bundles.along(pd.concat([pair] * 30, ignore_index=True))
    assert_between((tracked(bundles, events, "off", upward=True)["theta_deg"] > 90).sum(), high=4)


def test_no_geant4_muon_rises_and_few_get_a_second_track():
    files = recon.EventFiles(FROZEN_EVENTS)
    settings = SETTINGS.changed(lms={"upward": True, "max_tracks": 2})
    events = next(files.batches())
    tracks = recon.reconstruct(events, files.hall, files.offsets, tracker="likelihood", settings=settings)
    assert not (tracks["theta_deg"] > 90).any()
    assert len(tracks) < 1.01 * len(events)
    assert found_share(tracks) > 0.85


@pytest.fixture(scope="module")
def through_an_ad():
    made = generator(light="realistic", ad_light=True)
    events, truth = made.events(3000)
    seen = np.diff(events.hit_start) > 330
    return made, (events.take(seen), truth[seen])


@pytest.mark.statistical
def test_the_ads_first_light_sharpens_the_track(through_an_ad):
    made, (events, truth) = through_an_ad
    without, with_ads = (tracked(made, events, "off", use_ads=flag) for flag in (False, True))
    assert with_ads["ads_used"].median() == 1
    assert_between(np.nanmedian(miss_deg(with_ads, truth)) / np.nanmedian(miss_deg(without, truth)), high=0.98)
    distances_m = [np.nanmedian(separation_m(tracks, true_tracks(truth), EH1.tank)) for tracks in (without, with_ads)]
    assert_between(distances_m[1] / distances_m[0], high=0.75)


@pytest.mark.statistical
def test_an_ad_that_something_else_lit_is_set_aside(through_an_ad):
    made, (lit, _) = through_an_ad
    beside = made.along(track_table(*[(0.0, 3.3, 10.0, 0.0)] * 40)).events
    spliced = []
    for own, other in zip(beside, lit, strict=False):
        in_ad = ~made.hall.pmts.in_pool[made.hall.pmts.rows(other.hit_pmt)]
        names = "hit_pmt", "hit_time_ns", "hit_charge_pe"
        spliced.append(own._replace(**{n: np.r_[getattr(own, n), getattr(other, n)[in_ad]] for n in names}))
    events = recon.EventBatch.from_events(spliced)
    without, with_ads = (tracked(made, events, "off", use_ads=flag) for flag in (False, True))
    assert_between(with_ads["ads_used"].sum(), high=3)
    assert_between(without["theta_deg"].count() - (with_ads["theta_deg"] == without["theta_deg"]).sum(), high=3)


@pytest.mark.statistical
def test_an_ads_own_clock_changes_nothing(through_an_ad):
    made, (events, _) = through_an_ad
    events = events.take(np.arange(10))
    in_ad = ~made.hall.pmts.in_pool[made.hall.pmts.rows(events.hit_pmt)]
    later = replace(events, hit_time_ns=events.hit_time_ns + 300 * in_ad)
    before, after = (tracked(made, batch, use_ads=True)[PARAMETERS] for batch in (events, later))
    np.testing.assert_allclose(after, before, atol=0.02)


@pytest.mark.statistical
def test_all_switches_together_on_odd_events(through_an_ad):
    made, _ = through_an_ad
    event = made.along(track_table((3.0, 1.0, 15.0, 60.0))).events[0]
    odd = [
        recon.Event(1, event.hit_pmt[:1], [1.0], [1.0], [[0, 0, 1], [1, 1, 1]]),
        event._replace(event_id=2, hit_charge_pe=np.full(len(event.hit_pmt), 1e30)),
        event._replace(event_id=3, hit_time_ns=event.hit_time_ns * 1e20, rpc_m=[[1e30, 0, 0], [np.inf, 0, 0]]),
        event._replace(event_id=4, hit_time_ns=np.zeros(len(event.hit_pmt))),
    ]
    switches = {"use_ads": True, "upward": True, "max_tracks": 2}
    tracks = tracked(made, recon.EventBatch.from_events([event, *odd]), **switches)
    assert first_tracks(tracks)["event_id"].tolist() == [0, 1, 2, 3, 4]
    assert tracks["status"][:2].tolist() == ["ok", "too_few_hits"]
    assert list(tracked(made, recon.EventBatch.from_events([]), **switches)) == list(tracks)


def test_a_model_that_has_seen_no_upward_muons_is_refused():
    settings = SETTINGS.changed(
        lms={"upward": True}, likelihood={"model_file": str(ROOT / "tests/fixtures/tuned/light_model.npz")}
    )
    with pytest.raises(recon.InputError, match=r"seen no upward muons.*muonpool tune"):
        recon.load_tracker("likelihood", settings)


@pytest.mark.statistical
@pytest.mark.kernels
def test_an_ads_t0_and_width_ignore_a_few_early_hits():
    delays = np.r_[np.random.default_rng(seeded(0)).normal(40, 1.5, 1600), [-60.0] * 16]
    t0_ns, variance = ad_light.t0_and_variance(delays)
    assert_between(t0_ns, 39.75, 40.25)
    assert_between(np.sqrt(variance), 1.1, 1.6)
