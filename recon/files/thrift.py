"""Apache Thrift's compact protocol, as far as a Parquet footer uses it. pyarrow cannot edit a footer."""

import io
from typing import Any, NamedTuple

_TRUE, _FALSE, _BYTE, _I16, _I32, I64, _DOUBLE, _BINARY, LIST, _SET, _MAP, STRUCT = range(1, 13)
# The sizes of the values that are copied without decoding. A Boolean takes a byte in a list, and none as a field.
_FIXED_BYTES = {_TRUE: 1, _FALSE: 1, _BYTE: 1, _DOUBLE: 8}
# A header has four bits for a list's length, or for the step from one field's id to the next.
_LONG = 15


class Typed(NamedTuple):
    """A struct's field with its Thrift type, or a list with its elements' type. Elements may be encoded already."""

    kind: int
    value: Any


Struct = dict[int, Typed]


def decoded(content: bytes) -> Struct:
    """Map the id of each field of an encoded struct to its type and value."""
    return _read_struct(io.BytesIO(content))


def encoded(struct: Struct) -> bytes:
    """Encode a struct; this is the inverse of ``decoded``."""
    content = bytearray()
    last_id = 0
    for field_id, (kind, value) in sorted(struct.items()):
        step = field_id - last_id
        content += bytes([step << 4 | kind]) if step <= _LONG else bytes([kind]) + _encoded(_I16, field_id)
        content += b"" if kind in (_TRUE, _FALSE) else _encoded(kind, value)
        last_id = field_id
    return bytes(content) + b"\0"


def _encoded(kind: int, value: Any) -> bytes:
    if kind in (_I16, _I32, I64):
        return _varint(value << 1 ^ value >> 63)
    if kind == _BINARY:
        return _varint(len(value)) + bytes(value)
    if kind == LIST:
        count = len(value.value)
        header = bytes([min(count, _LONG) << 4 | value.kind]) + (_varint(count) if count >= _LONG else b"")
        return header + b"".join(_encoded(value.kind, element) for element in value.value)
    return value if isinstance(value, bytes) else encoded(value)


def _varint(number: int) -> bytes:
    """Encode an unsigned number in groups of seven bits, the lowest first."""
    content = bytearray()
    while number > 0x7F:
        content.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes([*content, number])


def _read_struct(stream: io.BytesIO) -> Struct:
    struct: Struct = {}
    field_id = 0
    while header := stream.read(1)[0]:
        step, kind = divmod(header, 16)
        field_id = field_id + step if step else _read(stream, _I16)
        struct[field_id] = Typed(kind, None if kind in (_TRUE, _FALSE) else _read(stream, kind))
    return struct


def _read(stream: io.BytesIO, kind: int) -> Any:
    if kind in (_I16, _I32, I64):
        zigzag = _read_varint(stream)
        return zigzag >> 1 ^ -(zigzag & 1)
    if kind == _BINARY:
        return stream.read(_read_varint(stream))
    if kind == LIST:
        count, element_kind = divmod(stream.read(1)[0], 16)
        count = _read_varint(stream) if count == _LONG else count
        return Typed(element_kind, [_read(stream, element_kind) for _ in range(count)])
    return _read_struct(stream) if kind == STRUCT else stream.read(_FIXED_BYTES[kind])


def _read_varint(stream: io.BytesIO) -> int:
    number = shift = 0
    while (byte := stream.read(1)[0]) > 0x7F:
        number |= (byte & 0x7F) << shift
        shift += 7
    return number | byte << shift
