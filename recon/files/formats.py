"""Open a file by what it holds, whatever its name says."""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from recon.base import file_kinds as kinds
from recon.base.errors import InputError
from recon.base.tables import Column
from recon.base.text import require_file
from recon.files.folders import partition_values
from recon.files.names import Naming, our_spelling
from recon.files.parquet import open_parquet
from recon.files.root import open_root
from recon.files.table_file import MOST_FILE_BYTES, TableFile
from recon.files.text_files import open_text_table


def open_binary(path: Path, tree: str | None) -> TableFile | None:
    """Open a Parquet or ROOT file, with its columns under its own names. Return None for text, compressed or not."""
    kind = kinds.kind_of(kinds.head_of(require_file(path, MOST_FILE_BYTES)))
    if kind == kinds.PARQUET:
        return open_parquet(path)
    if kind == kinds.ROOT:
        return open_root(path, tree)
    if kind == kinds.TEXT or kind in kinds.COMPRESSED:
        return None
    cure = "copy or make it again" if kind in (kinds.EMPTY, kinds.UNKNOWN) else "convert it to Parquet, ROOT or CSV"
    raise InputError(f"{path}: is {kind}, which cannot be read; {cure}")


def open_table(
    path: Path, naming: Naming, tree: str | None, text_columns: Sequence[Column], *, only_ours: bool
) -> TableFile:
    """Open a file of any format, with its columns under our names, and with those that its folders' names give.

    A text file must have the ``text_columns``. With ``only_ours``, its columns that we do not know are not read.
    """
    file = open_binary(path, tree)
    if file and file.metadata.get("kind") == "tracks":
        naming = naming._replace(columns={})
    in_folders = partition_values(path)
    if file is None:
        given = {ours: name for ours, name in naming.columns.items() if name in in_folders}
        own = naming._replace(columns={ours: name for ours, name in naming.columns.items() if ours not in given})
        file = open_text_table(path, text_columns, own, only_ours=only_ours)
        naming = naming._replace(columns=given)
    for name, value in in_folders.items():
        is_used = naming.is_ours(our_spelling(name)) or name in naming.columns.values()
        if is_used and our_spelling(name) not in map(our_spelling, file.names):
            file = file.with_column(name, functools.partial(np.full_like, fill_value=value))
    return naming.renamed(file)
