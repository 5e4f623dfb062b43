"""Faults planted in a copy of the real source. Some are compiled afresh, so these tests take a while."""

import json
import re
from itertools import chain
from pathlib import Path
from types import SimpleNamespace

import pytest

import recon
from tests.browser import layout_faults
from tests.helpers import commit_copy, git
from tests.mutation import edits
from tests.seeds import assert_between, seeded
from validation.comparison import jobs, reach, runner
from validation.comparison.plan import PARTS, Scope, part_of_method, whole_plans
from validation.comparison.revision import Repository

SEED = "--seed", seeded(1)
SMALL = "--tracker", "lms", "--light", "direct", "--rpc", "require", "--events", 5000, *SEED
TINY = "--light", "direct", "--rpc", "require", "--events", 1000, *SEED
WRONG_INDEX = edits.Edit("The index is 1.5", "recon/settings.py", "default=PHASE_INDEX", "default=1.5")
TRACKER = """import recon
from helper import SHIFT_M


def f(events, hall, offsets):
    settings = recon.ReconSettings().changed(lms={"min_total_charge_pe": 60})
    tracks = recon.load_tracker("lms", settings)(events, hall, offsets)
    return tracks.assign(x0_m=tracks["x0_m"] + SHIFT_M)
"""


@pytest.fixture
def checkout(muonpool, tmp_path):
    commit_copy(tmp_path, "recon")
    return tmp_path


def metrics():
    return json.loads(Path("reports/regress/metrics.json").read_text())


def failing_scenarios():
    """Leave out the pooled tests, which a fault in one scenario fails with some seeds only."""
    failing = {change["scenario"] for change in metrics()["changes"] if change["fails"]}
    return {scenario for scenario in failing if not scenario.endswith(", all scenarios")}


def write_tracker(folder, shift_m):
    folder.mkdir(exist_ok=True)
    (folder / "tracker.py").write_text(TRACKER)
    (folder / "helper.py").write_text(f"SHIFT_M = {shift_m}\n")


def test_an_unchanged_checkout_is_identical(muonpool, checkout):
    assert muonpool("regress", "--base", "HEAD", *SMALL).status == 0
    assert metrics()["result"] == "identical"
    assert metrics()["microseconds_per_event"]["EH1 direct rpc-require"]["new"] > 0


@pytest.mark.statistical
@pytest.mark.parametrize("edit", [WRONG_INDEX, edits.FLIPPED_TIME_WALK, edits.SWAPPED_X_AND_Y], ids=lambda e: e.what)
def test_a_planted_fault_is_caught_and_the_checkout_is_untouched(muonpool, checkout, edit):
    edit.apply(checkout)
    status, out, _ = muonpool("regress", "--base", "HEAD", *SMALL)
    assert (status, "FAILED" in out) == (1, True)
    assert git("status", "--porcelain") == f" M {edit.file}\n"


@pytest.mark.statistical
def test_a_reversed_likelihood_fails_in_both_pool_shapes_and_the_rest_is_skipped(muonpool, checkout):
    edits.REVERSED_LIKELIHOOD.apply(checkout)
    status, out, _ = muonpool("regress", "--base", "HEAD", "--events", 1000, *SEED)
    assert (status, "ran likelihood in 11 scenarios" in out) == (1, True)
    assert {"EH1 realistic rpc-off", "EH3 realistic rpc-require", "EH1 geant4 rpc-off"} <= failing_scenarios()
    assert {"EH1 realistic-bundles likelihood+several rpc-auto"} <= failing_scenarios()
    assert metrics()["skipped"] == ["lms", "charge", "global", "likelihood offsets", "iterative"]
    # This checkout has no tune, which rests on those tracks.
    assert "NOT EXERCISED: tune" in out


