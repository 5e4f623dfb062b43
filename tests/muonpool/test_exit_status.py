"""The status 1 means a failed check and nothing else."""

import errno
import os
import subprocess
import sys
from unittest.mock import Mock

import pytest

import recon
from tests.helpers import ROOT


def as_a_files_fault():
    error = recon.InputError("a column must hold numbers")
    error.__context__ = MemoryError()
    return error


@pytest.mark.parametrize(
    ("error", "said"),
    [
        (KeyError("planted"), "Traceback"),
        (EOFError(), "Traceback"),
        (BrokenPipeError(errno.EPIPE, "planted"), "Traceback"),
        (OSError("a library does not load"), "Traceback"),
        (SystemExit(0), "Traceback"),
        (SystemExit("planted"), "Traceback"),
        (MemoryError(), "muonpool: error: out of memory"),
        (OSError(errno.ENOMEM, "planted"), "muonpool: error: out of memory"),
        (as_a_files_fault(), "muonpool: error: out of memory"),
    ],
)
def test_a_crash_exits_with_3(muonpool, monkeypatch, error, said):
    def crash(*_, **__):
        raise error

    monkeypatch.setattr("validation.samples.production._write", crash)
    status, _, err = muonpool("simulate", "-o", "events.parquet")
    assert (status, err.startswith(said)) == (3, True)


def test_so_does_one_that_leaves_no_memory_for_its_traceback(muonpool, monkeypatch):
    monkeypatch.setattr("validation.samples.production._write", Mock(side_effect=KeyError))
    monkeypatch.setattr("traceback.print_exception", Mock(side_effect=MemoryError))
    assert muonpool("simulate", "-o", "events.parquet").status == 3


def test_a_tracker_that_runs_out_of_memory_has_crashed(muonpool, events_file, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "greedy.py").write_text("def track(events, hall, offsets):\n    raise MemoryError\n")
    assert muonpool("reconstruct", events_file, "--tracker", "greedy.py:track", "-o", "t.parquet").status == 3


def test_a_reader_that_has_gone_does_not_change_the_status():
    read_end, write_end = os.pipe()
    os.close(read_end)
    with os.fdopen(write_end, "w") as pipe:
        command = [sys.executable, "-m", "muonpool", "settings"]
        done = subprocess.run(command, cwd=ROOT, stdout=pipe, stderr=subprocess.PIPE, timeout=600, check=False)
    assert (done.returncode, done.stderr) == (0, b"")
