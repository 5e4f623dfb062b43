"""Open text files in whichever encoding they were saved, compressed or not."""

import bz2
import codecs
import gzip
import io
import lzma
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any, TextIO

from recon.base import file_kinds as kinds
from recon.base.errors import InputError, one_line
from recon.base.outputs import PathLike, refuse_url

_COPY_BYTES = 1 << 20
_AS_CP1252 = "muonpool-cp1252"


def _as_cp1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_AS_CP1252, _as_cp1252)


def require_file(path: PathLike, most_bytes: int) -> Path:
    file = Path(path)
    if not file.is_file():
        refuse_url(file)
        raise InputError(f"{file}: {'is not a file' if file.exists() else 'no such file'}; check the path")
    _require_size(file, file.stat().st_size, most_bytes)
    return file


def _require_size(file: Path, size: int, most_bytes: int) -> None:
    if size > most_bytes:
        raise InputError(f"{file}: larger than the limit of {most_bytes / 1e6:,.0f} MB for its kind; check or split it")


def open_text(path: PathLike, most_bytes: int) -> TextIO:
    """Open a text file. Bytes that are not UTF-8 are read as Windows-1252, which spreadsheets write."""
    file = require_file(path, most_bytes)
    packing = kinds.kind_of(kinds.head_of(file))
    raw = _unpacked(file, packing, most_bytes) if packing in kinds.COMPRESSED else file.open("rb")
    head = raw.read(kinds.HEAD_BYTES)
    raw.seek(0)
    if (kind := kinds.kind_of(head)) not in (kinds.TEXT, kinds.JSON, kinds.EMPTY):
        raw.close()
        cure = ", compressed; unpack it" if packing in kinds.COMPRESSED else ", not text; save it as plain text"
        raise InputError(f"{file}: is {kind}{cure}")
    encoding = next((name for mark, name in kinds.BYTE_ORDER_MARKS.items() if head.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and kinds.is_bare_utf16(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return io.TextIOWrapper(raw, encoding=encoding, errors=_AS_CP1252 if encoding == "utf-8-sig" else "replace")


def _unpacked(file: Path, packing: str, most_bytes: int) -> IO[bytes]:
    """Decompress a file into a temporary one, in which a reader can seek."""
    copy = tempfile.TemporaryFile()  # noqa: SIM115
    try:
        with _packed_stream(file, packing) as stream:
            while block := stream.read(_COPY_BYTES):
                copy.write(block)
                _require_size(file, copy.tell(), most_bytes)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        copy.close()
        if getattr(error, "errno", None):
            raise
        raise InputError(f"{file}: is truncated or damaged {packing} ({one_line(error)}); copy it again") from None
    copy.seek(0)
    return copy


def _packed_stream(file: Path, packing: str) -> Any:
    if packing == kinds.ZSTD:
        import pyarrow as pa

        return pa.input_stream(file.open("rb"), "zstd")
    if packing == kinds.ZIP:
        return _only_member(file)
    openers: dict[str, Any] = {kinds.GZIP: gzip.open, kinds.BZIP2: bz2.open, kinds.XZ: lzma.open}
    return openers[packing](file)


def _only_member(file: Path) -> IO[bytes]:
    """Open the one file in a zip archive. Refuse any other archive, such as a spreadsheet."""
    refusal = InputError(f"{file}: is {kinds.ZIP}, not one text file; save it as plain text")
    try:
        with zipfile.ZipFile(file) as archive:
            names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
            if names and all(name.endswith(".npy") for name in names):
                raise InputError(f"{file}: is a NumPy archive, not text; save it as plain text")
            if len(names) != 1:
                raise refusal
            return archive.open(names[0])
    except (zipfile.BadZipFile, RuntimeError):
        raise refusal from None
