"""The same files and warnings on Dask as here. The scheduler is a real one on loopback, and workers are processes."""

import inspect
import pickle
import threading
import time
import warnings
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from distributed import Client

import recon
import validation
from recon.base.parts import FileStamp, PartsOnCluster
from recon.files.event_files import events_at
from recon.files.event_pass import EventPass
from recon.files.writers import TableWriter
from tests.helpers import DIRECT, EVENTS_FILE_SEED, same_rows, start_python, with_warnings
from tests.recon.inputs.layouts import HITS, hit_rows
from validation.benchmarking.cluster import loopback_cluster

PRODUCTION = "simulate", "--events", 2500, "--seed", EVENTS_FILE_SEED
TRACKERS = """
import os, sys, threading, time, warnings
import numpy as np, pandas as pd

class Unusual(RuntimeWarning): ...

def rows(events, **more):
    track = {"x0_m": 0, "y0_m": 0, "theta_deg": 1, "phi_deg": 0}
    return pd.DataFrame({"event_id": events.event_id, "status": "ok"} | track | more)

def with_global_state(events, hall, offsets):
    global current
    current = events
    time.sleep(0.3)
    return rows(events, first_id=current.event_id[0])

def warning(events, hall, offsets):
    warnings.warn("look at this", Unusual)
    assert not {1200, 2400} & set(events.event_id), "planted"
    return rows(events)

def failing(events, hall, offsets):
    warnings.warn("look at this", Unusual)
    return "no table"

def dividing_by_zero(events, hall, offsets):
    return rows(events, inverse=np.reciprocal(events.event_id % 500.0))

dividing_by_zero.thread_safe = True

def leaving_a_filter(events, hall, offsets):
    warnings.simplefilter("ignore", UserWarning)
    return rows(events).assign(theta_deg=180.001)

leaving_a_filter.thread_safe = True

class SlowToMake:
    thread_safe = True
    being_made = threading.Lock()

    def __init__(self):
        assert self.being_made.acquire(blocking=False)
        time.sleep(0.5)
        self.being_made.release()

    def __call__(self, events, hall, offsets):
        return rows(events)

def exiting(events, hall, offsets):
    sys.exit("planted")

def dying(events, hall, offsets):
    os._exit(1)

def with_changing_columns(events, hall, offsets):
    return rows(events, **({"late": 0.5, "record": [{"a": 1}] * len(events)} if events.event_id[0] == 1000 else {}))

def with_a_rare_note(events, hall, offsets):
    note = np.where(events.event_id % 2000 == 5, "rare", None)
    return rows(events, note=note, wide=list(np.zeros((len(events), 1100))))

def with_clashing_columns(events, hall, offsets):
    return rows(events, own="text" if events.event_id[0] == 1000 else 0.5)
"""


@pytest.fixture(scope="module")
def remote():
    with loopback_cluster(workers=2, threads=2) as (client, _):
        yield recon.Workers(scheduler=client.scheduler.address)


@pytest.fixture(scope="module")
def trackers(tmp_path_factory):
    path = tmp_path_factory.mktemp("trackers") / "mine.py"
    path.write_text(TRACKERS)
    return path


@pytest.fixture
def idle_client(monkeypatch):
    """Within the test, this process fails if it encodes a row, or reads any chunk but those that the checks sample.

    The workers are not affected.
    """
    chunks = EventPass.chunks

    def only_for_checks(*arguments):
        assert inspect.currentframe().f_back.f_code is events_at.__code__
        return chunks(*arguments)

    def forbid():
        monkeypatch.setattr(EventPass, "chunks", only_for_checks)
        monkeypatch.setattr(TableWriter, "_write_rows_of", None)
        monkeypatch.setattr("recon.files.writers._ParquetSink.write", None)

    return forbid


def reconstructed(events, output, workers, **options):
    """Return the statuses and the warnings."""
    summary, warned = with_warnings(recon.reconstruct_files, events, output, workers=workers, **options)
    return list(summary.statuses.items()), warned


def assert_as_here(events, remote, folder, meanwhile=lambda: None, **options):
    here = reconstructed(events(), folder / "here.parquet", recon.Workers(), **options)
    meanwhile()
    assert reconstructed(events(), folder / "there.parquet", remote, **options) == here
    same_rows(folder / "here.parquet", folder / "there.parquet")
    stored = (pq.read_metadata(folder / name).metadata[b"muonpool"] for name in ("here.parquet", "there.parquet"))
    assert len(set(stored)) == 1
    assert not list(folder.glob(".*"))
    return here[1]


