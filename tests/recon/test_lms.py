from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import recon
from recon.base.arrays import owners_of
from recon.geometry.light_path import LIGHT_M_PER_NS, cherenkov_cone, light_path, line_from_slopes
from recon.lms.estimates import LineSums, SpeedSums, add_passage, add_point, solve_line, speed
from recon.lms.state import REASONS, Tolerances
from recon.lms.use_set import adjoins, shrink_tolerances
from recon.tracks import PARAMETERS
from tests.helpers import (
    BRIGHT,
    DIRECT,
    EH1,
    NOISELESS,
    ROOT,
    found_share,
    generator,
    miss_deg,
    track_table,
    true_offsets,
)
from tests.seeds import assert_between, seeded

MADE = generator()
TRACKS = track_table((1, 2.5, 20, 30), (-4, -1, 40, -120), (9, 1, 50, 10), (2, -3, 35, -60))


def run(events, made=MADE, tracker="lms", rpc="auto", **lms):
    return recon.reconstruct(
        events, made.hall, true_offsets(made), tracker=tracker, rpc=rpc, settings=DIRECT.changed(lms=lms)
    )


@pytest.fixture(scope="module")
def few():
    return generator(optics=BRIGHT).along(TRACKS).events


@pytest.fixture(scope="module")
def good(few):
    """An event that has a track, whichever of them that is."""
    found = run(few, max_iterations=30)["status"] == "ok"
    return few[int(np.flatnonzero(found)[0])]


@pytest.fixture(scope="module")
def many():
    return MADE.events(1500)


@pytest.mark.statistical
@pytest.mark.kernels
@pytest.mark.parametrize("rpc", ["auto", "off"])
def test_a_noiseless_track_is_recovered(rpc):
    made = generator(optics=BRIGHT, **NOISELESS)
    events, truth = made.along(TRACKS.iloc[[0, 0, 0]])
    tracks = run(events, made, rpc=rpc, max_chi2_rises=100, converged_shift_m=1e-6)
    # The charges are still random, and now and then stop the fit early.
    assert_between(np.median(tracks[PARAMETERS] - TRACKS.iloc[0], axis=0), -0.02, 0.02)
    assert_between(np.median(tracks["t0_iws_ns"] - truth["true_t0_iws_ns"]), -0.1, 0.1)
    assert_between(np.median(tracks["beta"]), 0.99, 1.01)
    assert tracks["ending"].mode().tolist() == ["refined"]


@pytest.mark.statistical
@pytest.mark.kernels
@pytest.mark.parametrize("tracker", ["lms", "charge"])
def test_hit_order_clock_and_repeated_hits_do_not_matter(few, tracker):
    rng, altered = np.random.default_rng(seeded(0)), []
    for event in few:
        order = rng.permutation(2 * len(event.hit_pmt))
        pmt, time_ns = np.tile(event.hit_pmt, 2), np.r_[event.hit_time_ns, event.hit_time_ns + 40] + 1e9
        charge_pe = np.r_[event.hit_charge_pe, 3 * event.hit_charge_pe]
        altered.append(recon.Event(event.event_id, pmt[order], time_ns[order], charge_pe[order], event.rpc_m))
    plain, other = (
        run(events, tracker=tracker, max_iterations=30) for events in (few, recon.EventBatch.from_events(altered))
    )
    assert found_share(plain) > 0
    pd.testing.assert_frame_equal(plain[["status", *PARAMETERS]], other[["status", *PARAMETERS]], check_exact=True)


@pytest.mark.statistical
@pytest.mark.kernels
def test_mirroring_hall_and_event_mirrors_the_track(few):
    flip, table = np.array([1, -1, 1]), EH1.pmts
    wall = np.where(table.wall == 9, 9, (1 - table.wall) % 8 + 1)
    hall = EH1.with_pmts(replace(table, position_m=table.position_m * flip, facing=table.facing * flip, wall=wall))
    settings = DIRECT.changed(lms={"max_iterations": 30})
    mirrored = recon.reconstruct(
        replace(few, rpc=replace(few.rpc, xyz_m=few.rpc.xyz_m * flip)), hall, true_offsets(MADE), settings=settings
    )
    assert found_share(mirrored) > 0
    np.testing.assert_allclose(
        mirrored[PARAMETERS] * [1, -1, 1, -1], run(few, max_iterations=30)[PARAMETERS], atol=1e-6
    )


@pytest.mark.statistical
@pytest.mark.kernels
def test_an_event_without_a_track_gets_its_reason(good):
    table = EH1.pmts

    def on(chosen):
        return recon.Event(0, table.pmt[chosen], np.full(chosen.sum(), 160.0), np.full(chosen.sum(), 50.0))

    cases = {
        "no_hits": on(table.pmt < 0),
        "too_few_hits": on(table.pmt == 1),
        "degenerate_fit": on((table.wall == 9) & (table.detector == 0)),
        "invalid_hit": good._replace(hit_time_ns=np.r_[np.nan, good.hit_time_ns[1:]]),
        "invalid_rpc_hit": good._replace(rpc_m=[np.nan, 0, 0]),
        "low_charge": good._replace(hit_charge_pe=np.full(len(good.hit_pmt), 2.1)),
        "ok": good,
    }
    events = recon.EventBatch.from_events(
        [event._replace(event_id=-index) for index, event in enumerate(cases.values())]
    )
    tracks = run(events, min_total_charge_pe=150, max_iterations=30)
    assert tracks["status"].tolist() == list(cases)
    assert tracks["event_id"].tolist() == events.event_id.tolist()
    assert tracks[PARAMETERS][:-1].isna().all(axis=None)


