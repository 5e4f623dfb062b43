"""The same events and tracks, however the work is divided."""

import shutil
import time

import pyarrow.parquet as pq
import pytest

import recon
from recon.base.source import source_digest
from tests.helpers import DIRECT, EVENTS_FILE_SEED, ROOT, python_output, same_rows, start_python

PRODUCTION = "simulate", "--events", 2500, "--seed", EVENTS_FILE_SEED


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


def test_the_source_digest_follows_code_and_data_but_not_line_endings(tmp_path):
    package = shutil.copytree(ROOT / "recon", tmp_path / "recon", ignore=shutil.ignore_patterns("__pycache__"))

    def digest():
        return python_output("-c", "from recon.base.source import source_digest as d; print(d())", cwd=tmp_path)

    (package / "hits.py").write_bytes((package / "hits.py").read_bytes().replace(b"\n", b"\r\n"))
    assert digest() == source_digest()
    (package / "likelihood/light_model.npz").write_bytes(b"refitted")
    assert digest() != source_digest()


@pytest.mark.parametrize("own", ["validation.py", "toymc/__init__.py"])
def test_a_users_module_with_the_name_of_one_of_ours_is_not_our_source(tmp_path, own):
    (tmp_path / own).parent.mkdir(exist_ok=True)
    (tmp_path / own).touch()
    program = "from recon.base.source import source_digest as d; print(d())"
    assert python_output("-c", program, cwd=tmp_path) == source_digest()


def test_a_terminated_job_leaves_the_earlier_output(tmp_path):
    (tmp_path / "events.parquet").write_text("earlier")
    job = start_python("-m", "validation", "simulate", "--events", 10**7, "-o", "events.parquet", cwd=tmp_path)
    while job.poll() is None and not list(tmp_path.glob(".*.partial")):
        time.sleep(0.05)
    job.terminate()
    assert (job.communicate()[1], job.returncode) == ("", 143)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("events.parquet", "earlier")]
