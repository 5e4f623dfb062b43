import awkward as ak
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot

import recon
import validation
from recon.files.identity import fingerprint
from recon.files.track_files import TrackFiles
from recon.tracks import REQUIRED_COLUMNS
from tests.helpers import DIRECT, EVENTS_FILE_SEED, ROOT, generator, true_offsets
from tests.recon.inputs.layouts import HITS, to_root

FIXTURES = ROOT / "tests" / "fixtures"
pytestmark = pytest.mark.filterwarnings("ignore:.*design layout")


def tracks_of(events, tmp_path, name="tracks.parquet", rpc="off"):
    recon.reconstruct_files(events, tmp_path / name, rpc=rpc, settings=DIRECT)
    return TrackFiles(tmp_path / name).read([])


@pytest.fixture(scope="module")
def frame(events_file):
    return pd.read_parquet(events_file)


@pytest.fixture(scope="module")
def foreign(events_file):
    """Opens a file without metadata."""
    offsets = events_file.with_name("offsets.csv")
    recon.EventFiles(events_file).offsets.write(offsets)
    return lambda path, **given: recon.EventFiles(
        path, hall="EH1", offsets=offsets, settings=DIRECT.input.changed(**given)
    )


@pytest.fixture(scope="module")
def expected(frame, foreign, tmp_path_factory):
    folder = tmp_path_factory.mktemp("expected")
    frame.to_parquet(folder / "events.parquet")
    return tracks_of(foreign(folder / "events.parquet"), folder)


def test_flat_hits_in_any_order(frame, foreign, expected, tmp_path):
    flat = frame[["event_id", *HITS]].explode(HITS).rename(columns=lambda name: name.removeprefix("hit_"))
    flat.sample(frac=1, random_state=0).astype({"charge_pe": float}).to_csv(
        tmp_path / "hits.csv", sep=";", decimal=",", index=False
    )
    pd.testing.assert_frame_equal(tracks_of(foreign(tmp_path / "hits.csv"), tmp_path), expected)


def test_times_may_stand_for_tdc_counts(frame, foreign, expected, tmp_path):
    frame.assign(hit_time_ns=(1100 - frame["hit_tdc"]) * 1.5625).drop(columns="hit_tdc").to_parquet(
        tmp_path / "times.parquet"
    )
    pd.testing.assert_frame_equal(tracks_of(foreign(tmp_path / "times.parquet"), tmp_path), expected)


@pytest.mark.parametrize("rntuple", [False, True])
def test_root_with_other_names_and_units(frame, foreign, expected, tmp_path, rntuple):
    theirs = {"event_id": "evt", "hit_pmt": "channel", "hit_tdc": "tdc", "hit_charge_pe": "adc"}
    branches = {name: ak.Array([np.asarray(v).tolist() for v in frame[ours]]) for ours, name in theirs.items()}
    path, _ = to_root(branches | {"adc": 4 * branches["adc"]}, tmp_path, rntuple)
    events = foreign(path, columns=theirs, scales={"hit_charge_pe": 0.25})
    pd.testing.assert_frame_equal(tracks_of(events, tmp_path), expected)


def test_root_out_and_in_again(events_file, tracks_file, tmp_path):
    validation.simulate_file(tmp_path / "events.root", "EH1", 2500, EVENTS_FILE_SEED)
    tracks = tracks_of(recon.EventFiles(tmp_path / "events.root"), tmp_path, "tracks.root", "require")
    pd.testing.assert_frame_equal(tracks, TrackFiles(tracks_file).read([]))
    assert uproot.open(tmp_path / "tracks.root").classnames(cycle=False)["tracks"] == "TTree"
    assert validation.report(recon.EventFiles(events_file), tmp_path / "tracks.root", tmp_path).passed


def test_a_folder_a_pattern_and_a_list_are_the_same_events(frame, foreign, expected, tmp_path):
    (tmp_path / "run").mkdir()
    paths = [tmp_path / "run" / f"part{number}.parquet" for number in (2, 10)]
    for path, part in zip(paths, (frame[:700], frame[700:]), strict=True):
        part.to_parquet(path)
    for given in (tmp_path / "run", tmp_path / "run" / "part*.parquet", paths):
        pd.testing.assert_frame_equal(tracks_of(foreign(given), tmp_path), expected)


def test_zero_events_give_an_empty_track_file(tmp_path):
    validation.simulate_file(tmp_path / "none.parquet", "EH3", 0, 1)
    tracks = tracks_of(recon.EventFiles(tmp_path / "none.parquet"), tmp_path)
    assert (len(tracks), list(tracks)) == (0, REQUIRED_COLUMNS)


SPOILT = {
    "no column hit_charge_pe": lambda frame: frame.drop(columns="hit_charge_pe"),
    "event 0: PMT": lambda frame: frame.assign(hit_pmt=frame["hit_pmt"] + 1000),
    "differ in length": lambda frame: frame.assign(hit_tdc=frame["hit_tdc"].str[1:]),
    "event_id 3 is twice": lambda frame: frame.assign(event_id=frame["event_id"].replace(2400, 3)),
    "must hold numbers": lambda frame: frame.assign(hit_charge_pe="high"),
    "over the limit of 20,000": lambda frame: frame[:1].assign(**{name: [np.ones(20_001, int)] for name in HITS}),
}


