"""Choose how kernels are compiled: with numba's private parts where they work, and otherwise without."""

import functools
import sys
import threading
from contextlib import suppress
from pathlib import Path

import llvmlite
import numba

from recon.base.cache import cache_entry
from recon.base.errors import one_line, warn
from recon.base.keys import key_of
from recon.base.public_numba import PublicNumba
from recon.base.source import content_of

_MODULES = ("public_numba", "private_numba", "linking", "matrix_block", "matrix_block_llvm")
# Changes with anything that turns a kernel's Python into machine code.
TOOLS_DIGEST = key_of(
    numba.__version__,
    llvmlite.__version__,
    sys.implementation.cache_tag,
    [content_of(Path(__file__).with_name(f"{module}.py")) for module in _MODULES],
)
_choosing = threading.Lock()


def chosen_compiler() -> PublicNumba:
    """Return the same compiler throughout a process. The first call warns if it is the slower one."""
    with _choosing:
        return _chosen()


@functools.cache
def _chosen() -> PublicNumba:
    if numba.config.DISABLE_JIT:
        return PublicNumba()
    try:
        return _checked_private_numba()
    except Exception as error:
        warn(
            f"numba {numba.__version__} has changed a private part ({one_line(error)}), so its public ones are used, "
            "which is slower and may change the last digits; upgrade muonpool, or install an earlier numba"
        )
        return PublicNumba()


def _checked_private_numba() -> PublicNumba:
    """Return the compiler that uses numba's private parts, after a check that they work.

    The check takes a second, so the cache notes each install of numba that has passed it.
    """
    from recon.base.private_numba import PrivateNumba

    compiler = PrivateNumba()
    passed = cache_entry("compilers", key_of(TOOLS_DIGEST, numba.__file__))
    if not passed.exists():
        compiler.check()
        with suppress(OSError):
            passed.mkdir()
    return compiler