@pytest.mark.kernels
def test_collinear_hits_are_named():
    position_m = EH1.pmts.position_m.copy()
    position_m[:10] = np.column_stack([np.zeros(10), np.full(10, 3.0), -0.5 - 0.8 * np.arange(10)])
    hall = EH1.with_pmts(replace(EH1.pmts, position_m=position_m))
    event = recon.Event(0, np.arange(1, 11), 160 + 3.0 * np.arange(10), np.full(10, 50.0))
    assert (
        recon.reconstruct(recon.EventBatch.from_events([event]), hall, recon.Offsets.zero(hall))["status"][0]
        == "collinear_hits"
    )


@pytest.mark.kernels
@given(st.floats(-9, 9), st.floats(-3, 3), st.lists(st.floats(0.1, 100), min_size=3, max_size=9))
def test_the_sums_give_back_a_line(x0, slope, weights):
    sums = LineSums(*[0.0] * 7)
    for z, weight in enumerate(weights):
        sums = add_point(sums, (x0 - slope * z, 1.0 + z, -float(z)), weight)
    np.testing.assert_allclose(solve_line(sums, 1.0)[:4], (x0, 1, slope, -1), atol=1e-6)


@pytest.mark.kernels
@pytest.mark.parametrize("beta", [1.0, 0.8, -1.0])
def test_the_speed_is_beta_and_not_its_inverse(beta):
    sums, line = SpeedSums(*[0.0] * 6), line_from_slopes(1.0, 2.0, 0.3, -0.2, 1.0)
    for position in EH1.pmts.position_m[::20]:
        d_0q = light_path(line, tuple(position), cherenkov_cone(1.333)).d_0q
        sums = add_passage(sums, d_0q, 150 + d_0q / (beta * LIGHT_M_PER_NS), 1.0)
    assert speed(sums) == pytest.approx(beta)


@pytest.mark.kernels
def test_walls_that_join_an_initial_set():
    joining = {start: [wall for wall in range(1, 10) if adjoins(start, wall)] for start in (1, 8, 9)}
    assert joining == {1: [1, 2, 8, 9], 8: [1, 7, 8, 9], 9: [9]}


@pytest.mark.parametrize(("count", "left"), [(20, 14), (10, 4), (9, 8)])
def test_shrinking_excludes_six_hits_or_one_from_under_ten_and_has_no_floor(count, left):
    hits = SimpleNamespace(d_qe=np.linspace(2, 9, count), obstruction=np.zeros(count), facing=np.zeros(count))
    search = SimpleNamespace(hits=hits, members=np.arange(count), largest=np.zeros(7))
    rules = SimpleNamespace(final=Tolerances(1.0, 0.0, 0.0), max_excluded_hits=6, few_hits=10)
    _, remaining = shrink_tolerances(search, rules, count, Tolerances(10.0, 4.0, 1.0))
    assert search.members[:remaining].tolist() == list(range(left))


def test_residuals_need_a_track_for_each_event(few):
    with pytest.raises(recon.InputError, match="3 tracks for 4 events"):
        recon.time_residuals(few, TRACKS[:3], EH1, true_offsets(MADE))


@pytest.mark.statistical
def test_the_rpc_modes(many):
    events, truth = many
    required, off, auto = (run(events, rpc=rpc) for rpc in ("require", "off", "auto"))
    single = events.rpc.counts == 1
    assert set(required["status"][~single]) == {"no_rpc_hit"}
    assert auto[PARAMETERS][single].equals(required[PARAMETERS][single])
    assert auto[PARAMETERS][~single].equals(off[PARAMETERS][~single])
    assert_between(found_share(required[single]), low=0.72)
    assert_between(np.nanmedian(miss_deg(required, truth)), high=3)
    assert_between(np.nanmedian(miss_deg(off, truth)), low=3)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("zones", "seen"), [("iws", {(True, False)}), ("ows", {(False, True)}), ("both", {(True, True)})]
)
def test_zones(many, zones, seen):
    tracks = run(many.events, zones=zones).query("status == 'ok'")
    assert set(map(tuple, tracks[["t0_iws_ns", "t0_ows_ns"]].notna().to_numpy())) == seen


