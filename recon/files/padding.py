"""Read hits that are stored in arrays of a fixed size, as a ROOT tree that was filled from C arrays has them.

Such an array either has a slot for each PMT, or holds the event's hits first, with their number in a count column. The
entries beyond that count are padding: empty, or stale hits of earlier events if the array was never cleared. The first
rows of a file decide which it is.
"""

import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recon.base.arrays import Array, owners_of, starts_of
from recon.base.errors import InputError, first_few, warn
from recon.base.placeholders import is_code
from recon.base.tables import plain_name
from recon.files.event_columns import flat_values
from recon.files.names import COUNT_COLUMNS, KEY_COLUMNS, POINT_COLUMNS, is_for_each_hit
from recon.files.nested import as_lists, is_list, list_lengths, plain_array
from recon.files.table_file import TableFile

# The usual names of a count, without capitals and underscores.
_COUNT_NAMES = {
    "hit": r"(n|num|nof|numberof)(pmt|pool)?hits?(pmt)?|hits?(n|num|size)|n(pmts?|channels?)|mult(iplicity)?",
    **{
        kind: rf"(n|num|nof|numberof){kind}s?[a-z]*|{kind}(n|num|size|nhits?|mult[a-z]*|valid|ok)|has{kind}"
        for kind in POINT_COLUMNS
    },
}
# If over this share of the counted entries is empty, the count is of the slots that fired, and marks no end.
_MOST_EMPTY_SHARE = 0.02
# An array holds stale hits if it ends as the one before it does, in this share of the events.
_LEAST_STALE_SHARE = 0.3
# Arrays are cleared between events if over this share of the events holds fewer entries than the one before.
_LEAST_CLEARED_SHARE = 0.1
# RPC or telescope hits are stale if over this share of the events repeats one of the event before.
_LEAST_REPEATED_SHARE = 0.1


def fixed_length(first_rows: pa.Table, name: str) -> int | None:
    """Return the length that all arrays in a column share: 1 for plain numbers, and None if the lengths vary."""
    kind = plain_array(first_rows[name]).type
    if not is_list(kind):
        return 1
    lengths = list_lengths(first_rows[name])
    is_fixed = pa.types.is_fixed_size_list(kind) or (len(lengths) > 1 and np.ptp(lengths) == 0 and lengths[0] > 0)
    return int(lengths[0]) if is_fixed else None


def without_padding(file: TableFile, first_rows: pa.Table, given: Sequence[str]) -> TableFile:
    """Return the file with its arrays cut to their counts. Refuse one with stale entries and no count.

    ``first_rows`` must have the events' columns, and ``given`` lists the columns that the settings name.
    """
    count_columns = {}
    for kind, column in (("hit", "hit_charge_pe"), *((kind, names[0]) for kind, names in POINT_COLUMNS.items())):
        if COUNT_COLUMNS[kind] in given:
            count_columns[kind] = COUNT_COLUMNS[kind]
        elif column in first_rows.column_names and (length := fixed_length(first_rows, column)):
            counts = _candidate_counts(file, kind, length)
            if kind == "hit":
                counts = _counts_that_end_hits(file, first_rows, counts)
            elif all((values >= length).all() for values in counts.values()):
                _require_no_stale_points(file, first_rows, kind, length)
            count_columns |= {kind: _only_count(counts, kind, file)} if counts else {}
    return replace(file, pieces=functools.partial(_cut_pieces, file, count_columns)) if count_columns else file


def _cut_pieces(
    file: TableFile, count_columns: Mapping[str, str], columns: Sequence[str], rows: int, first: int
) -> Iterator[pa.Table]:
    """Read as a ``Reader`` does, with each kind of hit cut to the count in its column of ``count_columns``."""
    for table in file.pieces(list(dict.fromkeys([*columns, *count_columns.values()])), rows, first):
        cut = {name: table[name] for name in columns}
        for kind, count_name in count_columns.items():
            counts = _counts(table, count_name, file)
            for name in columns:
                if is_for_each_hit(name) if kind == "hit" else name in POINT_COLUMNS[kind]:
                    cut[name] = _first_entries(table, name, counts, count_name, file)
        yield pa.table(cut)


