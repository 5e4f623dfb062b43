"""The same events and tracks, however the work is divided."""

import pickle
import shutil
import threading
import time

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from distributed import Client, LocalCluster

import recon
import validation
from recon.base.source import source_digest
from tests.helpers import DIRECT, EVENTS_FILE_SEED, ROOT, python_output, start_python

PRODUCTION = "simulate", "--events", 2500, "--seed", EVENTS_FILE_SEED


def same_rows(first, second):
    pd.testing.assert_frame_equal(*(pq.read_table(path).to_pandas() for path in (first, second)), check_exact=True)


@pytest.mark.parametrize("workers", [1, 3])
def test_any_number_of_workers(muonpool, events_file, tracks_file, workers):
    muonpool(*PRODUCTION, "--workers", workers, "-o", "events.parquet")
    same_rows("events.parquet", events_file)
    recon.reconstruct_files(
        recon.EventFiles(events_file), "t.parquet", rpc="require", settings=DIRECT, workers=recon.Workers(workers)
    )
    same_rows("t.parquet", tracks_file)


def test_shards(muonpool, refused, events_file, tracks_file, tmp_path):
    for index in (1, 2, 3):
        muonpool(*PRODUCTION, "--shard", f"{index}/3", "-o", f"run/{index}.parquet")
        assert muonpool("reconstruct", f"run/{index}.parquet", "-o", f"tracks/{index}.parquet").status == 0
    same_rows("run", events_file)
    recon.reconstruct_files(
        recon.EventFiles([f"run/{i}.parquet" for i in (3, 1, 2)]), "t.parquet", rpc="require", settings=DIRECT
    )
    same_rows("t.parquet", tracks_file)
    assert muonpool("report", "run", "tracks", "-o", "out").status == 0

    second, command = tmp_path / "run/2.parquet", ("reconstruct", "run", "-o", "t.parquet")
    (tmp_path / "run/copy.parquet").write_bytes(second.read_bytes())
    assert "shard 2/3 is given twice" in refused(*command)
    (tmp_path / "run/copy.parquet").unlink()
    pq.write_table(pq.read_table(second)[:100], second)
    assert "shard 2/3 holds 100 of its 833 events" in refused(*command)
    second.unlink()
    assert "shard 2/3 of its production is missing" in refused(*command)
    assert "from 1 to N" in refused(*PRODUCTION, "--shard", "0/3", "-o", "x.parquet")


@pytest.fixture(scope="module")
def cluster():
    """A real scheduler on loopback, with workers that are processes of their own."""
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as scheduler, Client(scheduler) as client:
        command = "-m", "distributed.cli.dask_worker", scheduler.scheduler_address, "--host", "127.0.0.1"
        workers = [start_python(*command, "--nthreads", 1, "--no-nanny", "--no-dashboard") for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=120)
            yield client, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.communicate()


def test_dask_gives_the_same_results(muonpool, cluster, events_file, tracks_file):
    address = cluster[0].scheduler.address
    assert muonpool(*PRODUCTION, "--scheduler", address, "-o", "events.parquet").status == 0
    same_rows("events.parquet", events_file)
    events, remote = recon.EventFiles(events_file), recon.Workers(scheduler=address)
    recon.reconstruct_files(events, "t.parquet", rpc="require", settings=DIRECT, workers=remote)
    same_rows("t.parquet", tracks_file)
    here, there = (recon.calibrate(events, workers=workers).offsets.offset_ns for workers in (recon.Workers(), remote))
    np.testing.assert_allclose(there, here, atol=1e-6)


def test_a_worker_with_other_source_is_refused(refused, cluster, events_file, monkeypatch):
    monkeypatch.setattr("recon.base.cluster._SOURCE", "edited")
    line = refused("reconstruct", events_file, "--scheduler", cluster[0].scheduler.address, "-o", "t.parquet")
    assert "a Dask worker runs other muonpool source" in line


def test_the_source_digest_follows_code_and_data_but_not_line_endings(tmp_path):
    package = shutil.copytree(ROOT / "recon", tmp_path / "recon", ignore=shutil.ignore_patterns("__pycache__"))

    def digest():
        return python_output("-c", "from recon.base.source import source_digest as d; print(d())", cwd=tmp_path)

    (package / "hits.py").write_bytes((package / "hits.py").read_bytes().replace(b"\n", b"\r\n"))
    assert digest() == source_digest()
    (package / "likelihood/light_model.npz").write_bytes(b"refitted")
    assert digest() != source_digest()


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


def test_a_worker_killed_in_mid_run_loses_nothing(cluster, tmp_path):
    client, workers = cluster

    def kill_once_both_are_busy():
        deadline = time.monotonic() + 120
        while not all(client.processing().values()) and time.monotonic() < deadline:
            time.sleep(0.01)
        workers[0].kill()

    killer = threading.Thread(target=kill_once_both_are_busy)
    killer.start()
    validation.simulate_file(
        tmp_path / "dask.parquet", "EH1", 40_000, 2, workers=recon.Workers(scheduler=client.scheduler.address)
    )
    assert workers[0].poll() is not None
    killer.join()
    validation.simulate_file(tmp_path / "local.parquet", "EH1", 40_000, 2)
    assert pq.read_table(tmp_path / "dask.parquet").equals(pq.read_table(tmp_path / "local.parquet"))


def test_a_terminated_job_leaves_the_earlier_output(tmp_path):
    (tmp_path / "events.parquet").write_text("earlier")
    job = start_python("-m", "validation", "simulate", "--events", 10**7, "-o", "events.parquet", cwd=tmp_path)
    while job.poll() is None and not list(tmp_path.glob(".*.partial")):
        time.sleep(0.05)
    job.terminate()
    assert (job.communicate()[1], job.returncode) == ("", 143)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("events.parquet", "earlier")]
