import shutil
import struct

import pytest
from numba.extending import intrinsic

from recon.base.jit import kernel_digest
from tests.helpers import python_output, start_python

CALL = "import entry; print(entry.outer(2.0))"


@pytest.fixture
def project(tmp_path):
    """A cached kernel that reaches a kernel and a constant in two other files."""
    (tmp_path / "constants.py").write_text("INDEX = 1.25\n")
    head = "from constants import INDEX\nfrom recon.base.jit import entry_kernel, kernel\n"
    (tmp_path / "inner.py").write_text(head + "@kernel\ndef inner(x):\n    return x * INDEX\n")
    (tmp_path / "entry.py").write_text(head + "import inner\n@entry_kernel\ndef outer(x):\n    return inner.inner(x)\n")
    return {"cwd": tmp_path, "MUONPOOL_CACHE_DIR": str(tmp_path / "cache")}


@pytest.mark.parametrize(
    ("file", "old", "new", "result"), [("constants.py", "1.25", "1.50", "3.0"), ("inner.py", "x * ", "x + ", "3.25")]
)
def test_an_edit_in_another_file_never_runs_stale(project, file, old, new, result):
    assert python_output("-c", CALL, **project) == "2.5"
    assert "data loaded" in python_output("-c", CALL, NUMBA_DEBUG_CACHE="1", **project)
    source = project["cwd"] / file
    source.write_text(source.read_text().replace(old, new))
    assert python_output("-c", CALL, **project) == result


def test_a_copy_of_the_source_shares_the_compiled_kernels(project, tmp_path_factory):
    python_output("-c", CALL, **project)
    copy = shutil.copytree(project["cwd"], tmp_path_factory.mktemp("copy") / "source")
    assert "data loaded" in python_output("-c", CALL, NUMBA_DEBUG_CACHE="1", **project | {"cwd": copy})


def test_a_kernel_that_numba_compiles_directly_is_refused(project):
    (project["cwd"] / "inner.py").write_text("import numba\n@numba.njit\ndef inner(x):\n    return x\n")
    assert "inner is compiled by numba directly" in start_python("-c", CALL, **project).communicate()[1]


def test_four_first_runs_at_once(project):
    runs = [start_python("-c", CALL, **project) for _ in range(4)]
    assert [run.communicate()[0].strip() for run in runs] == ["2.5"] * 4


def zeroed_machine_code(content):
    """Damage the machine code but leave the pickle whole, so that numba would load it."""
    start = content.index(b"\x7fELF") + 64
    return content[:start] + bytes(512) + content[start + 512 :]


DAMAGE = {
    "a garbled index": ("*.nbi", lambda _: b"damaged"),
    "a truncated binary": ("*.nbc", lambda content: content[:-100]),
    "zeroed machine code": ("*.nbc", zeroed_machine_code),
    "another constant": ("*.nbc", lambda content: content.replace(struct.pack("d", 1.25), struct.pack("d", 1.5))),
    "a lost checksum": ("sha256", lambda _: b""),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_cache_is_repaired(project, damage):
    pattern, damaged = DAMAGE[damage]
    python_output("-c", CALL, **project)
    (file,) = project["cwd"].glob(f"cache/muonpool/kernels/**/{pattern}")
    assert damaged(file.read_bytes()) != file.read_bytes()
    file.write_bytes(damaged(file.read_bytes()))
    assert python_output("-c", CALL, **project) == "2.5"
    assert "data loaded" in python_output("-c", CALL, NUMBA_DEBUG_CACHE="1", **project)


def test_an_intrinsic_is_refused_since_an_edit_to_it_would_run_stale():
    unseen = intrinsic(lambda _: None)
    with pytest.raises(TypeError, match="could run stale"):
        kernel_digest(lambda: unseen())


def test_without_a_writable_home_nothing_is_written_beside_the_source(project):
    folder = project["cwd"]
    nowhere = dict.fromkeys(
        ["HOME", "XDG_CACHE_HOME", "MUONPOOL_CACHE_DIR", "NUMBA_CACHE_DIR"], str(folder / "entry.py" / "x")
    )
    (folder / "tmp").mkdir()
    assert python_output("-c", CALL, cwd=folder, TMPDIR=str(folder / "tmp"), **nowhere) == "2.5"
    assert {path.relative_to(folder).parts[0] for path in folder.glob("**/*.nbc")} == {"tmp"}


def test_reordered_fields_of_a_nested_argument_never_run_stale(project):
    source = "from recon.base.jit import entry_kernel\n@entry_kernel\ndef first_a(rules):\n    return rules[0].a\n"
    (project["cwd"] / "nested.py").write_text(source)
    call = "import collections, nested; print(nested.first_a((collections.namedtuple('R', '{}')(a=1.0, b=2.0), 0)))"
    assert [python_output("-c", call.format(order), **project) for order in ("a b", "b a")] == ["1.0", "1.0"]
