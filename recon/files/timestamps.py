"""Read the events' optional time stamps, as dates or as Unix time. A stamp only labels, so a bad one stops nothing."""

import numpy as np
import pandas as pd
import pyarrow as pa

from recon.base.arrays import Array
from recon.files.nested import plain_array

# A number is Unix time in the unit that puts it between these seconds, which are in 1985 and in 2096.
_EARLIEST_S, _LATEST_S = 5 * 10**8, 4 * 10**9
# Of numbers that rise evenly from zero, a smaller share than this lies in that range.
_LEAST_TIME_SHARE = 0.9
_NS_PER_S = 10**9
_UNITS_NS = (_NS_PER_S, 10**6, 10**3, 1)
_UNKNOWN = np.datetime64("NaT", "ns")


def timestamps_of(column: pa.Array | pa.ChunkedArray) -> Array:
    """Convert a column to times in UTC, as ``datetime64[ns]``. What is no time becomes NaT."""
    column = plain_array(column)
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return _of_dates(column.to_pandas())
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return from_unix_time(column.fill_null(0).to_numpy())
    if not (pa.types.is_string(kind) or pa.types.is_large_string(kind)):
        return np.full(len(column), _UNKNOWN)
    words = column.to_pandas().str.strip().str.replace(",", ".")
    numbers = pd.to_numeric(words, errors="coerce")
    return np.where(numbers.isna(), _of_dates(words.where(numbers.isna())), from_unix_time(numbers.to_numpy()))


def holds_times(column: pa.Array | pa.ChunkedArray) -> bool:
    """Tell whether the first rows of a column are times, and not, say, a clock that counts from the start of a run."""
    is_number = pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
    positives = np.sum(column.fill_null(0).to_numpy() > 0) if is_number else 0
    return bool(np.sum(~np.isnat(timestamps_of(column))) > _LEAST_TIME_SHARE * positives)


def from_unix_time(numbers: Array) -> Array:
    """Convert seconds, milliseconds, microseconds or nanoseconds since 1970, each by its size."""
    times = np.full(len(numbers), _UNKNOWN)
    for unit_ns in _UNITS_NS:
        seconds = numbers.astype(float) * (unit_ns / _NS_PER_S)
        fits = (seconds > _EARLIEST_S) & (seconds < _LATEST_S)
        whole = numbers[fits].astype(np.int64)
        fraction = numbers[fits] % 1
        times[fits] = (whole * unit_ns + np.rint(fraction * float(unit_ns)).astype(np.int64)).view(times.dtype)
    return times


def _of_dates(values: pd.Series) -> Array:
    """Convert dates, or their text in ISO 8601. One without a time zone counts as UTC."""
    times = pd.to_datetime(values, errors="coerce", utc=True, format="ISO8601").dt.tz_localize(None)
    return np.asarray(times.where(times.between(pd.Timestamp.min, pd.Timestamp.max)).to_numpy(_UNKNOWN.dtype))
