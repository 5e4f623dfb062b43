import json
import re
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import pandas as pd
import pytest

import recon
import validation
from recon.base.source import PACKAGES
from tests.browser import layout_faults
from tests.helpers import EH1, ROOT, commit_copy, shares_of_tolerance
from tests.mutation.edits import SWAPPED_X_AND_Y
from tests.seeds import assert_between, seeded
from validation.measure.estimates import Estimate
from validation.measure.limits import Limits
from validation.samples.plans import SamplePlan
from validation.suite.run import BUILT_IN_LIMITS
from validation.suite.samples import SampleResult
from validation.suite.summary import summary_table, summary_tables

SMALL = "validate", "--hall", "EH1", "--light", "direct", "--tracker", "lms", "--seed", seeded(1), "--events", 3000


@pytest.mark.statistical
def test_the_whole_plan_runs_for_one_hall(muonpool, tmp_path):
    # With so few events many limits lie within a statistical error or two, and some of them would break by chance.
    lenient, count = re.subn(r"(?m)^allowed_errors = .*", "allowed_errors = 4", Path(BUILT_IN_LIMITS).read_text())
    assert count == 1
    (tmp_path / "limits.toml").write_text(lenient)
    options = "--events", 1600, "--seed", seeded(1), "--limits", "limits.toml"
    status, out, _ = muonpool("validate", "--hall", "EH2", *options, "-o", "out")
    assert status == 0, out
    html, metrics = (tmp_path / "out/index.html").read_text(), json.loads((tmp_path / "out/metrics.json").read_text())
    assert html.index("PASSED") < html.index("The paper, EH1") < html.index("Contents") < html.index("<details")
    assert "<details open" not in html.replace(' class="section"', "")
    assert not re.search(r'(src|href)="(?!data:|#)', html)
    assert all(f"Fig. {number}" in html for number in (3, 4, 5, 6, 14)) and "Figs. 7 and 8" in html
    for name in (
        "realistic likelihood rpc-off",
        "direct charge rpc-require",
        "realistic-ads lms+ads rpc-off",
        "direct offsets global",
        "realistic offsets global",
    ):
        assert metrics["scenarios"][f"EH2 {name}"]["metrics"]
    for number in (4, 5):
        figure = html[: html.index(f"<figcaption>Fig. {number}.")].rpartition("<figure>")[2]
        assert all(f">{tracker}, no RPC<" in figure for tracker in ("lms", "likelihood"))

    upward = "EH2 realistic-upward lms+upward rpc-auto"
    own, mixed = (
        str(Estimate(**metrics["scenarios"][upward]["metrics"][name]))
        for name in ("upward_direction_median_deg", "direction_median_deg")
    )
    for text in (out, (tmp_path / "out/summary.md").read_text(), html[html.index("<h2>All scenarios") :]):
        row = next(line for line in text.splitlines() if upward in line)
        assert (own in row, mixed in row) == (True, False)
    assert layout_faults(tmp_path / "out/index.html") == []


def test_the_reports_summary_has_every_scenario_and_the_printed_ones_share_them_out():
    plans = [SamplePlan(EH1, "direct", 1, [], tag) for tag in ("", "-upward", "")]
    results = [
        SampleResult(plan, None, [SimpleNamespace(name=name, table=[], metrics={})])
        for plan, name in zip(plans, "abc", strict=True)
    ]
    assert [row[0] for row in summary_table(results).rows] == ["a", "b", "c"]
    assert [[row[0] for row in table.rows] for table in summary_tables(results)] == [["a", "c"], ["b"]]


def test_a_broken_limit_fails_and_one_that_cannot_fail_is_refused(muonpool, refused, tmp_path):
    limits = tmp_path / "limits.toml"
    limits.write_text('[[limit]]\nscenario = "* rpc-require"\nmetric = "direction_mean_deg"\nmax = 1\n')
    status, out, _ = muonpool(*SMALL, "--limits", limits)
    assert (status, "1 of 1 limits broken" in out) == (1, True)
    limits.write_text('[[limit]]\nmetric = "direction_mean"\nmax = 1\n')
    assert "did you mean direction_mean_deg" in refused(*SMALL, "--limits", limits)
    limits.write_text('[[limit]]\nscenario = "EH3 *"\nmetric = "efficiency"\nmin = 0.1\n')
    assert "no limit applies" in refused(*SMALL, "--limits", limits)


