"""Digest each column of some tracks, independently of their order, their files and their format.

Each row gets a 64-bit hash of its event and its value. The digest is the sum of those hashes modulo 2^64, in which the
order plays no part.
"""

import hashlib
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recon.base.arrays import Array, reduce_lists, starts_of
from recon.files.identity import fingerprint_text, mixed
from recon.files.track_files import TrackFiles
from recon.tracks import RUN

# Where these have gaps, pandas saves them as floats with NaN, and ROOT with zeros.
_WHOLE_NUMBERS = ("track_index", "hits_used", "iterations")


def column_digests(files: TrackFiles) -> dict[str, str]:
    totals: Counter[str] = Counter()
    for table in files.tables():
        row_key = _hashes(table["event_id"].combine_chunks())
        if RUN in table.column_names:
            row_key = row_key + mixed(_hashes(table[RUN].combine_chunks()))
        if "track_index" in table.column_names:
            row_key = row_key + _number_hashes(np.nan_to_num(table["track_index"].to_numpy().astype(float)))
        row_key = mixed(row_key)
        for name in _own_columns(table):
            column = table[name].combine_chunks()
            if name in _WHOLE_NUMBERS and pa.types.is_floating(column.type):
                column = pa.array(np.nan_to_num(column.to_numpy(zero_copy_only=False)))
            totals[name] += int(mixed(row_key + _hashes(column)).sum(dtype=np.uint64))
    return {name: fingerprint_text(total) for name, total in totals.items()}


def _own_columns(table: pa.Table) -> list[str]:
    """List a table's columns without what a format adds: ROOT's count for each list, and the index of pandas."""
    counts = {f"n{field.name}" for field in table.schema if pa.types.is_nested(field.type)}
    return [name for name in table.column_names if name not in counts and not name.startswith("__index_level_")]


def _hashes(column: pa.Array) -> Array:
    """Hash each row of a column to 64 bits. ROOT has no nulls, so a null counts as what ROOT stores in its place."""
    kind = column.type
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        counts = pc.list_value_length(column).fill_null(0).to_numpy()
        starts = starts_of(counts)
        place = (np.arange(starts[-1]) - np.repeat(starts[:-1], counts)).astype(np.uint64)
        return reduce_lists(np.add, mixed(mixed(_hashes(pc.list_flatten(column))) + place + np.uint64(1)), starts, 0)
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind) or pa.types.is_timestamp(kind):
        whole = column.cast(pa.int64(), safe=False).fill_null(0).to_numpy()
        rounded = whole.astype(float)
        # What the float drops is kept apart, so that 3 equals 3.0 and yet no large id is lost.
        with np.errstate(invalid="ignore"):
            return np.asarray(_number_hashes(rounded) + (whole - rounded.astype(np.int64)).view(np.uint64))
    if pa.types.is_floating(kind) or pa.types.is_null(kind):
        return _number_hashes(column.cast(pa.float64()).to_numpy(zero_copy_only=False))
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        encoded = column.fill_null("").dictionary_encode()
        return np.asarray(_text_hashes(encoded.dictionary)[encoded.indices.to_numpy()])
    return _text_hashes(column)


def _text_hashes(column: pa.Array) -> Array:
    texts = ["" if value is None else str(value) for value in column.to_pylist()]
    hashes = {text: int.from_bytes(hashlib.sha256(text.encode()).digest()[:8]) for text in set(texts)}
    return np.array([hashes[text] for text in texts], np.uint64)


def _number_hashes(values: Array) -> Array:
    """Hash floating-point numbers so that all NaNs count alike, and so do both zeros."""
    return mixed(np.where(np.isnan(values), np.nan, values + 0.0).view(np.uint64))
