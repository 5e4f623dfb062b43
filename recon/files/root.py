"""ROOT files, through uproot: TTree and RNTuple in, TTree out."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recon.base.errors import InputError
from recon.files.metadata import KEY, Metadata, decode
from recon.files.table_file import CHUNK_ROWS, TableFile, naming_damage


def _libraries(path: Path) -> tuple[Any, Any]:
    try:
        import awkward
        import uproot
    except ImportError:
        raise InputError(f"{path}: ROOT files need uproot; in the checkout, run: pip install '.[root]'") from None
    return uproot, awkward


def open_root(path: Path, tree: str | None) -> TableFile:
    uproot, awkward = _libraries(path)

    def opened() -> Any:
        # Given a name, uproot would read a colon in it as the start of an object's path.
        return uproot.open({str(path): None}, array_cache=None, handler=uproot.MultithreadedFileSource)

    def read(columns: Sequence[str]) -> Iterator[pa.Table]:
        with naming_damage(path, "ROOT"), opened() as file:
            for arrays in file[name].iterate(filter_name=list(columns), step_size=5 * CHUNK_ROWS):
                table = pa.table({c: awkward.to_arrow(arrays[c], extensionarray=False) for c in columns})
                yield from (table.slice(row, CHUNK_ROWS) for row in range(0, len(table), CHUNK_ROWS))

    with naming_damage(path, "ROOT"), opened() as file:
        if file.file.fEND > path.stat().st_size:
            raise EOFError(f"{file.file.fEND} bytes expected")
        trees = [key for key, kind in file.classnames(cycle=False).items() if kind == "TTree" or "RNTuple" in kind]
        if tree not in trees and (tree is not None or len(trees) != 1):
            raise InputError(
                f"{path}: holds the trees {', '.join(trees) or '(none)'}; name one by tree in the settings' [input]"
            )
        name = tree or trees[0]
        metadata = decode(str(file[KEY]) if file.classnames(cycle=False).get(KEY) == "TObjString" else None, path)
        return TableFile(path, list(file[name].keys()), file[name].num_entries, metadata, read)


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