@pytest.mark.statistical
def test_every_way_to_end_occurs_and_small_hits_are_never_used(many):
    events = many.events
    tracks = run(events, max_stalled_chi2=1.0)
    assert {"refined", "chi2_rose", "iteration_limit"} <= set(tracks["ending"])
    assert {"use_set_too_small", "chi2_not_improving"} <= set(tracks["status"])
    assert tracks.query("ending == 'chi2_rose'")["chi2_per_dof"].max() < 1
    hits = pd.DataFrame(
        {"event_id": owners_of(events.hit_start), "used_pmts": events.hit_pmt, "pe": events.hit_charge_pe}
    )
    assert tracks[["event_id", "used_pmts"]].explode("used_pmts").dropna().astype(int).merge(hits)["pe"].min() > 2


@pytest.mark.statistical
def test_every_reason_can_be_output_and_is_in_the_manual(many):
    seen = {*run(many.events, rpc="off", zones="both", max_stalled_chi2=1.0)["status"]}
    # A downward fit to an upward muon has the wrong speed, if it stops before it runs out of hits.
    rising = generator(muons={"upward_share": 1})
    seen |= {*run(rising.events(100).events, rising, max_iterations=1)["status"]}
    # The tests above build an event for each of these.
    assert seen | {"collinear_hits", "degenerate_fit", "low_charge"} == set(REASONS)
    manual = (ROOT / "docs/trackers.md").read_text()
    assert [reason for reason in REASONS if f"`{reason}`" not in manual] == []


@pytest.mark.statistical
def test_an_upward_track_needs_its_share_of_the_expected_hits():
    made = generator(muons={"upward_share": 1})
    events, _ = made.events(300)
    downward = run(events, made)
    lax, strict = (run(events, made, upward=True, upward_min_expected_share=share) for share in (0, 1))
    refused = (lax["theta_deg"] > 90) & (strict["status"] != "ok")
    assert_between(refused.sum(), low=11)
    assert strict["status"][refused].equals(downward["status"][refused])


@pytest.mark.statistical
def test_an_event_below_the_charge_sum_counts_its_unused_hits(good):
    events, total_pe = recon.EventBatch.from_events([good]), good.hit_charge_pe.sum()
    below, above = (run(events, min_total_charge_pe=total_pe + step, max_iterations=30) for step in (-0.01, 0.01))
    assert (below["status"][0], above["status"][0]) == ("ok", "low_charge")


@pytest.mark.statistical
def test_the_weighted_speed_is_steadier(many):
    plain, weighted = (run(many.events, weighted_speed=flag)["beta"] for flag in (False, True))
    assert_between((weighted - 1).abs().median() / (plain - 1).abs().median(), high=0.999)


@pytest.mark.statistical
def test_the_charge_tracker_ignores_times(many):
    scrambled = replace(many.events, hit_time_ns=many.events.hit_time_ns[::-1])
    tracks = run(many.events, tracker="charge", rpc="require")
    assert tracks[PARAMETERS].equals(run(scrambled, tracker="charge", rpc="require")[PARAMETERS])
    assert_between(np.nanmedian(miss_deg(tracks, many.truth)), high=4)


@pytest.mark.statistical
def test_upward_muons_are_found_only_on_request(many):
    made = generator(muons={"upward_share": 1})
    events, truth = made.events(2000)
    tracks = run(events, made, upward=True)
    upward = tracks["theta_deg"] > 90
    assert_between(upward.mean(), low=0.08)
    assert tracks["hits_used"][upward].min() >= 14
    assert_between(tracks["beta"][upward].median(), -1.1, -0.9)
    assert_between(np.median(miss_deg(tracks, truth)[upward]), high=8)
    assert not (run(events, made)["theta_deg"] > 90).any()
    assert_between((run(many.events, upward=True)["theta_deg"] > 90).mean(), high=0.005)


@pytest.mark.statistical
def test_a_second_muon_gets_a_row_of_its_own():
    made = generator(muons={"bundle_size": 2, "bundle_separation_m": (3, 6)})
    events, truth = made.events(2000)
    tracks, single = run(events, made, rpc="off", max_tracks=2), run(events, made, rpc="off")
    second = tracks[tracks["track_index"] == 1]
    assert tracks[tracks["track_index"] == 0][PARAMETERS].reset_index(drop=True).equals(single[PARAMETERS])
    assert_between(len(second), low=100)
    assert_between(np.median(miss_deg(second, truth.loc[second["event_id"]])), high=20)
    assert not tracks[["event_id", "used_pmts"]].explode("used_pmts").dropna().duplicated().any()


@pytest.mark.statistical
def test_the_ads_lower_the_direction_error_and_change_nothing_when_off():
    made = generator(ad_light=True)
    events, truth = made.events(5000)
    seen = np.array([event.hit_pmt.max() > 288 for event in events])
    off, on = (run(events, made, rpc="require", use_ads=flag) for flag in (False, True))
    assert_between(found_share(on[seen]) - found_share(off[seen]), low=0)
    assert_between(np.nanmedian(miss_deg(on, truth)[seen]) / np.nanmedian(miss_deg(off, truth)[seen]), high=0.97)
    assert on[PARAMETERS][~seen].equals(off[PARAMETERS][~seen])