def test_workers_write_the_events(muonpool, remote, events_file, idle_client, tmp_path):
    idle_client()
    assert muonpool(*PRODUCTION, "--scheduler", remote.scheduler, "-o", "events.parquet").status == 0
    assert pq.read_table("events.parquet").equals(pq.read_table(events_file), check_metadata=True)
    assert [path.name for path in tmp_path.iterdir()] == ["events.parquet"]


@pytest.mark.parametrize("options", [("--events", 0), ("--events", 2500, "--shard", "2/3", "--first-id", 7)])
@pytest.mark.parametrize("suffix", [".parquet", ".root"])
def test_shards_and_empty_files_in_both_formats(muonpool, remote, options, suffix):
    said = []
    for name, where in (("here", ()), ("there", ("--scheduler", remote.scheduler))):
        said.append(muonpool("simulate", *options, *where, "-o", name + suffix).out.replace(name + suffix, ""))
        assert muonpool("reconstruct", name + suffix, *where, "-o", f"{name}-tracks{suffix}").status == 0
        assert muonpool("reconstruct", name + suffix, "-o", f"{name}.pq").status == 0
    assert said[0] == said[1]
    same_rows("here.pq", "there.pq")


def as_one_row_group(frame, folder):
    frame.set_index("event_id").to_parquet(folder / "events.parquet")


def as_uneven_files(frame, folder):
    for number, rows in enumerate([frame[:30], frame[30:30], frame[30:1300], frame[1300:]]):
        (folder / f"run={number}").mkdir()
        rows.to_parquet(folder / f"run={number}/events.parquet", row_group_size=80)


def as_rows_of_hits(frame, folder):
    hit_rows(frame[["event_id", *HITS]]).to_parquet(folder / "hits.parquet")


@pytest.mark.parametrize("write", [as_one_row_group, as_uneven_files, as_rows_of_hits])
def test_workers_read_the_events_and_write_the_tracks(remote, events_file, idle_client, tmp_path, monkeypatch, write):
    frame = pd.read_parquet(events_file)
    for row in (1100, 2300):
        frame.at[row, "hit_charge_pe"] = np.r_[np.float32(-3), frame["hit_charge_pe"][row][1:]]
    # The workers have another working folder.
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    write(frame, Path("in"))
    warned = assert_as_here(
        lambda: recon.EventFiles("in", hall="EH1", offsets="zero"), remote, tmp_path, idle_client, settings=DIRECT
    )
    assert any("negative charge: 2 (the first is -3, in event 1100" in text for text in warned)


def test_an_id_that_repeats_in_another_part_is_refused(remote, events_file, tmp_path):
    frame = pd.read_parquet(events_file)
    frame.assign(event_id=frame["event_id"].replace(2400, 5)).to_parquet(tmp_path / "events.parquet")
    events = recon.EventFiles(tmp_path / "events.parquet", hall="EH1", offsets="zero")
    with pytest.raises(recon.InputError, match="event_id 5 is twice"):
        reconstructed(events, tmp_path / "tracks.parquet", remote)
    assert [path.name for path in tmp_path.iterdir()] == ["events.parquet"]


def test_a_campaign_is_monitored_alike(muonpool, remote, tmp_path, monkeypatch):
    changes = [{"event_id": 700, "pmts": [5, 6, 7, 8], "offset_ns": 10.0}]
    # A small sample would stay in the client's memory, and so not be read by the workers.
    monkeypatch.setattr("recon.files.event_files._MAX_KEPT_EVENTS", 0)
    settings = DIRECT.simulation.changed(light="realistic", changes=changes)
    validation.simulate_file("events.parquet", "EH1", 1400, EVENTS_FILE_SEED, settings=settings)
    assert muonpool("monitor", "events.parquet", "-o", "here").status == 1
    assert muonpool("monitor", "events.parquet", "--scheduler", remote.scheduler, "-o", "there").status == 1
    for name in ("changes.csv", "offsets.csv", "pmts.csv"):
        assert (tmp_path / "there" / name).read_text() == (tmp_path / "here" / name).read_text()


