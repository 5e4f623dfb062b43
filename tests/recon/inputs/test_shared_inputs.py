"""Test each input that ../shared/inputs/README.md lists."""

import json
from pathlib import Path

import pandas as pd
import pytest

from recon.tracks import REQUIRED_COLUMNS
from tests.helpers import SHARED, needs_shared

pytestmark = needs_shared
INPUTS = SHARED / "inputs"
DETECTOR = "--hall", "EH1", "--pmts", SHARED / "halls/near_pmts.csv", "--offsets", SHARED / "samples/eh1_offsets.csv"


def command(verb, words):
    arguments = [INPUTS / word if (INPUTS / word).exists() else word for word in words.split()]
    return verb, *DETECTOR, *arguments, "-o", "out.parquet" if verb == "reconstruct" else "out"


@pytest.fixture
def tracks(muonpool):
    def run(words, warning=""):
        status, _, err = muonpool(*command("reconstruct", words))
        assert (status, bool(err), warning in err) == (0, bool(warning), True), err
        return pd.read_parquet("out.parquet")

    return run


@pytest.mark.parametrize(
    ("words", "control", "warning"),
    [
        ("rpc_999.parquet --tracker likelihood", "good.parquet --tracker likelihood", "placeholders"),
        ("time_epoch.parquet", "good_whole_ns.parquet", ""),
        ("slots_999.parquet", "good.parquet", ""),
        ("padded.root", "good_no_rpc.parquet", ""),
        ("stale.root", "good_no_rpc.parquet", ""),
        ("dead_nan.parquet --pmts pmts_dead_40.csv", "good.parquet --pmts pmts_dead_40.csv", ""),
        ("hive", "good.parquet", ""),
        ("mixed", "good.parquet", ""),
        ("nested.root --config nested.toml", "good_no_rpc.parquet", ""),
        ("nested.parquet --config nested.toml", "good_no_rpc.parquet", ""),
        ("indexed.parquet", "good.parquet", ""),
        ("hit_rows.parquet", "good_no_rpc.parquet", ""),
        ("hits.csv.gz", "good_no_rpc.parquet", ""),
    ],
)
def test_the_tracks_are_the_controls(tracks, words, control, warning):
    expected = tracks(control)[: 20 if words.startswith("hit") else 40]
    pd.testing.assert_frame_equal(tracks(words, warning)[REQUIRED_COLUMNS], expected[REQUIRED_COLUMNS], atol=1e-3)


def test_two_runs(tracks):
    assert tracks("two_runs.csv").groupby("run").size().tolist() == [10, 10]


def test_overflow_codes_are_not_used(tracks):
    found, good = tracks("charge_65535.parquet", "overflow: 79 "), tracks("good.parquet")
    assert abs(found["theta_deg"] - good["theta_deg"]).median() < 0.5


@pytest.mark.parametrize(
    ("verb", "words", "cause"),
    [
        ("reconstruct", "rpc_mm.parquet", "millimetres; put rpc_x_m = 0.001"),
        ("reconstruct", "time_us.parquet", "microseconds"),
        ("reconstruct", "good.parquet --pmts pmts_backward.csv", "normals"),
        ("report", "good.parquet tracks_9999.parquet", "row of event 0, 10"),
        ("report", "radians.parquet good_tracks.parquet", "radians"),
        ("report", "radians.parquet good_tracks.parquet --config radians.toml", "is it true_theta_deg?"),
    ],
)
def test_refusals(refused, verb, words, cause):
    assert cause in refused(*command(verb, words))


@pytest.mark.parametrize(
    ("words", "status", "warning"),
    [
        ("truth_999.parquet good_tracks.parquet", 0, "placeholders"),
        ("good.parquet tracks_upper.parquet", 0, ""),
        ("good.parquet tracks.csv", 0, ""),
        ("slots_zero.parquet good_tracks.parquet", 0, ""),
        ("good.parquet good_tracks.parquet --limits limits.toml", 1, ""),
    ],
)
def test_reports(muonpool, words, status, warning):
    outcome = muonpool(*command("report", words))
    assert (outcome.status, bool(outcome.err), warning in outcome.err) == (status, bool(warning), True), outcome.err
    (scenario,) = json.loads(Path("out/metrics.json").read_text())["scenarios"].values()
    values = [scenario["metrics"][name]["value"] for name in ("theta_bias_deg", "efficiency", "tracks_per_iws_trigger")]
    assert values == pytest.approx([1, 1, 1.25])
