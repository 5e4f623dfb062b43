"""Compile kernels with private parts of numba, and check that they still work. CONTRIBUTING.md lists those parts."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, ClassVar

import numba
import numpy as np

from recon.base import linking
from recon.base.cache import cache_root
from recon.base.matrix_block import BLOCK_COLUMNS, BLOCK_ROWS, block
from recon.base.matrix_block_llvm import block_in_llvm
from recon.base.public_numba import Function, PublicNumba


class PrivateNumba(PublicNumba):
    """The compiler that uses numba's private parts, with which kernels compile and run faster."""

    name: ClassVar[str] = "private"
    # Building no C entry point halves the time to compile.
    entry_options: ClassVar[Mapping[str, Any]] = {
        **PublicNumba.entry_options,
        "no_cfunc_wrapper": True,
        "pipeline_class": linking.WHOLE_PIPELINE,
    }
    matrix_block: ClassVar[Function] = staticmethod(block_in_llvm)

    def inner_options(self, *, is_lean: bool, fastmath: bool) -> dict[str, Any]:
        private = {"_nrt": not is_lean, "no_cfunc_wrapper": True, "pipeline_class": linking.PART_PIPELINE}
        return super().inner_options(is_lean=is_lean, fastmath=fastmath) | private

    def cached(self, function: Function, folder: Path) -> Any:
        with _caching_in(folder):
            return self._cached(function, folder)

    def check(self) -> None:
        """Compile a small kernel that needs every private part. Raises some error if one is missing or changed."""
        self._check_code()
        # A full disk is not numba's fault.
        with suppress(OSError):
            self._check_cache_folder()

    def _check_code(self) -> None:
        def lean(*_: Any) -> Any: ...

        def allocating(*_: Any) -> Any: ...

        self.register(lean, self.matrix_block, is_lean=True, fastmath=True)
        self.register(allocating, lambda like: np.empty_like(like), is_lean=False, fastmath=False)

        def entry(weights: Any, biases: Any, inputs: Any, used: Any, floor: Any) -> Any:
            outputs = allocating(biases)
            return lean(weights, biases, inputs, used, outputs, (0, 0, 0), floor), outputs

        # Whole numbers add up exactly in any order.
        weights, biases, inputs = (
            np.random.default_rng(0).integers(-9, 9, shape).astype(np.float32)
            for shape in [(3, BLOCK_ROWS), (BLOCK_ROWS, BLOCK_COLUMNS), (3, BLOCK_COLUMNS)]
        )
        used, floor, expected = np.array([0, 2]), np.float32(0), np.empty_like(biases)
        bits, outputs = self.uncached(entry)(weights, biases, inputs, used, floor)
        if bits != block(weights, biases, inputs, used, expected, (0, 0, 0), 0) or (outputs != expected).any():
            raise RuntimeError("a product of matrices comes out wrong")
        if entry.__qualname__ not in linking.linked:
            raise RuntimeError("JITCodeLibrary._optimize_final_module is never called")

    def _check_cache_folder(self) -> None:
        with tempfile.TemporaryDirectory(dir=cache_root()) as scratch:
            folder = Path(scratch) / "cache"
            with _caching_in(folder):
                dispatcher = self._cached(_nothing, Path(scratch))
            dispatcher()
            if not any(path.is_file() for path in folder.rglob("*")):
                raise RuntimeError("config.CACHE_DIR is ignored")


def _nothing() -> None:
    pass


@contextmanager
def _caching_in(folder: Path) -> Iterator[None]:
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        yield
    finally:
        numba.config.CACHE_DIR = users_folder