def test_a_limit_matches_in_any_letter_case_and_unused_ones_are_counted(muonpool, tmp_path):
    broken = 'metric = "efficiency"\nmin = 0.99\n'
    scenarios = "eh1 *", "EH1 DIRECT  LMS RPC-OFF", "EH3 *"
    (tmp_path / "limits.toml").write_text("".join(f'[[limit]]\nscenario = "{name}"\n{broken}' for name in scenarios))
    status, out, _ = muonpool(*SMALL, "--limits", "limits.toml")
    assert (status, "3 of 3 limits broken, 1 did not apply" in out) == (1, True)
    names = [case.get("name") for case in ElementTree.parse("reports/validate/junit.xml").iter("testcase")]
    assert len(set(names)) == len(names) == 3
    first_screen = (tmp_path / "reports/validate/index.html").read_text().partition("<figure>")[0]
    assert first_screen.count("limit: at least 0.99") == 3


def test_a_tracker_that_finds_nothing_has_a_page(muonpool, tmp_path):
    (tmp_path / "blind.toml").write_text("[lms]\nmin_total_charge_pe = 1e9\n")
    assert muonpool(*SMALL[:-1], 5, "--config", "blind.toml", "-o", "out").status == 1
    html = (tmp_path / "out/index.html").read_text()
    assert all(text in html for text in ("not measured", ">no tracks<", "No event has a track."))
    assert layout_faults(tmp_path / "out/index.html") == []


@pytest.mark.parametrize(
    "scenario", ["EH4 *", "EH1", "* lsm *", "* rpc-required", "* offsets globl", "*realstic*", "*lsm*"]
)
def test_a_limit_that_could_never_match_is_refused(refused, tmp_path, scenario):
    limit = 'metric = "efficiency"\nmin = 0.1\n'
    (tmp_path / "limits.toml").write_text(f'[[limit]]\n{limit}[[limit]]\nscenario = "{scenario}"\n{limit}')
    assert f"no scenario can ever match {scenario!r}" in refused(*SMALL, "--limits", "limits.toml")


def test_in_a_copy_of_the_first_limits_those_for_direct_light_keep_to_it():
    file = ROOT / "tests/fixtures/limits.toml"
    with pytest.warns(recon.InputWarning, match="was set for direct light"):
        limits = Limits.from_toml(file).migrated(file)
    limits.refuse_impossible(file)
    moved = [limit.metric for limit in limits.limit if limit.scenario == "* direct offsets global"]
    assert (len(limits.limit), moved) == (file.read_text().count("[[limit]]"), ["offset_rms_ns", "offset_pull_width"])


def test_a_checkout_that_differs_from_the_running_code_is_refused(muonpool, refused, tmp_path, monkeypatch):
    commit_copy(tmp_path, *PACKAGES)
    assert muonpool(*SMALL).status == 0
    SWAPPED_X_AND_Y.apply(tmp_path)
    monkeypatch.chdir("toymc")
    error = refused(*SMALL)
    assert ("recon/lms/state.py" in error, "pip install -e ." in error) == (True, True)


def test_a_report_without_truth_or_metadata(muonpool, events_file, tracks_file, tmp_path):
    pd.read_parquet(events_file).filter(regex="^(?!true_)").to_parquet("data.parquet")
    pd.read_parquet(tracks_file).iloc[::-1, :6].to_parquet("foreign.parquet")
    assert muonpool("report", "data.parquet", "foreign.parquet", "--hall", "EH1", "-o", "out").status == 0
    html = (tmp_path / "out/index.html").read_text()
    assert ("Figs. 7 and 8" in html, "Fig. 5" in html, "No offsets were given" in html) == (True, False, True)
    assert layout_faults(tmp_path / "out/index.html") == []