def test_a_switch_that_is_newer_than_the_base_is_named_and_one_that_is_lost_is_refused(muonpool, refused, checkout):
    refusing = edits.Edit(
        "It has no --upward",
        "recon/likelihood/tracker.py",
        "if self.settings.lms.zones != ",
        "if switches.upward or self.settings.lms.zones != ",
    )
    options = "--hall", "EH1", "--light", "realistic", "--rpc", "auto", "--events", 500
    refusing.apply(checkout)
    assert "does not run EH1 realistic-upward likelihood+upward" in refused("regress", "--base", "HEAD", *options)
    git("commit", "-am", "Without the switch")
    git("checkout", "HEAD~1", "--", "recon")
    status, out, _ = muonpool("regress", "--base", "HEAD", *options)
    assert (status, "NOT EXERCISED: EH1 realistic-upward likelihood+upward" in out) == (0, True)
    assert metrics()["result"] != "identical"


@pytest.mark.statistical
def test_a_named_tracker_runs_with_its_switches(muonpool, tmp_path):
    (tmp_path / "deaf.toml").write_text("[likelihood]\nmin_pair_gain = 1e6\n")
    options = "--tracker", "likelihood", "--light", "realistic", "--rpc", "auto", "--events", 100, *SEED
    assert muonpool("regress", "--new-config", "deaf.toml", *options).status == 1
    assert failing_scenarios() == {"EH1 realistic-bundles likelihood+several rpc-auto"}


def test_likelihood_reads_its_switches_and_no_other_setting_of_lms():
    plain = recon.ReconSettings()
    assert reach.reads_other_settings("likelihood", plain, plain.changed(lms={"upward": True}))
    assert not reach.reads_other_settings("likelihood", plain, plain.changed(lms={"min_use_hits": 9}))


@pytest.mark.statistical
def test_a_flipped_step_of_the_global_fit_fails(muonpool, checkout):
    edits.FLIPPED_GLOBAL_STEP.apply(checkout)
    assert muonpool("regress", "--base", "HEAD", "--hall", "EH1", *TINY).status == 1
    assert "EH1 direct offsets global" in failing_scenarios()


def test_a_changed_file_that_nothing_exercises_is_named_and_never_identical(muonpool, checkout):
    with (checkout / "recon/files/root.py").open("a") as source:
        source.write("BRANCHES = 1\n")
    out = muonpool("regress", "--base", "HEAD").out
    assert ("NOT EXERCISED: recon/files/root.py" in out, "identical" in out) == (True, False)


def test_a_changed_test_is_not_muonpools_code(muonpool, checkout):
    (checkout / "tests/recon").mkdir(parents=True)
    (checkout / "tests/recon/test_more.py").write_text("MORE = 1\n")
    assert "PASSED: identical" in muonpool("regress", "--base", "HEAD").out


@pytest.mark.statistical
def test_a_wrong_default_offset_fails_by_the_start_that_it_gives(muonpool, checkout):
    edits.FLIPPED_EMI_DELAY.apply(checkout)
    status, out, _ = muonpool("regress", "--base", "HEAD", "--hall", "EH1", *TINY)
    assert (status, "EMI_DELAY_NS" in out) == (1, False)
    assert failing_scenarios() == {f"EH1 direct offsets {method} from default" for method in ("global", "iterative")}
    assert "EH1 direct offsets global from file" in metrics()["microseconds_per_event"]


def test_the_papers_method_is_also_run_from_earlier_offsets(refused, checkout):
    edits.Edit(
        "It cannot go on from earlier offsets",
        "recon/calibration/iterative.py",
        "    sums = run.summed(_EventListJob(",
        "    assert last.number > 0 or not use_times\n    sums = run.summed(_EventListJob(",
    ).apply(checkout)
    assert "AssertionError" in refused("regress", "--base", "HEAD", "--hall", "EH1", *TINY)


def test_a_changed_function_or_constant_that_nothing_ran_is_named_and_never_identical(muonpool, checkout):
    edits.FLIPPED_EMI_DELAY.apply(checkout)
    edits.Edit("It is not run", "recon/hits.py", "return events.hit_time_ns - ", "return events.hit_time_ns + ").apply(
        checkout
    )
    edits.Edit("It is run", "recon/hits.py", "_TAIL_FLOOR_PE = 0.5", "_TAIL_FLOOR_PE = 0.6").apply(checkout)
    assert muonpool("regress", "--base", "HEAD", *SMALL).status == 0
    assert metrics()["not_exercised"] == ["corrected_times_ns in recon/hits.py", "EMI_DELAY_NS in recon/offsets.py"]
    assert metrics()["result"] == "unchanged"


