"""Make the keys under which the cache and the checkpoints file their results.

A key is a SHA-256 digest in which each value is tagged with its type, so that values such as 1, 1.0 and "1", or
("ab", "c") and ("a", "bc"), are told apart. Keys may change between releases, so no file format may depend on one.
"""

import hashlib
import weakref
from collections.abc import Mapping
from pathlib import PurePath

import numpy as np

from recon.base.arrays import Array

# 96 bits: short enough for a folder's name, and too many for two keys to agree by chance.
_KEY_DIGITS = 24
# The digests of frozen arrays, by the arrays' ids; None until a key needs one.
_frozen_digests: dict[int, bytes | None] = {}


def key_of(*parts: object) -> str:
    """Return a key of 24 hexadecimal digits that changes with the type or the value of any of the parts.

    Args:
        parts: None, truth values, numbers, text, bytes, paths, numpy's arrays, records and random generators, and
            tuples, named tuples, lists and dicts of those. A path counts by its name and not by the file's content, a
            generator by its state, and a dict regardless of its order.

    Raises:
        TypeError: A part is of another type, or is an array of Python objects.
    """
    return _digest(parts).hex()[:_KEY_DIGITS]


def frozen(array: Array) -> Array:
    """Make a large array read-only, so that it is digested once for all keys. No view of it may still be written to."""
    array.flags.writeable = False
    _frozen_digests[id(array)] = None
    weakref.finalize(array, _frozen_digests.pop, id(array), None)
    return array


def _digest(value: object) -> bytes:
    if id(value) not in _frozen_digests:
        return _new_digest(value)
    digest = _frozen_digests[id(value)] = _frozen_digests[id(value)] or _new_digest(value)
    return digest


def _new_digest(value: object) -> bytes:
    tag, content = _tag_and_content(value)
    digest = hashlib.sha256(f"{len(tag)} {tag}".encode())
    digest.update(content)
    return digest.digest()


def _tag_and_content(value: object) -> tuple[str, bytes]:
    """Return a value's type as text, and its content. A container's content is the digests of its items."""
    # A subclass, such as a masked array, may hold more than its repr or its bytes show.
    if value is None or type(value) in (bool, int, float, complex, str):
        return "literal", ascii(value).encode()
    if type(value) is bytes:
        return "bytes", value
    if isinstance(value, np.generic) and not value.dtype.hasobject:
        return f"scalar {value.dtype!r}", value.tobytes()
    if (type(value) is np.ndarray or type(value) is np.recarray) and not value.dtype.hasobject:
        return f"array {value.dtype!r} {value.shape}", value.tobytes()
    if isinstance(value, PurePath):
        return "path", _digest(str(value))
    if isinstance(value, np.random.Generator):
        return "generator", _digest(value.bit_generator.state)
    if isinstance(value, tuple | list):
        return f"{type(value).__name__} {getattr(value, '_fields', '')}", b"".join(map(_digest, value))
    if isinstance(value, Mapping):
        return "dict", b"".join(sorted(map(_digest, value.items())))
    raise TypeError(f"this {type(value).__name__} cannot be part of a key; give its content as plain values")