@pytest.mark.parametrize("count", [0, 1])
def test_a_report_on_next_to_nothing(muonpool, count):
    muonpool("simulate", "--events", count, "-o", "events.parquet")
    muonpool("reconstruct", "events.parquet", "-o", "tracks.parquet")
    status, out, _ = muonpool("report", "events.parquet", "tracks.parquet", "-o", "out")
    assert (status, f"in {count} triggered events" in out) == (0, True)


@pytest.mark.statistical
def test_an_offset_study(muonpool, tmp_path):
    (tmp_path / "short.toml").write_text("[iterative]\nmax_passes = 3\n")
    options = "--events", 5000, "--seed", seeded(1), "--config", "short.toml"
    assert muonpool("offset-study", *options, "-o", "out").status == 0
    metrics = json.loads((tmp_path / "out/metrics.json").read_text())
    rms_ns = {name: method["offset_rms_ns"]["value"] for name, method in metrics["methods"].items()}
    assert_between(rms_ns["global"] / rms_ns["iterative"], high=0.999)
    efficiency = {name: metrics["efficiency"]["value"] for name, metrics in metrics["tracking"].items()}
    assert_between(efficiency["zero"] / efficiency["true"], high=0.7)
    assert_between(efficiency["global"] / efficiency["true"], 0.98, 1.02)
    assert (tmp_path / "out/index.html").read_text().count("<figure") == 6
    assert layout_faults(tmp_path / "out/index.html") == []


@pytest.mark.statistical
def test_an_extensions_study(muonpool, tmp_path):
    options = "--events", 150, "--downward-events", 50, "--seed", seeded(1)
    assert muonpool("extensions-study", *options, "-o", "out").status == 0
    scenarios = json.loads((tmp_path / "out/metrics.json").read_text())["scenarios"]
    lms, likelihood = (
        scenario["metrics"]["bundle_efficiency"]["value"]
        for name, scenario in scenarios.items()
        if "realistic-bundles" in name
    )
    assert_between(likelihood - lms, low=0.05)
    assert layout_faults(tmp_path / "out/index.html") == []


@pytest.mark.statistical
def test_a_crosscheck_passes_the_same_light(muonpool, tmp_path):
    # The tolerances are fixed, so the median direction errors need this many events to keep well within them.
    muonpool("simulate", "--events", 8000, "--seed", seeded(4), "--light", "realistic", "-o", "same.parquet")
    status, out, _ = muonpool("crosscheck", "same.parquet", "--seed", seeded(1), "-o", "out")
    assert_between(shares_of_tolerance(json.loads((tmp_path / "out/metrics.json").read_text())), -1, 1)
    assert status == 0, out


def test_a_crosscheck_fails_other_light(muonpool, events_file):
    assert muonpool("crosscheck", events_file, "-o", "out").status == 1
    assert layout_faults("out/index.html") == []


def test_a_report_leaves_its_events_as_they_were(events_file, tracks_file, tmp_path):
    """The hall and the PMT table come from the tracks, and only for that one call."""
    pd.read_parquet(events_file).to_parquet(tmp_path / "bare.parquet")
    dead = recon.EventFiles(events_file).hall.pmts.to_frame().assign(live=lambda table: table["pmt"] > 100)
    dead.to_csv(tmp_path / "dead.csv", index=False)
    recon.reconstruct_files(recon.EventFiles(events_file, pmts=tmp_path / "dead.csv"), tmp_path / "dead.parquet")

    def tracks_per_trigger(events, tracks):
        (scenario,) = validation.report(events, tracks, tmp_path / "out").metrics["scenarios"].values()
        return scenario["metrics"]["tracks_per_iws_trigger"]

    used, fresh = (recon.EventFiles(tmp_path / "bare.parquet") for _ in range(2))
    with_all_live = tracks_per_trigger(used, tracks_file)
    after_another = tracks_per_trigger(used, tmp_path / "dead.parquet")
    assert after_another == tracks_per_trigger(fresh, tmp_path / "dead.parquet")
    assert after_another["entries"] < with_all_live["entries"]
    with pytest.raises(recon.InputError, match="names no hall"):
        _ = used.hall
