"""The same events and tracks, however the work is divided."""

import threading
import time

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from distributed import Client, LocalCluster

import recon
import validation
from tests.helpers import DIRECT, start_python

PRODUCTION = "simulate", "--events", 2500, "--seed", 11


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
