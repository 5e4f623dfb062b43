from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

import recon
import validation
from muonpool.cli.main import run
from recon.base.interpreter import tune_interpreter
from tests.helpers import DIRECT, EVENTS_FILE_SEED

tune_interpreter()
settings.register_profile(
    "seeded", derandomize=True, max_examples=30, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def muonpool(capsys, tmp_path, monkeypatch):
    """Runs the command in an empty working folder."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        capsys.readouterr()
        return Outcome(run([str(argument) for argument in arguments]), *capsys.readouterr())

    return call


@pytest.fixture
def succeeds(muonpool):
    """Runs a command that must succeed, and returns what it prints."""

    def call(*arguments):
        status, out, err = muonpool(*arguments)
        assert status == 0, out + err
        return out

    return call


@pytest.fixture
def refused(muonpool):
    """Asserts that a command exits with 2 and one line of error, and returns that line."""

    def call(*arguments):
        status, _, err = muonpool(*arguments)
        errors = [line for line in err.splitlines() if not line.startswith("muonpool: warning")]
        assert (status, len(errors)) == (2, 1), err
        return errors[0]

    return call


@pytest.fixture(scope="session")
def events_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("sample") / "events.parquet"
    validation.simulate_file(path, "EH1", 2500, EVENTS_FILE_SEED)
    return path


@pytest.fixture(scope="session")
def tracks_file(events_file):
    path = events_file.with_name("tracks.parquet")
    recon.reconstruct_files(recon.EventFiles(events_file), path, rpc="require", settings=DIRECT)
    return path
