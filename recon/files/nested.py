"""Handle Arrow's nested types: lists, and the fields of records, such as ``hits.pmt``, as columns of their own."""

from collections.abc import Iterable, Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from recon.base.arrays import Array, starts_of


def is_list(kind: pa.DataType) -> bool:
    kind = getattr(kind, "storage_type", kind)
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def plain_array(column: pa.ChunkedArray | pa.Array) -> pa.Array:
    """Return a column as one contiguous array, without any extension type."""
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    return column.storage if isinstance(column, pa.ExtensionArray) else column


def list_lengths(column: pa.ChunkedArray | pa.Array) -> Array:
    """Return the length of each list in a column. A null counts as an empty list."""
    lengths: Array = pc.list_value_length(plain_array(column)).fill_null(0).to_numpy()
    return lengths


def as_lists(lengths: Array, values: pa.Array) -> pa.Array:
    """Split flat values into lists of these lengths, with 64-bit offsets."""
    return pa.LargeListArray.from_arrays(starts_of(lengths), values)


def leaves(fields: Iterable[pa.Field], above: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    """Yield the path of field names to each leaf: a field that is neither a record nor a list of records."""
    for field in fields:
        kind = getattr(field.type, "storage_type", field.type)
        kind = kind.value_type if is_list(kind) else kind
        kind = getattr(kind, "storage_type", kind)
        if pa.types.is_struct(kind):
            yield from leaves(kind, (*above, field.name))
        else:
            yield (*above, field.name)


def leaf_of(column: pa.ChunkedArray | pa.Array, path: Sequence[str]) -> pa.ChunkedArray | pa.Array:
    """Return the field that ``path`` names within a column of records, or of lists of records."""
    if not path:
        return column
    column = plain_array(column)
    if is_list(column.type):
        return as_lists(list_lengths(column), leaf_of(pc.list_flatten(column), path))
    return leaf_of(column.flatten()[column.type.get_field_index(path[0])], path[1:])
