"""Open text files in whichever encoding they were saved."""

import codecs
from pathlib import Path
from typing import TextIO

from recon.base.errors import InputError
from recon.base.outputs import PathLike

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {b"PK\x03\x04": "a spreadsheet or zip file", b"\x1f\x8b": "compressed", b"PAR1": "a Parquet file"}


def require_file(path: PathLike, most_bytes: int) -> Path:
    file = Path(path)
    if not file.is_file():
        raise InputError(f"{file}: {'is not a file' if file.exists() else 'no such file'}; check the path")
    if file.stat().st_size > most_bytes:
        raise InputError(f"{file}: larger than the limit of {most_bytes / 1e6:,.0f} MB for its kind; check or split it")
    return file


def open_text(path: PathLike, most_bytes: int) -> TextIO:
    """Names and numbers are ASCII, so an undecodable byte can only spoil a comment or fail later, by line."""
    file = require_file(path, most_bytes)
    with file.open("rb") as raw:
        head = raw.read(1024)
    for mark, kind in _NOT_TEXT.items():
        if head.startswith(mark):
            raise InputError(f"{file}: is {kind}, not text; save it as plain text")
    encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return file.open(encoding=encoding, errors="replace")
