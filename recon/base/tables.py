"""Read delimited tables as people and spreadsheets save them."""

import csv
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal, InvalidOperation
from typing import TextIO

import numpy as np

from recon.base.arrays import Array
from recon.base.errors import InputError, nearest
from recon.base.outputs import PathLike
from recon.base.text import open_text

MOST_TABLE_BYTES = 20_000_000
_MOST_LINE_CHARACTERS = 100_000
_MOST_TITLE_LINES = 200
_DELIMITERS = (",", ";", "\t", "|", " ")
MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "none"})
_COMMENT_MARKS = ("#", "//", "%")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")

# A name, or several of which one will do.
Column = str | tuple[str, ...]
# A function that translates a header's plain names to ours.
Spelling = Callable[[str], str]
_MOST_LINES_IN_CELL = 200


@dataclass
class Rows:
    """Consecutive rows of a table, as text. The methods convert one column and name the line of a bad cell."""

    path: PathLike
    cells: dict[str, Sequence[str]]
    lines: Sequence[int]
    # Shared by all the rows of a file: the first number seen with each decimal mark.
    decimal_marks: dict[str, str]

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {message}")

    def words(self, column: str) -> list[str]:
        return [cell.strip() for cell in self.cells[column]]

    def numbers(self, column: str, *, allow_missing: bool = False) -> Array:
        cells = self._with_points(column)
        try:
            values = np.array(cells, dtype=float)
        except ValueError:
            values = np.array([self._number(column, row, cell) for row, cell in enumerate(cells)], dtype=float)
        if not allow_missing and not np.isfinite(values).all():
            raise self.error(int(np.argmin(np.isfinite(values))), f"{column} has no finite value; fill it in")
        return values

    def is_missing(self, column: str) -> Array:
        return np.array([cell.strip().lower() in MISSING for cell in self.cells[column]])

    def integers(self, column: str, as_zero: Array | None = None) -> Array:
        if as_zero is not None and as_zero.any():
            cells = ["0" if flag else cell for cell, flag in zip(self.cells[column], as_zero, strict=True)]
            return replace(self, cells={column: cells}).integers(column)
        with suppress(ValueError, OverflowError):
            return np.array(self.cells[column], dtype=np.int64)
        return np.array([self._integer(column, *cell) for cell in enumerate(self._with_points(column))], np.int64)

    def _with_points(self, column: str) -> Sequence[str]:
        """Return a column's cells with decimal points. Refuse a file that has both points and commas in numbers."""
        cells = self.cells[column]
        joined = "".join(cells)
        for mark in ".,":
            if mark in joined and mark not in self.decimal_marks:
                row = next(row for row, cell in enumerate(cells) if mark in cell)
                self.decimal_marks[mark] = f"{cells[row]!r} on line {self.lines[row]}"
        if len(self.decimal_marks) > 1:
            raise InputError(
                f"{self.path}: numbers have both points ({self.decimal_marks['.']}) and commas "
                f"({self.decimal_marks[',']}); use one decimal mark and no thousands separator"
            )
        if "," not in joined and joined.isascii():
            return cells
        return [cell.replace(",", ".").replace("\N{MINUS SIGN}", "-") for cell in cells]

    def _number(self, column: str, row: int, cell: str) -> float:
        try:
            return np.nan if cell.strip().lower() in MISSING else float(cell)
        except ValueError:
            raise self.error(row, f"{column} is {self.cells[column][row][:40]!r}; write a plain number") from None

    def _integer(self, column: str, row: int, cell: str) -> int:
        with suppress(InvalidOperation):
            value = Decimal(cell.strip())
            if abs(value) < 2**63 and value == value.to_integral_value():
                return int(value)
        raise self.error(row, f"{column} is {self.cells[column][row][:40]!r}; write a plain whole number")


def read_table(path: PathLike, required: Sequence[Column], optional: Sequence[str] | None = ()) -> Rows:
    """Read the whole of a small table, which must have at least one row."""
    for rows in stream_table(path, required, optional, most_bytes=MOST_TABLE_BYTES, chunk_rows=MOST_TABLE_BYTES):
        return rows
    raise InputError(f"{path}: has a header but no rows; check that it was saved whole")


def stream_table(
    path: PathLike,
    required: Sequence[Column],
    optional: Sequence[str] | None = (),
    *,
    most_bytes: int,
    chunk_rows: int = 20_000,
    spelling: Spelling = str,
) -> Iterator[Rows]:
    """Yield a table in chunks of rows. An ``optional`` of None takes every column whose name is unique."""
    with open_text(path, most_bytes) as file:
        choices = _choices(required)
        header_line, header, delimiter = _find_header(path, _lines(path, file), choices, spelling)
        if optional is None:
            optional = [name for name in header if name and header.count(name) == 1]
        present = [next(name for name in names if name in header) for names in choices]
        file.seek(0)
        lines = itertools.islice(_lines(path, file), header_line, None)
        places = {name: header.index(name) for name in (*present, *optional) if name in header}
        for name in places:
            if header.count(name) > 1:
                raise InputError(f"{path}: the column {name} appears twice; keep one")
        body = _body(path, lines, header, delimiter, [places[name] for name in present], spelling)
        decimal_marks: dict[str, str] = {}
        while chunk := list(itertools.islice(body, chunk_rows)):
            cells: dict[str, Sequence[str]] = {name: [row[at] for _, row in chunk] for name, at in places.items()}
            yield Rows(path, cells, [number for number, _ in chunk], decimal_marks)


