import numpy as np
import pandas as pd
import pytest

import recon
from recon.files.track_files import TrackFiles
from recon.tracks import PARAMETERS
from tests.helpers import EH1, true_tracks
from tests.seeds import assert_between, seeded
from toymc import SimulationSettings
from validation import simulate_file
from validation.measure.estimates import estimate
from validation.measure.event_summary import summarise_events
from validation.measure.metrics import METRICS, Metric, binned, measure
from validation.measure.outcomes import OPTIONAL_COLUMNS, join, load_outcomes
from validation.measure.scenario import known_metrics, measure_scenario


@pytest.fixture(scope="module")
def events(events_file):
    return summarise_events(recon.EventFiles(events_file)).table


@pytest.mark.statistical
def test_injected_errors_are_measured(events):
    tracks = true_tracks(events).assign(event_id=events["event_id"], status=np.where(events.index % 4, "ok", "lost"))
    tracks[PARAMETERS] += [0.3, -0.1, 2.0, 360.0]
    outcome = join(events, tracks[::-1], EH1)
    values = {name: metric.value for name, metric in measure(outcome).items()}
    expected = {
        "efficiency": 0.75,
        "x0_bias_m": 0.3,
        "y0_rms_m": 0.1,
        "theta_bias_deg": 2,
        "phi_bias_deg": 0,
        "direction_68_deg": 2,
    }
    assert {name: values[name] for name in expected} == pytest.approx(expected, abs=1e-6)
    assert values["tracks_per_iws_trigger"] == pytest.approx(1875 / events["iws_triggered"].sum())
    assert_between(values["telescope_angle_deg"], 0.3, 8)
    bins = binned(outcome, ["theta_bias_deg"], "true_theta_deg", np.array([0, 90, 180]))["theta_bias_deg"]
    np.testing.assert_allclose(bins[["value", "entries"]], [[2, 1875], [np.nan, 0]])


def perfect_outcome(events):
    return join(events, true_tracks(events).assign(event_id=events["event_id"], status="ok"), EH1)


@pytest.mark.parametrize("values", [lambda t: t["miss_dge"], lambda t: t["beta"] + t["miss_dge"]])
def test_a_mistyped_column_is_an_error_even_beside_one_that_may_be_absent(events, monkeypatch, values):
    monkeypatch.setitem(METRICS, "mine", Metric("mine", "Mine", "mean", values))
    with pytest.raises(KeyError, match=r"no column miss_dge.*is it miss_deg"):
        measure(perfect_outcome(events))


def test_a_mistyped_metric_is_an_error():
    with pytest.raises(KeyError, match="is it direction_mean_deg"):
        known_metrics("efficiency", "direction_mean")


def test_a_metric_is_left_out_only_for_want_of_an_optional_column(events):
    outcome = perfect_outcome(events)
    bare = outcome.drop(columns=OPTIONAL_COLUMNS, errors="ignore")
    assert set(measure(bare)) == {"efficiency", "efficiency_one_rpc", "telescope_angle_deg", "tracks_per_iws_trigger"}
    with pytest.raises(KeyError, match="one_rpc_hit"):
        measure(outcome.drop(columns="one_rpc_hit"))


def test_an_event_without_truth_is_no_downward_muon(events):
    partly = events.assign(true_theta_deg=events["true_theta_deg"].where(events.index < 100))
    assert measure(perfect_outcome(partly))["upward_fake_rate"].entries == 100


@pytest.mark.statistical
@pytest.mark.parametrize("statistic", ["share", "mean", "rms", "spread", "median", "68%"])
def test_stated_errors_are_the_scatter_between_samples(statistic):
    samples = np.random.default_rng(seeded(0)).rayleigh(size=(1200, 500))
    values, errors, _ = np.array([estimate(s > 1.5 if statistic == "share" else s, statistic) for s in samples]).T
    assert_between(errors.mean() / values.std(), 0.85, 1.15)


@pytest.mark.parametrize("count", [1, 2, 7, 1000])
def test_quantiles_are_numpys_and_leave_the_values_in_their_order(count):
    values = np.random.default_rng(0).normal(size=count)
    given = values.copy()
    assert [estimate(given, name).value for name in ("median", "68%")] == np.quantile(values, [0.5, 0.68]).tolist()
    np.testing.assert_array_equal(given, values)


def scenario_of(events, tracks, tmp_path):
    tracks.to_parquet(tmp_path / "tracks.parquet")
    return measure_scenario(
        "", load_outcomes(summarise_events(recon.EventFiles(events)), TrackFiles(tmp_path / "tracks.parquet"))
    )


@pytest.mark.statistical
def test_purity_and_completeness(tmp_path):
    simulate_file(tmp_path / "events.parquet", "EH1", 100, seeded(1), settings=SimulationSettings(light="realistic"))
    frame = pd.read_parquet(tmp_path / "events.parquet")
    tracks = true_tracks(frame).assign(event_id=frame["event_id"], status="ok", used_pmts=frame["hit_pmt"])
    metrics = scenario_of(tmp_path / "events.parquet", tracks, tmp_path).metrics
    assert metrics["use_set_completeness"].value == 1
    assert metrics["use_set_purity"].value == pytest.approx(frame["true_hit_direct"].map(np.mean).mean())


@pytest.mark.statistical
@pytest.mark.parametrize(("second", "matched"), [("true_extra_", 1), ("true_", 0)])
def test_two_tracks_count_only_if_they_are_the_two_muons(tmp_path, second, matched):
    settings = SimulationSettings().changed(muons={"bundle_size": 2, "bundle_separation_m": (2, 6)})
    simulate_file(tmp_path / "events.parquet", "EH1", 200, seeded(1), settings=settings)
    frame = pd.read_parquet(tmp_path / "events.parquet")
    frame = frame.explode(list(frame.filter(like="true_extra")))
    rows = [
        pd.DataFrame({name: frame[prefix + name].astype(float) for name in PARAMETERS}).assign(
            event_id=frame["event_id"], status="ok", track_index=index
        )
        for index, prefix in enumerate(("true_", second))
    ]
    metrics = scenario_of(tmp_path / "events.parquet", pd.concat(rows), tmp_path).metrics
    assert [metrics[name].value for name in ("bundle_efficiency", "second_track_rate", "false_second_track_rate")] == [
        matched,
        1,
        1,
    ]
