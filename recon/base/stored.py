"""Keep on disk the arrays that a slow kernel returns, filed under all that they depend on."""

import hashlib
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from recon.base.arrays import Array
from recon.base.cache import cache_entry, is_intact, one_at_a_time, seal
from recon.base.jit import running_digest
from recon.base.machine import machine

_NAME = "arrays.npz"
# For each shelf. Beyond this, the results that were used longest ago go.
_MOST_BYTES = 2**30
# By the ids of frozen arrays; None until a key needs it.
_frozen_digests: dict[int, bytes | None] = {}


def frozen(array: Array) -> Array:
    """Make it read-only, so that all keys can share one digest of it. No other array may still write to its memory."""
    array.flags.writeable = False
    _frozen_digests[id(array)] = None
    weakref.finalize(array, _frozen_digests.pop, id(array), None)
    return array


def stored_result(
    entry: Callable[..., tuple[Array, ...]], *arguments: Any, shelf: str = "results"
) -> tuple[Array, ...]:
    """What an entry kernel returns for these arguments, which must be all that it reads, and not be read afterwards.

    An array of records may come back as a plain structured one.
    """
    digest = hashlib.sha256(f"{running_digest(entry)} {machine()}".encode())
    for part in _contents(arguments):
        digest.update(part)
    file = cache_entry(shelf, digest.hexdigest()[:24]) / _NAME
    with one_at_a_time(file.parent):
        # numpy does not reach the archive's own checksum if damage has made an array shorter.
        if is_intact(file.parent):
            # Another run may be making room.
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


def _frozen_digest(array: Any) -> bytes:
    digest = _frozen_digests[id(array)] = _frozen_digests[id(array)] or hashlib.sha256(array.tobytes()).digest()
    return digest


def _contents(value: Any) -> Iterator[bytes]:
    if isinstance(value, tuple):
        yield repr(getattr(value, "_fields", len(value))).encode()
        for item in value:
            yield from _contents(item)
    elif isinstance(value, np.ndarray | np.void):
        yield repr((value.dtype, value.shape)).encode()
        yield _frozen_digest(value) if id(value) in _frozen_digests else value.tobytes()
    elif isinstance(value, np.random.Generator):
        yield repr(value.bit_generator.state).encode()
    elif isinstance(value, int | float | np.generic):
        yield f"{value!r} ".encode()
    else:
        raise TypeError(f"a {type(value).__name__} cannot be part of a stored result's key")
