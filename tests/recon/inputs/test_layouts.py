import json

import numpy as np
import pandas as pd
import pyarrow.feather as feather
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import recon
import validation
from recon.files.track_files import TrackFiles
from recon.tracks import REQUIRED_COLUMNS
from tests.helpers import EH1
from tests.recon.inputs import layouts
from tests.recon.inputs.layouts import EPOCH_NS, HITS, LAYOUTS

COMPARED = [*REQUIRED_COLUMNS, "hits_used", "rpc_used"]
pytestmark = pytest.mark.filterwarnings(
    "error::recon.InputWarning", "ignore:.*slots are taken as", "ignore:.*left out, since it holds no events"
)


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=4)
@given(rows=st.lists(st.integers(0, 59), min_size=3, max_size=12, unique=True), first_id=st.integers(0, 10**12))
def test_the_same_events_give_the_same_tracks_in_every_layout(sample, tmp_path_factory, layout, rows, first_id):
    frame = sample.frame.iloc[rows].assign(event_id=first_id + np.arange(len(rows))).reset_index(drop=True)
    path, given_settings = LAYOUTS[layout](frame, tmp_path_factory.mktemp("layout"))
    found, expected = sample.tracks(path, **given_settings), sample.tracks_of(frame)
    pd.testing.assert_frame_equal(found[COMPARED], expected[COMPARED], check_exact=True)


def test_hit_rows_over_several_chunks_keep_their_truth_and_an_event_without_hits(sample, tmp_path, monkeypatch):
    monkeypatch.setattr("recon.files.flat._ROWS_AT_ONCE", 700)
    monkeypatch.setattr("recon.files.flat.CHUNK_ROWS", 7)
    frame = sample.with_truth[::-1].copy()
    frame.loc[5, HITS] = pd.Series([np.empty(0, int)] * 3, HITS)
    frame.explode(HITS).astype(dict.fromkeys(HITS, float)).to_parquet(tmp_path / "rows.parquet")
    events, truth = zip(*sample.open(tmp_path / "rows.parquet").batches_with(["true_phi_deg"]), strict=True)
    assert [len(event.hit_pmt) for batch in events for event in batch] == frame["hit_pmt"].map(len).tolist()
    assert np.concatenate([table["true_phi_deg"] for table in truth]).tolist() == frame["true_phi_deg"].tolist()


def test_stale_hits_without_a_known_count_are_refused(sample, tmp_path):
    path, _ = layouts.to_root(layouts.counted(sample.frame, True, "fired"), tmp_path)
    with pytest.raises(recon.InputError, match=r"hits of earlier events.*hit_count.*is it fired"):
        sample.open(path)


def test_a_stale_rpc_hit_without_a_known_flag_is_refused(sample):
    with pytest.raises(recon.InputError, match=r"rpc_x_m keeps hits of earlier events.*rpc_count.*is it fired"):
        sample.tracks_of(layouts.stale_rpc(sample.frame).rename(columns={"has_rpc": "fired"}))


def test_a_count_of_something_else_cuts_nothing(sample, tmp_path):
    columns = layouts.counted(sample.frame, False, "nPMT")
    columns["nPMT"] = sample.frame["hit_pmt"].map(lambda pmt: (pmt <= 121).sum()).to_numpy()
    with pytest.warns(recon.InputWarning, match="nPMT is not taken as the number of hits"):
        tracks = sample.tracks(layouts.to_root(columns, tmp_path)[0])
    pd.testing.assert_frame_equal(tracks[COMPARED], sample.tracks_of(sample.frame)[COMPARED])


def test_tracks_may_name_the_event_id_as_the_events_do(sample, tmp_path):
    sample.true_tracks().rename(columns={"event_id": "evt"}).to_csv(tmp_path / "tracks.csv")
    given_settings = recon.ReconSettings().input.changed(columns={"event_id": "evt"})
    assert TrackFiles(tmp_path / "tracks.csv", given_settings).read()["event_id"].tolist() == [*range(60)]


def test_a_count_beyond_its_arrays_is_refused(sample, tmp_path):
    columns = layouts.counted(sample.frame, False)
    path, _ = layouts.to_root(columns | {name: columns[name][:, :100] for name in HITS}, tmp_path)
    with pytest.raises(recon.InputError, match="has room for 100, so hits are lost"):
        sample.tracks(path)


