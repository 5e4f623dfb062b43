"""A tracker declares itself once, in a folder of recon or in another package, and all else follows from that."""

import json
import pkgutil
import re
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest

import recon
from recon.algorithms import BUILT_IN, ENTRY_POINTS, FOLDERS, METHODS, TRACKERS
from recon.files.parquet import open_parquet
from recon.settings import ReconSettings
from tests.helpers import DIRECT, EH1, ROOT, commit_copy, generator, python_output, start_python, true_offsets
from tests.mutation.edits import Edit
from validation import Config

DECLARATION = """
import muonpool

SHIFTED = muonpool.TrackerDeclaration(
    name="shifted",
    summary="lms, moved aside",
    code="{module}:Shifted",
    settings="{module}:ShiftedSettings",
    reads=["lms"],
    lights=["direct"],
    hints={{"too_far": "raise shifted.most_m"}},
)
DECLARED = [SHIFTED]
"""
TRACKER = '''
from recon import ReconSettings, Settings, load_tracker


class ShiftedSettings(Settings):
    shift_m: float = 0.0
    """How far x0 is moved."""
    most_m: float = 1000.0
    """The largest x0 of a track."""


class Shifted:
    def __init__(self, settings: ReconSettings):
        self.own, self.lms = settings.section("shifted"), load_tracker("lms", settings)

    def __call__(self, events, hall, offsets):
        tracks = self.lms(events, hall, offsets)
        status = tracks["status"].mask(abs(tracks["x0_m"]) > self.own.most_m, "too_far")
        return tracks.assign(x0_m=tracks["x0_m"] + self.own.shift_m, status=status)
'''
SMALL = "--hall", "EH1", "--light", "direct", "--events", 1000


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Install a package of one module, as pip would."""
    library = tmp_path / "site-packages"

    def install(package, source, entry_point):
        about = library / f"{package}-1.0.dist-info"
        about.mkdir(parents=True)
        (about / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1.0\n")
        (about / "entry_points.txt").write_text(f"[muonpool.trackers]\n{entry_point}\n")
        (library / f"{package}.py").write_text(source)
        monkeypatch.syspath_prepend(library)
        return library

    yield install
    for file in library.glob("*.py"):
        sys.modules.pop(file.stem, None)


@pytest.fixture
def library(install):
    return install("theirs", TRACKER + DECLARATION.format(module="theirs"), "shifted = theirs:SHIFTED")


def test_a_packages_tracker_runs_by_its_name_with_its_own_settings(library, muonpool, events_file, tracks_file):
    Path("moved.toml").write_text("[lms]\nmin_total_charge_pe = 60\n[shifted]\nshift_m = 2\n")
    options = "--tracker", "Shifted", "--rpc", "require", "--config", "moved.toml"
    assert muonpool("reconstruct", events_file, *options, "-o", "t.parquet").status == 0
    shift_m = pd.read_parquet("t.parquet")["x0_m"] - pd.read_parquet(tracks_file)["x0_m"]
    assert shift_m.count() > 100 and shift_m.dropna().to_numpy() == pytest.approx(2)
    printed = tomllib.loads(muonpool("settings", "--config", "moved.toml").out)
    assert printed["shifted"] == {"shift_m": 2, "most_m": 1000}
    recorded = open_parquet(Path("t.parquet")).metadata
    assert recorded["settings"]["declared"] == {"shifted": printed["shifted"]}


def test_its_settings_may_name_files_and_have_any_default(install, muonpool, events_file, tmp_path):
    fields = "    table: RelativePath = None\n    folder: Path = Path('here')\n"
    fields += "    cuts: list[dict[str, float]] = [{'most': float('inf')}]\n"
    imports = "from pathlib import Path\nfrom recon.base.settings import RelativePath\n"
    source = imports + TRACKER.replace("    shift_m", f"{fields}    shift_m", 1) + DECLARATION.format(module="theirs")
    install("theirs", source, "shifted = theirs:SHIFTED")
    Path("run").mkdir()
    Path("run/files.toml").write_text('[shifted]\ntable = "table.csv"\nfolder = "there"\n')
    printed = tomllib.loads(muonpool("settings", "--config", "run/files.toml").out)["shifted"]
    assert (printed["table"], printed["folder"]) == (str(tmp_path / "run/table.csv"), "there")
    assert printed["cuts"] == [{"most": float("inf")}]
    options = "--tracker", "shifted", "--config", "run/files.toml", "-o", "t.parquet"
    assert muonpool("reconstruct", events_file, *options).status == 0


def test_the_section_of_a_tracker_that_is_not_installed_is_refused_with_that_hint():
    with pytest.raises(recon.InputError, match=r"unknown setting shifted; .* install that tracker"):
        ReconSettings(shifted={"shift_m": 1})
    with pytest.raises(recon.InputError, match=r"did you mean input.columns\?$"):
        ReconSettings(input={"colums": {}})


def test_its_settings_are_checked_and_laid_over_each_other(library):
    settings = ReconSettings(shifted={"shift_m": 1}).changed(shifted={"most_m": 5})
    assert dict(settings.section("shifted")) == {"shift_m": 1, "most_m": 5}
    with pytest.raises(recon.InputError, match=r"unknown setting shifted.shift; did you mean shifted.shift_m"):
        settings.changed(shifted={"shift": 1})
    with pytest.raises(recon.InputError, match=r"no section \[shift\]"):
        settings.section("shift")


def test_its_hints_and_the_switches_that_it_lacks_are_told(library):
    made = generator()
    events, _ = made.events(200)
    settings = DIRECT.changed(shifted={"most_m": 0}, switches={"max_tracks": 2})
    with pytest.warns(recon.InputWarning) as caught:
        recon.reconstruct(events, EH1, true_offsets(made), tracker="shifted", settings=settings)
    told = " ".join(str(each.message) for each in caught)
    assert "(too_far): raise shifted.most_m" in told
    assert "switches.max_tracks is set, but the tracker shifted does not follow it" in told


def test_it_is_validated_and_compared_only_when_it_is_named(library, muonpool):
    Path("moved.toml").write_text("[shifted]\nshift_m = 2\n")
    assert muonpool("regress", "--tracker", "shifted", "--new-config", "moved.toml", *SMALL).status == 1
    status, out, _ = muonpool("regress", "--new-config", "moved.toml", *SMALL)
    assert (status, "NOT EXERCISED: shifted" in out, "PASSED: identical" in out) == (0, True, False)
    assert "nothing ran; NOT" in muonpool("regress", "--new-config", "moved.toml").out
    Path("limits.toml").write_text('[[limit]]\nscenario = "* shifted rpc-off"\nmetric = "efficiency"\nmin = 0.1\n')
    assert muonpool("validate", "--tracker", "shifted", "--limits", "limits.toml", *SMALL).status == 0
    assert "shifted" not in TRACKERS


def test_the_help_lists_it_without_importing_it_and_it_may_be_imported_first(library, tmp_path):
    path = f"{ROOT}:{library}"
    code = "import sys; from muonpool.cli.main import run; run(['reconstruct', '-h']); print('theirs' in sys.modules)"
    out = python_output("-c", code, cwd=tmp_path, PYTHONPATH=path)
    assert "shifted" in out and out.endswith("False")
    python_output(
        "-W",
        "error::UserWarning",
        "-c",
        "import theirs, recon; recon.load_tracker('shifted')",
        cwd=tmp_path,
        PYTHONPATH=path,
    )


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import nothing_of_the_kind", "broken:SHIFTED, of a declared tracker, does not load .ModuleNotFoundError"),
        ("SHIFTED = print", "must be a TrackerDeclaration of that name"),
        (DECLARATION.format(module="broken").replace('"shifted"', '"other"'), "TrackerDeclaration of that name"),
        (DECLARATION.format(module="broken").replace('["direct"]', '"direct"'), "declares lights = 'direct'"),
        (DECLARATION.format(module="broken"), "broken:Shifted, of a declared tracker, does not load"),
        (DECLARATION.format(module="broken") + "def Shifted(settings): return 1 / 0", "ZeroDivisionError"),
        (TRACKER.replace("(Settings)", "") + DECLARATION.format(module="broken"), "must derive from Settings"),
        (TRACKER.replace("float = 0.0", "float") + DECLARATION.format(module="broken"), "give each field a default"),
    ],
)
def test_a_faulty_package_is_named_and_stops_no_other_tracker(install, muonpool, source, cause):
    install("broken", source, "shifted = broken:SHIFTED")
    with pytest.raises(recon.InputError, match=cause):
        recon.load_tracker("shifted")
    assert callable(recon.load_tracker("lms"))
    assert muonpool("settings").status == 0


def test_the_package_in_the_manual_does_what_the_page_says(install, muonpool):
    page = (ROOT / "docs/own-tracker.md").read_text()
    source, project = (
        re.search(rf"\n(# {name}\n.*?)```", page, re.DOTALL)[1] for name in ("picky.py", "pyproject.toml")
    )
    install("picky", source, f"picky = {tomllib.loads(project)['project']['entry-points'][ENTRY_POINTS]['picky']}")
    Path("tight.toml").write_text("[picky]\nmax_chi2 = 0.5\n")
    status, out, _ = muonpool("regress", "--tracker", "picky", "--new-config", "tight.toml", *SMALL)
    assert status == 1 and re.search(r"Efficiency .* worse, FAILS", out)


def test_two_packages_cannot_share_a_name(library, install):
    install("rival", DECLARATION.format(module="theirs"), "shifted = rival:SHIFTED")
    with pytest.raises(recon.InputError, match="rival:SHIFTED and theirs:SHIFTED each declare"):
        recon.load_tracker("shifted")


@pytest.mark.parametrize("name", ["tune", "switches", "global"])
def test_a_package_cannot_take_the_name_of_a_section_or_a_method(install, name):
    source = TRACKER + DECLARATION.format(module="theirs")
    install("theirs", source.replace('"shifted"', f'"{name}"'), f"{name} = theirs:SHIFTED")
    with pytest.raises(recon.InputError, match="a method or a section of that name; rename it"):
        recon.load_tracker(name, Config())


def test_the_built_in_names_are_distinct_and_take_no_other_section():
    assert len(BUILT_IN) == len(TRACKERS) + len(METHODS)
    assert not {declared.name for declared in BUILT_IN if declared.settings} & {*Config.model_fields, "switches"}


@pytest.mark.parametrize("module", ["theirs", "namespace.theirs"])
@pytest.mark.parametrize(("file", "old", "new"), [("__init__.py", "float = 0.0", "float = 1.0"), ("shift", "0", "1")])
def test_a_package_in_the_repository_runs_in_each_sides_version(install, tmp_path, module, file, old, new):
    package = tmp_path.joinpath("src", *module.split("."))
    package.mkdir(parents=True)
    shift = 'float(Path(__file__).with_name("shift").read_text()) + self.own.shift_m'
    source = "from pathlib import Path\n" + TRACKER.replace("self.own.shift_m", shift)
    (package / "__init__.py").write_text(source + DECLARATION.format(module=module))
    (package / "shift").write_text("0")
    # This is what an editable install leaves: an entry point, and the folder on the path.
    path = f"{ROOT}:{install('editable', '', f'shifted = {module}:SHIFTED')}:{tmp_path / 'src'}"
    commit_copy(tmp_path, "recon")
    Edit("x0 is shifted", package / file, old, new).apply(tmp_path)
    arguments = "regress", "--base", "HEAD", "--tracker", "shifted", "--rpc", "require", *SMALL
    process = start_python("-P", "-m", "muonpool", *arguments, cwd=tmp_path, PYTHONPATH=path)
    out, err = process.communicate(timeout=600)
    assert (process.returncode, "x0 bias" in out, "NOT EXERCISED" in out) == (1, True, False), out + err


def test_a_folder_and_one_line_build_a_tracker_in(tmp_path):
    commit_copy(tmp_path, "muonpool", "recon", "toymc", "validation")
    folder = tmp_path / "recon/shifted"
    folder.mkdir()
    (folder / "__init__.py").touch()
    (folder / "tracker.py").write_text(TRACKER)
    declaration = DECLARATION.format(module="recon.shifted.tracker")
    (folder / "declaration.py").write_text(
        declaration.replace("import muonpool", "import recon.declarations as muonpool")
    )
    Edit("It is listed", "recon/algorithms.py", '"calibration")', '"calibration", "shifted")').apply(tmp_path)

    def muonpool(*arguments):
        return python_output("-m", "muonpool", *arguments, cwd=tmp_path, PYTHONPATH=str(tmp_path))

    assert "shifted (lms, moved aside)" in " ".join(muonpool("reconstruct", "--help").split())
    assert "[shifted]\n# How far x0 is moved." in muonpool("settings")
    plan = (
        "import recon, validation.suite.plan as p; print(*p.main_plans([recon.load_hall('EH1')], ['direct'], 8, None))"
    )
    assert "Tracking(tracker='shifted', rpc='off'" in python_output("-c", plan, cwd=tmp_path, PYTHONPATH=str(tmp_path))
    commit_copy(tmp_path)
    Edit("It is moved", "recon/shifted/tracker.py", "float = 0.0", "float = 0.001").apply(tmp_path)
    muonpool("regress", "--base", "HEAD", "--rpc", "require", *SMALL)
    metrics = json.loads((tmp_path / "reports/regress/metrics.json").read_text())
    assert (metrics["ran"], metrics["not_identical"]) == (["lms", "shifted"], ["EH1 direct shifted rpc-require"])

    # It loads lms by name, and so a change to lms reaches it.
    commit_copy(tmp_path)
    Edit("lms is edited", "recon/lms/tracker.py", "import numpy as np", "import numpy as np, numpy").apply(tmp_path)
    muonpool("regress", "--base", "HEAD", "--rpc", "require", *SMALL)
    assert "shifted" in json.loads((tmp_path / "reports/regress/metrics.json").read_text())["ran"]


THIRD_METHOD = """
DECLARED.append(
    MethodDeclaration(
        name="third",
        summary="the global fit again",
        code="recon.calibration.global_fit:third_pass",
        reads=["global_fit", "lms"],
        fewest_events={"direct": 500, "realistic": 500},
    )
)
"""


def test_a_function_and_a_declaration_add_a_calibration_method(tmp_path):
    commit_copy(tmp_path, "muonpool", "recon", "toymc", "validation")
    for file, addition in (("declaration.py", THIRD_METHOD), ("global_fit.py", "third_pass = next_pass\n")):
        with (tmp_path / "recon/calibration" / file).open("a") as source:
            source.write(addition)

    def metrics_of(command, *arguments):
        python_output("-m", "muonpool", command, *arguments, "-o", "reports", cwd=tmp_path, PYTHONPATH=str(tmp_path))
        return json.loads((tmp_path / "reports/metrics.json").read_text())

    methods = metrics_of("offset-study", "--light", "direct", "--events", 4000)["methods"]
    assert list(methods) == ["global", "iterative", "third"] and methods["third"] == methods["global"]
    metrics = metrics_of("regress", "--base", "HEAD", "--rpc", "require", *SMALL)
    assert {name.split()[3] for name in metrics["not_compared"]} == {"third"} and metrics["not_identical"] == []


class Watched(ReconSettings):
    """Settings that note which of their sections are read."""

    def __getattribute__(self, name):
        if name in (*ReconSettings.model_fields, "switches") and sys._getframe(1).f_code.co_name != "switches":
            READ.add(name)
        return super().__getattribute__(name)


READ = set()


@pytest.mark.parametrize("declared", [*TRACKERS.values(), *METHODS.values()], ids=lambda declared: declared.name)
def test_a_declaration_names_all_the_sections_that_are_read(declared, events_file):
    """regress passes on only the declared sections, and runs a part only if one of them differs."""
    files, settings = recon.EventFiles(events_file), Watched(lms={"min_total_charge_pe": 60})
    READ.clear()
    if declared in TRACKERS.values():
        recon.load_tracker(declared.name, settings)(next(files.batches()).take(slice(0, 0)), EH1, files.offsets)
    else:
        recon.calibrate(files, method=declared.name, settings=settings, first_events=300)
    # The switches are held in [lms], so the two travel together.
    assert set() < READ <= {*declared.sections, "lms", "switches"}
    assert {"lms", "switches"} & set(declared.sections) or not {"lms", "switches"} & READ


def test_every_module_of_recon_is_in_a_layer_or_declares_its_algorithms():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"]
    (layers,) = (contract["layers"] for contract in contracts if contract.get("containers") == ["recon"])
    listed = {name for layer in layers for name in layer.split(" | ")}
    assert {module.name for module in pkgutil.iter_modules(recon.__path__)} == listed | set(FOLDERS)
