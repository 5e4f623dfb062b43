"""When regress runs tune, and what it makes of a faulty result. One very small tuning of the worn pool serves all."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import recon
import validation
from tests.browser import layout_faults
from tests.helpers import commit_copy, git
from tests.mutation.edits import Edit
from tests.seeds import assert_between, seeded
from validation.comparison import regress, runner
from validation.comparison.jobs import Setup, run_tune
from validation.comparison.sides import Side
from validation.comparison.tuned_pool import compare_tunings
from validation.comparison.verdict import verdict_of
from validation.frozen import WORN_EVENTS, worn_channels

# tune takes no seed, but a few more photons give its twin other events, as another processor would.
TINY = validation.Config().changed(
    simulation={"optics": {"traced_photons": seeded(100_000)}}, tune={"twin_events": 500, "training_events": 1000}
)


@pytest.fixture(scope="module")
def tuning(tmp_path_factory):
    sides = (Side(name, "the installed code", None, TINY, None, None) for name in ("base", "new"))
    base, new = run_tune(Setup(*sides, 1, None, tmp_path_factory.mktemp("worn"), recon.Workers()))
    assert base == new
    return base


@pytest.fixture
def with_stored_tuning(tuning, monkeypatch):
    monkeypatch.setattr(regress, "run_tune", lambda _: (tuning, tuning))


def ran():
    return json.loads(Path("reports/regress/metrics.json").read_text())["ran"]


def test_the_worn_pool_has_the_faults_that_the_manual_lists():
    counts = worn_channels()["status"].value_counts().to_dict()
    assert counts == {"ok": 270, "dead": 10, "swapped": 4, "hot": 3, "erratic": 1}
    assert len(recon.EventFiles(WORN_EVENTS)) == 1993


@pytest.mark.statistical
def test_the_figures_of_the_tuned_pool_are_printed(muonpool, with_stored_tuning):
    Path("same.toml").touch()
    status, out, _ = muonpool("regress", "--new-config", "same.toml", "--tune")
    assert (status, "PASSED: identical; ran tune in 3 scenarios" in out) == (0, True)
    (named,) = (line for line in out.splitlines() if line.startswith("Faulty channels named rightly"))
    (medians,) = (line for line in out.splitlines() if line.startswith("--rpc off: Direction error, median"))
    untuned_deg, _, _, tuned_deg, *_ = medians.partition("(deg)")[2].split()
    assert_between(float(named.split()[-1]), low=0.8)
    assert_between(float(tuned_deg) / float(untuned_deg), high=0.92)
    assert layout_faults("reports/regress/index.html") == []


def in_table(name, change):
    def edit(pool):
        table = pd.read_csv(pool / name)
        table.assign(**change(table)).to_csv(pool / name, index=False)

    return edit


def in_report(change):
    def edit(pool):
        report = json.loads((pool / "metrics.json").read_text())
        change(report)
        (pool / "metrics.json").write_text(json.dumps(report))

    return edit


FAULTS = {
    "faults_named": in_table("pmts.csv", lambda t: {"partner": np.nan}),
    "sound_kept": in_table("pmts.csv", lambda t: {"live": t["live"] & (t.index % 50 > 0)}),
    "response_rms": in_table("pmts.csv", lambda t: {"response": t["response"] * 0 + 1}),
    "offset_rms_ns": in_table("offsets.csv", lambda t: {"offset_ns": t["offset_ns"] + t.index % 2}),
    "offset_pull_width": in_table("offsets.csv", lambda t: {"error_ns": t["error_ns"] / 2}),
    "matches": in_report(lambda report: report.update(passed=not report["passed"])),
    "time_resolution_scale": in_report(lambda report: report["constants"]["time_resolution_scale"].update(value=3)),
    "absorption_length_scale": in_report(
        lambda report: report["constants"]["absorption_length_scale"].update(value=0.01, error=0.0035)
    ),
}


@pytest.mark.statistical
@pytest.mark.parametrize("metric", FAULTS)
def test_a_faulty_result_fails_by_its_own_metric(tuning, tmp_path, metric):
    base, new = (Path(shutil.copytree(tuning, tmp_path / side)) for side in ("base", "new"))
    for side in (base, new):
        in_report(lambda report: report.update(passed=True))(runner.pool_in(side))
    FAULTS[metric](runner.pool_in(new))
    verdict = verdict_of(compare_tunings(base, new).comparisons, validation.CompareSettings())
    assert metric in {change.metric.name for change in verdict.changes if change.fails}


@pytest.mark.parametrize(
    ("change", "is_identical"), [({"label": "Reworded"}, True), ({"value": 1.2345}, False), ({"error": 0.0123}, False)]
)
def test_a_constant_is_identical_if_its_numbers_are(tuning, tmp_path, change, is_identical):
    new = Path(shutil.copytree(tuning, tmp_path / "new"))
    in_report(lambda report: report["constants"]["time_resolution_scale"].update(change))(runner.pool_in(new))
    assert all(comparison.identical for comparison in compare_tunings(tuning, new).comparisons) == is_identical


@pytest.mark.parametrize("error", [None, 1.0, np.inf])
def test_a_constant_cannot_hide_its_move_behind_its_error(tuning, tmp_path, error):
    new = Path(shutil.copytree(tuning, tmp_path / "new"))
    edit = in_report(lambda report: report["constants"]["time_resolution_scale"].update(value=1.6, error=error))
    edit(runner.pool_in(new))
    (problem,) = verdict_of(compare_tunings(tuning, new).comparisons, validation.CompareSettings()).problems
    assert "fits time_resolution_scale far less precisely" in problem


@pytest.mark.parametrize(
    ("file", "old", "new", "expected"),
    [
        ("validation/tuning/swaps.py", "_LEAD = 0.03", "_LEAD = 0.04", ["tune"]),
        ("validation/fitting/likelihood_data.py", "_GEV = 3.0", "_GEV = 4.0", ["tune"]),
        ("recon/calibration/charge_terms.py", "_MAX_RATIO = 3.0", "_MAX_RATIO = 4.0", ["tune"]),
        ("validation/tuning/swaps.py", "Another PMT must", "Some other PMT must", []),
        ("validation/plots/svg.py", "FONT_SIZE = 13", "FONT_SIZE = 14", []),
    ],
)
def test_tune_runs_if_its_own_code_has_changed(muonpool, with_stored_tuning, tmp_path, file, old, new, expected):
    commit_copy(tmp_path, "recon", "toymc", "validation")
    Edit("", file, old, new).apply(tmp_path)
    muonpool("regress", "--base", "HEAD")
    assert ran() == expected
    assert ("NOT EXERCISED: tune" in muonpool("regress", "--base", "HEAD", "--no-tune").out) == bool(expected)


@pytest.mark.parametrize(("resolution_m", "expected"), [(0.1000001, False), (0.2, True)])
def test_tune_runs_if_the_tracks_have_moved_beyond_rounding(
    muonpool, with_stored_tuning, monkeypatch, resolution_m, expected
):
    monkeypatch.setattr(regress, "PARTS", ("lms", "likelihood"))
    Path("new.toml").write_text(f"[likelihood]\nrpc_resolution_m = {resolution_m}\n")
    Path("quick.toml").write_text("[compare]\nfollow_up_budget = 0\n")
    options = "--hall", "EH1", "--light", "realistic", "--rpc", "require", "--events", 100, "--config", "quick.toml"
    muonpool("regress", "--new-config", "new.toml", *options)
    assert ("tune" in ran()) == expected


def test_tune_is_refused_where_it_cannot_run(refused, tmp_path):
    commit_copy(tmp_path, "recon")
    assert "has no tune" in refused("regress", "--base", "HEAD", "--tune")
    assert "leave out" in refused("regress", "--base", "HEAD", "--tune", "--tracker", "lms")
    assert git("status", "--porcelain") == ""