def has_header(path: PathLike, required: Sequence[Column], spelling: Spelling, most_bytes: int) -> bool:
    with open_text(path, most_bytes) as file:
        try:
            _find_header(path, _lines(path, file), _choices(required), spelling)
        except InputError:
            return False
    return True


def _choices(required: Sequence[Column]) -> list[tuple[str, ...]]:
    return [(column,) if isinstance(column, str) else column for column in required]


def _lines(path: PathLike, file: TextIO) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(iter(lambda: file.readline(_MOST_LINE_CHARACTERS), ""), start=1):
        if len(line) >= _MOST_LINE_CHARACTERS:
            raise InputError(f"{path}, line {number}: over {_MOST_LINE_CHARACTERS:,} characters; is this a table?")
        yield number, line.rstrip("\n\x1a").lstrip("\ufeff")


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split() if delimiter == " " else line.split(delimiter)
    return next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))


def plain_name(cell: str) -> str:
    """Return a name in lower case, with one underscore for each stretch of spaces or punctuation."""
    return re.sub(r"[^a-z0-9]+", "_", cell.lower()).strip("_")


def _column_names(cells: Sequence[str], spelling: Spelling) -> list[str]:
    return [spelling(plain_name(cell)) for cell in cells]


def _find_header(
    path: PathLike, lines: Iterator[tuple[int, str]], required: list[tuple[str, ...]], spelling: Spelling
) -> tuple[int, list[str], str]:
    """Return the line number, the column names and the delimiter of the header.

    It is the first line that names every required column, or else a comment that does, as numpy writes it.
    """

    def lacking(names: list[str]) -> list[tuple[str, ...]]:
        return [choice for choice in required if set(choice).isdisjoint(names)]

    closest: list[str] = []
    commented = None
    for number, line in itertools.islice(lines, _MOST_TITLE_LINES):
        is_comment = line.lstrip().startswith(_COMMENT_MARKS)
        for delimiter in _DELIMITERS:
            names = _column_names(_split(line.lstrip("#/% "), delimiter), spelling)
            if not lacking(names):
                if not is_comment:
                    return number, names, delimiter
                commented = number, names, delimiter
                break
            if len(lacking(names)) < len(lacking(closest)):
                closest = names
    if commented:
        return commented
    needs = f"the table needs the columns {', '.join(map(' or '.join, required))}"
    if not closest:
        raise InputError(f"{path}: no header found; {needs}")
    missing = lacking(closest)[0][0]
    spare = [name for name in closest if name and not any(name in choice for choice in required)]
    hint = f" (is it {nearest(missing, spare)!r}?)" if spare else ""
    raise InputError(f"{path}: no column {missing}{hint}; {needs}")


def _with_rest_of_cell(line: str, lines: Iterator[tuple[int, str]], delimiter: str) -> str:
    """Join to a line the following lines of a quoted list, since pandas wraps long lists."""
    for _ in range(_MOST_LINES_IN_CELL):
        if not re.search(rf'(^|{re.escape(delimiter)})"\[[^"]*$', line):
            break
        line += " " + next(lines, (0, '"'))[1]
    return line


def _body(
    path: PathLike,
    lines: Iterator[tuple[int, str]],
    header: list[str],
    delimiter: str,
    required_places: list[int],
    spelling: Spelling,
) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the cells of each row, skipping blank lines, comments and repeated headers."""
    width = len(header)
    for number, line in lines:
        bare = line.strip(' \t,;|"\xa0')
        if not bare or (bare.startswith(_COMMENT_MARKS) and not _SPREADSHEET_ERROR.match(bare)):
            continue
        row = _with_rest_of_cell(line, lines, delimiter) if line.count('"') % 2 else line
        cells = _split(row.partition(" #")[0], delimiter)
        if bare[0].isalpha() and _column_names(cells, spelling) == header:
            continue
        if len(cells) != width:
            if any(cell.strip() for cell in cells[width:]):
                raise InputError(
                    f"{path}, line {number}: {len(cells)} cells under {width} column names; "
                    "with decimal commas, separate the cells by semicolons"
                )
            # Between spaces an empty cell leaves no trace, so only a lone id is unambiguous.
            if len(cells) > 1 and (delimiter == " " or len(cells) <= max(required_places)):
                raise InputError(f"{path}, line {number}: only {len(cells)} of {width} cells; complete the row")
            if len(cells) == 1 and delimiter != " ":
                raise InputError(f"{path}, line {number}: {bare[:40]!r} is not a row; complete it, or start it with #")
            cells += [""] * (width - len(cells))
        yield number, cells
