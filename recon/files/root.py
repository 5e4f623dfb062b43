"""Read a TTree or an RNTuple from a ROOT file, and write a TTree, through uproot."""

import functools
import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recon.base.errors import InputError, first_few
from recon.files.chunks import CHUNK_ROWS
from recon.files.metadata import KEY, Metadata, decode
from recon.files.nested import is_list, leaf_of, leaves, list_lengths
from recon.files.table_file import TableFile, explaining_read_errors

_TREES = ("TTree", "TNtuple", "TNtupleD")
_TEXT_TYPES = (pa.string(), pa.large_string())
# Short baskets are decompressed together, up to this many chunks or bytes.
_CHUNKS_AT_ONCE = 20
_SPAN_BYTES = 4_000_000
# Each Dask worker would have to decompress a longer basket or cluster whole, for its own part of it.
_MOST_DIVISIBLE_ROWS = 100_000


def root_libraries(path: Path) -> tuple[Any, Any]:
    """Import and return uproot and awkward, or tell the user how to install them."""
    try:
        import awkward
        import uproot
    except ImportError:
        raise InputError(f"{path}: ROOT files need uproot; in the checkout, run: pip install '.[root]'") from None
    return uproot, awkward


def open_root(path: Path, tree: str | None) -> TableFile:
    """Open the tree of that name in a ROOT file; by default its only one."""
    with _opened(path.absolute(), path) as file:
        if file.file.fEND > path.stat().st_size:
            raise EOFError(f"{file.file.fEND} bytes expected")
        classes = file.classnames(cycle=False)
        trees = [key for key, kind in classes.items() if kind in _TREES or "RNTuple" in kind]
        if not trees:
            raise InputError(f"{path}: holds no TTree or RNTuple, only {first_few(classes) or 'its header'}; give one")
        if tree not in trees and (tree is not None or len(trees) != 1):
            raise InputError(f"{path}: holds the trees {', '.join(trees)}; name one by tree in the settings' [input]")
        name = tree or trees[0]
        source = file[name]
        metadata = decode(str(file[KEY]) if classes.get(KEY) == "TObjString" else None, path)
        if classes[name] in _TREES:
            paths, baskets = _branch_paths(source), max([1, *(branch.num_baskets for branch in source.values())])
        else:
            paths, baskets = _field_paths(source, path), len(source.cluster_summaries)
        pieces = functools.partial(_pieces, path.absolute(), path, name, paths)
        divisible_file = path.absolute() if source.num_entries <= baskets * _MOST_DIVISIBLE_ROWS else None
        return TableFile(path, list(paths), source.num_entries, metadata, pieces, divisible_file)


@contextmanager
def _opened(path: Path, shown_as: Path) -> Iterator[Any]:
    uproot, _ = root_libraries(shown_as)
    # Given a name, uproot would read a colon in it as the start of an object's path.
    with (
        explaining_read_errors(shown_as, "ROOT"),
        uproot.open({str(path): None}, array_cache=None, handler=uproot.MultithreadedFileSource) as file,
    ):
        yield file


def _pieces(
    path: Path,
    shown_as: Path,
    tree: str,
    paths: Mapping[str, Sequence[str]],
    columns: Sequence[str],
    rows: int,
    first: int,
) -> Iterator[pa.Table]:
    """Read a tree as a ``Reader`` does."""
    with _opened(path, shown_as) as file:
        source = file[tree]
        # Each branch has baskets of its own length, so each is decompressed only when its last ones are used up.
        spans = {paths[name][0]: _arrays_from(source, paths[name][0], rows, first, shown_as) for name in columns}
        unused = {key: pa.array([]) for key in spans}
        row_count = source.num_entries
        while first < row_count:
            unused = {key: array if len(array) else next(spans[key]) for key, array in unused.items()}
            count = min(rows, *map(len, unused.values()))
            yield pa.table({name: leaf_of(unused[paths[name][0]][:count], paths[name][1:]) for name in columns})
            unused = {key: array[count:] for key, array in unused.items()}
            first += count


def _arrays_from(source: Any, key: str, rows: int, first: int, path: Path) -> Iterator[pa.Array]:
    """Yield a branch or a field from the row ``first`` on, in arrays that end where a basket or a cluster does."""
    uproot, _ = root_libraries(path)
    if isinstance(source, uproot.TTree):
        starts = source[key].entry_offsets
        total_bytes = source[key].uncompressed_bytes
    else:
        starts = [cluster.num_first_entry for cluster in source.cluster_summaries]
        # An RNTuple does not give a field's size, so the file's stands for it.
        total_bytes = source.file.fEND
    edges = np.unique(np.minimum([0, *starts, source.num_entries], source.num_entries))
    bytes_before = edges * float(total_bytes) / edges[-1]
    while first < edges[-1]:
        start = np.searchsorted(edges, first, "right") - 1
        by_rows = np.searchsorted(edges, first + (_CHUNKS_AT_ONCE * rows if rows == CHUNK_ROWS else rows))
        by_bytes = np.searchsorted(bytes_before, bytes_before[start] + _SPAN_BYTES)
        stop = int(edges[min(by_rows, by_bytes, len(edges) - 1)])
        yield _read_as_arrow(source, key, first, stop, path)
        first = stop


