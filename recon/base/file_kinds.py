"""Tell what a file is by its first bytes, whatever its name says."""

import codecs
from pathlib import Path

PARQUET, ROOT, TEXT, EMPTY, UNKNOWN = "a Parquet file", "a ROOT file", "text", "empty", "binary, of an unknown kind"
GZIP, BZIP2, XZ, ZSTD, ZIP = "gzip", "bzip2", "xz", "zstd", "a spreadsheet or zip file"
COMPRESSED = (GZIP, BZIP2, XZ, ZSTD, ZIP)
JSON = "a JSON file"
HEAD_BYTES = 1024

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MARKS = {
    b"PAR1": PARQUET,
    b"root\x00": ROOT,
    b"\x1f\x8b": GZIP,
    **{b"BZh%d" % level: BZIP2 for level in range(1, 10)},
    b"\xfd7zXZ\x00": XZ,
    b"\x28\xb5\x2f\xfd": ZSTD,
    b"PK\x03\x04": ZIP,
    b"PARE": "an encrypted Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"ARROW1": "a Feather (Arrow IPC) file",
    b"FEA1": "a Feather file",
    b"\xff\xff\xff\xff": "an Arrow IPC stream",
    b"\x93NUMPY": "a NumPy array",
    **{b"\x80%c" % protocol: "a Python pickle" for protocol in range(2, 6)},
    b"SQLite format": "an SQLite database",
    b"Obj\x01": "an Avro file",
    b"ORC\n": "an ORC file",
    b"\xd0\xcf\x11\xe0": "an Excel spreadsheet",
    **dict.fromkeys([b'{"', b'[{"', b"[\n  {", b'{\n  "'], JSON),
    b"version https://git-lfs": "a Git LFS pointer, and not the file itself",
}


def head_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(HEAD_BYTES)


def kind_of(head: bytes) -> str:
    """Return the kind of file that begins with these bytes, in words that can follow "is" in a message."""
    if not head:
        return EMPTY
    for mark, kind in _MARKS.items():
        if head.startswith(mark):
            return kind
    if head[257:262] == b"ustar":
        return "a tar archive"
    if head.startswith(tuple(BYTE_ORDER_MARKS)) or is_bare_utf16(head):
        return TEXT
    return UNKNOWN if head.count(0) > len(head) / 100 else TEXT


def is_bare_utf16(head: bytes) -> bool:
    """Return whether the bytes look like UTF-16 without a byte order mark, in which every other byte is zero."""
    fewer, more = sorted([head[::2].count(0), head[1::2].count(0)])
    return more > len(head) / 4 and fewer < len(head) / 50
