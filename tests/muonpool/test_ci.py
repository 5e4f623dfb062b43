"""The workflow and the install environment, as far as they can be checked without GitHub."""

import configparser
import re
import shlex
import shutil
import subprocess

import pytest
import yaml

from tests.helpers import ROOT, commit_copy, git

WORKFLOW = ROOT / ".github/workflows/ci.yml"
JOBS = yaml.safe_load(WORKFLOW.read_text())["jobs"]
# The first major version of each that runs on Node 24.
CURRENT_ACTIONS = {"checkout": 5, "setup-python": 6, "cache": 5, "upload-artifact": 6}


def steps_using(action, job):
    return [step for step in job["steps"] if step.get("uses", "").startswith(f"actions/{action}@")]


def shallow_clone(origin, depth):
    git("clone", "--depth", str(depth), origin.as_uri(), "a clone", cwd=origin.parent)
    return origin.parent / "a clone"


@pytest.mark.skipif(not shutil.which("actionlint"), reason="actionlint is not on PATH")
def test_actionlint_passes():
    done = subprocess.run(["actionlint", WORKFLOW], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout


def test_every_job_has_a_time_limit_and_current_actions():
    assert [name for name, job in JOBS.items() if "timeout-minutes" not in job] == []
    used = re.findall(r"uses: actions/([\w-]+)\S*@v(\d+)", WORKFLOW.read_text())
    assert {name for name, _ in used} == set(CURRENT_ACTIONS)
    assert [name for name, major in used if int(major) < CURRENT_ACTIONS[name]] == []


def test_only_main_saves_caches_and_regress_finds_one():
    for job in JOBS.values():
        assert not steps_using("cache", job)
        for step in steps_using("cache/save", job):
            assert "github.event_name == 'push'" in f"{job.get('if')} {step.get('if')}"
    (wanted,), (made,) = (steps_using("cache/restore", JOBS[name]) for name in ("regress", "regress-base"))
    assert made["with"]["key"].startswith(wanted["with"]["restore-keys"])
    assert steps_using("cache/save", JOBS["regress-base"])
    assert "github.sha" not in WORKFLOW.read_text()


def test_ci_builds_the_manual_and_keeps_its_site():
    tox = configparser.ConfigParser(interpolation=None)
    tox.read(ROOT / "tox.ini")
    assert "docs" in tox["tox"]["env_list"].split(", ")
    command = tox["testenv:docs"]["commands"]
    assert "--fail-on-warning" in command
    (site,) = re.findall(r"{posargs:(\S+)}", command)
    assert site in [step["with"]["path"] for step in steps_using("upload-artifact", JOBS["checks"])]


def test_a_pull_request_is_charged_with_its_own_changes_alone(tmp_path):
    def commit(name):
        (origin / name).write_text(name)
        git("add", name, cwd=origin)
        git("commit", "-m", name, cwd=origin)

    origin = tmp_path / "origin"
    origin.mkdir()
    commit_copy(origin)
    git("checkout", "-b", "request", cwd=origin)
    commit("first of the request")
    commit("second of the request")
    git("checkout", "-", cwd=origin)
    commit("newer on main")
    git("merge", "--no-ff", "--no-edit", "request", cwd=origin)
    (checkout,) = steps_using("checkout", JOBS["regress"])
    (base,) = re.findall(r"regress --base (\S+)", str([step.get("run") for step in JOBS["regress"]["steps"]]))
    changed = git("diff", "--name-only", base.rstrip("',"), cwd=shallow_clone(origin, checkout["with"]["fetch-depth"]))
    assert changed.splitlines() == ["first of the request", "second of the request"]


def test_the_install_environment_never_clones_a_shallow_checkout(tmp_path):
    origin = tmp_path / "origin"
    origin.mkdir()
    commit_copy(origin, ".ci")
    git("commit", "--allow-empty", "-m", "Second", cwd=origin)
    checkout = shallow_clone(origin, 1)
    (checkout / "edited.py").touch()
    (checkout / "reports").mkdir()
    (checkout / "reports/ignored.html").touch()
    tox = configparser.ConfigParser(interpolation=None)
    tox.read(ROOT / "tox.ini")
    commands = tox["testenv:install"]["commands"].format(tox_root=checkout, env_tmp_dir=tmp_path).strip().splitlines()
    copy, install = map(shlex.split, commands[:2])
    subprocess.run(copy, cwd=tmp_path, check=True, timeout=60)
    url = install[-1].removeprefix("git+")
    # This comes first, since a clone of a shallow repository is what would not end.
    assert git("rev-parse", "--is-shallow-repository", cwd=url.removeprefix("file://")) == "false\n"
    subprocess.run(["git", "clone", "--quiet", "--filter=blob:none", url, "pip"], cwd=tmp_path, check=True, timeout=60)
    assert {path.name for path in (tmp_path / "pip").iterdir()} == {".git", ".gitignore", ".ci", "edited.py"}
