"""Describe what the last digits of a result depend on, apart from the source and the input."""

import functools
import platform
from importlib.metadata import version

import llvmlite.binding as llvm
import numba

from recon.base.compiler import chosen_compiler
from recon.base.keys import key_of

_LIBRARIES = ("numba", "llvmlite", "numpy", "scipy", "pandas", "pyarrow")


@functools.cache
def processor() -> str:
    """Name this kind of processor, with a digest of its instruction sets and of any that numba is told to use."""
    features = key_of(llvm.get_host_cpu_features().flatten(), repr(numba.config.CPU_FEATURES))
    target = f" as {numba.config.CPU_NAME}" if numba.config.CPU_NAME else ""
    return f"{llvm.get_host_cpu_name()}{target} ({features[:6]})"


@functools.cache
def machine() -> dict[str, str]:
    """Describe the processor, the libraries and the compiler. Machines that agree in these give identical results."""
    return {
        "processor": processor(),
        "Python": platform.python_version(),
        "C library": " ".join(platform.libc_ver()),
        **{library: version(library) for library in _LIBRARIES},
        "kernels": "not compiled" if numba.config.DISABLE_JIT else f"by numba's {chosen_compiler().name} parts",
    }
