"""Changes to a track file that a verdict once got wrong, or could."""

import numpy as np
import pandas as pd
import pytest

import recon
import validation
from recon.files.track_files import TrackFiles
from recon.tracks import PARAMETERS
from tests.helpers import DIRECT, true_tracks
from tests.seeds import seeded
from validation.comparison.faults import smeared
from validation.comparison.pairs import Pair
from validation.comparison.verdict import verdict_of
from validation.measure.event_summary import summarise_events
from validation.measure.outcomes import JUDGED_TRACK_COLUMNS, load_outcomes
from validation.suite.packing import pack, unpack

pytestmark = pytest.mark.statistical


@pytest.fixture(scope="module")
def summary(events_file):
    return summarise_events(recon.EventFiles(events_file))


@pytest.fixture(scope="module")
def good(summary, events_file):
    """A track for every event, with an honest error, a chi2 and a beta near 1, and the true T0."""
    rng = np.random.default_rng(seeded(0))
    count = len(summary.table)
    tracks = smeared(true_tracks(summary.table).assign(event_id=summary.table["event_id"], status="ok"), rng)
    return tracks.assign(
        direction_error_deg=1.5,
        chi2_per_dof=rng.chisquare(20, count) / 20,
        beta=rng.normal(1, 0.2, count),
        t0_iws_ns=pd.read_parquet(events_file)["true_t0_iws_ns"] + rng.normal(0, 1, count),
        hits_used=12,
    )


@pytest.fixture
def judged(summary, tmp_path):
    def judge(base, new):
        for name, tracks in (("base", base), ("new", new)):
            tracks.to_parquet(tmp_path / f"{name}.parquet")
        pair = Pair(*(load_outcomes(summary, TrackFiles(tmp_path / f"{name}.parquet")) for name in ("base", "new")))
        return verdict_of([pair.compared("EH1")], validation.CompareSettings())

    return judge


def without(tracks, lost):
    return tracks.assign(status=np.where(lost, "lost", tracks["status"]))


def junked(tracks, chosen):
    """Make the chosen tracks junk: vertical through the origin, or at 60 degrees if they were nearly vertical."""
    junk = tracks.assign(**dict.fromkeys(PARAMETERS, 0.0))
    junk["theta_deg"] = np.where(tracks["theta_deg"] < 15, 60.0, 0.0)
    return tracks.mask(pd.Series(chosen), junk, axis=0)


def failing(verdict):
    return {change.metric.name for change in verdict.changes if change.fails}


def every(tracks, period):
    return tracks.index % period == 0


def test_failed_fits_that_turn_into_tracks_of_zeros_fail(judged, good):
    failed = every(good, 5)
    zeros = good.mask(pd.Series(failed), good.assign(**dict.fromkeys(PARAMETERS, 0.0)), axis=0)
    verdict = judged(without(good, failed), zeros)
    assert (verdict.word, "junk_share" in failing(verdict)) == ("worse", True)


def test_good_tracks_that_are_swapped_for_as_much_junk_fail(judged, good):
    steep = (good["theta_deg"] > 60).to_numpy()
    absent = ~steep & (np.cumsum(~steep) <= steep.sum())
    verdict = judged(without(good, absent), without(junked(good, absent), steep))
    assert {"good_efficiency", "junk_share"} <= failing(verdict)
    (efficiency,) = (change for change in verdict.changes if change.metric.name == "efficiency")
    assert efficiency.change == 0


def test_junk_that_is_swapped_for_worse_junk_fails(judged, good):
    before, after = good.index % 10 == 0, good.index % 10 == 1
    base = without(good.assign(theta_deg=good["theta_deg"] + 12 * before), after)
    new = without(good.assign(theta_deg=good["theta_deg"] + 70 * after), before)
    assert failing(judged(base, new)) == {"direction_mean_by_turnover_deg"}


def test_gained_tracks_that_are_no_junk_but_far_worse_than_the_rest_fail(judged, good, summary):
    gained = every(good, 4)
    poor = good.assign(theta_deg=np.where(gained, summary.table["true_theta_deg"] + 4.5, good["theta_deg"]))
    assert "direction_mean_by_turnover_deg" in failing(judged(without(good, gained), poor))


