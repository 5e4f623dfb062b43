"""The tutorial's commands run, and give what its prose says. One run of the whole page serves all tests."""

import json

import pandas as pd
import pytest

from tests.docs.tutorial import OUTPUTS, blocks, page_with_outputs, run_tutorial
from tests.helpers import git
from tests.seeds import assert_between, seeded
from validation.frozen import worn_channels

pytestmark = pytest.mark.statistical


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    """Run the tutorial, and fail if a command ends with another status than the page says."""
    return run_tutorial(tmp_path_factory.mktemp("tutorial"), seeded(1))


@pytest.fixture
def made(tutorial):
    return tutorial[0] / OUTPUTS


def metrics_in(folder):
    return json.loads((folder / "metrics.json").read_text())


def changes_in(folder):
    return pd.DataFrame(metrics_in(folder)["changes"]).set_index("metric")


def reported(folder):
    (scenario,) = metrics_in(folder)["scenarios"].values()
    return {name: metric["value"] for name, metric in scenario["metrics"].items()}


def test_the_checkout_is_left_clean(tutorial):
    assert git("status", "--porcelain", cwd=tutorial[0]) == ""


def test_the_lines_that_the_page_shows_are_printed(tutorial):
    assert len(tutorial[1]) == len(blocks())
    assert "FAILED" in page_with_outputs(tutorial[1])


def test_the_report_has_the_figures_that_the_page_explains(made):
    figures = reported(made / "report")
    assert_between(figures["efficiency_one_rpc"], 0.7, 0.86)
    assert_between(figures["direction_median_deg"], 2.0, 3.1)
    assert_between(figures["direction_mean_deg"], 3.0, 5.2)


def test_regress_catches_the_edit_and_passes_once_it_is_undone(made):
    changes = changes_in(made / "regress")
    assert changes.loc[["efficiency_one_rpc", "direction_median_deg", "x0_rms_m"], "fails"].all()
    efficiency = changes.loc["efficiency_one_rpc"]
    assert_between(efficiency["new"] / efficiency["base"], 0.4, 0.65)
    assert metrics_in(made / "undone")["result"] == "identical"


def test_the_recovered_offsets_track_as_well_as_the_true_ones(made):
    changes, with_true_offsets = changes_in(made / "calibration"), reported(made / "report")
    for metric in ("efficiency_one_rpc", "direction_median_deg"):
        assert changes.loc[metric, "verdict"] == "better"
        assert_between(changes.loc[metric, "new_all"] / with_true_offsets[metric], 0.85, 1.15)


def test_only_the_zero_offsets_and_the_untuned_pool_get_a_warning(tutorial):
    zero, untuned = (output for output in tutorial[1].values() if "muonpool: warning" in output)
    assert "the times do not fit the offsets" in zero
    assert "light model" in untuned


def test_tune_finds_the_faults_and_improves_the_tracks(made):
    found, true = (table["status"].to_numpy() for table in (pd.read_csv(made / "pool/pmts.csv"), worn_channels()))
    assert_between((found != true).sum(), high=2)
    before, after = reported(made / "untuned"), reported(made / "tuned")
    assert_between(after["efficiency"] - before["efficiency"], low=0.04)
    assert_between(after["direction_median_deg"] / before["direction_median_deg"], 0.35, 0.7)
    assert_between(before["error_coverage"], high=0.52)
    assert_between(after["error_coverage"], 0.54, 0.8)


def test_monitor_names_the_planted_changes(made):
    changes = pd.read_csv(made / "monitor/changes.csv")
    planted = {("dead", 60), *(("offset", pmt) for pmt in (17, 18, 19, 20))}
    assert planted <= set(zip(changes["kind"], changes["pmt"], strict=True))


def test_the_flux_comes_back_and_the_rock_is_thickest_in_the_north(made):
    assert_between(metrics_in(made / "sky")["flux_hz_m2"]["value"], 1.14, 1.4)
    bearing = metrics_in(made / "sky")["bearing"]
    first_deg, last_deg = bearing["edges"][pd.Series(bearing["share"]).idxmin()][2:]
    assert last_deg <= 135 or first_deg >= 270