@pytest.mark.statistical
def test_a_fault_in_one_track_of_a_hundred_fails_and_the_page_shows_those_tracks(muonpool, checkout):
    edits.TURNED_ROUND.apply(checkout)
    options = "--hall", "EH1", "--light", "realistic", "--rpc", "off", "--events", 8000, *SEED
    status, out, _ = muonpool("regress", "--base", "HEAD", *options)
    ruined, mended = re.search(r"(\d+) tracks ruined and (\d+) mended in likelihood, all scenarios", out).groups()
    assert status == 1
    # With fewer, the sign test might not be significant.
    assert_between(int(ruined) - 4 * int(mended), low=14)
    assert "Ruined tracks of likelihood" in Path("reports/regress/index.html").read_text()
    assert layout_faults("reports/regress/index.html") == []


def test_a_part_that_the_options_leave_out_is_named_and_never_identical(muonpool, tmp_path):
    (tmp_path / "wide.toml").write_text("[likelihood]\nrpc_resolution_m = 5\n")
    out = muonpool("regress", "--new-config", "wide.toml", "--hall", "EH1", *TINY).out
    assert ("NOT EXERCISED: likelihood" in out, "identical" in out) == (True, False)


def test_every_module_of_recon_is_reached_by_some_part_or_known_not_to_be(checkout):
    tree = Repository().export_working_tree([])
    unreached = set(tree.files).difference(*(reach.files_of_part(part, tree) for part in PARTS))
    only_watch = {"changes", "consistency", "monitoring"}
    assert {file.stem for file in unreached if file.parent.name not in only_watch} == {
        "checkout",
        "cluster",
        "remote",
        "remote_warnings",
        "joining",
        "thrift",
        "flat",
        "text_files",
        "root",
        "track_files",
        "charge_terms",
        "steadiness",
        "compiling",
        "interpreter",
    }


def test_each_file_is_reached_by_the_parts_that_run_it(checkout):
    tree = Repository().export_working_tree([])
    reached = {part: set(map(str, reach.files_of_part(part, tree))) for part in PARTS}

    def parts_of(file):
        return {part for part in PARTS if f"recon/{file}" in reached[part]}

    assert parts_of("hits.py") == parts_of("geometry/light_path.py") == set(PARTS)
    assert parts_of("hall/descriptions/EH1.toml") == parts_of("base/text.py") == set(PARTS)
    assert parts_of("lms/refine.py") == set(PARTS) - {"likelihood"}
    assert parts_of("calibration/iterative.py") == {"iterative"}
    assert parts_of("likelihood/light_model.npz") == {"likelihood", "likelihood offsets"}


def test_the_whole_plan_has_every_switch_both_pool_shapes_and_every_calibration():
    plans = whole_plans(PARTS, Scope(None, ["direct", "realistic"], None, 20_000))
    for hall, parts in (("EH1", set(PARTS)), ("EH3", set(PARTS) - {"iterative"})):
        mine = [plan for plan in plans if plan.hall.name == hall]
        methods = {part_of_method(name) for plan in mine for name in plan.methods}
        assert {tracking.tracker for plan in mine for tracking in plan.trackings} | methods == parts
    switches = {(t.tracker, name) for plan in plans for t in plan.trackings for name in chain(*t.settings.values())}
    assert {name for tracker, name in switches if tracker == "likelihood"} == {"use_ads", "upward", "max_tracks"}
    assert {name for _, name in switches} == {"zones", "weighted_speed", "use_ads", "upward", "max_tracks"}


def test_a_muonpool_in_a_subfolder_of_a_repository(muonpool, tmp_path, monkeypatch):
    commit_copy(tmp_path, "recon", subfolder="tools/muonpool")
    edits.FLIPPED_TIME_WALK.apply(tmp_path / "tools/muonpool")
    monkeypatch.chdir("tools/muonpool")
    assert muonpool("regress", "--base", "HEAD", *SMALL).status == 1


def test_two_trackers_of_one_name_in_two_folders(muonpool, tmp_path):
    write_tracker(tmp_path / "old", 0)
    write_tracker(tmp_path / "new", 1)
    trackers = "--base-tracker", "old/tracker.py:f", "--new-tracker", "new/tracker.py:f"
    assert muonpool("regress", *trackers, *TINY).status == 1


