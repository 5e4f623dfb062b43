import pytest

import muonpool
import recon
import toymc
import validation
from recon.base.source import shipped_files, source_digest
from tests.helpers import ROOT, python_output

PACKAGES = [recon, toymc, validation]


def test_every_public_name_is_at_the_front_door():
    theirs = {name: getattr(package, name) for package in PACKAGES for name in package.__all__}
    assert len(theirs) == sum(len(package.__all__) for package in PACKAGES)
    assert {name: getattr(muonpool, name) for name in muonpool.__all__} == theirs


@pytest.mark.parametrize("package", [muonpool, *PACKAGES])
def test_a_package_lists_its_names_and_refuses_others(package):
    assert set(package.__all__) <= set(dir(package))
    for name in ("reconstrukt", "_hidden", "no.such"):
        assert not hasattr(package, name)


@pytest.mark.parametrize("package", [recon, validation])
def test_an_edit_to_the_list_of_public_names_counts_as_one_to_the_source(package):
    assert "__init__.pyi" in shipped_files(ROOT / package.__name__)


def test_a_subpackage_needs_no_import_of_its_own():
    assert python_output("-c", "import recon; print(recon.hall.DETECTORS[recon.hall.OWS])") == "OWS"


@pytest.mark.parametrize(
    "code", ["import muonpool; muonpool.__version__", "from muonpool.cli.main import run; run(['--help'])"]
)
def test_no_scientific_library_is_loaded_before_it_is_needed(code):
    loaded = "import sys; print({'numpy', 'numba', 'pandas', 'pydantic'} & set(sys.modules))"
    assert python_output("-c", f"{code}; {loaded}").endswith("set()")


def test_a_tracker_that_imports_muonpool_loads_only_recon():
    code = "import muonpool, sys; muonpool.corrected_times_ns; print({'toymc', 'validation'} & set(sys.modules))"
    assert python_output("-c", code) == "set()"


@pytest.mark.parametrize("module", ["muonpool", "validation"])
def test_the_command_runs_as_a_module(module):
    assert python_output("-m", module, "--version") == f"muonpool {muonpool.__version__} (source {source_digest()})"


def test_the_manual_lists_every_public_name():
    manual = (ROOT / "docs/python.md").read_text()
    assert [name for name in muonpool.__all__ if f"`{name}`" not in manual] == []


def test_the_manuals_example_runs(tmp_path):
    example = (ROOT / "docs/python.md").read_text().split("```python\n")[1].split("```")[0]
    assert "tracks in 5,000 triggered events" in python_output("-c", example, cwd=tmp_path)
