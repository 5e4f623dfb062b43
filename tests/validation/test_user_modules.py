"""A Dask worker keeps the modules that it has loaded. It must never run an earlier version of a user's in silence."""

import functools
import importlib
import site
import sys
import warnings
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from distributed import Client

import recon
from validation.benchmarking.cluster import loopback_cluster

TRACKER = """
import pandas as pd
{imports}

def track(events, hall, offsets):
    import {name}_angle
    track = {{"x0_m": 0, "y0_m": 0, "theta_deg": {name}_angle.THETA_DEG, "phi_deg": 0}}
    return pd.DataFrame({{"event_id": events.event_id, "status": "ok"}} | track)
"""
UNLOADABLE = """
def refuse():
    import recon
    raise recon.InputError("it cannot be loaded")

class Unloadable:
    __call__ = staticmethod(track)

    def __reduce__(self):
        return refuse, ()
"""


@pytest.fixture(scope="module")
def remote():
    """Start one Dask worker, whose working folder is not that of the tests."""
    with loopback_cluster(workers=1) as (client, _):
        yield recon.Workers(scheduler=client.scheduler.address)


@pytest.fixture
def theta_deg(remote, events_file, tmp_path, monkeypatch):
    """Run a tracker on the worker. Afterwards the modules are removed, or an edited one would bar the worker."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])

    def run(tracker):
        with warnings.catch_warnings(action="ignore"):
            recon.reconstruct_files(recon.EventFiles(events_file), "t.parquet", tracker=tracker, workers=remote)
        (value,) = pd.read_parquet("t.parquet")["theta_deg"].unique()
        return value

    yield run
    for file in tmp_path.rglob("*.py"):
        sys.modules.pop(file.stem, None)
        file.unlink()


def write_tracker(folder, name, *, imports_late):
    folder.mkdir(exist_ok=True)
    imports = "" if imports_late else f"import {name}_angle"
    (folder / f"{name}.py").write_text(TRACKER.format(name=name, imports=imports))
    (folder / f"{name}_angle.py").write_text("THETA_DEG = 10\n")


@pytest.mark.parametrize(("name", "suffix"), [("as_module", ""), ("as_file", ".py")])
def test_a_worker_finds_a_tracker_in_the_clients_folder(theta_deg, tmp_path, name, suffix):
    write_tracker(tmp_path, name, imports_late=False)
    assert theta_deg(f"{name}{suffix}:track") == 10


def test_a_worker_that_lacks_the_tracker_is_named(theta_deg, tmp_path):
    write_tracker(tmp_path, "gone", imports_late=False)
    tracker = recon.load_tracker("gone:track")
    (tmp_path / "gone.py").unlink()
    with pytest.raises(recon.InputError, match=r"on a Dask worker.*No module named 'gone'"):
        theta_deg(tracker)


@pytest.mark.parametrize(("name", "is_object"), [("by_name", False), ("by_object", True)])
def test_an_edit_to_a_module_that_the_tracker_imports_is_refused(theta_deg, tmp_path, name, is_object):
    write_tracker(tmp_path, name, imports_late=False)
    assert theta_deg(f"{name}:track") == 10
    (tmp_path / f"{name}_angle.py").write_text("THETA_DEG = 44.5\n")
    # This process too still runs what it has loaded.
    assert theta_deg(f"{name}:track") == 10
    importlib.reload(sys.modules[f"{name}_angle"])
    with pytest.raises(recon.InputError, match=rf"other source of .*{name}_angle\.py"):
        theta_deg(sys.modules[name].track if is_object else f"{name}:track")


def test_so_is_one_to_a_module_that_only_the_worker_has_loaded(theta_deg, tmp_path):
    write_tracker(tmp_path, "late", imports_late=True)
    assert (theta_deg("late:track"), "late_angle" in sys.modules) == (10, False)
    (tmp_path / "late_angle.py").write_text("THETA_DEG = 44.5\n")
    with pytest.raises(recon.InputError, match=r"other source of .*late_angle\.py"):
        theta_deg("late:track")


@pytest.mark.parametrize(
    ("name", "statement"),
    [
        ("nested", "from nested_lib.models import nested_angle"),
        ("aside", "import sys; sys.path.append(FOLDER); import aside_angle"),
    ],
)
def test_so_is_one_to_a_module_that_the_client_cannot_find_by_name(theta_deg, tmp_path, name, statement):
    folder = tmp_path / f"{name}_lib" / "models"
    folder.mkdir(parents=True)
    (folder.parent / "__init__.py").touch()
    tracker = TRACKER.format(name=name, imports=f"FOLDER = {str(folder)!r}")
    (tmp_path / f"{name}.py").write_text(tracker.replace(f"import {name}_angle", statement))
    (folder / f"{name}_angle.py").write_text("THETA_DEG = 10\n")
    assert theta_deg(f"{name}:track") == 10
    (folder / f"{name}_angle.py").write_text("THETA_DEG = 44.5\n")
    with pytest.raises(recon.InputError, match=rf"other source of .*{name}_angle\.py"):
        theta_deg(f"{name}:track")


def test_so_is_one_after_a_task_that_failed(theta_deg, remote, tmp_path):
    """Only one task runs, since a second would digest what the first has imported."""
    write_tracker(tmp_path, "failed", imports_late=True)

    def fail(folder):
        sys.path.append(folder)
        importlib.import_module("failed_angle")
        raise recon.InputError("no such column")

    with pytest.raises(recon.InputError, match="no such column"):
        list(remote.map(fail, [str(tmp_path)], "failing", 1))
    (tmp_path / "failed_angle.py").write_text("THETA_DEG = 44.5\n")
    with pytest.raises(recon.InputError, match=r"other source of .*failed_angle\.py"):
        theta_deg("failed:track")


def test_so_is_one_to_an_installed_tracker_that_a_worker_failed_to_load(theta_deg, remote, tmp_path):
    library = tmp_path / "site-packages"
    write_tracker(library, "fragile", imports_late=False)
    file = library / "fragile.py"
    file.write_text(file.read_text() + UNLOADABLE)
    sys.path.append(str(library))
    with Client(remote.scheduler, set_as_default=False) as client:
        client.run(site.addsitedir, str(library))
    module = importlib.import_module("fragile")
    with pytest.raises(recon.InputError, match="cannot be loaded"):
        theta_deg(module.Unloadable())
    file.write_text(file.read_text().replace('"phi_deg": 0', '"phi_deg": 15'))
    with pytest.raises(recon.InputError, match=r"other source of .*fragile\.py"):
        theta_deg(importlib.reload(module).track)


def test_so_is_a_namesake_from_the_folder_of_an_earlier_run(theta_deg, tmp_path, monkeypatch):
    for folder in (tmp_path / "first", tmp_path / "second"):
        write_tracker(folder, "moved", imports_late=True)
    (tmp_path / "second/moved_angle.py").write_text("THETA_DEG = 44.5\n")
    monkeypatch.chdir(tmp_path / "first")
    assert theta_deg("moved:track") == 10
    sys.path.remove(str(Path.cwd()))
    monkeypatch.chdir(tmp_path / "second")
    with pytest.raises(recon.InputError, match=r"other source of .*second.moved_angle\.py"):
        theta_deg("moved:track")


def test_two_files_with_neighbours_of_one_name_may_take_turns(theta_deg, tmp_path):
    for folder in "ab":
        write_tracker(tmp_path / folder, "turn", imports_late=False)
    (tmp_path / "b/turn_angle.py").write_text("THETA_DEG = 44.5\n")
    assert [theta_deg(f"{folder}/turn.py:track") for folder in "aba"] == [10, 44.5, 10]


def test_an_installed_tracker_is_compared_also_within_a_partial(theta_deg, remote, tmp_path):
    library = tmp_path / "site-packages"
    write_tracker(library, "installed", imports_late=False)
    sys.path.append(str(library))
    with Client(remote.scheduler, set_as_default=False) as client:
        client.run(site.addsitedir, str(library))
    module = importlib.import_module("installed")
    assert theta_deg(functools.partial(module.track)) == 10
    (library / "installed.py").write_text(
        (library / "installed.py").read_text().replace('"phi_deg": 0', '"phi_deg": 15')
    )
    with pytest.raises(recon.InputError, match=r"other source of .*installed\.py"):
        theta_deg(functools.partial(importlib.reload(module).track))


def test_the_same_source_in_a_workers_archive_is_used(theta_deg, remote, tmp_path):
    write_tracker(tmp_path, "zipped", imports_late=False)
    with zipfile.ZipFile("sent.zip", "w") as archive:
        for name in ("zipped.py", "zipped_angle.py"):
            archive.write(name)
    with Client(remote.scheduler, set_as_default=False) as client:
        client.run(site.addsitedir, str(tmp_path / "sent.zip"))
    assert theta_deg(importlib.import_module("zipped").track) == 10
