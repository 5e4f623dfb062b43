"""Read a text table of hits or tracks, by converting it to a temporary Parquet file."""

import functools
import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from recon.base.arrays import Array
from recon.base.errors import first_few, warn
from recon.base.scratch import folder_until_exit
from recon.base.tables import MISSING, Column, Rows, stream_table
from recon.events import LARGEST_EXACT_TIME, TIMESTAMP
from recon.files.names import RUN, TRUTH_PREFIX, WEIGHT, Naming, no_such_column
from recon.files.parquet import open_parquet
from recon.files.table_file import TableFile

MOST_TEXT_BYTES = 20 * 10**9
_WHOLE_NUMBERS = ("event_id", "hit_pmt")
_NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?([\d.,]+(e[-+]?\d+)?|inf(inity)?)", re.IGNORECASE)
_FLAGS = {"true": True, "false": False}
_LISTS = pa.list_(pa.float64())


def open_text_table(path: Path, required: Sequence[Column], naming: Naming, *, only_ours: bool) -> TableFile:
    """Open a text table, with its columns under our names. Each column's type is inferred from the first rows."""
    needed = {name for column in required for name in ([column] if isinstance(column, str) else column)}
    spelling = functools.cache(naming.header_spelling)
    converted = folder_until_exit() / "table"
    with ExitStack() as stack:
        writer = None
        for rows in stream_table(path, required, None, most_bytes=MOST_TEXT_BYTES, spelling=spelling):
            if writer is None:
                _require_named(rows, naming)
                names = [name for name in rows.cells if naming.is_ours(name) or WEIGHT.fullmatch(name) or not only_ours]
                schema = _schema(rows, names, needed, only_ours)
                writer = stack.enter_context(pq.ParquetWriter(converted, schema))
            writer.write_table(pa.table([_values(rows, field) for field in schema], schema))
    if writer is None:
        names = [column if isinstance(column, str) else column[0] for column in required]
        pq.write_table(pa.table({name: pa.array([], pa.int64()) for name in names}), converted)
    return open_parquet(converted, shown_as=path)


def _require_named(rows: Rows, naming: Naming) -> None:
    """Refuse a table that lacks a column that the settings name."""
    for ours, name in naming.columns.items():
        if ours not in rows:
            raise no_such_column(name, ours, list(rows.cells), rows.path)


def _schema(rows: Rows, names: Sequence[str], needed: set[str], only_ours: bool) -> pa.Schema:
    # Time stamps may be dates or numbers, and are converted when they are read.
    as_text = {name: pa.string() for name in names if name == TIMESTAMP}
    types = {name: _type_of(name, rows.words(name), name in needed) for name in names if name not in as_text}
    if only_ours and (
        texts := [name for name, kind in types.items() if kind == pa.string() and not name.startswith(TRUTH_PREFIX)]
    ):
        warn(f"{rows.path}: left out the column {first_few(texts)}, which does not hold numbers")
        types = {name: kind for name, kind in types.items() if name not in texts}
    return pa.schema((types | as_text).items())


def _type_of(name: str, words: Sequence[str], is_needed: bool) -> pa.DataType:
    """Infer a column's type from its name and its first cells. A required column must hold numbers."""
    filled = {word for word in words if word.lower() not in MISSING}
    if name == "status":
        return pa.string()
    if name in _WHOLE_NUMBERS:
        return pa.int64()
    is_whole = bool(filled) and all(re.fullmatch(r"[-+]?\d{1,19}", word) for word in filled)
    if is_whole and (name == RUN or max(abs(int(word)) for word in filled) > LARGEST_EXACT_TIME):
        return pa.int64()
    if is_needed or all(map(_NUMBER.fullmatch, filled)):
        return pa.float64()
    if all(word.lower() in _FLAGS for word in filled):
        return pa.bool_()
    return _LISTS if all(re.fullmatch(r"\[[-+\d\s.,enaif]*\]", word) for word in filled) else pa.string()


def _values(rows: Rows, field: pa.Field) -> pa.Array:
    name = field.name
    if field.type == pa.float64():
        return pa.array(rows.numbers(name, allow_missing=True))
    if field.type == pa.int64():
        is_missing = rows.is_missing(name) & (name != "event_id")
        return pa.array(rows.integers(name, is_missing), mask=is_missing)
    words = rows.words(name)
    if field.type == pa.bool_():
        return pa.array([_FLAGS.get(word.lower()) for word in words], pa.bool_())
    if field.type == _LISTS:
        return pa.array([_list(rows, name, row, word) for row, word in enumerate(words)], _LISTS)
    return pa.array([word or None for word in words], pa.string())


def _list(rows: Rows, name: str, row: int, word: str) -> Array:
    """Parse a cell that holds a list of numbers in brackets, as pandas writes one."""
    try:
        return np.array([] if word.lower() in MISSING else word.strip("[]").replace(",", " ").split(), float)
    except ValueError:
        raise rows.error(row, f"{name} is {word[:40]!r}; write a list of numbers in brackets") from None
