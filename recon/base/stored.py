"""Keep on disk the arrays that a slow kernel returns, filed under all that they depend on."""

import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from recon.base.arrays import Array
from recon.base.cache import cache_entry, is_intact, one_at_a_time, seal
from recon.base.jit import running_digest
from recon.base.keys import key_of
from recon.base.machine import machine

_NAME = "arrays.npz"
# The size of each subfolder of the cache, beyond which the least recently used results are removed.
_MOST_BYTES = 2**30


def stored_result(
    entry: Callable[..., tuple[Array, ...]], *arguments: Any, shelf: str = "results"
) -> tuple[Array, ...]:
    """Return an entry kernel's result from the cache's subfolder ``shelf``, or compute it and store it there.

    The arguments must be all that the kernel reads. They must not be read afterwards, since a stored result does not
    repeat the kernel's changes to them. An array of records may come back as a plain structured one.
    """
    file = cache_entry(shelf, key_of(running_digest(entry), machine(), arguments)) / _NAME
    with one_at_a_time(file.parent):
        # numpy does not reach the archive's own checksum if damage has made an array shorter.
        if is_intact(file.parent):
            # Another run may be removing it to make room.
            with suppress(OSError), np.load(file) as stored:
                return tuple(stored[f"arr_{index}"] for index in range(stored["count"]))
        result = entry(*arguments)
        with suppress(OSError):
            _write(file, result)
            seal(file.parent)
            _make_room(file.parents[1])
        return result


def _write(file: Path, arrays: tuple[Array, ...]) -> None:
    with tempfile.TemporaryDirectory(dir=file.parent) as scratch:
        np.savez(Path(scratch) / file.name, *arrays, count=len(arrays))
        (Path(scratch) / file.name).replace(file)


def _make_room(shelf: Path) -> None:
    total = 0
    for file in sorted(shelf.glob(f"*/{_NAME}"), key=lambda file: -file.parent.stat().st_mtime):
        total += file.stat().st_size
        if total > _MOST_BYTES:
            file.unlink()
