"""Our names of columns, and how a file's names and the settings [input] lead to them."""

import functools
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Self, TypeVar

import pyarrow as pa

from recon.base.errors import InputError, nearest
from recon.base.tables import plain_name
from recon.files.table_file import Reader, TableFile
from recon.settings import InputSettings
from recon.tracks import PARAMETERS, RUN

Value = TypeVar("Value")
TIME_COLUMNS = ["hit_tdc", "hit_time_ns"]
HIT_COLUMNS = ["hit_pmt", *TIME_COLUMNS, "hit_charge_pe"]
POINT_COLUMNS = {kind: [f"{kind}_{axis}_m" for axis in "xyz"] for kind in ("rpc", "telescope")}
COUNT_COLUMNS = {kind: f"{kind}_count" for kind in ("hit", *POINT_COLUMNS)}
MEASURED_COLUMNS = [*HIT_COLUMNS, *(name for names in POINT_COLUMNS.values() for name in names)]
EVENT_COLUMNS = ["event_id", RUN, *MEASURED_COLUMNS, *COUNT_COLUMNS.values()]
TRACK_COLUMNS = ["status", *PARAMETERS]
# Columns that begin so are passed on to those who judge the reconstruction.
JUDGES_PREFIX = "true_"

_SHORT_NAMES = {name.removeprefix("hit_"): name for name in HIT_COLUMNS}
_SHORT_NAMES |= dict.fromkeys(["run_id", "runid", "run_number", "runnumber", "run_no", "runno"], RUN)


def our_spelling(name: str) -> str:
    """As ``Hits.PMT`` and ``pmt`` are ``hit_pmt``."""
    plain = re.sub(r"^hits_", "hit_", plain_name(name))
    return _SHORT_NAMES.get(plain, plain)


def is_for_each_hit(name: str) -> bool:
    return name.startswith(("hit_", f"{JUDGES_PREFIX}hit_")) and name != COUNT_COLUMNS["hit"]


class Naming(NamedTuple):
    """The settings [input] for one kind of file, whose columns are ``ours``; their keys are in our spelling."""

    ours: Collection[str]
    columns: Mapping[str, str]
    scales: Mapping[str, float]
    # Names that a file may use for ours, but need not.
    aliases: Mapping[str, str] = {}

    @classmethod
    def of_events(cls, settings: InputSettings) -> Self:
        columns, scales = _checked(settings)
        return cls(EVENT_COLUMNS, _part(columns, of_tracks=False), _part(scales, of_tracks=False))

    @classmethod
    def of_tracks(cls, settings: InputSettings) -> Self:
        columns, scales = _checked(settings)
        ours = ["event_id", RUN, "track_index", *TRACK_COLUMNS]
        aliases = {plain_name(columns[name]): name for name in ("event_id", RUN) if name in columns}
        return cls(ours, _part(columns, of_tracks=True), _part(scales, of_tracks=True), aliases)

    def spelling(self, name: str) -> str:
        return self.aliases.get(plain_name(name)) or our_spelling(name)

    def is_ours(self, name: str) -> bool:
        return name in self.ours or (name.startswith(JUDGES_PREFIX) and "hit_pmt" in self.ours)

    def theirs_by_ours(self, names: Sequence[str], path: object) -> dict[str, str]:
        """For every column. The settings come first, then a name that is ours, then one that is so in our spelling."""
        given = {ours: _named(name, ours, names, path) for ours, name in self.columns.items()}
        theirs = {name: name for name in names if name not in given.values()} | given
        for name in [name for name in theirs if not self.is_ours(name)]:
            ours = self.spelling(name)
            has_time = ours in TIME_COLUMNS and not set(TIME_COLUMNS).isdisjoint([*names, *given])
            if self.is_ours(ours) and ours not in theirs and not has_time:
                theirs[ours] = theirs.pop(name)
        return theirs

    def renamed(self, file: TableFile) -> TableFile:
        theirs = self.theirs_by_ours(file.names, file.path)
        return replace(file, names=list(theirs), pieces=functools.partial(_renamed_pieces, file.pieces, theirs))


def _renamed_pieces(
    pieces: Reader, theirs: Mapping[str, str], columns: Sequence[str], rows: int, first: int
) -> Iterator[pa.Table]:
    for table in pieces(list(dict.fromkeys(theirs[name] for name in columns)), rows, first):
        yield pa.table({name: table[theirs[name]] for name in columns})


def _part(section: Mapping[str, Value], *, of_tracks: bool) -> dict[str, Value]:
    return {key: value for key, value in section.items() if (key in TRACK_COLUMNS) == of_tracks}


def _named(name: str, ours: str, names: Sequence[str], path: object) -> str:
    alike = [other for other in names if plain_name(other) == plain_name(name)]
    if name in names or len(alike) == 1:
        return name if name in names else alike[0]
    raise no_such_column(name, ours, names, path)


def no_such_column(name: str, ours: str, names: Sequence[str], path: object) -> InputError:
    return InputError(f"{path}: no column {name}, which the settings give for {ours}; is it {nearest(name, names)}?")


def _checked(settings: InputSettings) -> tuple[dict[str, str], dict[str, float]]:
    columns = {our_spelling(key): name for key, name in settings.columns.items()}
    scales = {our_spelling(key): factor for key, factor in settings.scales.items()}
    for section, keys, given, known in (
        ("columns", columns, settings.columns, [*EVENT_COLUMNS, *TRACK_COLUMNS]),
        ("scales", scales, settings.scales, [*MEASURED_COLUMNS[1:], *PARAMETERS]),
    ):
        if len(keys) < len(given):
            raise InputError(f"settings [input.{section}]: two keys name the same column; keep one")
        for key in keys:
            if key not in known and not key.startswith(JUDGES_PREFIX):
                theirs = [ours for ours, name in columns.items() if our_spelling(name) == key and section == "scales"]
                guess = theirs[0] if theirs else nearest(key, known)
                raise InputError(f"settings [input.{section}]: {key} is no column that it can name; is it {guess}?")
    if 0 in scales.values():
        raise InputError("settings [input.scales]: a factor of 0 would erase its column; give the true one")
    return columns, scales
