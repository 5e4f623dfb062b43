"""Open the files that were given, and of those in folders the ones of the kind that is looked for."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

from recon.base.errors import InputError
from recon.base.tables import Column, has_header
from recon.files.folders import Found, Paths, expand, is_named_as_text, warn_of_passed_over
from recon.files.formats import open_binary
from recon.files.names import TIME_COLUMNS, Naming, our_spelling
from recon.files.text_files import MOST_TEXT_BYTES, spelling_of
from recon.tracks import REQUIRED_COLUMNS

Opened = TypeVar("Opened")


class Content(NamedTuple):
    """Events or tracks: what a text table of them needs, a column that they have, and one that the others have."""

    name: str
    text_columns: Sequence[Column]
    own_sign: str
    other_sign: str


EVENTS = Content("events", ["event_id", "hit_pmt", tuple(TIME_COLUMNS), "hit_charge_pe"], "hit_charge_pe", "theta_deg")
TRACKS = Content("tracks", REQUIRED_COLUMNS, "theta_deg", "hit_charge_pe")


def open_all(paths: Paths, open_one: Callable[[Path], Opened], naming: Naming, content: Content) -> list[Opened]:
    """A folder often holds more: the PMT table and the offsets as text, and tracks beside events."""
    files = expand(paths)
    of_kind = {file for file in files if file.folder is None or _may_hold(file.path, naming, content)}
    # With nothing else in a folder, opening its files says what is wrong with them.
    with_any = {file.folder for file in of_kind}
    others = {file for file in files if file not in of_kind and file.folder in with_any}
    warn_of_passed_over((file.path for file in others), f"it holds no {content.name}")
    wanted = [file for file in files if file not in others]
    return [open_one(file.path) for file in _without_text_beside_binary(wanted)]


def _may_hold(path: Path, naming: Naming, content: Content) -> bool:
    if is_named_as_text(path):
        # A faulty table of the right kind must be refused, and not passed over.
        return has_header(path, [content.own_sign], spelling_of(naming), MOST_TEXT_BYTES)
    try:
        file = open_binary(path, None)
    except InputError:
        return True
    names = set(map(our_spelling, file.names if file else ()))
    own_sign, event_id = (our_spelling(naming.columns.get(name, name)) for name in (content.own_sign, "event_id"))
    return own_sign in names or (event_id in names and content.other_sign not in names)


def _without_text_beside_binary(files: list[Found]) -> list[Found]:
    with_binary = {file.folder for file in files if not is_named_as_text(file.path)} - {None}
    texts = [file for file in files if file.folder in with_binary and is_named_as_text(file.path)]
    why = "its folder has Parquet or ROOT files; name it too, if it is no copy of those"
    warn_of_passed_over((file.path for file in texts), why)
    return [file for file in files if file not in texts]