def test_the_live_time_and_the_flux_are_alike(succeeds, remote, tmp_path):
    (tmp_path / "quick.toml").write_text("[flux]\ntwin_events = 3000\n")
    for name, options in {"here": (), "there": ("--scheduler", remote.scheduler)}.items():
        succeeds("simulate", "--events", 3500, *options, "-o", f"{name}.parquet")
        succeeds("flux", f"{name}.parquet", "--config", "quick.toml", *options, "-o", name)
    assert (tmp_path / "there/flux.csv").read_text() == (tmp_path / "here/flux.csv").read_text()
    assert b"live_time" in pq.read_table("there.parquet").schema.metadata[b"muonpool"]


@pytest.mark.parametrize("first_events", [None, 10_500])
def test_a_calibration_adds_its_sums_alike(remote, idle_client, tmp_path, first_events):
    validation.simulate_file(tmp_path / "events.parquet", "EH1", 22_000, EVENTS_FILE_SEED)
    events = recon.EventFiles(tmp_path / "events.parquet")
    options = {"settings": DIRECT.changed(global_fit={"max_passes": 4}), "first_events": first_events}
    here = recon.calibrate(events, **options)
    idle_client()
    there = recon.calibrate(events, workers=remote, **options)
    np.testing.assert_array_equal(there.offsets.offset_ns, here.offsets.offset_ns)
    assert here.passes[-1].tracks > 0


@pytest.mark.parametrize("parts_seen", [0, 1])
def test_the_client_sends_what_a_worker_does_not_see(remote, events_file, tmp_path, monkeypatch, parts_seen):
    stamps, stamp_of = [], FileStamp.of

    def as_if_another_file(path):
        stamps.append(stamp_of(path))
        return stamps[-1] if len(stamps) <= parts_seen else stamps[-1]._replace(modified_ns=1)

    monkeypatch.setattr(FileStamp, "of", as_if_another_file)
    # The checks read their own samples on the client, whatever the workers see.
    monkeypatch.setattr("recon.reconstruction.check_files", lambda *_: [])
    sent, chunks = [], EventPass.chunks
    monkeypatch.setattr(EventPass, "chunks", lambda self, positions: sent.append(positions) or chunks(self, positions))
    assert_as_here(lambda: recon.EventFiles(events_file), remote, tmp_path, settings=DIRECT)
    assert sent == [range(2500), range(1000 * parts_seen, 2500)]


def test_the_client_writes_where_the_workers_cannot(muonpool, remote, events_file, monkeypatch):
    monkeypatch.setattr("recon.base.parts.hidden_beside", lambda _: Path("only-in-this-working-folder"))
    assert muonpool(*PRODUCTION, "--scheduler", remote.scheduler, "-o", "events.parquet").status == 0
    same_rows("events.parquet", events_file)


def test_parts_may_differ_in_their_columns(remote, events_file, trackers, tmp_path):
    tracker = f"{trackers}:with_changing_columns"
    assert_as_here(lambda: recon.EventFiles(events_file), remote, tmp_path, tracker=tracker)
    assert pd.read_parquet(tmp_path / "there.parquet")["late"].count() == 1000


def test_a_part_does_not_settle_the_types_of_the_output(remote, events_file, trackers, tmp_path, monkeypatch):
    """The second part begins with a whole row group that has no note."""
    monkeypatch.setattr(PartsOnCluster, "_parts", lambda _: [range(1000), range(1000, 2500)])
    assert_as_here(lambda: recon.EventFiles(events_file), remote, tmp_path, tracker=f"{trackers}:with_a_rare_note")
    monkeypatch.setattr(PartsOnCluster, "_parts", lambda _: [range(2500)])
    with pytest.raises(recon.InputError, match=r"t\.parquet: columns change"):
        clashing = f"{trackers}:with_clashing_columns"
        reconstructed(recon.EventFiles(events_file), tmp_path / "t.parquet", remote, tracker=clashing)


def test_the_likelihoods_warning_reaches_the_client(remote, tmp_path):
    validation.simulate_file(tmp_path / "direct.parquet", "EH1", 400, EVENTS_FILE_SEED)
    events = recon.EventFiles(tmp_path / "direct.parquet")
    warned = assert_as_here(lambda: events, remote, tmp_path, tracker="likelihood")
    assert any("do not fit the shipped light model" in text for text in warned)


