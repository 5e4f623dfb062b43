import json
import re
import sys
import time
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
import uproot

import recon
from tests.helpers import EH1, ROOT, generator, python_output, true_offsets
from tests.seeds import assert_between, seeded

MADE = generator()


def vertical(events, hall, offsets):
    return pd.DataFrame(
        {"event_id": events.event_id, "status": "ok", "x0_m": 0, "y0_m": 0, "theta_deg": 0, "phi_deg": 0}
    )


def run(tracker):
    return recon.reconstruct(MADE.events(20).events, EH1, true_offsets(MADE), tracker=tracker)


def test_a_tracker_that_writes_to_its_events_changes_only_its_own_copy():
    def overwriting(events, hall, offsets):
        tracks = vertical(events, hall, offsets).copy()
        for array in (events.event_id, events.hit_charge_pe, events.rpc.xyz_m, events.telescope.start):
            array += 1
        return tracks

    events = MADE.events(20).events
    before = asdict(events)
    recon.reconstruct(events, EH1, true_offsets(MADE), tracker=overwriting)
    np.testing.assert_equal(asdict(events), before)


def test_a_subclass_of_a_built_in_tracker_is_given_what_that_one_is():
    class Mine(type(recon.load_tracker("likelihood"))):
        def __call__(self, events, hall, offsets):
            return vertical(events, hall, offsets).assign(rpc_hits=events.rpc.counts)

    events = recon.EventBatch.from_events([MADE.events(1).events[0]._replace(rpc_m=[[0, 0, 0.7], [2, 2, 0.7]])])
    tracks = recon.reconstruct(events, EH1, true_offsets(MADE), tracker=Mine(recon.ReconSettings()))
    assert tracks["rpc_hits"].tolist() == [2]


def test_a_subclass_of_a_built_in_tracker_is_checked_as_any_other():
    class Mine(type(recon.load_tracker("lms"))):
        def __call__(self, events, hall, offsets):
            return vertical(events, hall, offsets)[1:]

    with pytest.raises(recon.InputError, match="no row for event"):
        run(Mine(recon.ReconSettings()))


def test_what_a_tracker_wrote_to_a_file_that_it_left_open_is_not_lost(events_file, tmp_path):
    source = "import recon\nlog = open('log.txt', 'w')\ndef track(events, *rest):\n    print(len(events), file=log)\n"
    (tmp_path / "mine.py").write_text(f"{source}    return recon.load_tracker('lms')(events, *rest)\n")
    python_output("-m", "muonpool", "reconstruct", events_file, "--tracker", "mine:track", "-o", "t.pq", cwd=tmp_path)
    assert (tmp_path / "log.txt").read_text().split() == ["1000", "1000", "500"]


