"""Names of files and folders as grids, clocks and people give them."""

import os
import shutil
import sys

import pytest

import recon
from recon.files.track_files import TrackFiles
from tests.helpers import EH1, with_warnings


@pytest.mark.parametrize("name", ["b.root.1", "b.ROOT.12", "b.parquet.1.2", "b.parq", "000000_0"])
def test_a_folders_numbered_and_unnamed_files_are_read(muonpool, tmp_path, name):
    for first, output in ((0, "run/a.root"), (10, "b.root" if "root" in name.lower() else "b.parquet")):
        muonpool("simulate", "--events", 10, "--first-id", first, "-o", output)
    shutil.move(output, tmp_path / "run" / name)
    assert with_warnings(lambda: len(recon.EventFiles("run"))) == (20, set())


def test_a_second_download_is_not_counted_twice_in_silence(muonpool, refused):
    muonpool("simulate", "--events", 10, "-o", "run/a.root")
    shutil.copy("run/a.root", "run/a.root.1")
    for given in ("run", "run/*", ["run/a.root.1", "run/a.root"]):
        events, (warning,) = with_warnings(recon.EventFiles, given)
        assert (len(events), warning.startswith("run/a.root.1: left out")) == (10, True)
    assert "is an input" in refused("reconstruct", "run/a.root", "run/a.root.1", "-o", "run/a.root.1")
    muonpool("simulate", "--events", 11, "-o", "run/a.root.1")
    count, (warning,) = with_warnings(lambda: len(recon.EventFiles("run")))
    assert (count, warning.startswith("run/a.root, run/a.root.1: differ")) == (21, True)


def test_files_named_by_their_run_are_no_second_downloads(muonpool, tmp_path):
    for run in (21221, 21231):
        muonpool("simulate", "--events", 10, "--first-id", run, "-o", f"runs/run.{run}")
    assert with_warnings(lambda: len(recon.EventFiles("runs"))) == (20, set())


def test_a_loop_of_links_is_bad_input(refused, events_file, tmp_path):
    for name in ("loop.parquet", "loop.py"):
        (tmp_path / name).symlink_to(name)
    assert "loop.parquet: no such file" in refused("reconstruct", ".", "-o", "t.parquet")
    assert "no file" in refused("reconstruct", events_file, "--tracker", "loop.py:track", "-o", "t.parquet")


@pytest.mark.skipif(sys.platform == "darwin", reason="macOS allows only names in UTF-8")
def test_a_name_need_not_be_utf_8(muonpool):
    events, tracks = os.fsdecode(b"\xe9.parquet"), os.fsdecode(b"\xe8.parquet")
    commands = [("simulate", "--events", 100, "-o", events), ("reconstruct", events, "-o", tracks)]
    commands += [("report", events, tracks, "-o", "report"), ("compare", events, tracks, tracks, "-o", "compare")]
    commands += [("display", events, "--event", 0, "-o", "event.svg")]
    assert [muonpool(*command).status for command in commands] == [0] * 5


def test_all_that_a_folder_passes_over_is_named(events_file, tracks_file, tmp_path):
    others = ["a.root.part", "a.parquet.bak", ".b.parquet", "c.h5", "notes.md", "_temporary/d.parquet", "sub/e.zip"]
    for name in ["events.parquet", *others, ".DS_Store", "._events.parquet", "_SUCCESS", "_metadata"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(events_file, tmp_path / name)
    shutil.copy(tracks_file, tmp_path / "tracks.parquet")
    EH1.pmts.to_frame().to_csv(tmp_path / "pmts.csv")
    events, warned = with_warnings(recon.EventFiles, tmp_path)
    named = {name for text in warned for name in text.partition(": left out")[0].split(", ")}
    expected = [name.removesuffix("/d.parquet") for name in (*others, "tracks.parquet", "pmts.csv")]
    assert (len(events), named) == (2500, {str(tmp_path / name) for name in expected})


@pytest.mark.parametrize("suffix", [".parquet", ".root"])
@pytest.mark.parametrize("stem", ["muons-2012-03-08T12:00", "s3:a", "a::b", "run:1/a", "~a", "a%20b#c?d", "[1] é"])
def test_a_relative_path_may_hold_any_character(muonpool, stem, suffix):
    events, tracks = f"{stem}{suffix}", f"{stem}-tracks{suffix}"
    assert muonpool("simulate", "--events", 10, "-o", events).status == 0
    assert muonpool("reconstruct", events, "-o", tracks).status == 0
    assert len(TrackFiles(tracks).read()) == 10


@pytest.mark.parametrize(
    "url", ["https://127.0.0.1/a.parquet", "root://127.0.0.1//a.root", "simplecache::http://127.0.0.1/*.pq"]
)
def test_a_url_is_named_as_one(refused, events_file, tmp_path, url):
    reconstruct = "reconstruct", events_file, "-o", "out.parquet"
    commands = [("reconstruct", url, "-o", "out.parquet"), ("report", events_file, url, "-o", "out")]
    commands += [(*reconstruct, option, url) for option in ("--pmts", "--offsets", "--config", "--tuned", "-o")]
    commands += [(*reconstruct, "--tracker", f"{url}:track"), ("validate", "--reference", url)]
    for command in commands:
        line = refused(*command)
        assert (url.partition("//")[0] in line, "URLs are not read" in line) == (True, True), command
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16"])
def test_a_status_keeps_its_text_in_any_encoding(sample, tmp_path, encoding):
    tracks = sample.true_tracks()
    tracks.loc[[5, 59], "status"] = ["échec: trop tôt", "“größer” als 5 µs, 2 €"]
    tracks.to_csv(tmp_path / "tracks.csv", encoding=encoding)
    assert TrackFiles(tmp_path / "tracks.csv").read()["status"].tolist() == tracks["status"].tolist()


@pytest.mark.parametrize("live", [True, False])
def test_two_live_pmts_at_one_position_are_named(tmp_path, live):
    table = EH1.pmts.to_frame().assign(live=True)
    place = ["x_m", "y_m", "z_m", "nx", "ny", "nz"]
    table.loc[6, [*place, "live"]] = [*table.loc[2, place] + 0.001, live]
    table.to_csv(tmp_path / "pmts.csv", index=False)
    _, warned = with_warnings(recon.load_hall, "EH1", tmp_path / "pmts.csv")
    assert ["PMT 3 and 7 are at one position" in text for text in warned] == [True] * live
