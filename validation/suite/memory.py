"""Give freed memory back to the system."""

import ctypes
from contextlib import suppress

import pyarrow as pa


def release_freed_memory() -> None:
    """Make Arrow and glibc release the memory that they keep for each thread, up to 250 MB over many jobs."""
    pa.default_memory_pool().release_unused()
    # Other C libraries have no such function.
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