def whole_number_columns(file: TableFile, *, lists: bool) -> Iterator[tuple[str, pa.Table]]:
    """Yield the name and the first rows of each readable column of whole numbers, or of lists of them."""
    for name in file.names:
        with suppress(InputError):
            if (rows := file.peek([name])) is not None:
                kind = plain_array(rows[name]).type
                if is_list(kind) == lists and _is_whole(kind.value_type if lists else kind):
                    yield name, rows


def _is_whole(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_boolean(kind))


def _candidate_counts(file: TableFile, kind: str, length: int) -> dict[str, Array]:
    """Return the first values of each column that is named like a count of this kind of hit.

    One that only repeats the arrays' length, as ROOT's own counters do, is left out if there are others.
    """
    usual = [name for name in file.names if re.fullmatch(_COUNT_NAMES[kind], plain_name(name).replace("_", ""))]
    named = replace(file, names=[COUNT_COLUMNS[kind]] if COUNT_COLUMNS[kind] in file.names else usual)
    counts = {
        name: rows[name].cast(pa.int64()).fill_null(0).to_numpy()
        for name, rows in whole_number_columns(named, lists=False)
    }
    return {name: values for name, values in counts.items() if (values != length).any()} or counts


def _only_count(counts: dict[str, Array], kind: str, file: TableFile) -> str:
    """Return the name of the count. Refuse several candidates that disagree."""
    first, *others = counts
    if any((counts[name] != counts[first]).any() for name in others):
        raise InputError(
            f"{file.path}: its arrays have a fixed size, and {first_few(counts)} could each count their entries; "
            f"name one as {COUNT_COLUMNS[kind]} under [input.columns]"
        )
    return first


def _counts(table: pa.Table, name: str, file: TableFile) -> Array:
    per_row, counts = flat_values(table, name, pa.int64(), file.path)
    if (per_row != 1).any() or (counts < 0).any():
        raise InputError(f"{file.path}: column {name} must hold a count of zero or more in every row; correct it")
    return counts


def _counts_that_end_hits(file: TableFile, first_rows: pa.Table, counts: dict[str, Array]) -> dict[str, Array]:
    """Return those counts that mark the end of the PMT hits. Refuse arrays that have stale hits and no such count."""
    length = fixed_length(first_rows, "hit_charge_pe")
    if length == 1 or "hit_pmt" not in first_rows.column_names or fixed_length(first_rows, "hit_pmt") != length:
        return {}
    pmt, charge = (
        flat_values(first_rows, name, pa.float64(), file.path)[1].reshape(len(first_rows), -1)
        for name in ("hit_pmt", "hit_charge_pe")
    )
    if len(pmt) > 1 and (pmt == pmt[0]).all():
        return {}
    # A true hit's charge may be slightly negative.
    is_empty = (charge == 0) | ~(charge > -1)
    ends = {}
    for name, values in counts.items():
        is_counted = np.arange(pmt.shape[1]) < values[:, None]
        if (is_counted & is_empty).sum() > _MOST_EMPTY_SHARE * is_counted.sum():
            continue
        if _would_cut_real_hits(pmt, is_empty, is_counted):
            warn(
                f"{file.path}: {name} is not taken as the number of hits, since more of the event's hits follow; "
                f"if it is that, name it as {COUNT_COLUMNS['hit']} under [input.columns]"
            )
        else:
            ends[name] = values
    if all((values == length).all() for values in ends.values()):
        _require_no_stale_hits(file, pmt, charge)
    return ends