@pytest.mark.statistical
def test_the_example_in_the_docs_runs_through_report_and_regress(muonpool, events_file, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    example = re.search(
        r"```python\n(# my_tracker\.py.*?)```", (ROOT / "docs" / "own-tracker.md").read_text(), re.DOTALL
    )
    (tmp_path / "my_tracker.py").write_text(example[1])
    assert muonpool("reconstruct", events_file, "--tracker", "my_tracker:centroid", "-o", "mine.parquet").status == 0
    assert muonpool("report", events_file, "mine.parquet", "-o", "report").status == 0
    (scenario,) = json.loads((tmp_path / "report" / "metrics.json").read_text())["scenarios"].values()
    assert_between(scenario["metrics"]["direction_median_deg"]["value"], high=10)
    small = "--light", "direct", "--rpc", "require", "--events", 2000, "--seed", seeded(1)
    assert muonpool("regress", "--new-tracker", "my_tracker:centroid", *small).status == 1


def test_a_path_loads_that_very_file_as_it_is_now(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for folder, value in (("old", 1), ("new", 2), ("old", 3)):
        (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / folder / "json.py").write_text(f"def f(events, hall, offsets):\n    return {value}\n")
        assert recon.load_tracker(f"{tmp_path / folder}/json.py:f")(None, None, None) == value


def test_trackers_in_turn_each_get_their_own_neighbour(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for folder in "ab":
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "mine.py").write_text("def f(*_):\n    import neighbour\n    return neighbour.NAME\n")
        (tmp_path / folder / "neighbour.py").write_text(f"NAME = {folder!r}\n")
    names = [recon.load_tracker(f"{tmp_path / folder}/mine.py:f")(None, None, None) for folder in "aba"]
    assert names == list("aba")


def test_an_exception_costs_only_its_event():
    def fussy(events, hall, offsets):
        assert 7 not in events.event_id
        return vertical(events, hall, offsets)[::-1]

    with pytest.warns(recon.InputWarning, match="AssertionError"):
        tracks = run(fussy)
    assert tracks.index[tracks["status"] == "tracker_error"].tolist() == [7]


def test_an_exception_that_no_single_event_raises_costs_none():
    def greedy(events, hall, offsets):
        if len(events) > 1:
            raise MemoryError
        return vertical(events, hall, offsets)

    with pytest.warns(recon.InputWarning, match="MemoryError.*none of them failed"):
        assert (run(greedy)["status"] == "ok").all()


def write_with_column(values, events_file, output):
    def tracker(events, hall, offsets):
        return vertical(events, hall, offsets).assign(own=values.repeat(len(events) // len(values)))

    recon.reconstruct_files(recon.EventFiles(events_file), output, tracker=tracker)


def test_a_category_is_written_to_root_as_its_text(events_file, tmp_path):
    write_with_column(pd.Categorical(["near", "far"]), events_file, tmp_path / "t.root")
    with uproot.open(tmp_path / "t.root") as file:
        assert file["tracks/own"].array().tolist()[499:501] == ["near", "far"]


@pytest.mark.parametrize(
    ("values", "name", "cause"),
    [
        ([{"a": 1}], "t.root", "cannot hold own .struct"),
        ([["a"], ["b", "c"]], "t.root", "cannot hold own .list"),
        ([{}], "t.parquet", "cannot hold .* 'own'"),
        (pd.cut([1, 2], 2), "t.parquet", "cannot hold"),
        ([2**70], "t.parquet", "no file can hold"),
        ([1, "a"], "t.parquet", "no file can hold .* column own"),
    ],
)
def test_a_column_that_the_output_cannot_hold_is_named(events_file, tmp_path, values, name, cause):
    with pytest.raises(recon.InputError, match=cause):
        write_with_column(pd.Series(values).array, events_file, tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("tracker", "cause"),
    [
        (lambda *given: vertical(*given)[1:], "no row for event 0"),
        (lambda *given: vertical(*given).assign(x0_m=float("nan")), "status ok but a NaN"),
        (lambda *given: vertical(*given).drop(columns="phi_deg"), "no column phi_deg"),
        (lambda *given: 1 / 0, "fails on every event"),
        ("no_such_module:tracker", "No module named"),
        ("lsm", "unknown tracker"),
    ],
)
def test_a_faulty_tracker_is_named(tracker, cause):
    with pytest.raises(recon.InputError, match=cause):
        run(tracker)


def test_recon_does_not_name_the_truth():
    assert [path.name for path in (ROOT / "recon").rglob("*.py") if re.search(r"true_[a-z]", path.read_text())] == []


@pytest.mark.filterwarnings("ignore")
def test_a_tracker_that_writes_to_its_hits_leaves_the_callers_alone():
    def erasing(events, hall, offsets):
        events.hit_time_ns[:] = 0
        return pd.DataFrame({"event_id": events.event_id, "status": "gave_up"})

    events = MADE.events(20).events
    before = events.hit_time_ns.copy()
    recon.reconstruct(events, EH1, recon.Offsets.zero(EH1), tracker=erasing)
    assert (events.hit_time_ns == before).all()


def test_threads_take_turns_to_import_a_tracker(monkeypatch):
    steps = []

    def invalidate_caches():
        steps.append("begins")
        time.sleep(0.1)
        steps.append("ends")

    monkeypatch.setattr("importlib.invalidate_caches", invalidate_caches)
    list(recon.Workers(2).map(recon.load_tracker, [f"{__name__}:vertical"] * 2, "trackers"))
    assert steps == ["begins", "ends"] * 2
