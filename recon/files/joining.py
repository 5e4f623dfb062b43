"""Join Parquet files without decoding them: copy their row groups, and write one footer with the new offsets.

A Parquet file is PAR1, the row groups, the footer, the footer's length in four bytes, and PAR1 again. The numbers
below are the ids of fields in the format's parquet.thrift. The files must have no page index and no Bloom filter.
"""

import io
from pathlib import Path
from typing import BinaryIO

from recon.files import thrift
from recon.files.thrift import I64, LIST, STRUCT, Struct, Typed

_MAGIC = b"PAR1"
_LENGTH_BYTES = 4
_COPY_BYTES = 1 << 20
# Fields of FileMetaData.
_SCHEMA, _NUM_ROWS, _ROW_GROUPS, _KEY_VALUES = 2, 3, 4, 5
# Fields of RowGroup.
_COLUMNS, _GROUP_OFFSET, _ORDINAL = 1, 5, 7
# Fields of ColumnChunk, and of its ColumnMetaData: the data page, the index page and the dictionary page.
_COLUMN_OFFSET, _COLUMN_METADATA = 2, 3
_PAGE_OFFSETS = (9, 10, 11)


class JoinedParquet:
    """A Parquet file that is written by appending whole Parquet files."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("wb")
        self._file.write(_MAGIC)
        self._first_footer: Struct = {}
        self._row_groups: list[bytes] = []
        self._row_count = 0

    def append(self, part: Path) -> bool:
        """Append a part's rows and return True; or return False if its columns differ from the first part's."""
        with part.open("rb") as source:
            footer, footer_start = _footer_of(source)
            self._first_footer = self._first_footer or footer
            if any(footer.get(field) != self._first_footer.get(field) for field in (_SCHEMA, _KEY_VALUES)):
                return False
            shift = self._file.tell() - len(_MAGIC)
            source.seek(len(_MAGIC))
            for start in range(len(_MAGIC), footer_start, _COPY_BYTES):
                self._file.write(source.read(min(_COPY_BYTES, footer_start - start)))
        self._row_groups += [thrift.encoded(_moved(group, shift)) for group in footer[_ROW_GROUPS].value.value]
        self._row_count += footer[_NUM_ROWS].value
        return True

    def close(self, with_metadata_of: bytes | None = None) -> None:
        """Write the footer, with the metadata of the Parquet file whose bytes are given, or else the first part's."""
        footer = self._first_footer | {
            _NUM_ROWS: Typed(I64, self._row_count),
            _ROW_GROUPS: Typed(LIST, Typed(STRUCT, self._row_groups)),
        }
        if with_metadata_of is not None:
            footer[_KEY_VALUES] = _footer_of(io.BytesIO(with_metadata_of))[0][_KEY_VALUES]
        content = thrift.encoded(footer)
        with self._file:
            self._file.write(content + len(content).to_bytes(_LENGTH_BYTES, "little") + _MAGIC)


def _footer_of(file: BinaryIO) -> tuple[Struct, int]:
    """Return the footer, and where it starts."""
    end = file.seek(-_LENGTH_BYTES - len(_MAGIC), io.SEEK_END)
    start = file.seek(end - int.from_bytes(file.read(_LENGTH_BYTES), "little"))
    return thrift.decoded(file.read(end - start)), start


def _moved(row_group: Struct, shift: int) -> Struct:
    """Update a row group's footer entry for data that lies ``shift`` bytes later in the file."""
    row_group.pop(_ORDINAL, None)
    _add_to_offsets(row_group, (_GROUP_OFFSET,), shift)
    for column in row_group[_COLUMNS].value.value:
        _add_to_offsets(column, (_COLUMN_OFFSET,), shift)
        _add_to_offsets(column[_COLUMN_METADATA].value, _PAGE_OFFSETS, shift)
    return row_group


def _add_to_offsets(struct: Struct, fields: tuple[int, ...], shift: int) -> None:
    for field in fields:
        # An offset of zero means that there is none.
        if field in struct and struct[field].value:
            struct[field] = Typed(I64, struct[field].value + shift)
