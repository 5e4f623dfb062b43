import json
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.browser import layout_faults
from tests.helpers import EH1, true_tracks
from tests.seeds import seeded
from validation import CompareSettings, simulate_file, trust_study
from validation.comparison.faults import FAULTS, smeared
from validation.comparison.judging import holm, judge
from validation.comparison.scenarios import compare_outcomes
from validation.measure.metrics import METRICS
from validation.measure.outcomes import join

pytestmark = pytest.mark.statistical


@pytest.fixture(scope="module")
def tracks(events):
    return smeared(
        true_tracks(events).assign(event_id=events["event_id"], status="ok"), np.random.default_rng(seeded(0))
    )


def changed(events, base, new, **settings):
    changes = judge(
        compare_outcomes("", join(events, base, EH1), join(events, new, EH1)).changes, CompareSettings(**settings)
    )
    return {c.metric.name: (c.verdict, c.fails) for c in changes if c.verdict != "unchanged"}


def test_holm_steps_down():
    assert holm([0.04, 0.01, 0.02, 0.3], 0.06).tolist() == [False, True, True, False]


def test_efficiency_uses_the_exact_test(events, tracks):
    base, new = (
        tracks.assign(status=np.where(lost, "lost", "ok")) for lost in (tracks.index < 3, tracks.index >= 2490)
    )
    assert compare_outcomes("", join(events, base, EH1), join(events, new, EH1)).changes[0].p_value == pytest.approx(
        stats.binomtest(3, 13).pvalue
    )


def test_dropping_hard_events_is_no_gain_and_gaining_them_no_loss(events, tracks):
    easy = tracks.assign(status=np.where(join(events, tracks, EH1)["miss_deg"] > 1.5, "dropped", "ok"))
    efficiencies = [metric.name for metric in METRICS.values() if metric.kind == "efficiency"]
    assert changed(events, tracks, easy) == dict.fromkeys(efficiencies, ("worse", True))
    assert changed(events, easy, tracks) == dict.fromkeys(efficiencies, ("better", False))


def test_a_bias_is_judged_by_its_size_and_fails_only_beyond_tolerance(events, tracks):
    def bias(before, after, **settings):
        base, new = (tracks.assign(x0_m=tracks["x0_m"] + shift) for shift in (before, after))
        return changed(events, base, new, **settings).get("x0_bias_m")

    assert bias(-0.2, -0.1) == ("better", False)
    assert bias(0.1, -0.2) == ("worse", True)
    assert bias(0.1, -0.1) is None
    assert bias(0.1, 0.11) == ("worse", False)
    assert bias(0.1, 0.11, position_bias_tolerance_m=0) == ("worse", True)


def test_faults_are_caught_and_equals_are_not():
    failed = trust_study(2, 10_000, "direct", seeded(1)).set_index("new side")["failed"]
    assert failed.to_dict() == {"equally good": 0, "equally good, tolerances at zero": 0} | dict.fromkeys(FAULTS, 2)


def test_identical_input(muonpool, events_file, tracks_file):
    status, out, _ = muonpool("compare", events_file, tracks_file, tracks_file, "-o", "out")
    assert (status, "PASSED: identical" in out) == (0, True)


@pytest.mark.parametrize("ours_first", [True, False])
def test_either_sides_tracks_can_name_the_hall(muonpool, events_file, tracks_file, ours_first):
    pd.read_parquet(events_file).to_parquet("bare.parquet")
    pd.read_parquet(tracks_file).to_parquet("foreign.parquet")
    sides = (tracks_file, "foreign.parquet") if ours_first else ("foreign.parquet", tracks_file)
    status, out, err = muonpool("compare", "bare.parquet", *sides, "-o", "out")
    assert (status, "PASSED: identical" in out, err) == (0, True, "")


def test_a_worse_side_fails_in_every_output_and_its_text_stays_text(muonpool, events_file, tracks_file, tmp_path):
    tracks, nasty = pd.read_parquet(tracks_file), "<script>|*$x_$"
    tracks["theta_deg"] += 3
    tracks.loc[:300, "status"] = nasty
    tracks.to_parquet(f"{nasty}.parquet")
    assert muonpool("compare", events_file, tracks_file, f"{nasty}.parquet", "-o", "out").status == 1
    html, summary, metrics = (
        (tmp_path / "out" / name).read_text() for name in ("index.html", "summary.md", "metrics.json")
    )
    assert "<script>" not in html + summary and "&lt;script&gt;" in html
    assert html.count("<figure") == 7
    assert summary.startswith("### muonpool FAILED: worse")
    failing = {change["metric"] for change in json.loads(metrics)["changes"] if change["fails"]}
    assert {"efficiency", "theta_bias_deg"} <= failing
    failed_cases = ElementTree.parse("out/junit.xml").iterfind(".//testcase[failure]")
    assert {case.get("name") for case in failed_cases} == {f"EH1: {metric}" for metric in failing}
    assert html.index('id="headline"') < html.index('id="failures"')
    assert html.partition("Contents")[0].count('class="bad"') == len(failing)
    assert layout_faults(tmp_path / "out/index.html") == []


def test_what_never_passes(muonpool, refused, events_file, tracks_file):
    tracks = pd.read_parquet(tracks_file)
    tracks[1:].to_parquet("missing.parquet")
    tracks.assign(x0_m=np.nan).to_parquet("nan.parquet")
    tracks.assign(status="lost").to_parquet("empty.parquet")
    assert "no row for event 0" in refused("compare", events_file, tracks_file, "missing.parquet", "-o", "out")
    assert "NaN" in refused("compare", events_file, tracks_file, "nan.parquet", "-o", "out")
    for base, new in (("empty.parquet", tracks_file), ("empty.parquet", "empty.parquet")):
        assert muonpool("compare", events_file, base, new, "-o", "out").status == 1
    simulate_file("other.parquet", "EH1", 2500, 12)
    assert "fingerprint" in refused("compare", "other.parquet", tracks_file, tracks_file, "-o", "out")
