"""Faults planted in a copy of the real source. Each one is compiled afresh, so these tests take a while."""

import json
import shutil
import subprocess

import pytest

from tests.helpers import ROOT

SMALL = "--light", "direct", "--rpc", "require", "--events", 5000
FAULTS = {
    "refractive index": ("recon/settings.py", "default=PHASE_INDEX", "default=1.5"),
    "time-walk sign": ("recon/hits.py", "return walk.at_2_pe_ns", "return -walk.at_2_pe_ns"),
    "x and y swapped in a kernel": ("recon/lms/state.py", "return hits.x[i], hits.y[i]", "return hits.y[i], hits.x[i]"),
}


def git(*arguments):
    identity = "-c", "user.name=muonpool tests", "-c", "user.email=tests@example.invalid"
    return subprocess.run(["git", *identity, *arguments], check=True, capture_output=True, text=True).stdout


@pytest.fixture
def checkout(muonpool, tmp_path):
    shutil.copytree(ROOT / "recon", "recon", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / ".gitignore").write_text("/reports/\n")
    git("init")
    git("add", ".")
    git("commit", "-m", "Base")
    return tmp_path


def test_an_unchanged_checkout_is_identical(muonpool, checkout):
    assert muonpool("regress", "--base", "HEAD", *SMALL).status == 0
    metrics = json.loads((checkout / "reports/regress/metrics.json").read_text())
    assert metrics["result"] == "identical"
    assert metrics["microseconds_per_event"]["EH1 direct rpc-require"]["new"] > 0


@pytest.mark.parametrize(("file", "old", "new"), FAULTS.values(), ids=FAULTS)
def test_a_planted_fault_is_caught_and_the_checkout_is_untouched(muonpool, checkout, file, old, new):
    source = (checkout / file).read_text()
    assert source.count(old) == 1
    (checkout / file).write_text(source.replace(old, new))
    status, out, _ = muonpool("regress", "--base", "HEAD", *SMALL)
    assert (status, "FAILED" in out) == (1, True)
    assert git("status", "--porcelain") == f" M {file}\n"


def test_what_cannot_be_compared_is_named(refused, checkout):
    assert "is no revision" in refused("regress", "--base", "--output=x")
    assert "nothing to compare" in refused("regress")
    (checkout / "recon/hits.py").write_text("import nothing_of_the_kind\n")
    assert "the working tree does not run: ModuleNotFoundError" in refused("regress", "--base", "HEAD", *SMALL)


def test_two_settings_files(muonpool, tmp_path):
    (tmp_path / "wrong.toml").write_text("[lms]\nrefractive_index = 1.6\n")
    assert muonpool("regress", "--new-config", "wrong.toml", *SMALL).status == 1
    assert "better" in muonpool("regress", "--base-config", "wrong.toml", *SMALL).out
