"""Tables with periods give each event the constants of its own, in every command; time stamps go along."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import recon
import validation
from recon.base import periods
from recon.events import joined
from recon.files.timestamps import timestamps_of
from recon.files.track_files import TrackFiles
from recon.tracks import PARAMETERS
from tests.helpers import DIRECT, EH1, ROOT, with_warnings
from tests.seeds import assert_between, seeded
from validation.tuning.data import untuned_hall

BOARD, DEAD = np.arange(19, 35), np.arange(40, 60)
SHIFT_NS = 12.5
REALISTIC = validation.Config().for_light("realistic").simulation
DIRECT_TOML = "[lms]\nmin_total_charge_pe = 60\n"


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    """From run 8, event 600 on, a board is late and some channels are dead."""
    folder = tmp_path_factory.mktemp("periods")
    start = {"first_run": 8, "first_event_id": 600}
    offsets, pmts = recon.Offsets.default(EH1).to_frame(), EH1.pmts.to_frame()
    late = offsets[offsets["pmt"].isin(BOARD)].assign(offset_ns=lambda rows: rows["offset_ns"] + SHIFT_NS, **start)
    pd.concat([offsets.assign(first_run=7, first_event_id=0), late]).to_csv(folder / "offsets.csv", index=False)
    pd.concat([pmts, pmts[pmts["pmt"].isin(DEAD)].assign(live=False, status="dead", **start)]).assign(
        first_run=lambda rows: rows["first_run"].fillna(7), first_event_id=lambda rows: rows["first_event_id"].fillna(0)
    ).to_csv(folder / "pmts.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def campaign(tables):
    path = tables / "events.parquet"
    validation.simulate_file(path, "EH1", 1500, seeded(1), pmts=tables / "pmts.csv", offsets=tables / "offsets.csv")
    return path


def steady_constants(is_later):
    offset_ns = recon.Offsets.default(EH1).offset_ns + is_later * SHIFT_NS * np.isin(EH1.pmts.pmt, BOARD)
    table = replace(EH1.pmts, live=~(is_later & np.isin(EH1.pmts.pmt, DEAD)))
    return EH1.with_pmts(table), recon.Offsets(EH1.pmts.pmt, offset_ns)


def test_the_toy_gives_each_event_its_periods_run_and_channels(campaign):
    events = joined(list(recon.EventFiles(campaign).batches()))
    assert (events.run == np.where(events.event_id < 600, 7, 8)).all()
    has_dead = np.array([np.isin(event.hit_pmt, DEAD).any() for event in events])
    assert has_dead[:600].any()
    assert not has_dead[600:].any()


@pytest.mark.parametrize("tracker", ["lms", "likelihood"])
def test_tracks_are_those_of_each_periods_plain_tables(tables, tmp_path, tracker):
    options = {"pmts": tables / "pmts.csv", "offsets": tables / "offsets.csv", "settings": REALISTIC}
    validation.simulate_file(tmp_path / "events.parquet", "EH1", 700, seeded(1), **options)
    files = recon.EventFiles(tmp_path / "events.parquet")
    events = joined(list(files.batches())).take(np.random.default_rng(0).permutation(np.arange(500, 700)))

    def lines(events, *constants):
        return with_warnings(recon.reconstruct, events, *constants, tracker=tracker)[0][["event_id", *PARAMETERS]]

    together = lines(events, files.hall, files.offsets)
    assert together["event_id"].tolist() == events.event_id.tolist()
    for is_later in (False, True):
        mine = (events.event_id >= 600) == is_later
        apart = lines(events.take(mine), *steady_constants(is_later))
        assert apart["x0_m"].count() > 10
        np.testing.assert_allclose(together[mine], apart, atol=1e-3)


def test_corrected_times_use_each_events_offsets(campaign):
    files = recon.EventFiles(campaign)
    events = next(files.batches()).take(np.array([650, 10]))
    apart = [recon.corrected_times_ns(events.take(np.array([i])), *steady_constants(i == 0)) for i in (0, 1)]
    np.testing.assert_allclose(
        recon.corrected_times_ns(events, files.hall, files.offsets), np.concatenate(apart), atol=1e-5
    )


@pytest.mark.statistical
def test_every_command_takes_the_tables(campaign, tables, muonpool, succeeds):
    Path("direct.toml").write_text(DIRECT_TOML + '[simulation]\nlight = "direct"\n')
    given = "--pmts", tables / "pmts.csv", "--offsets", tables / "offsets.csv", "--config", "direct.toml"
    status, _, err = muonpool("reconstruct", campaign, *given, "-o", "tracks.parquet")
    assert (status, err) == (0, "")
    stored = TrackFiles("tracks.parquet")
    assert stored.metadata[Path("tracks.parquet")]["format_version"] == 3
    assert len(stored.offsets_for(EH1).history.periods) == 2
    succeeds("report", campaign, "tracks.parquet", "-o", "report")
    succeeds("compare", campaign, "tracks.parquet", "tracks.parquet", "-o", "compare")
    succeeds("display", campaign, *given, "--event", 700, "-o", "event.png")
    muonpool("crosscheck", campaign, *given, "-o", "crosscheck")
    quantities = json.loads(Path("crosscheck/metrics.json").read_text())["quantities"]
    assert_between(
        [each["difference"] for each in quantities if "share of hits within" in each["quantity"]], -0.02, 0.02
    )


@pytest.mark.statistical
def test_calibrate_keeps_the_differences_between_the_periods(campaign, tables, tmp_path):
    files = recon.EventFiles(campaign)
    result = recon.calibrate(files, tmp_path / "found.csv", start=tables / "offsets.csv", settings=DIRECT)
    assert result.warnings == []
    first, later = recon.load_offsets(tmp_path / "found.csv", files.hall).history.tables
    np.testing.assert_allclose(
        np.nanmax(abs(later.offset_ns - first.offset_ns - SHIFT_NS * np.isin(first.pmt, BOARD))), 0, atol=1e-5
    )
    assert_between(np.nanmean((first.offset_ns - recon.Offsets.default(EH1).offset_ns)[BOARD - 1]), -0.6, 0.6)


@pytest.mark.statistical
def test_calibrate_keeps_a_periods_empty_offsets_and_the_errors_of_its_steps(campaign, tables, tmp_path):
    start = pd.read_csv(tables / "offsets.csv")
    is_later = start["first_run"] == 8
    start["error_ns"] = np.where(is_later, 5.0, 3.0)
    start.loc[is_later & (start["pmt"] < 27), "offset_ns"] = np.nan
    start.to_csv(tmp_path / "start.csv", index=False)
    result = recon.calibrate(recon.EventFiles(campaign), start=tmp_path / "start.csv", settings=DIRECT)
    first, later = result.offsets.history.tables
    assert np.isnan(later.offset_ns[18:26]).all()
    assert_between(np.nanmean((first.offset_ns - recon.Offsets.default(EH1).offset_ns)[18:26]), -1.5, 1.5)
    step_variance = (later.error_ns**2 - first.error_ns**2)[[26, 30, 99]]
    np.testing.assert_allclose(step_variance, [16, 16, 0], atol=1e-6)
    masked = ~untuned_hall(recon.EventFiles(campaign), 1500, recon.load_offsets(tmp_path / "start.csv", EH1)).pmts.live
    assert EH1.pmts.pmt[masked].tolist() == [*BOARD[:8], *DEAD]


def test_commands_without_a_campaign_refuse_periods(tables, refused):
    assert "2 periods" in refused("offset-study", "--pmts", tables / "pmts.csv", "--events", 100)
    assert "2 periods" in refused("validate", "--hall", "EH1", "--pmts", tables / "pmts.csv", "--events", 100)


def test_periods_by_run_need_events_with_runs(events_file, tables, refused):
    assert "the events have none" in refused(
        "reconstruct", events_file, "--offsets", tables / "offsets.csv", "-o", "t.parquet"
    )


def test_periods_without_runs_are_refused_beside_runs(campaign, tables, refused):
    pd.read_csv(tables / "offsets.csv").drop(columns="first_run").to_csv("by_id.csv", index=False)
    EH1.pmts.to_frame().to_csv("plain.csv", index=False)
    given = "--pmts", "plain.csv", "--offsets", "by_id.csv"
    assert "in which of the events' runs" in refused("reconstruct", campaign, *given, "-o", "t.parquet")
    assert "in which of the events' runs" in refused("monitor", campaign, *given)
    given = "--pmts", tables / "pmts.csv", "--offsets", "by_id.csv"
    assert "give both a first_run" in refused("monitor", campaign, *given)
    assert "give both a first_run" in refused("simulate", *given, "--events", 10, "-o", "e.parquet")


def test_numbered_files_do_not_pass_for_the_runs_of_a_table(events_file, tables, muonpool, refused):
    Path("numbered.toml").write_text("[input]\nrun_per_file = true\n")
    given = events_file, "--offsets", tables / "offsets.csv", "--config", "numbered.toml"
    assert "earlier periods cannot be continued" in refused("monitor", *given)
    assert "the constants reach to run 8" in muonpool("reconstruct", *given, "-o", "t.parquet").err


def offsets_with(tmp_path, header, first, *later):
    rows = [f"{pmt},0{first}" for pmt in EH1.pmts.pmt]
    (tmp_path / "offsets.csv").write_text("\n".join([f"pmt,offset_ns,{header}", *later, *rows]))
    return recon.load_offsets(tmp_path / "offsets.csv", EH1)


@pytest.mark.parametrize(
    ("header", "first", "later", "expected_ns"),
    [
        ("first_run", ",", ["1,5,3"], [0, 0, 5, 5]),
        ("first_run", ",2", ["1,5,3", "1,7,4"], [0, 0, 5, 7]),
        ("first_event_id", ",", [f"1,5,{2**60 + 1}"], [0, 0, 0, 5]),
        ("first_run,first_event_id", ",,", ["1,5,2,50", "1,7,4,"], [0, 5, 5, 7]),
        ("run,event_id", ",3,9", [], [0, 0, 0, 0]),
    ],
    ids=["by run", "before the first", "by a large id", "by both", "a plain table with other columns"],
)
def test_a_row_holds_from_its_start_until_the_next(tmp_path, header, first, later, expected_ns):
    ones = np.ones(1)
    events = recon.EventBatch.from_events(
        [recon.Event(i, ones, 0 * ones, 1e3 * ones) for i in (9, 50, 2**60, 2**60 + 1)]
    )
    events = replace(events, run=np.array([1, 2, 3, 4]) if "run" in header else None)
    offsets = offsets_with(tmp_path, header, first, *later)
    np.testing.assert_allclose(-recon.corrected_times_ns(events, EH1, offsets), expected_ns, atol=1e-9)
    offsets.write(tmp_path / "again.csv")
    again = recon.load_offsets(tmp_path / "again.csv", EH1)
    np.testing.assert_allclose(-recon.corrected_times_ns(events, EH1, again), expected_ns, atol=1e-9)


@pytest.mark.parametrize(
    ("later", "cause"), [(["1,5,2,", "1,6,2,"], "PMT 1 is listed twice"), (["1,5,2,", "2,5,,7"], "first_run is empty")]
)
def test_rows_that_contradict_each_other_are_refused(tmp_path, later, cause):
    with pytest.raises(recon.InputError, match=cause):
        offsets_with(tmp_path, "first_run,first_event_id", ",,", *later)


def test_a_pmt_cannot_move_between_periods(tmp_path):
    pmts = EH1.pmts.to_frame()
    pd.concat([pmts, pmts[:1].assign(first_run=2, x_m=pmts["x_m"][0] + 0.5)]).to_csv(tmp_path / "pmts.csv", index=False)
    with pytest.raises(recon.InputError, match="PMT 1 has another place"):
        recon.load_hall("EH1", tmp_path / "pmts.csv")


def test_a_long_table_lists_only_what_changes_and_means_the_same(tables, tmp_path, monkeypatch):
    table = recon.load_hall("EH1", tables / "pmts.csv").pmts
    assert len(table.to_frame()) == 2 * len(table)
    monkeypatch.setattr(periods, "_MOST_WHOLE_ROWS", 300)
    assert len(table.to_frame()) == len(table) + len(DEAD)
    assert recon.PmtTable.from_frame(table.to_frame()) == table


def test_the_files_of_the_first_release_with_periods_open():
    folder = ROOT / "tests/fixtures/periods"
    stored = recon.EventFiles(folder / "events.parquet")
    given = recon.EventFiles(folder / "events.parquet", pmts=folder / "pmts.csv", offsets=folder / "offsets.csv")
    for files in (stored, given):
        before, after = files.offsets.history.tables
        assert files.offsets.history.periods.starts.tolist() == [(7, 0), (8, 10)]
        assert (after.offset_ns - before.offset_ns)[18] == pytest.approx(SHIFT_NS)
        assert [table.live[39] for table in files.hall.pmts.history.tables] == [True, False]


NOON = np.datetime64("2012-03-08T12:00:00.5", "ns")


@pytest.mark.parametrize(
    "column",
    [
        pa.array([NOON, None], pa.timestamp("ns")),
        pa.array([1331208000500, None], pa.timestamp("ms", "Asia/Shanghai")),
        pa.array([1331208000.5, -999]),
        pa.array([1331208000500, 0]),
        pa.array([1331208000500000000, 2**64 - 1], pa.uint64()),
        pa.array(["2012-03-08T20:00:00.5+08:00", "unknown"]),
        pa.array([" 2012-03-08 12:00:00.5", None]),
        pa.array(["2012-03-08T12:00:00.5", None]).dictionary_encode(),
        pa.array(["1331208000,5", ""]),
    ],
    ids=lambda column: f"{column.type} {column[0]}",
)
def test_a_time_stamp_is_read_in_any_usual_form(column):
    np.testing.assert_array_equal(timestamps_of(column), np.array([NOON, "NaT"], "datetime64[ns]"))


@pytest.mark.parametrize("name", ["tracks.parquet", "tracks.root"])
def test_tracks_carry_the_time_stamps(events_file, tmp_path, name):
    table = pq.read_table(events_file).slice(0, 300)
    pq.write_table(table.append_column("Time_Stamp", pa.array(1331208000.5 + np.arange(300))), tmp_path / "e.parquet")
    events = recon.EventFiles(tmp_path / "e.parquet")
    recon.reconstruct_files(events, tmp_path / name, settings=DIRECT)
    (tracks,) = TrackFiles(tmp_path / name).tables()
    np.testing.assert_array_equal(timestamps_of(tracks["timestamp"]), NOON + np.arange(300).astype("timedelta64[s]"))
    assert validation.compare(events, tmp_path / name, tmp_path / name, tmp_path / "report").passed


@pytest.mark.parametrize("holds", ["lists", "ns since the run began"])
def test_a_column_of_that_name_that_holds_no_times_stops_nothing(events_file, tmp_path, holds):
    table = pq.read_table(events_file)
    column = table["hit_tdc"] if holds == "lists" else pa.array(2 * 10**7 * np.arange(len(table)))
    pq.write_table(table.append_column("timestamp", column), tmp_path / "e.parquet")
    events, texts = with_warnings(recon.EventFiles, tmp_path / "e.parquet")
    assert ["its timestamp is not used" in text for text in texts] == [True]
    assert next(events.batches()).timestamp is None