def test_a_gain_at_one_angle_does_not_hide_a_loss_at_another(judged, good):
    low = (good["theta_deg"] > 60).to_numpy()
    absent = ~low & (np.cumsum(~low) <= low.sum())
    assert failing(judged(without(good, absent), without(good, low))) == {"good_efficiency_theta_60_180"}


def test_dropping_junk_passes(judged, good):
    junk = every(good, 10)
    verdict = judged(junked(good, junk), without(good, junk))
    assert (verdict.passed, verdict.word) == (True, "better")


def test_gaining_tracks_as_good_as_the_rest_passes_and_losing_them_fails(judged, good):
    some_junk = junked(good, every(good, 7))
    fewer = without(some_junk, every(good, 5))
    assert judged(fewer, some_junk).sentence.startswith("PASSED: better")
    assert {"efficiency", "good_efficiency"} <= failing(judged(some_junk, fewer))


def test_lost_and_gained_tracks_and_whole_samples_are_reported(judged, good):
    verdict = judged(without(good, good.index < 100), without(junked(good, good.index < 100), good.index >= 2450))
    turnover = verdict.to_json()["turnover"]["EH1"].set_index("tracks")
    assert turnover.loc[["lost", "gained"], ["count", "junk"]].to_numpy().tolist() == [[50, 0], [100, 100]]
    assert turnover.at["gained", "mean_error_deg"] > 15 > 2 > turnover.at["lost", "mean_error_deg"]
    (mean,) = (change for change in verdict.changes if change.metric.name == "direction_mean_deg")
    assert mean.base == mean.new
    assert mean.new_all > 2 * mean.base_all


@pytest.mark.parametrize(
    ("column", "factor", "shift", "metric"),
    [
        ("direction_error_deg", 0.1, 0, "error_coverage"),
        ("direction_error_deg", 10, 0, "error_coverage"),
        ("t0_iws_ns", 1, 50, "t0_iws_bias_ns"),
        ("chi2_per_dof", 10, 0, "chi2_median"),
        ("chi2_per_dof", 0.1, 0, "chi2_median"),
        ("beta", -1, 0, "beta_median"),
    ],
)
def test_a_wrong_error_t0_chi2_or_beta_fails(judged, good, column, factor, shift, metric):
    assert failing(judged(good, good.assign(**{column: factor * good[column] + shift}))) == {metric}


@pytest.mark.parametrize(
    ("column", "broken", "mended"),
    [
        ("t0_iws_ns", (1, 50), (1, -2)),
        ("chi2_per_dof", (0.1, 0), (1.4, 0)),
        ("direction_error_deg", (0.2, 0), (1.1, 0)),
    ],
)
def test_mending_those_passes_though_it_overshoots_a_little(judged, good, column, broken, mended):
    base, new = (good.assign(**{column: factor * good[column] + shift}) for factor, shift in (broken, mended))
    assert judged(base, new).word == "better"


def test_a_chi2_that_swings_far_past_1_and_a_t0_with_a_tail_fail(judged, good):
    for factors in ((0.2, 2), (4, 0)):
        assert not judged(*(good.assign(chi2_per_dof=factor * good["chi2_per_dof"]) for factor in factors)).passed
    assert "t0_iws_tail" in failing(judged(good, good.assign(t0_iws_ns=good["t0_iws_ns"] + 500 * every(good, 20))))


def test_second_tracks_that_vanish_with_their_column_fail(tmp_path):
    bundles = DIRECT.simulation.changed(muons={"bundle_size": 2})
    validation.simulate_file(tmp_path / "events.parquet", "EH1", 3000, seeded(1), settings=bundles)
    events = recon.EventFiles(tmp_path / "events.parquet")
    for most in (1, 2):
        recon.reconstruct_files(events, tmp_path / f"{most}.parquet", settings=DIRECT.changed(lms={"max_tracks": most}))
    report = validation.compare(events, tmp_path / "2.parquet", tmp_path / "1.parquet", tmp_path / "out")
    assert [change["metric"] for change in report.metrics["changes"] if change["fails"]] == ["bundle_efficiency"]


