"""Tune the interpreter of a process that runs only muonpool. A program that imports muonpool keeps its own settings."""

import gc
import os
import sys

# Imports and numba make millions of objects that stay. Searching them for cycles often takes a third of the start-up.
_NEW_OBJECTS = 100_000
# A thread that comes out of a kernel waits this long for one that is in Python, with its core idle.
_SWITCH_S = 0.001


def tune_interpreter() -> None:
    gc.set_threshold(_NEW_OBJECTS)
    sys.setswitchinterval(_SWITCH_S)
    # As it loads, OpenBLAS would reserve memory for a thread on each core: gigabytes on a large node.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