def test_a_users_warnings_reach_the_client_in_every_run(remote, events_file, trackers, tmp_path):
    for _ in range(2):
        warned = assert_as_here(lambda: recon.EventFiles(events_file), remote, tmp_path, tracker=f"{trackers}:warning")
        assert sorted(text.partition(":")[0] for text in warned) == ["look at this", f"tracker {trackers}"]
    with pytest.warns(RuntimeWarning, match="look at this"), pytest.raises(recon.InputError, match="returned a str"):
        events = recon.EventFiles(events_file)
        recon.reconstruct_files(events, tmp_path / "t.parquet", tracker=f"{trackers}:failing", workers=remote)


@pytest.mark.parametrize(
    ("numpy_action", "own_filter", "failures"),
    [
        ("raise", {"action": "always"}, 5),
        ("warn", {"action": "error", "message": "divide", "category": RuntimeWarning}, 5),
        ("warn", {"action": "ignore", "module": "mine"}, 0),
    ],
)
def test_the_callers_filters_hold_everywhere(
    remote, events_file, trackers, tmp_path, numpy_action, own_filter, failures
):
    events, tracker = recon.EventFiles(events_file), f"{trackers}:dividing_by_zero"
    for workers in (recon.Workers(1), recon.Workers(2), remote):
        with warnings.catch_warnings(record=True, action="always") as caught, np.errstate(divide=numpy_action):
            warnings.filterwarnings(**own_filter)
            summary = recon.reconstruct_files(events, tmp_path / "t.parquet", tracker=tracker, workers=workers)
        assert summary.statuses.get("tracker_error", 0) == failures
        assert RuntimeWarning not in [each.category for each in caught]
        assert any(f"at {trackers}, line" in str(each.message) for each in caught) == bool(failures)


def test_a_filter_that_a_thread_leaves_behind_hides_no_warning(remote, events_file, trackers, tmp_path):
    events, tracker = recon.EventFiles(events_file), f"{trackers}:leaving_a_filter"
    for workers in (recon.Workers(2), remote):
        with pytest.warns(recon.InputWarning, match="theta just outside"):
            recon.reconstruct_files(events, tmp_path / "t.parquet", tracker=tracker, workers=workers)


def test_numpys_log_file_stays_with_the_client(remote, tmp_path):
    with (tmp_path / "numpy.log").open("w") as log, np.errstate(all="log", call=log):
        assert list(remote.map(abs, [-1, -2], "sizes")) == [1, 2]


def test_a_workers_threads_do_not_make_a_tracker_at_once(remote, events_file, trackers, tmp_path):
    options = {"tracker": f"{trackers}:SlowToMake", "workers": remote}
    summary = recon.reconstruct_files(recon.EventFiles(events_file), tmp_path / "t.parquet", **options)
    assert summary.statuses == {"ok": 2500}


def test_a_tracker_that_exits_has_crashed_and_leaves_the_workers_alive(muonpool, remote, events_file, trackers):
    options = "--tracker", f"{trackers}:exiting", "--scheduler", remote.scheduler
    status, _, err = muonpool("reconstruct", events_file, *options, "-o", "t.parquet")
    with Client(remote.scheduler, set_as_default=False) as client:
        assert (status, "planted" in err, len(client.nthreads())) == (3, True, 2)


def test_a_chunk_that_kills_its_workers_is_a_crash(muonpool, events_file, trackers):
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), loopback_cluster(workers=1) as (client, _):
        options = "--tracker", f"{trackers}:dying", "--scheduler", client.scheduler.address
        status, _, err = muonpool("reconstruct", events_file, *options, "-o", "t.parquet")
    assert (status, "killed several workers" in err) == (3, True)


def test_a_run_whose_finished_results_died_with_the_last_worker_says_so():
    with loopback_cluster(workers=1) as (client, (process,)):
        results = recon.Workers(scheduler=client.scheduler.address).map(abs, range(3), "sizes")
        next(results)
        while any(client.processing().values()):
            time.sleep(0.05)
        process.kill()
        while client.nthreads():
            time.sleep(0.05)
        # The run's own client hears of the loss a moment later.
        time.sleep(1)
        with (
            warnings.catch_warnings(action="error", category=recon.InputWarning),
            pytest.raises(recon.InputWarning, match="has no workers left"),
        ):
            list(results)


