"""The cache's folder is found in the documented order, and its locks neither leak nor hang."""

import errno
import os
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from recon.base import cache

VARIABLES = ["MUONPOOL_CACHE_DIR", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"]


@pytest.fixture
def entry(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "cache_root", lambda: tmp_path)
    return cache.cache_entry("kind", "key")


@pytest.mark.parametrize("first", VARIABLES)
def test_the_first_folder_that_can_be_written_is_taken(tmp_path, monkeypatch, first):
    for index, name in enumerate(VARIABLES):
        monkeypatch.setenv(name, str(tmp_path / name))
        if index < VARIABLES.index(first):
            (tmp_path / name).write_text("no folder")
    assert cache.cache_root.__wrapped__().is_relative_to(tmp_path / first)


def test_another_users_folder_is_not_taken(tmp_path, monkeypatch):
    for name in VARIABLES:
        monkeypatch.setenv(name, str(tmp_path / name))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(cache, "_user", lambda: os.getuid() + 1)
    root = cache.cache_root.__wrapped__()
    assert (root.parent, root.name == f"muonpool-{os.getuid() + 1}") == (tmp_path, False)


def test_threads_fill_an_entry_one_at_a_time(entry):
    steps = []

    def fill(_):
        with cache.one_at_a_time(entry):
            steps.append("enter")
            time.sleep(0.05)
            steps.append("leave")

    with ThreadPoolExecutor(3) as threads:
        list(threads.map(fill, range(3)))
    assert steps == ["enter", "leave"] * 3


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_does_not_stop_a_run(entry, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refuse)
    with cache.one_at_a_time(entry), cache.one_at_a_time(entry):
        (entry / "result").touch()
        cache.seal(entry)
    assert cache.is_intact(entry)