@pytest.mark.parametrize(("file", "old", "new"), [("tracker.py", "+ SHIFT_M", "+ 1"), ("helper.py", "0", "1")])
def test_a_tracker_named_by_its_path_runs_in_each_sides_version(muonpool, tmp_path, file, old, new):
    write_tracker(tmp_path / "trackers", 0)
    commit_copy(tmp_path, "recon")
    edits.Edit("x0 is shifted", f"trackers/{file}", old, new).apply(tmp_path)
    assert muonpool("regress", "--base", "HEAD", "--tracker", "trackers/tracker.py:f", *TINY).status == 1


def test_what_cannot_be_compared_is_named(refused, checkout):
    assert "is no revision" in refused("regress", "--base", "--output=x")
    assert "nothing to compare" in refused("regress")
    for tracker in (":f", "__main__:f", "no.such.module:f"):
        assert "does not run" in refused("regress", "--base", "HEAD", "--tracker", tracker, *TINY)
    (checkout / "recon/hits.py").write_text("import nothing_of_the_kind\n")
    assert "the working tree does not run: ModuleNotFoundError" in refused("regress", "--base", "HEAD", *SMALL)


@pytest.mark.parametrize("ending", ["import os; os.kill(os.getpid(), 9)", "raise MemoryError"])
def test_a_side_that_dies_has_crashed(muonpool, checkout, ending):
    (checkout / "recon/hits.py").write_text(f"{ending}\n")
    assert muonpool("regress", "--base", "HEAD", *SMALL).status == 3


def test_an_interrupted_side_keeps_what_it_has_finished_and_nothing_else(tmp_path):
    work = [{"output": str(tmp_path / name / "table.parquet")} for name in ("finished", "damaged")]

    def write(job):
        for path in (Path(job["output"]), runner.note_of(job["output"])):
            path.parent.mkdir(exist_ok=True)
            path.write_text("1")

    def run(*_):
        write(work[0])
        raise KeyboardInterrupt

    write(work[1])
    with pytest.raises(KeyboardInterrupt):
        jobs._run(SimpleNamespace(run=run), work, recon.Workers())
    assert jobs._to_do(work) == work[1:]


@pytest.mark.statistical
def test_two_settings_files(muonpool, tmp_path):
    (tmp_path / "wrong.toml").write_text("[lms]\nrefractive_index = 1.6\n")
    assert muonpool("regress", "--new-config", "wrong.toml", *SMALL).status == 1
    assert "better" in muonpool("regress", "--base-config", "wrong.toml", *SMALL).out


def test_every_edit_of_the_mutation_study_still_applies(tmp_path):
    commit_copy(tmp_path, "recon", "toymc", "validation")
    for edit in [*(edit for listed in edits.FAULTS.values() for edit in listed), *edits.REWRITES, edits.RESEEDED_TUNE]:
        edit.apply(tmp_path)
        assert git("status", "--porcelain", cwd=tmp_path) == f" M {edit.file}\n"
        git("checkout", ".", cwd=tmp_path)


def test_all_runs_what_no_change_reaches_and_a_damaged_cache_does_not_show(muonpool, checkout, monkeypatch):
    shelves = checkout.parent / f"{checkout.name}-cache"
    shelves.mkdir()
    for module in ("jobs", "revision"):
        monkeypatch.setattr(f"validation.comparison.{module}.cache_entry", lambda _, key: shelves / key)
    monkeypatch.setattr("validation.comparison.regress.PARTS", ("charge",))
    command = "regress", "--base", "HEAD", *TINY, "--all"
    assert (muonpool(*command).status, "charge" in metrics()["ran"]) == (0, True)
    damaged = [*shelves.glob("*/table.parquet"), *shelves.glob("*/recon/hits.py")]
    assert {file.suffix for file in damaged} == {".parquet", ".py"}
    for file in damaged:
        file.write_bytes(file.read_bytes()[:1000] + bytes(512) + file.read_bytes()[1512:])
    assert (muonpool(*command).status, metrics()["result"]) == (0, "identical")