def _branch_paths(tree: Any) -> dict[str, tuple[str, ...]]:
    """Return, by each column's name, the key of its branch, followed by its leaf if the branch is a leaf list.

    A branch within another is also listed under its own short name, if no other branch has that.
    """
    keys = [key for key, branch in tree.iteritems() if not branch.branches]
    own_names = Counter(key.rpartition("/")[2] for key in keys)
    paths: dict[str, tuple[str, ...]] = {}
    for key in keys:
        own = key.rpartition("/")[2]
        leaf_list = getattr(getattr(tree[key].interpretation, "to_dtype", None), "names", None)
        for name in dict.fromkeys([own if own_names[own] == 1 else key, key]):
            paths |= {f"{name}.{leaf}": (key, leaf) for leaf in leaf_list} if leaf_list else {name: (key,)}
    return paths


def _field_paths(ntuple: Any, path: Path) -> dict[str, tuple[str, ...]]:
    """Return, by each column's name, the path to its field in an RNTuple.

    The types come from the header, since reading even one row would decompress a whole cluster.
    """
    _, awkward = root_libraries(path)
    form = ntuple.to_akform()
    # Later releases of uproot give the form in a pair.
    no_rows = (form[0] if isinstance(form, tuple) else form).length_zero_array()
    fields = [pa.field(key, awkward.to_arrow(no_rows[key], extensionarray=False).type) for key in no_rows.fields]
    return {".".join(leaf): leaf for leaf in leaves(fields)}


def _read_as_arrow(source: Any, key: str, first: int, stop: int, path: Path) -> pa.Array:
    uproot, awkward = root_libraries(path)
    span = {"entry_start": first, "entry_stop": stop}
    if isinstance(source, uproot.TTree):
        try:
            return awkward.to_arrow(source[key].array(**span), extensionarray=False)
        except (uproot.interpretation.identify.UnknownInterpretation, ValueError) as error:
            if "interpret" in f"{type(error).__name__} {error}".lower():
                raise NotImplementedError(f"the branch {key} is a {source[key].typename}") from None
            raise
    return awkward.to_arrow(source.arrays(filter_name=[key, f"{key}.*"], **span)[key], extensionarray=False)


def _fits_a_branch(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        return _fits_a_branch(kind.value_type)
    number = kind.value_type if is_list(kind) else kind
    is_number = pa.types.is_integer(number) or number in (pa.float32(), pa.float64(), pa.bool_(), pa.null())
    return is_number or kind in _TEXT_TYPES or pa.types.is_timestamp(kind)


class RootSink:
    """A ROOT file to whose one TTree tables are appended."""

    def __init__(self, path: Path, schema: pa.Schema, tree: str, shown_as: Path) -> None:
        uproot, self._awkward = root_libraries(shown_as)
        if unfit := [f"{column.name} ({column.type})" for column in schema if not _fits_a_branch(column.type)]:
            raise InputError(
                f"{shown_as}: ROOT output cannot hold {first_few(unfit)}; use numbers of the usual types, lists of "
                "them or text, or end the name in .parquet"
            )
        self._file = uproot.recreate(path.open("w+b"))
        types = {name: column.type.content for name, column in self._branches(schema.empty_table()).items()}
        self._tree = self._file.mktree(tree, types)

    def _branches(self, table: pa.Table) -> dict[str, Any]:
        """Convert a table's columns to branches, and times to ns since 1970. Nulls become empty, NaN, zero or false."""
        return {name: self._branch(table[name].combine_chunks()) for name in table.column_names}

    def _branch(self, column: pa.Array) -> Any:
        if pa.types.is_dictionary(column.type):
            return self._branch(column.dictionary_decode())
        if is_list(column.type):
            counts = list_lengths(column).astype(np.int64)
            return self._awkward.unflatten(self._branch(pc.list_flatten(column)), counts)
        if pa.types.is_timestamp(column.type):
            return self._branch(column.cast(pa.timestamp("ns", column.type.tz)).cast(pa.int64()))
        if column.type in _TEXT_TYPES:
            return self._awkward.Array(["", *column.fill_null("").to_pylist()])[1:]
        column = column.cast(pa.float64()) if pa.types.is_null(column.type) else column
        empty = np.nan if pa.types.is_floating(column.type) else pa.scalar(0).cast(column.type)
        return self._awkward.Array(column.fill_null(empty).to_numpy(zero_copy_only=False))

    def write(self, table: pa.Table) -> None:
        if len(table):
            self._tree.extend(self._branches(table))

    def close(self, metadata: Metadata | None) -> None:
        if metadata is not None:
            self._file[KEY] = json.dumps(metadata)
        self._file.close()
