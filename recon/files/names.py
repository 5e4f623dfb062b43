"""Our column names, and how the names in a user's file are translated to them, with the settings [input]."""

import functools
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Self, TypeVar

import pyarrow as pa

from recon.base.errors import InputError, nearest
from recon.base.tables import plain_name
from recon.events import TIMESTAMP
from recon.files.table_file import Reader, TableFile
from recon.settings import InputSettings
from recon.tracks import PARAMETERS, RUN

Value = TypeVar("Value")
TIME_COLUMNS = ["hit_tdc", "hit_time_ns"]
HIT_COLUMNS = ["hit_pmt", *TIME_COLUMNS, "hit_charge_pe"]
POINT_COLUMNS = {kind: [f"{kind}_{axis}_m" for axis in "xyz"] for kind in ("rpc", "telescope")}
COUNT_COLUMNS = {kind: f"{kind}_count" for kind in ("hit", *POINT_COLUMNS)}
MEASURED_COLUMNS = [*HIT_COLUMNS, *(name for names in POINT_COLUMNS.values() for name in names)]
KEY_COLUMNS = ["event_id", RUN]
EVENT_COLUMNS = [*KEY_COLUMNS, TIMESTAMP, *MEASURED_COLUMNS, *COUNT_COLUMNS.values()]
TRACK_COLUMNS = ["status", *PARAMETERS]
# A column of one of these names gives each event a weight, which nothing here applies.
WEIGHT = re.compile(r"((event|evt|true|mc|gen)_?)?weights?")
# Columns with this prefix hold simulated truth. recon passes them on to validation, and never looks at them.
TRUTH_PREFIX = "true_"

_SHORT_NAMES = {name.removeprefix("hit_"): name for name in HIT_COLUMNS}
_SHORT_NAMES |= dict.fromkeys(["run_id", "runid", "run_number", "runnumber", "run_no", "runno"], RUN)
_SHORT_NAMES |= dict.fromkeys(["time_stamp", "unix_time", "unixtime", "datetime"], TIMESTAMP)


def our_spelling(name: str) -> str:
    """Normalise a column's name, so that ``Hits.PMT`` and ``pmt`` both become ``hit_pmt``."""
    plain = re.sub(r"^hits_", "hit_", plain_name(name))
    return _SHORT_NAMES.get(plain, plain)


def is_for_each_hit(name: str) -> bool:
    """Return whether a column of this name has one entry for each PMT hit."""
    return name.startswith(("hit_", f"{TRUTH_PREFIX}hit_")) and name != COUNT_COLUMNS["hit"]


