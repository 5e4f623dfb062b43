"""Open the files that a user names, and of those in a folder only the event files, or only the track files."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

from recon.base.errors import InputError
from recon.base.tables import Column, has_header
from recon.files.folders import Found, Paths, expand, is_named_as_text, warn_of_skipped
from recon.files.formats import open_binary
from recon.files.names import TIME_COLUMNS, Naming, our_spelling
from recon.files.text_files import MOST_TEXT_BYTES
from recon.tracks import REQUIRED_COLUMNS

Opened = TypeVar("Opened")


class Content(NamedTuple):
    """How to recognise a file of events, or one of tracks.

    Attributes:
        name: "events" or "tracks".
        text_columns: The columns that a text file must have.
        own_column: A column that this kind of file has.
        other_column: A column that the other kind has.
    """

    name: str
    text_columns: Sequence[Column]
    own_column: str
    other_column: str


EVENTS = Content("events", ["event_id", "hit_pmt", tuple(TIME_COLUMNS), "hit_charge_pe"], "hit_charge_pe", "theta_deg")
TRACKS = Content("tracks", REQUIRED_COLUMNS, "theta_deg", "hit_charge_pe")


def open_all(paths: Paths, open_one: Callable[[Path], Opened], naming: Naming, content: Content) -> list[Opened]:
    """Open each file with ``open_one``. Files in a folder that hold something else are skipped, with a warning.

    A folder often has the PMT table and the offsets as text, and tracks beside events.
    """
    files = expand(paths)
    of_kind = {file for file in files if file.folder is None or _may_hold(file.path, naming, content)}
    # With nothing else in a folder, opening its files says what is wrong with them.
    with_any = {file.folder for file in of_kind}
    others = {file for file in files if file not in of_kind and file.folder in with_any}
    warn_of_skipped((file.path for file in others), f"it holds no {content.name}")
    wanted = [file for file in files if file not in others]
    return [open_one(file.path) for file in _without_text_beside_binary(wanted)]


def _may_hold(path: Path, naming: Naming, content: Content) -> bool:
    """Return whether a file may have this content. An unreadable one may, so that opening it reports its fault."""
    if is_named_as_text(path):
        # A faulty table of the right kind must be refused, and not skipped.
        return has_header(path, [content.own_column], naming.header_spelling, MOST_TEXT_BYTES)
    try:
        file = open_binary(path, None)
    except InputError:
        return True
    names = set(map(our_spelling, file.names if file else ()))
    own_column, event_id = (our_spelling(naming.columns.get(name, name)) for name in (content.own_column, "event_id"))
    return own_column in names or (event_id in names and content.other_column not in names)


def _without_text_beside_binary(files: list[Found]) -> list[Found]:
    """Skip the text files of a folder that also has Parquet or ROOT files, since they are often exports of those."""
    with_binary = {file.folder for file in files if not is_named_as_text(file.path)} - {None}
    texts = [file for file in files if file.folder in with_binary and is_named_as_text(file.path)]
    why = "its folder has Parquet or ROOT files; if it is not a copy of those, give its own path"
    warn_of_skipped((file.path for file in texts), why)
    return [file for file in files if file not in texts]
