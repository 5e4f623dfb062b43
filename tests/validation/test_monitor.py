"""monitor finds the changes that the toy injects, writes each period's constants, and says nothing of a steady pool."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import recon
import validation
from recon.base.periods import Periods, keys_of
from recon.changes import bins
from recon.constants import constants_at
from recon.monitoring import tables
from recon.monitoring.findings import Levels
from tests.helpers import EH1, QUICK, SHARED, miss_deg, needs_shared, with_warnings
from tests.seeds import assert_between, seeded

REALISTIC = validation.Config().for_light("realistic").simulation
BOARD, DYING = list(range(19, 35)), [200, 201, 202]
CHANGES = [
    {"event_id": 1000, "pmts": BOARD, "offset_ns": 12.5},
    {"event_id": 1300, "pmts": DYING, "dead": True},
    {"event_id": 1600, "pmts": [77], "offset_ns": -6.0},
    {"event_id": 1800, "pmts": [90], "response": 0.4},
    {"event_id": 2000, "light": 0.8},
    {"event_id": 2300, "pmts": [201], "dead": False},
    {"event_id": 2500, "pmts": [250], "hot_khz": 3000.0},
    {"event_id": 2800, "rpc_slips": True},
]
# Each row of changes.csv that is wanted, with its first event and its size.
WANTED = {
    **{("offset", pmt): (1000, 12.5) for pmt in BOARD},
    **{("dead", pmt): (1300, np.nan) for pmt in DYING},
    ("offset", 77): (1600, -6),
    ("response", 90): (1800, -0.6),
    ("light", 0): (2000, -0.2),
    ("returned", 201): (2300, np.nan),
    ("hot", 250): (2500, 3000),
    ("rpc", 0): (2800, -0.93),
}
RUN_EVENTS, FIRST_RUN, FIRST_SECOND = 1000, 21, 1331208000


def simulated(path, count, changes=()):
    validation.simulate_file(path, "EH1", count, seeded(5), settings=REALISTIC.changed(changes=changes))
    return recon.EventFiles(path)


def rows_in(folder):
    rows = pd.read_csv(Path(folder) / "changes.csv")
    return rows.assign(pmt=rows["pmt"].fillna(0).astype(int)).set_index(["kind", "pmt"])


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    """The events come in runs of 1,000, whose ids restart, and a minute apart."""
    path = tmp_path_factory.mktemp("campaign") / "events.parquet"
    simulated(path, 3400, CHANGES)
    table = pq.read_table(path)
    number = table["event_id"].to_numpy()
    table = table.set_column(0, "event_id", pa.array(number % RUN_EVENTS))
    table = table.append_column("run", pa.array(FIRST_RUN + number // RUN_EVENTS))
    pq.write_table(table.append_column("timestamp", pa.array(FIRST_SECOND + 60 * number)), path)
    return path


@pytest.fixture(scope="module")
def report(campaign):
    return validation.monitor(recon.EventFiles(campaign), campaign.with_name("monitored"))


@pytest.mark.statistical
def test_every_change_is_named_with_its_place_and_size(report):
    rows = rows_in(report.index.parent)
    assert sorted(rows.index) == sorted(WANTED)
    rows = rows.loc[list(WANTED)]
    first, size = np.transpose(list(WANTED.values()))
    number = RUN_EVENTS * (rows["run"] - FIRST_RUN) + rows["event_id"]
    assert_between(number - first, -120, 120)
    ratio = (rows["size"] / size).dropna()
    assert_between(ratio.drop("hot", level="kind"), 0.7, 1.3)
    assert_between(ratio["hot"], 0.35, 1.8)
    assert_between(rows.loc["offset", "size"] - size[rows.index.get_level_values("kind") == "offset"], -1.2, 1.2)
    seconds = (pd.to_datetime(rows["timestamp"]) - pd.Timestamp(FIRST_SECOND, unit="s", tz="UTC")).dt.total_seconds()
    assert seconds.tolist() == (60 * number).tolist()


@pytest.mark.statistical
def test_channels_that_change_together_are_one_group(report):
    rows = rows_in(report.index.parent)
    assert rows.loc["offset"].loc[BOARD, "group"].nunique() == rows.loc["dead", "group"].nunique() == 1
    assert rows["group"].nunique() == len(report.summary.rows) == len(CHANGES)
    assert report.summary.rows[0][:3] == ["offset", "16 PMTs: 19 to 34", "run 22, event 0"]


@pytest.mark.statistical
def test_the_report_fails_and_says_so_in_each_file(report):
    folder = report.index.parent
    assert not report.passed
    page = report.index.read_text()
    assert page.index("CHANGED: 8 changes") < page.index("19 to 34") < page.index("<img")
    assert "16 PMTs: 19 to 34" in (folder / "summary.md").read_text()
    cases = ElementTree.parse(folder / "junit.xml").iter("testcase")
    passing = {case.get("name").split(": ")[-1] for case in cases if case.find("failure") is None}
    assert passing == {"events fit their constants", "erratic", "zones"}
    assert len(report.metrics["changes"]) == len(WANTED)


@pytest.mark.statistical
def test_the_periods_constants_restore_the_tracks(campaign, report):
    folder = report.index.parent
    given = recon.EventFiles(campaign)
    monitored = recon.EventFiles(campaign, pmts=folder / "pmts.csv", offsets=folder / "offsets.csv")
    last = monitored.hall.pmts.history.tables[-1]
    assert dict(zip(last.pmt[~last.live], last.status[~last.live], strict=True)) == {
        200: "dead",
        202: "dead",
        250: "hot",
    }
    assert_between(last.response[[0, 89]], [0.75, 0.23], [0.87, 0.41])
    moved_ns = monitored.offsets.history.tables[-1].offset_ns - given.offsets.offset_ns
    assert EH1.pmts.pmt[abs(moved_ns) > 1e-5].tolist() == [*BOARD, 77]

    events = list(given.batches())[2].take(np.arange(300))
    shift_ns = 12.5 * np.isin(EH1.pmts.pmt, BOARD) - 6 * (EH1.pmts.pmt == 77)
    true_response = np.where(EH1.pmts.pmt == 90, 0.32, 0.8)
    true_hall = EH1.with_pmts(replace(EH1.pmts, live=~np.isin(EH1.pmts.pmt, DYING), response=true_response))

    def tracks(hall, offsets):
        return with_warnings(recon.reconstruct, events, hall, offsets, tracker="likelihood", rpc="off")[0]

    best = tracks(true_hall, recon.Offsets(EH1.pmts.pmt, given.offsets.offset_ns + shift_ns)).add_prefix("true_")
    after, before = (np.nanmedian(miss_deg(tracks(each.hall, each.offsets), best)) for each in (monitored, given))
    assert_between(after / before, high=0.85)


@pytest.mark.statistical
def test_from_its_own_tables_only_the_rpc_is_news(campaign, report, muonpool):
    folder = report.index.parent
    given = "--pmts", folder / "pmts.csv", "--offsets", folder / "offsets.csv"
    assert muonpool("monitor", campaign, *given, "-o", "again").status == 1
    assert rows_in("again").index.tolist() == [("rpc", 0)]
    assert Path("again/pmts.csv").read_text() == (folder / "pmts.csv").read_text()


@pytest.mark.statistical
def test_the_order_of_the_rows_and_the_threads_do_not_matter(campaign, report, tmp_path):
    table = pq.read_table(campaign)
    pq.write_table(table.take(np.random.default_rng(0).permutation(len(table))), tmp_path / "shuffled.parquet")
    again = validation.monitor(recon.EventFiles(tmp_path / "shuffled.parquet"), tmp_path, workers=recon.Workers(1))
    pd.testing.assert_frame_equal(rows_in(tmp_path), rows_in(report.index.parent), atol=0.02)
    assert any("taken in that order" in note for note in again.notes)


@pytest.fixture(scope="module")
def steady(tmp_path_factory):
    return simulated(tmp_path_factory.mktemp("steady") / "events.parquet", 2000)


@pytest.mark.statistical
def test_a_steady_pool_passes_and_keeps_its_plain_tables(steady, muonpool):
    status, out, err = muonpool("monitor", steady.paths[0], "-o", "steady")
    assert (status, err) == (0, "")
    assert "STEADY" in out
    assert rows_in("steady").empty
    assert recon.load_hall("EH1", "steady/pmts.csv").pmts.history is None
    np.testing.assert_allclose(
        recon.load_offsets("steady/offsets.csv", EH1).offset_ns, steady.offsets.offset_ns, atol=1e-6
    )


@pytest.mark.statistical
def test_what_changed_before_the_first_event_is_found_there(steady, tmp_path):
    """PMT 5 is 8 ns later than its table says, and PMT 40, which the tables have as dead, is back."""
    offsets, pmts = steady.offsets.to_frame(), EH1.pmts.to_frame()
    offsets.loc[4, "offset_ns"] -= 8
    offsets.loc[39, "offset_ns"] = np.nan
    offsets.to_csv(tmp_path / "offsets.csv", index=False)
    pmts.assign(live=pmts["pmt"] != 40, status=np.where(pmts["pmt"] == 40, "dead", "ok")).to_csv(tmp_path / "pmts.csv")
    files = recon.EventFiles(steady.paths, pmts=tmp_path / "pmts.csv", offsets=tmp_path / "offsets.csv")
    validation.monitor(files, tmp_path / "out")
    assert rows_in(tmp_path / "out")["event_id"].to_dict() == {("returned", 40): 0, ("offset", 5): 0}
    history = recon.load_hall("EH1", tmp_path / "out/pmts.csv").pmts.history
    assert [table.live.all() for table in history.tables] == [False, True]
    before, after = recon.load_offsets(tmp_path / "out/offsets.csv", EH1).history.tables
    np.testing.assert_allclose(before.offset_ns, offsets["offset_ns"], atol=1e-6)
    assert_between(abs(after.offset_ns - steady.offsets.offset_ns).max(), high=0.8)


@pytest.mark.statistical
@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1), (1, 2, 0)], ids=["in order", "one late", "the first last"])
def test_nightly_jobs_keep_the_constants_of_every_night(tmp_path, order):
    """A board is late from the second night on, and two channels are dead in the third."""
    changes = [{"event_id": 400, "pmts": BOARD, "offset_ns": 12.5}, {"event_id": 800, "pmts": [60, 201], "dead": True}]
    whole = simulated(tmp_path / "events.parquet", 1200, changes)
    table, given = pq.read_table(whole.paths[0]), {}
    for night in order:
        events = table.slice(400 * night, 400).append_column("run", pa.array(np.full(400, night)))
        pq.write_table(events, tmp_path / f"{night}.parquet")
        folder = tmp_path / str(night)
        validation.monitor(recon.EventFiles(tmp_path / f"{night}.parquet", **given), folder)
        given = {"pmts": folder / "pmts.csv", "offsets": folder / "offsets.csv"}
    last = recon.EventFiles(tmp_path / "0.parquet", **given)
    for night, key in enumerate(keys_of(np.arange(3), np.array([200, 600, 1000]))):
        hall, offsets = constants_at(key, last.hall, last.offsets)
        assert hall.pmts.pmt[~hall.pmts.live].tolist() == [60, 201] * (night == 2)
        wanted_ns = whole.offsets.offset_ns + 12.5 * (night > 0) * np.isin(offsets.pmt, BOARD)
        assert_between(abs(offsets.offset_ns - wanted_ns).max(), high=1.5)


@pytest.mark.statistical
def test_a_drift_is_one_change_that_the_periods_follow(tmp_path):
    drift = {"event_id": 500, "until_event_id": 2500, "pmts": BOARD, "offset_ns": 4.0}
    files = simulated(tmp_path / "events.parquet", 3000, [drift])
    validation.monitor(files, tmp_path)
    rows = rows_in(tmp_path)
    assert (rows.index.tolist(), rows["group"].nunique()) == ([("offset", pmt) for pmt in BOARD], 1)
    assert_between(rows.iloc[0][["event_id", "end_event_id"]].astype(float), [250, 2250], [750, 2750])
    history = recon.load_offsets(tmp_path / "offsets.csv", EH1).history
    event_id = np.arange(0, 3000, 100)
    moved_ns = [
        (history.tables[i].offset_ns - files.offsets.offset_ns)[18:34].mean()
        for i in history.periods.of(None, event_id)
    ]
    assert_between(abs(moved_ns - 4 * np.clip((event_id - 500) / 2000, 0, 1)).max(), high=0.55)


@pytest.mark.statistical
def test_drastic_changes_are_not_blamed_on_the_light_model_and_a_hot_channel_dies_at_once(tmp_path):
    changes = [
        {"event_id": 300, "pmts": list(range(19, 67)), "offset_ns": 25.0},
        {"event_id": 400, "pmts": [250], "hot_khz": 3000.0},
        {"event_id": 1000, "pmts": [250], "hot_khz": 0.0, "dead": True},
    ]
    _, texts = with_warnings(validation.monitor, simulated(tmp_path / "events.parquet", 1500, changes), tmp_path)
    assert not texts
    assert set(rows_in(tmp_path).index) == {("hot", 250), ("dead", 250), *(("offset", pmt) for pmt in range(19, 67))}


@pytest.mark.statistical
def test_a_late_change_does_not_hide_an_unsuitable_light_model(tmp_path):
    late = {"event_id": 740, "pmts": BOARD, "offset_ns": 25.0}
    settings = REALISTIC.changed(changes=[late], electronics={"time_resolution_scale": 4.0})
    validation.simulate_file(tmp_path / "events.parquet", "EH1", 800, seeded(5), settings=settings)
    report, texts = with_warnings(validation.monitor, recon.EventFiles(tmp_path / "events.parquet"), tmp_path)
    assert report.metrics["passes"] > 1
    assert sum("light model" in text for text in texts) == 1


@pytest.mark.statistical
def test_a_late_runs_fault_spares_the_runs_before_it_and_after_the_tables_first_row(tmp_path):
    files = simulated(tmp_path / "events.parquet", 400, [{"event_id": 0, "pmts": BOARD, "offset_ns": 12.5}])
    offsets = files.offsets.to_frame().assign(first_event_id=1000)
    pd.concat([offsets, offsets[:1].assign(first_event_id=2000, offset_ns=50.0)]).to_csv(tmp_path / "given.csv")
    validation.monitor(recon.EventFiles(files.paths, offsets=tmp_path / "given.csv"), tmp_path)
    history = recon.load_offsets(tmp_path / "offsets.csv", EH1).history
    found = [history.tables[period] for period in history.periods.of(None, np.array([-1, 0, 1000]))]
    assert [abs(each.offset_ns - files.offsets.offset_ns).max() > 1 for each in found] == [False, True, False]


def test_a_channel_that_stays_out_keeps_its_response():
    table = replace(EH1.pmts, live=EH1.pmts.pmt != 1, status=np.where(EH1.pmts.pmt == 1, "hot", "ok"))
    levels = Levels(np.zeros(len(table)), np.full(len(table), 0.5), np.zeros(2), table.status)
    assert tables._changed_table(table, levels).response[:2].tolist() == [1, 1.5]


def test_a_long_campaign_has_few_bins_that_begin_with_its_runs(campaign, monkeypatch):
    monkeypatch.setattr(bins, "_MOST_KEYS", 700)
    monkeypatch.setattr(bins, "_MOST_BINS", 20)
    coarse = bins.Bins.of(recon.EventFiles(campaign), 3400, Periods.merged())
    assert len(coarse.keys) < 700
    assert 16 <= coarse.count <= 24
    assert coarse.periods.starts[coarse.begins_run].tolist() == [(run, 0) for run in range(21, 25)]
    finer = coarse.refined([8])
    added = np.setdiff1d(finer.firsts, coarse.firsts)
    assert len(added) >= 4
    assert coarse.firsts[6] < added.min() < added.max() < coarse.firsts[10]


def test_bad_input_is_refused_and_nothing_is_overwritten(steady, refused, tmp_path):
    simulated(tmp_path / "few.parquet", 50)
    assert "too few to monitor" in refused("monitor", "few.parquet")
    Path("out").mkdir()
    steady.offsets.write("out/offsets.csv")
    assert "offsets.csv" in refused("monitor", steady.paths[0], "--offsets", "out/offsets.csv", "-o", "out")
    assert [path.name for path in Path("out").iterdir()] == ["offsets.csv"]


@pytest.mark.statistical
def test_the_offset_study_counts_the_events_that_show_a_shift(tmp_path):
    report = validation.offset_study(
        tmp_path, events=1500, seed=seeded(1), config=validation.Config().for_light("realistic")
    )
    needed = pd.DataFrame(report.metrics["events_to_see"]).fillna(np.inf).groupby(["in", "shift_ns"])["events"].median()
    assert needed["a board", 8] == 50
    assert needed["one PMT", 1] == np.inf
    assert_between(report.metrics["methods"]["likelihood"]["offset_pull_width"]["value"], 0.7, 1.35)
    assert report.metrics["geant4"]["likelihood"]["offset_rms_ns"]["value"] < 0.2
    assert any("Geant4" in note for note in report.notes)


@needs_shared
def test_the_geant4_campaign(muonpool, succeeds):
    runs, detector = SHARED / "runs", ("--hall", "EH1", "--pmts", SHARED / "halls/near_pmts.csv")
    Path("quick.toml").write_text(QUICK.changed(tune={"most_events": 2000}).to_toml(only_set=True))
    assert (
        "warning"
        not in muonpool("tune", runs / "campaign.parquet", *detector, "--config", "quick.toml", "-o", "pool").err
    )
    assert muonpool("monitor", runs / "campaign.parquet", "--tuned", "pool", "-o", "out").status == 1
    command = [sys.executable, SHARED / "score.py", "changes", runs / "campaign_changes.csv", "out/changes.csv"]
    score = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert score["named"] >= 0.9
    assert (score["kinds_missed"], score["false"] <= 3, score["shift_error_ns"] < 0.6) == (0, True, True)

    muonpool("monitor", SHARED / "samples/dark.parquet", "--tuned", "pool", "-o", "steady")
    assert len(rows_in("steady")) <= 1
    err = muonpool("calibrate", runs / "campaign.parquet", *detector, "-o", "offsets.csv").err
    assert "from event 2000 of run 102 on, PMT 19 to 27, 29 to 34: the offset changes" in err