def _would_cut_real_hits(pmt: Array, is_empty: Array, is_counted: Array) -> bool:
    """Return whether the entries beyond a count are the event's own hits, and not stale ones.

    Arrays that are never cleared can only get fuller, and their stale entries often repeat the event's own PMTs.
    """
    is_beyond = ~is_counted & ~is_empty
    with_more = np.flatnonzero(is_beyond.any(axis=1))
    repeats = [np.isin(pmt[row, is_beyond[row]], pmt[row, is_counted[row]]).any() for row in with_more]
    are_cleared = (np.diff((~is_empty).sum(axis=1)) < 0).sum() > _LEAST_CLEARED_SHARE * len(pmt)
    return bool(are_cleared and repeats and np.mean(repeats) < _LEAST_STALE_SHARE)


def _require_no_stale_points(file: TableFile, first_rows: pa.Table, kind: str, length: int) -> None:
    """Refuse RPC or telescope hits that repeat those of the event before, in many events."""
    counts, x_m = flat_values(first_rows, POINT_COLUMNS[kind][0], pa.float64(), file.path)
    _, y_m = flat_values(first_rows, POINT_COLUMNS[kind][1], pa.float64(), file.path)
    if (counts != length).any() or len(x_m) != len(y_m):
        return
    x_m, y_m = x_m.reshape(-1, length), y_m.reshape(-1, length)
    is_point = (np.isfinite(x_m) & (x_m != y_m) & ~is_code(x_m))[1:]
    is_stale = (is_point & (x_m[1:] == x_m[:-1]) & (y_m[1:] == y_m[:-1])).any(axis=1)
    if is_stale.sum() > max(1, _LEAST_REPEATED_SHARE * is_point.any(axis=1).sum()) and np.ptp(x_m[1:][is_point]) > 0:
        raise _stale_error(file, f"{POINT_COLUMNS[kind][0]} keeps", kind)


def _stale_error(file: TableFile, what: str, kind: str) -> InputError:
    """Return the error for stale hits, which suggests the columns that could be their count."""
    others = replace(file, names=[name for name in file.names if name not in KEY_COLUMNS])
    guesses = [name for name, _ in whole_number_columns(others, lists=False)]
    return InputError(
        f"{file.path}: {what} hits of earlier events; name the number of hits as {COUNT_COLUMNS[kind]} under "
        "[input.columns]" + (f" (is it {first_few(guesses)}?)" if guesses else "")
    )


def _require_no_stale_hits(file: TableFile, pmt: Array, charge: Array) -> None:
    """Refuse arrays whose last hit repeats that of the event before, in many events."""
    rows = np.arange(1, len(pmt))
    last = pmt.shape[1] - 1 - np.argmax(charge[1:, ::-1] > 0, axis=1)
    is_stale = (pmt[rows, last] == pmt[rows - 1, last]) & (charge[rows, last] == charge[rows - 1, last])
    # A placeholder repeats too, but also within its event.
    is_stale &= (charge[rows, last] > 0) & (charge[rows, last] != charge[rows, last - 1])
    if len(rows) and is_stale.mean() > _LEAST_STALE_SHARE:
        raise _stale_error(file, "its arrays have a fixed size, and end in", "hit")


def _first_entries(table: pa.Table, name: str, counts: Array, count_name: str, file: TableFile) -> pa.Array:
    """Cut each array of a column to its count. Refuse a count of PMT hits that is larger than its array."""
    column = plain_array(table[name])
    lengths = list_lengths(column) if is_list(column.type) else np.ones(len(column), np.int64)
    if is_for_each_hit(name) and (counts > lengths).any():
        row = int(np.argmax(counts > lengths))
        raise InputError(
            f"{file.path}: {count_name} is {counts[row]} where {name} has room for {lengths[row]}, so hits are lost; "
            f"store larger arrays, or name the true count as {COUNT_COLUMNS['hit']} under [input.columns]"
        )
    starts = starts_of(lengths)
    row_of_entry = owners_of(starts)
    is_filled = np.arange(starts[-1]) - starts[row_of_entry] < counts[row_of_entry]
    values = pc.list_flatten(column) if is_list(column.type) else column
    return as_lists(np.minimum(counts, lengths), values.filter(is_filled))