def test_t0_counts_from_the_origin_of_times_since_the_epoch(sample):
    whole = sample.frame.drop(columns="hit_tdc").assign(
        hit_time_ns=sample.frame["hit_tdc"].map(lambda t: 1700 - 3 * t // 2)
    )
    plain = sample.tracks_of(whole)
    late = sample.tracks_of(whole.assign(hit_time_ns=whole["hit_time_ns"].map(lambda t: t.astype(int) + EPOCH_NS + 7)))
    assert "time_origin_ns" not in plain
    np.testing.assert_allclose((late["time_origin_ns"] - EPOCH_NS) + late["t0_iws_ns"], plain["t0_iws_ns"] + 7)

    offsets = recon.load_offsets(sample.offsets, EH1)
    events = [
        recon.Event(e.event_id, e.hit_pmt, e.hit_time_ns.astype(int) + EPOCH_NS, e.hit_charge_pe)
        for e in whole.itertuples()
    ]
    in_memory = recon.reconstruct(recon.EventBatch.from_events(events), EH1, offsets)
    np.testing.assert_array_equal(in_memory["theta_deg"], sample.tracks_of(whole, rpc="off")["theta_deg"])


def in_two_runs(frame):
    return frame.assign(run=21221 + frame["event_id"] // 30, event_id=frame["event_id"] % 30)


def as_folders(frame, folder):
    in_two_runs(frame).to_parquet(folder / "all", partition_cols=["run"])
    return folder / "all", {}


def as_files(frame, folder):
    for run, part in in_two_runs(frame).groupby("run"):
        part.drop(columns="run").to_parquet(folder / f"{run}.parquet")
    return folder, {"run_per_file": True}


def as_text(frame, folder):
    layouts.hit_rows(layouts.one_rpc_hit(in_two_runs(frame))).rename(columns={"run": "Run No"}).to_csv(folder / "h.csv")
    return folder / "h.csv", {}


@pytest.mark.parametrize(
    "write", [lambda f, folder: layouts.to_parquet(in_two_runs(f), folder), as_folders, as_files, as_text]
)
def test_ids_may_restart_in_each_run(sample, tmp_path, write):
    (tmp_path / "in").mkdir()
    path, given_settings = write(sample.with_truth, tmp_path / "in")
    tracks = sample.tracks(path, **given_settings)
    pd.testing.assert_frame_equal(tracks[COMPARED[1:]], sample.tracks_of(sample.frame)[COMPARED[1:]])
    assert tracks["event_id"].tolist() == [*range(30)] * 2
    assert (tracks["run"] - tracks["run"][0]).tolist() == [0] * 30 + [1] * 30


def test_tracks_of_runs_are_judged_and_drawn_with_their_own_events(muonpool, refused, sample, tmp_path):
    in_two_runs(sample.with_truth).to_parquet("runs.parquet")
    tracks = in_two_runs(sample.true_tracks())[::-1]
    tracks.to_csv("tracks.csv")
    tracks.assign(theta_deg=tracks["theta_deg"] + 2).to_parquet("worse.parquet")
    assert muonpool("compare", "runs.parquet", "tracks.csv", "worse.parquet", *sample.options, "-o", "out").status == 1
    changes = {
        change["metric"]: change for change in json.loads((tmp_path / "out/metrics.json").read_text())["changes"]
    }
    assert [changes["direction_mean_deg"][side] for side in ("base", "new")] == pytest.approx([1, 3])
    assert " of run 2122" in (tmp_path / "out/index.html").read_text()

    display = "display", "runs.parquet", *sample.options, "--event", 3, "-o", "event.svg"
    assert "choose one with --run" in refused(*display)
    assert muonpool(*display, "--run", 21222, "--tracks", "tracks.csv").status == 0
    assert "event 3 of run 21222" in (tmp_path / "event.svg").read_text()
    report = "report", "runs.parquet", "tracks.csv", *sample.options, "-o", "report"
    for faulty, cause in [(tracks.drop(columns="run"), "has no column run"), (tracks[1:], "event 29 of run 21222")]:
        faulty.to_csv("tracks.csv")
        assert cause in refused(*report)


def test_restarting_ids_without_a_run_are_refused(sample, tmp_path):
    twice = in_two_runs(sample.frame).drop(columns="run")
    for frame, cause in [(twice, "add a column run"), (layouts.hit_rows(twice), "as if ids restart")]:
        with pytest.raises(recon.InputError, match=cause):
            sample.tracks_of(frame)


def test_one_zone_after_the_other_is_no_restart(sample):
    rows = layouts.hit_rows(sample.frame)
    by_zone = pd.concat([rows[rows["pmt"] <= 121], rows[rows["pmt"] > 121]])
    pd.testing.assert_frame_equal(sample.tracks_of(by_zone)[COMPARED], sample.tracks_of(sample.frame)[COMPARED])


def test_text_beside_parquet_in_a_folder_is_named(sample, tmp_path):
    sample.frame.to_parquet(tmp_path / "a.parquet")
    layouts.hit_rows(sample.frame[["event_id", *HITS]]).to_csv(tmp_path / "b.csv")
    with pytest.warns(recon.InputWarning, match=r"b\.csv: left out"):
        assert len(sample.open(tmp_path)) == 60


def test_our_own_tracks_as_pandas_writes_them_to_csv(events_file, tracks_file, tmp_path):
    pd.read_parquet(tracks_file).to_csv(tmp_path / "tracks.csv")
    events = recon.EventFiles(events_file)
    as_text, stored = (
        validation.report(events, path, tmp_path / "out") for path in (tmp_path / "tracks.csv", tracks_file)
    )
    assert as_text.summary.rows == stored.summary.rows


OTHER_KINDS = {
    "an HDF5 file": lambda frame, path: path.write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(500)),
    "a Feather": feather.write_feather,
    "a Python pickle": lambda frame, path: frame.to_pickle(path),
    "a JSON file": lambda frame, path: frame.to_json(path),
    "empty": lambda frame, path: path.touch(),
}


@pytest.mark.parametrize("name", ["events.parquet", "events.root", "events.dat"])
@pytest.mark.parametrize("kind", OTHER_KINDS)
def test_a_sound_file_of_another_kind_is_named(refused, sample, events_file, tmp_path, kind, name):
    OTHER_KINDS[kind](sample.frame, tmp_path / name)
    for command in (["reconstruct", name, "-o", "out.parquet"], ["report", events_file, name, "-o", "out"]):
        line = refused(*command)
        assert (f"is {kind}" in line, "damaged" in line) == (True, False)
