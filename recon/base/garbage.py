"""A setting for processes that are ours alone; a program that imports muonpool keeps its own."""

import gc

_NEW_OBJECTS = 100_000


def collect_garbage_seldom() -> None:
    """Imports and numba make millions of objects that stay. Searching them for cycles took a third of the start-up."""
    gc.set_threshold(_NEW_OBJECTS)