@pytest.mark.parametrize("cause", SPOILT)
def test_spoilt_events_are_refused_and_the_earlier_output_stays(refused, frame, tmp_path, cause):
    SPOILT[cause](frame).to_parquet("bad.parquet")
    (tmp_path / "out.parquet").write_text("earlier")
    line = refused("reconstruct", "bad.parquet", "--hall", "EH1", "--offsets", "zero", "-o", "out.parquet")
    assert cause in line and "bad.parquet" in line
    assert (tmp_path / "out.parquet").read_text() == "earlier"
    assert len(list(tmp_path.iterdir())) == 2


def test_missing_truncated_and_unexplained_files(refused, events_file, frame, tmp_path):
    (tmp_path / "cut.parquet").write_bytes(events_file.read_bytes()[:-500])
    (tmp_path / "cut.root").write_bytes((FIXTURES / "events.root").read_bytes()[:-500])
    frame.to_parquet("bare.parquet")
    for arguments, cause in [
        (["absent.parquet"], "no such file"),
        (["cut.parquet"], "truncated"),
        (["cut.root"], "truncated"),
        (["bare.parquet"], "give --hall"),
        (["bare.parquet", "--hall", "EH1"], "give --offsets"),
        ([events_file, events_file], "given twice"),
        ([events_file, "--rpc", "maybe"], "unknown rpc mode"),
    ]:
        assert cause in refused("reconstruct", *arguments, "-o", "out.parquet")
    assert "is an input" in refused("reconstruct", events_file, "-o", events_file)


def test_offsets_must_match_the_table(muonpool, refused, events_file):
    offsets = recon.EventFiles(events_file).offsets.to_frame()
    command = "reconstruct", events_file, "--offsets", "offsets.csv", "-o", "out.parquet"
    offsets[1:].to_csv("offsets.csv", index=False)
    assert "no row for live PMT 1;" in refused(*command)
    offsets.assign(pmt=offsets["pmt"] + 1).to_csv("offsets.csv", index=False)
    assert "PMT 289 not in the PMT table" in refused(*command)
    offsets.assign(offset_ns=offsets["offset_ns"].where(offsets["pmt"] != 105)).to_csv("offsets.csv", index=False)
    assert "PMT 105: the offset is unmeasured" in muonpool(*command).err
    assert 105 not in pd.read_parquet("out.parquet")["used_pmts"].explode().dropna().tolist()


def test_a_fallback_goes_into_a_copy_even_after_the_hall_was_read(frame, tmp_path):
    frame.to_parquet(tmp_path / "bare.parquet")
    validation.simulate_file(
        tmp_path / "dead.parquet", "EH1", 1, 1, settings=generator(electronics={"dead_share": 0.1}).settings
    )
    other = recon.EventFiles(tmp_path / "dead.parquet")
    events = recon.EventFiles(tmp_path / "bare.parquet", hall="EH1")
    assert events.hall.pmts.live.all()
    copy = events.fall_back_on({other.paths[0]: other.metadata})
    assert (copy.hall, copy.has_offsets) == (other.hall, True)
    assert (events.hall.pmts.live.all(), events.has_offsets) == (True, False)


def test_a_newer_format_is_refused(events_file, tmp_path):
    table = pq.read_table(events_file)
    text = table.schema.metadata[b"muonpool"].replace(b'"format_version": 1', b'"format_version": 99')
    pq.write_table(table.replace_schema_metadata({"muonpool": text}), tmp_path / "newer.parquet")
    with pytest.raises(recon.InputError, match="upgrade muonpool"):
        recon.EventFiles(tmp_path / "newer.parquet")


def test_a_null_in_a_list_costs_only_its_event(frame, foreign, tmp_path):
    charges = [
        [None, *values[1:]] if index == 0 else values
        for index, values in enumerate(frame["hit_charge_pe"][:5].map(list))
    ]
    pq.write_table(pa.Table.from_pandas(frame[:5].assign(hit_charge_pe=charges)), tmp_path / "null.parquet")
    assert (tracks_of(foreign(tmp_path / "null.parquet"), tmp_path)["status"] == "invalid_hit").tolist() == [True] + [
        False
    ] * 4


@pytest.mark.parametrize("name", ["events.parquet", "events.root", "hits.csv"])
def test_event_files_of_format_1_open(name):
    given = (
        {"hall": "EH1", "pmts": FIXTURES / "pmts.csv", "offsets": FIXTURES / "offsets.csv"}
        if name == "hits.csv"
        else {}
    )
    events = recon.EventFiles(FIXTURES / name, **given)
    (batch,) = events.batches()
    assert (events.hall.name, len(events.hall.pmts), len(batch)) == ("EH1", 288, 12)
    assert events.offsets.offset_ns[0] == pytest.approx(17.818, abs=1e-3)
    for tracks in (TrackFiles(FIXTURES / "tracks.parquet"), TrackFiles(FIXTURES / "tracks.root")):
        table = tracks.read()
        assert table["event_id"].tolist() == batch.event_id.tolist()
        assert (tracks.may_be_of(fingerprint(batch)), tracks.may_be_of(fingerprint(batch) + 1)) == (True, False)
        assert {"chi2_per_dof", "used_pmts"} <= set(table)


def test_settings_of_the_first_release_open():
    assert validation.Config.from_toml(FIXTURES / "settings.toml").lms.min_use_hits == 8


def test_tables_made_in_memory_survive_pandas(tmp_path):
    made = generator(muons={"bundle_size": 2})
    events, truth = made.events(20)
    for table in (truth, recon.reconstruct(events, made.hall, true_offsets(made), rpc="require", settings=DIRECT)):
        table.to_parquet(tmp_path / "table.parquet")
        assert pd.read_parquet(tmp_path / "table.parquet").shape == table.shape