class Naming(NamedTuple):
    """The rules that translate a file's column names to ours, for events or for tracks.

    Attributes:
        ours: Our names of the columns of that kind of file.
        columns: The file's name for each column that the settings rename, by our name.
        scales: The factor for each column that the settings scale, by our name.
        aliases: Our name for each name that a file may use instead, but need not.
    """

    ours: Collection[str]
    columns: Mapping[str, str]
    scales: Mapping[str, float]
    aliases: Mapping[str, str] = {}

    @classmethod
    def of_events(cls, settings: InputSettings) -> Self:
        columns, scales = _checked_settings(settings)
        return cls(EVENT_COLUMNS, _entries_for(columns, of_tracks=False), _entries_for(scales, of_tracks=False))

    @classmethod
    def of_tracks(cls, settings: InputSettings) -> Self:
        columns, scales = _checked_settings(settings)
        ours = [*KEY_COLUMNS, "track_index", *TRACK_COLUMNS]
        aliases = {plain_name(columns[name]): name for name in KEY_COLUMNS if name in columns}
        return cls(ours, _entries_for(columns, of_tracks=True), _entries_for(scales, of_tracks=True), aliases)

    def spelling(self, name: str) -> str:
        """Return our name for a column that is one of ours in another spelling; any other keeps its name."""
        ours = self.aliases.get(plain_name(name)) or our_spelling(name)
        return ours if self.is_ours(ours) else name

    def header_spelling(self, name: str) -> str:
        """Return our name for one cell of a text header, which is searched for before the other columns are known.

        A column that has our name for another one, which the settings give, gets the prefix ``their_``.
        """
        given = {plain_name(theirs): ours for ours, theirs in self.columns.items()}
        return given.get(name) or (f"their_{name}" if self.spelling(name) in self.columns else self.spelling(name))

    def is_ours(self, name: str) -> bool:
        """Return whether this is one of our names. For events, that includes every name of a truth column."""
        return name in self.ours or (name.startswith(TRUTH_PREFIX) and "hit_pmt" in self.ours)

    def theirs_by_ours(self, names: Sequence[str], path: object) -> dict[str, str]:
        """Return the file's name of each of its columns, by the name under which it is read.

        Where columns compete for one of our names, the one that the settings give wins, then one that has exactly that
        name, then one that has it in another spelling.
        """
        given = {ours: _find_column(name, ours, names, path) for ours, name in self.columns.items()}
        theirs = {name: name for name in names if name not in given.values()} | given
        for name in [name for name in theirs if not self.is_ours(name)]:
            ours = self.spelling(name)
            has_time = ours in TIME_COLUMNS and not set(TIME_COLUMNS).isdisjoint([*names, *given])
            if ours not in theirs and not has_time:
                theirs[ours] = theirs.pop(name)
        return theirs

    def renamed(self, file: TableFile) -> TableFile:
        """Return the file with its columns under our names."""
        theirs = self.theirs_by_ours(file.names, file.path)
        return replace(file, names=list(theirs), pieces=functools.partial(_renamed_pieces, file.pieces, theirs))


def _renamed_pieces(
    pieces: Reader, theirs: Mapping[str, str], columns: Sequence[str], rows: int, first: int
) -> Iterator[pa.Table]:
    for table in pieces(list(dict.fromkeys(theirs[name] for name in columns)), rows, first):
        yield pa.table({name: table[theirs[name]] for name in columns})


def _entries_for(section: Mapping[str, Value], *, of_tracks: bool) -> dict[str, Value]:
    """Return the entries of a section of the settings that concern tracks, or those that concern events."""
    return {key: value for key, value in section.items() if (key in TRACK_COLUMNS) == of_tracks}


def _find_column(name: str, ours: str, names: Sequence[str], path: object) -> str:
    """Return the file's column that the settings call ``name``, allowing for other case and punctuation."""
    alike = [other for other in names if plain_name(other) == plain_name(name)]
    if name in names or len(alike) == 1:
        return name if name in names else alike[0]
    raise no_such_column(name, ours, names, path)


def no_such_column(name: str, ours: str, names: Sequence[str], path: object) -> InputError:
    return InputError(f"{path}: no column {name}, which the settings give for {ours}; is it {nearest(name, names)}?")


def _checked_settings(settings: InputSettings) -> tuple[dict[str, str], dict[str, float]]:
    """Return [input.columns] and [input.scales] with their keys in our spelling. Refuse an unknown key."""
    columns = {our_spelling(key): name for key, name in settings.columns.items()}
    scales = {our_spelling(key): factor for key, factor in settings.scales.items()}
    for section, keys, given, known in (
        ("columns", columns, settings.columns, [*EVENT_COLUMNS, *TRACK_COLUMNS]),
        ("scales", scales, settings.scales, [*MEASURED_COLUMNS[1:], *PARAMETERS]),
    ):
        if len(keys) < len(given):
            raise InputError(f"settings [input.{section}]: two keys name the same column; keep one")
        for key in keys:
            if key not in known and not key.startswith(TRUTH_PREFIX):
                theirs = [ours for ours, name in columns.items() if our_spelling(name) == key and section == "scales"]
                guess = theirs[0] if theirs else nearest(key, known)
                raise InputError(f"settings [input.{section}]: {key} is not a known column here; is it {guess}?")
    if 0 in scales.values():
        raise InputError("settings [input.scales]: a factor of 0 would erase its column; give the true one")
    return columns, scales
