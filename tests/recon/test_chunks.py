"""Results and warnings do not depend on how a file is divided, and a chunk's hits are bounded."""

import gc
import itertools
import pickle
from collections import Counter

import awkward as ak
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st

import recon
from recon.files import root
from recon.files.chunks import MOST_CHUNK_HITS, chunks_of
from recon.files.formats import open_binary
from recon.files.joining import JoinedParquet
from tests.helpers import DIRECT, EH1, python_output, same_rows, with_warnings
from tests.recon.inputs.layouts import HITS, hit_rows
from validation.measure.truth import first_with_truth
from validation.tuning.data import read_data

COLUMNS = ["event_id", *HITS]


def chunks(hits, cuts, rows, first=0):
    table = pa.table({"row": np.arange(len(hits)), "hits": np.array(hits, np.int64)})
    bounds = sorted({first, len(hits), *(cut for cut in cuts if first < cut < len(hits))})
    pieces = [table[start:stop] for start, stop in itertools.pairwise(bounds)]
    return [chunk["row"].to_pylist() for chunk in chunks_of(pieces, rows, lambda t: t["hits"].to_numpy())]


@given(
    st.lists(st.sampled_from([0, 1, MOST_CHUNK_HITS // 3, MOST_CHUNK_HITS, 2 * MOST_CHUNK_HITS]), min_size=8),
    st.sets(st.integers(0, 30)),
    st.integers(1, 7),
)
def test_chunks_depend_on_neither_the_pieces_nor_the_first_block(hits, cuts, rows):
    whole = chunks(hits, (), rows)
    assert list(itertools.chain(*whole)) == list(range(len(hits)))
    assert all(len(own) == 1 or sum(hits[row] for row in own) <= MOST_CHUNK_HITS for own in whole)
    assert chunks(hits, cuts, rows) == whole
    assert chunks(hits, cuts, rows, first=rows) == [own for own in whole if own[0] >= rows]


def as_awkward(frame):
    lists = {name: ak.unflatten(np.concatenate(list(frame[name])), frame[name].map(len).to_numpy()) for name in HITS}
    return {"event_id": ak.Array(frame["event_id"].to_numpy()), **lists}


def to_parquet(frame, path, rows):
    frame.to_parquet(path, row_group_size=rows)


def to_tree(frame, path, rows):
    with uproot.recreate(path) as file:
        tree = file.mktree("events", {name: array.type.content for name, array in as_awkward(frame).items()})
        for first in range(0, len(frame), rows):
            tree.extend(as_awkward(frame[first : first + rows]))


def to_plain_root(frame, path, rows):
    """Write what uproot makes by default: an RNTuple, or in its earlier releases a TTree."""
    with uproot.recreate(path) as file:
        file["events"] = as_awkward(frame[:rows])
        for first in range(rows, len(frame), rows):
            file["events"].extend(as_awkward(frame[first : first + rows]))


WRITERS = [to_parquet, to_tree, to_plain_root]


@pytest.fixture(scope="module")
def frame(events_file):
    """Events with a saturated charge that repeats, which only a chunk of many events can tell from a true one."""
    frame = pd.read_parquet(events_file, columns=COLUMNS)
    for row in range(0, 1000, 100):
        frame.at[row, "hit_charge_pe"] = np.r_[np.float32(4095), frame["hit_charge_pe"][row][1:]]
    return frame


def opened(path):
    return recon.EventFiles(path, hall="EH1", offsets="zero")


@pytest.mark.parametrize("write", WRITERS)
def test_tracks_offsets_and_warnings_do_not_depend_on_row_groups(frame, tmp_path, write):
    def results(name):
        events = opened(tmp_path / "events")
        recon.reconstruct_files(events, tmp_path / name, settings=DIRECT)
        return recon.calibrate(events, settings=DIRECT.changed(global_fit={"max_passes": 2})).offsets.to_frame()

    to_parquet(frame, tmp_path / "events", len(frame))
    offsets, warned = with_warnings(results, "whole.parquet")
    assert any("placeholder or an overflow: 10 " in text for text in warned)
    for rows in (80, 1700):
        write(frame, tmp_path / "events", rows)
        other_offsets, other_warned = with_warnings(results, "divided.parquet")
        same_rows(tmp_path / "divided.parquet", tmp_path / "whole.parquet")
        assert (other_offsets.equals(offsets), other_warned) == (True, warned)


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("rows", [80, 1700])
def test_a_reader_can_travel_and_start_anywhere(frame, tmp_path, write, rows):
    write(frame, tmp_path / "events", rows)
    file = pickle.loads(pickle.dumps(open_binary(tmp_path / "events", None)))
    for first in (0, 1000, 1700, 2499, 2500):
        read = [row for piece in file.pieces(COLUMNS, 1000, first) for row in piece["hit_pmt"].to_pylist()]
        assert read == [list(own) for own in frame["hit_pmt"][first:]]


def test_a_parquet_file_without_a_row_group_has_no_pieces(tmp_path):
    pq.ParquetWriter(tmp_path / "events", pa.schema({"event_id": pa.int64()})).close()
    assert pq.read_metadata(tmp_path / "events").num_row_groups == 0
    assert list(open_binary(tmp_path / "events", None).pieces(["event_id"], 1000, 0)) == []


def test_a_parquet_footer_is_freed_with_its_reader(frame, tmp_path):
    """A Dask worker reads the footer again for each part, and a hundred parts may pass between garbage collections."""

    def footers():
        return sum(type(each) is pq.FileMetaData for each in gc.get_objects())

    to_parquet(frame, tmp_path / "events", 80)
    gc.disable()
    try:
        before = footers()
        pieces = open_binary(tmp_path / "events", None).pieces(COLUMNS, 1000, 1000)
        next(pieces)
        assert footers() == before + 1
        del pieces
        assert footers() == before
    finally:
        gc.enable()


@pytest.mark.parametrize(("copies", "rows"), [(10, 25_000), (6, 1000)])
@pytest.mark.parametrize("write", [to_tree, to_plain_root])
def test_a_long_basket_is_unpacked_once_and_short_ones_together(frame, tmp_path, monkeypatch, write, copies, rows):
    write(pd.concat([frame] * copies), tmp_path / "events", rows)
    unpacked, unpack = Counter(), root._read_as_arrow
    monkeypatch.setattr(
        root, "_read_as_arrow", lambda source, key, *rest: unpacked.update([key]) or unpack(source, key, *rest)
    )
    assert sum(map(len, open_binary(tmp_path / "events", None).read(COLUMNS))) == copies * len(frame)
    assert unpacked == dict.fromkeys(COLUMNS, 1)


@pytest.mark.statistical
def test_the_light_model_is_judged_on_the_whole_run(frame, tmp_path):
    (tmp_path / "run").mkdir()
    for first in range(0, 400, 80):
        frame[first : first + 80].to_parquet(tmp_path / "run" / f"{first}.parquet")
    for events, is_judged in ((tmp_path / "run", True), (tmp_path / "run/0.parquet", False)):
        _, warned = with_warnings(recon.reconstruct_files, opened(events), tmp_path / "t.pq", tracker="likelihood")
        assert any("do not fit the shipped light model" in text for text in warned) == is_judged


@pytest.mark.parametrize(("failing", "is_refused"), [(range(2480, 2500), False), (range(2500), True)])
def test_a_failing_tracker_is_judged_on_the_whole_run(frame, tmp_path, failing, is_refused):
    tried = set()

    def tracker(events, hall, offsets):
        tried.update(events.event_id)
        assert not set(events.event_id) & set(failing)
        return pd.DataFrame({"event_id": events.event_id, "status": "gave_up"})

    (tmp_path / "run").mkdir()
    for first, stop in itertools.pairwise([0, 600, 1200, 2480, 2500]):
        frame[first:stop].to_parquet(tmp_path / "run" / f"{first}.parquet")
    arguments = recon.reconstruct_files, opened(tmp_path / "run"), tmp_path / "t.parquet"
    if is_refused:
        with pytest.raises(recon.InputError, match="fails on every event"):
            with_warnings(*arguments, tracker=tracker)
        assert len(tried) == 1200
    else:
        assert with_warnings(*arguments, tracker=tracker)[0].statuses == {"gave_up": 2480, "tracker_error": 20}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("tracker", ["lms", "likelihood"])
def test_our_columns_have_their_types_even_where_no_event_is_tried(frame, tmp_path, tracker):
    def schema(count, rpc):
        frame[:count].to_parquet(tmp_path / "events")
        recon.reconstruct_files(opened(tmp_path / "events"), tmp_path / "t.parquet", tracker=tracker, rpc=rpc)
        return pq.read_schema(tmp_path / "t.parquet")

    assert schema(20, "require") == schema(0, "off") == schema(20, "off")


def test_no_count_of_what_was_left_out_comes_with_a_refusal(frame, tmp_path):
    """Such a count would depend on how far the reader had got."""
    frame.assign(event_id=frame["event_id"].replace(1500, 5)).to_parquet(tmp_path / "events")

    def read():
        with pytest.raises(recon.InputError, match="event_id 5 is twice"):
            list(opened(tmp_path / "events").batches())

    assert [text for text in with_warnings(read)[1] if "placeholder" in text] == []


def crowded_events(count, hits=20_000):
    rng = np.random.default_rng(1)
    one = rng.choice(EH1.pmts.pmt, hits).astype("i2"), rng.integers(900, 1000, hits, "i2"), 1 + rng.random(hits, "f4")
    starts = np.arange(count + 1, dtype=np.int32) * hits
    lists = [pa.ListArray.from_arrays(starts, np.tile(values, count)) for values in one]
    return pa.table([np.arange(count), *lists], COLUMNS)


def as_rows_of_hits(frame, path, _):
    hit_rows(frame).to_parquet(path)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("write", [*WRITERS, as_rows_of_hits])
def test_chunks_are_bounded_by_their_hits(tmp_path, write):
    write(crowded_events(120).to_pandas(), tmp_path / "events", 1000)
    assert [len(batch) for batch in opened(tmp_path / "events").batches()] == [50, 50, 20]


def test_the_most_crowded_events_are_read_in_little_memory(tmp_path):
    """The arrays of one chunk of 1,000 such events would alone take 480 MB."""
    pq.write_table(crowded_events(1000), tmp_path / "events.parquet")
    code = """import pyarrow, recon, tracemalloc
events = recon.EventFiles("events.parquet", hall="EH1", offsets="zero")
tracemalloc.start()
assert sum(map(len, events.batches())) == 1000
print(tracemalloc.get_traced_memory()[1] + pyarrow.default_memory_pool().max_memory())"""
    assert int(python_output("-c", code, cwd=tmp_path)) < 400e6


@pytest.mark.filterwarnings("ignore")
def test_a_sample_that_a_fit_holds_in_memory_has_one_hit_for_each_pmt(tmp_path):
    truth = {"true_x0_m": 1.0, "true_y0_m": 2.0, "true_theta_deg": 30.0, "true_phi_deg": 40.0}
    crowded_events(1100, hits=3000).to_pandas().assign(**truth).to_parquet(tmp_path / "events")
    events = opened(tmp_path / "events")
    for held in (first_with_truth(events, 1100)[0], read_data(events, "zero", 1100, recon.Workers()).events):
        assert (len(held), np.diff(held.hit_start).max()) == (1100, len(EH1.pmts))


def test_joined_files_read_as_one_with_their_statistics(tmp_path):
    rng = np.random.default_rng(1)
    columns = {f"column {i}": rng.random(200) for i in range(16)}
    table = pa.table(columns | {"id": np.arange(-100, 100), "list": [[True, None], []] * 100, "text": ["é"] * 200})
    joined = JoinedParquet(tmp_path / "joined")
    for part, fits in [(table[:150], True), (table.drop_columns("id"), False), (table[150:], True)]:
        pq.write_table(part, tmp_path / "part", row_group_size=7, write_page_checksum=True)
        assert joined.append(tmp_path / "part") == fits
    joined.close()
    assert pq.read_table(tmp_path / "joined", page_checksum_verification=True).equals(table)
    assert pq.read_table(tmp_path / "joined", filters=[("id", ">=", 90)]).equals(table[190:])
