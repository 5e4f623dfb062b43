"""A later numba may rename or change any private part. Each test runs a copy of numba in which one has."""

import re
import shutil
from pathlib import Path

import numba
import numpy as np
import pytest

from recon.base.matrix_block import BLOCK_COLUMNS, BLOCK_ROWS, block, block_in_loops
from tests.helpers import ROOT, start_python

LAYER = """
import numpy as np
from recon.base.jit import entry_kernel, kernel
from recon.likelihood.light_model.dense import dense

@kernel
def rows(count):
    return np.arange(count)

@entry_kernel
def layer(weights, biases, inputs, outputs):
    return dense(weights, biases, inputs, rows(len(inputs)), outputs, (0, 0), 0.0, rows(len(biases) + 1))

@entry_kernel
def twice(x):
    return 2 * x

shapes = (5, 12), (12, 16), (5, 16), (12, 16)
weights, biases, inputs, outputs = (np.random.default_rng(1).integers(-9, 9, s).astype("f4") for s in shapes)
expected = np.maximum(biases + weights.T @ inputs, 0)
assert layer(weights, biases, inputs, outputs) == expected.any(axis=1).sum() and (outputs == expected).all()
assert twice(2) == 4
"""
RENAMED = ["_nrt", "no_cfunc_wrapper", "CACHE_DIR", "cgutils", "make_array"]
RENAMED += ["JITCodeLibrary", "_optimize_final_module", "_finalized", "_get_module_for_linking", "compile_extra"]
CHANGES = {name: (rf"\b{name}\b", f"{name}_2") for name in RENAMED} | {
    "an ignored CACHE_DIR": (r"if not config\.CACHE_DIR:", "if True:"),
    "an argument more for the hook": (
        r"(?<=_optimize_final_module\()(self)?(?=\))",
        lambda m: m[0] + ", _" if m[0] else "0",
    ),
}


def changed_numba(folder, pattern, replacement):
    copy = shutil.copytree(Path(numba.__file__).parent, folder / "numba", ignore=shutil.ignore_patterns("test_*.py"))
    changes = 0
    for file in list(copy.rglob("*.py")):
        text, count = re.subn(pattern, replacement, file.read_text(encoding="utf-8"))
        if count:
            file.write_text(text, encoding="utf-8")
        if re.fullmatch(pattern, file.stem):
            file.rename(file.with_stem(replacement))
        changes += count
    assert changes


def run_layer(folder, **environment):
    """Return the warnings of a run that gives the right result, and what numba says of its cache."""
    (folder / "layer.py").write_text(LAYER)
    environment |= {"MUONPOOL_CACHE_DIR": str(folder / "cache"), "NUMBA_DEBUG_CACHE": "1"}
    process = start_python("-W", "always::UserWarning", "layer.py", cwd=folder, PYTHONPATH=str(ROOT), **environment)
    out, err = process.communicate(timeout=600)
    assert process.returncode == 0, err
    return re.findall(r"InputWarning: (.*)", err), out


@pytest.mark.parametrize("change", CHANGES)
def test_public_numba_takes_over_with_one_warning(tmp_path, change):
    changed_numba(tmp_path, *CHANGES[change])
    (warning,), _ = run_layer(tmp_path)
    assert "so its public ones are used" in warning


def test_public_numba_caches_too_but_only_where_the_code_is_checked(tmp_path):
    changed_numba(tmp_path, *CHANGES["_nrt"])
    run_layer(tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "elsewhere"))
    assert not list(tmp_path.glob("**/*.nbc"))
    run_layer(tmp_path, NUMBA_CACHE_DIR="")
    assert "data loaded" in run_layer(tmp_path, NUMBA_CACHE_DIR="")[1]


@pytest.mark.parametrize("name", ["_defn", "_shared_module"])
def test_a_right_result_does_not_need_these_parts(tmp_path, name):
    changed_numba(tmp_path, rf"\b{name}\b", f"{name}_2")
    assert run_layer(tmp_path)[0] == []


def test_the_loops_give_the_block_that_numpy_gives():
    rng = np.random.default_rng(1)
    shapes = (7, 2 * BLOCK_ROWS), (2 * BLOCK_ROWS, BLOCK_COLUMNS), (7, 3 * BLOCK_COLUMNS)
    weights, biases, inputs = (rng.integers(-9, 9, shape).astype(np.float32) for shape in shapes)
    biases[BLOCK_ROWS + 2] = -1e4
    results = []
    for function in (block, block_in_loops):
        outputs = np.zeros((2 * BLOCK_ROWS, 2 * BLOCK_COLUMNS), np.float32)
        places = BLOCK_ROWS, 2 * BLOCK_COLUMNS, BLOCK_COLUMNS
        results.append((function(weights, biases, inputs, np.array([1, 4, 6]), outputs, places, 0.0), outputs.tolist()))
    assert results[0] == results[1]
    assert results[0][0] == 0b111011
