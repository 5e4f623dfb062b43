"""ROOT files, through uproot: TTree and RNTuple in, TTree out."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recon.base.errors import InputError, first_few
from recon.files.metadata import KEY, Metadata, decode
from recon.files.nested import leaf_of, leaves
from recon.files.table_file import CHUNK_ROWS, TableFile, naming_damage

_TREES = ("TTree", "TNtuple", "TNtupleD")
# A basket holds many chunks, and would be unpacked again for each.
_CHUNKS_AT_ONCE = 5


def _libraries(path: Path) -> tuple[Any, Any]:
    try:
        import awkward
        import uproot
    except ImportError:
        raise InputError(f"{path}: ROOT files need uproot; in the checkout, run: pip install '.[root]'") from None
    return uproot, awkward


def open_root(path: Path, tree: str | None) -> TableFile:
    uproot, _ = _libraries(path)

    def opened() -> Any:
        # Given a name, uproot would read a colon in it as the start of an object's path.
        return uproot.open({str(path): None}, array_cache=None, handler=uproot.MultithreadedFileSource)

    def read(columns: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[pa.Table]:
        stored = list(dict.fromkeys(paths[column][0] for column in columns))
        step = _CHUNKS_AT_ONCE * rows if rows == CHUNK_ROWS else rows
        with naming_damage(path, "ROOT"), opened() as file:
            source = file[name]
            for first in range(0, source.num_entries, step):
                arrays = {key: _arrow(source, key, first, first + step, path) for key in stored}
                table = pa.table({c: leaf_of(arrays[paths[c][0]], paths[c][1:]) for c in columns})
                yield from (table.slice(row, rows) for row in range(0, len(table), rows))

    with naming_damage(path, "ROOT"), opened() as file:
        if file.file.fEND > path.stat().st_size:
            raise EOFError(f"{file.file.fEND} bytes expected")
        classes = file.classnames(cycle=False)
        trees = [key for key, kind in classes.items() if kind in _TREES or "RNTuple" in kind]
        if not trees:
            raise InputError(f"{path}: holds no TTree or RNTuple, only {first_few(classes) or 'its header'}; give one")
        if tree not in trees and (tree is not None or len(trees) != 1):
            raise InputError(f"{path}: holds the trees {', '.join(trees)}; name one by tree in the settings' [input]")
        name = tree or trees[0]
        metadata = decode(str(file[KEY]) if classes.get(KEY) == "TObjString" else None, path)
        paths = _branch_paths(file[name]) if classes[name] in _TREES else _field_paths(file[name], path)
        return TableFile(path, list(paths), file[name].num_entries, metadata, read)


def _branch_paths(tree: Any) -> dict[str, tuple[str, ...]]:
    """A branch within another goes by its own name too, if no other has that. So do the leaves of a leaf list."""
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
    keys = [key for key in ntuple.keys() if "." not in key]  # noqa: SIM118
    fields = [pa.field(key, _arrow(ntuple, key, 0, 1, path).type) for key in keys] if ntuple.num_entries else []
    return {".".join(leaf): leaf for leaf in leaves(fields)} or {key: (key,) for key in ntuple.keys()}  # noqa: SIM118


def _arrow(source: Any, key: str, first: int, stop: int, path: Path) -> pa.Array:
    uproot, awkward = _libraries(path)
    span = {"entry_start": first, "entry_stop": min(stop, source.num_entries)}
    if isinstance(source, uproot.TTree):
        try:
            return awkward.to_arrow(source[key].array(**span), extensionarray=False)
        except (uproot.interpretation.identify.UnknownInterpretation, ValueError) as error:
            if "interpret" in f"{type(error).__name__} {error}".lower():
                raise NotImplementedError(f"the branch {key} is a {source[key].typename}") from None
            raise
    return awkward.to_arrow(source.arrays(filter_name=[key, f"{key}.*"], **span)[key], extensionarray=False)


class RootSink:
    """Writes tables to one TTree."""

    def __init__(self, path: Path, schema: pa.Schema, tree: str, shown_as: Path) -> None:
        uproot, self._awkward = _libraries(shown_as)
        self._file = uproot.recreate(path.open("w+b"))
        types = {name: column.type.content for name, column in self._branches(schema.empty_table()).items()}
        self._tree = self._file.mktree(tree, types)

    def _branches(self, table: pa.Table) -> dict[str, Any]:
        """ROOT has no nulls: they become empty lists, empty text, NaN, zero or false."""
        return {name: self._branch(table[name].combine_chunks()) for name in table.column_names}

    def _branch(self, column: pa.Array) -> Any:
        if pa.types.is_nested(column.type):
            counts = pc.list_value_length(column).fill_null(0).to_numpy().astype(np.int64)
            return self._awkward.unflatten(self._branch(pc.list_flatten(column)), counts)
        if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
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