def test_a_column_that_turns_to_nan_fails(judged, good):
    patchy = good.assign(chi2_per_dof=good["chi2_per_dof"].mask(every(good, 3)))
    assert "chi2_per_dof is not a number" in judged(good, patchy).problems[0]


@pytest.mark.parametrize("column", ["chi2_per_dof", "beta", "direction_error_deg", "t0_iws_ns"])
def test_dropping_a_judged_column_fails(judged, good, column):
    assert judged(good, good.drop(columns=column)).problems == [f"EH1: the new side has dropped {column}"]
    assert judged(good.drop(columns=column), good).passed


def test_another_tracker_need_not_have_the_bases_columns(judged, good):
    assert judged(good, good[["event_id", "status", *PARAMETERS]]).passed
    assert judged(good, good.drop(columns="beta").assign(fit_cost=1.0)).passed


@pytest.mark.parametrize("column", ["chi2_per_dof", "beta"])
def test_a_constant_at_the_ideal_fails_and_is_never_better(judged, good, column):
    varying, constant = good.assign(**{column: 1.4 * good[column]}), good.assign(**{column: 1.0})
    assert f"{column} is nearly the same for all tracks" in judged(varying, constant).problems[0]
    assert judged(varying, constant.assign(fit_cost=1.0)).word == "unchanged"
    assert judged(constant, varying).passed
    assert judged(constant, varying).to_json()["unjudged_columns"] == {"EH1": [column]}


def test_a_beta_with_a_little_noise_is_still_constant_but_a_sharp_base_sets_the_standard(judged, good):
    sharp = good.assign(beta=1 + (good["beta"] - 1) / 8)
    assert "beta is nearly the same for all tracks" in judged(good, sharp).problems[0]
    assert judged(sharp, good.assign(beta=good["beta"] / 2)).word == "worse"


@pytest.mark.parametrize("column", ["chi2_per_dof", "beta", "direction_error_deg"])
def test_a_column_that_turns_to_garbage_fails_and_its_repair_passes(judged, good, column):
    sound = good.assign(direction_error_deg=1.5 * good["chi2_per_dof"])
    garbage = sound.assign(**{column: sound[column] * np.where(good.index % 5 < 2, 100, 1)})
    assert judged(sound, garbage).word == "worse"
    assert not judged(garbage, sound).problems


def test_a_stated_error_that_one_track_in_a_hundred_lacks_fails(judged, good):
    patchy = good.assign(direction_error_deg=good["direction_error_deg"].mask(every(good, 100)))
    assert "direction_error_deg is not a number" in judged(good, patchy).problems[0]


@pytest.mark.parametrize("factor", [1 + 2e-7, 1 - 2e-7])
def test_a_change_far_below_its_tolerance_is_neither_better_nor_worse(judged, good, factor):
    biased = good.assign(x0_m=1.01 * good["x0_m"])
    assert judged(biased, biased.assign(x0_m=factor * biased["x0_m"])).word == "unchanged"


def test_identical_means_every_column_in_any_order(judged, good):
    assert judged(good, good.iloc[::-1, ::-1]).word == "identical"
    for new in (good.assign(hits_used=np.where(good.index == 7, 13, 12)), good.drop(columns="hits_used")):
        verdict = judged(good, new)
        assert (verdict.word, "hits_used" in verdict.notes[0]) == ("unchanged", True)


def test_the_reference_keeps_every_column_that_is_judged():
    names = [name for measured_as in JUDGED_TRACK_COLUMNS.values() for name in measured_as]
    table = pd.DataFrame({name: np.r_[np.nan, np.linspace(-40, 40, 2001)] for name in names})
    restored = unpack(pack(table))[names]
    np.testing.assert_allclose(restored, table, rtol=0.11, atol=0.3)
    assert (abs((restored - table).mean()) < 0.05).all()