def test_a_run_that_has_lost_all_workers_says_so(events_file, trackers, tmp_path):
    with (
        loopback_cluster(workers=1) as (client, _),
        warnings.catch_warnings(action="error", category=recon.InputWarning),
        pytest.raises(recon.InputWarning, match="has no workers left"),
    ):
        options = {"tracker": f"{trackers}:dying", "workers": recon.Workers(scheduler=client.scheduler.address)}
        recon.reconstruct_files(recon.EventFiles(events_file), tmp_path / "t.parquet", **options)


def test_a_tracker_that_is_not_thread_safe_has_each_worker_to_itself(remote, trackers, tmp_path):
    validation.simulate_file(tmp_path / "events.parquet", "EH1", 6000, EVENTS_FILE_SEED)
    events = recon.EventFiles(tmp_path / "events.parquet")
    reconstructed(events, tmp_path / "t.parquet", remote, tracker=f"{trackers}:with_global_state")
    tracks = pd.read_parquet(tmp_path / "t.parquet")
    assert (tracks["first_id"] == tracks["event_id"] // 1000 * 1000).all()


def test_a_worker_with_another_processor_is_named_once():
    with loopback_cluster(workers=1, NUMBA_CPU_NAME="generic") as (client, _):
        results = recon.Workers(scheduler=client.scheduler.address).map(abs, range(5), "items")
        with pytest.warns(recon.InputWarning) as caught:
            assert list(results) == list(range(5))
    (text,) = (str(each.message) for each in caught if each.category is recon.InputWarning)
    assert ("a Dask worker differs" in text, "as generic" in text, "numpy" in text) == (True, True, False)


def test_a_worker_with_other_libraries_is_named(remote, monkeypatch):
    ours = recon.base.machine.machine()
    monkeypatch.setattr("recon.base.cluster.machine", lambda: ours | {"numpy": "1.0"})
    with pytest.warns(recon.InputWarning, match=f"numpy: {ours['numpy']}, not 1.0"):
        list(remote.map(abs, [1], "items"))


def test_a_worker_with_other_source_is_refused(refused, remote, events_file, monkeypatch):
    monkeypatch.setattr("recon.base.cluster.SOURCE_DIGEST", "edited")
    line = refused("reconstruct", events_file, "--scheduler", remote.scheduler, "-o", "t.parquet")
    assert "a Dask worker runs other muonpool source" in line


def test_a_users_tracker_that_a_worker_has_in_another_version_is_refused(tmp_path):
    source = tmp_path / "mine.py"
    source.write_text("def track(events, hall, offsets): ...\n")
    sent = pickle.dumps(recon.load_tracker(f"{source}:track"))
    assert callable(pickle.loads(sent))
    source.write_text("def track(events, hall, offsets): return None\n")
    with pytest.raises(recon.InputError, match="other source of the tracker"):
        pickle.loads(sent)


def test_a_killed_scheduler_is_named_as_the_cause(refused, tmp_path):
    options = "--host", "127.0.0.1", "--port", 0, "--no-dashboard", "--scheduler-file", tmp_path / "at.json"
    scheduler = start_python("-m", "distributed.cli.dask_scheduler", *options, "--dashboard-address", "127.0.0.1:0")
    try:
        with Client(scheduler_file=str(tmp_path / "at.json"), timeout=120) as client:
            address = client.scheduler.address
        threading.Timer(3, scheduler.kill).start()
        line = refused(*PRODUCTION, "--scheduler", address, "-o", "events.parquet")
    finally:
        scheduler.kill()
        scheduler.communicate()
    assert f"Dask scheduler at {address}" in line
    assert not (tmp_path / "events.parquet").exists()


def test_a_worker_killed_in_mid_run_loses_nothing(tmp_path):
    def kill_once_both_are_busy():
        deadline = time.monotonic() + 120
        while not all(client.processing().values()) and time.monotonic() < deadline:
            time.sleep(0.01)
        workers[0].kill()

    with loopback_cluster(workers=2) as (client, workers):
        killer = threading.Thread(target=kill_once_both_are_busy)
        killer.start()
        remote = recon.Workers(scheduler=client.scheduler.address)
        validation.simulate_file(tmp_path / "dask.parquet", "EH1", 40_000, 2, workers=remote)
        assert workers[0].poll() is not None
        killer.join()
    validation.simulate_file(tmp_path / "local.parquet", "EH1", 40_000, 2)
    assert pq.read_table(tmp_path / "dask.parquet").equals(pq.read_table(tmp_path / "local.parquet"))
