"""The PMT table and its CSV form."""

import hashlib
import re
from dataclasses import dataclass, field, fields, replace
from difflib import get_close_matches
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from recon.base.arrays import Array, plain
from recon.base.errors import InputError, warn
from recon.base.outputs import PathLike
from recon.base.tables import Rows, read_table
from recon.hall.shapes import AD_BOTTOM_M, AD_RADIUS_M, AD_TOP_M, Pool

DETECTORS = ("IWS", "OWS", "AD1", "AD2", "AD3", "AD4")
IWS, OWS, FIRST_AD = 0, 1, 2
ZONES = (IWS, OWS)
ZONE_COUNT = len(ZONES)
FLOOR = 9
HAMAMATSU, EMI = "Hamamatsu", "EMI"
MOST_PMTS = 4096
SOUND = "ok"
_MOST_RESPONSE = 10.0

_POSITION = ["x_m", "y_m", "z_m"]
_FACING = ["nx", "ny", "nz"]
_DEFAULTS: dict[str, Any] = {"response": 1.0, "status": SOUND}
# A column's name with this similarity to one of ours, by difflib's ratio, is taken for a misspelling.
_TYPO_SIMILARITY = 0.72
_OTHER_WORDS_FOR_LIVE = r"(^|_|is)(live|dead|active|enabled?|disabled?|mask(ed)?|good|bad|working|used?|on|ok)$"
_LIVE_WORDS = dict.fromkeys(["1", "1.0", "1,0", "true", "t", "yes", "y", "live"], True) | dict.fromkeys(
    ["0", "0.0", "0,0", "false", "f", "no", "n", "dead"], False
)


@dataclass(frozen=True, eq=False)
class PmtTable:
    """A hall's PMTs. Each array has one element for each PMT, in order of id.

    Attributes:
        pmt: The ids.
        detector: Indices into ``recon.hall.DETECTORS``: 0 is the IWS, 1 the OWS, and 2 to 5 are the ADs.
        wall: 1 to 8, or 9 for the floor; it means nothing in an AD.
        position_m: (PMTs, 3), in metres in the hall frame.
        facing: (PMTs, 3) unit vectors along which the photocathodes look.
        model: "Hamamatsu", "EMI", another word, or "" where it is unknown.
        live: False for a PMT whose hits are to be ignored.
        response: Efficiency times gain, relative to a typical PMT's; by default 1.
        status: "ok" (the default), or a word for what is wrong with the channel. Only ``live`` takes it out.

    Raises:
        InputError: There are more than 4,096 PMTs.
    """

    pmt: Array
    detector: Array
    wall: Array
    position_m: Array
    facing: Array
    model: Array
    live: Array
    response: Array = field(default_factory=lambda: np.empty(0))
    status: Array = field(default_factory=lambda: np.empty(0, str))

    def __post_init__(self) -> None:
        for name, default in _DEFAULTS.items():
            # Also when a caller changes the number of rows, and knows nothing of these columns.
            if len(getattr(self, name)) != len(self) and (getattr(self, name) == default).all():
                object.__setattr__(self, name, np.full(len(self), default))
        if len(self) > MOST_PMTS:
            raise InputError(f"{len(self):,} PMTs are over the limit of {MOST_PMTS:,}; use a smaller table")

    def __len__(self) -> int:
        return len(self.pmt)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PmtTable) and self.digest == other.digest

    @cached_property
    def digest(self) -> str:
        """Text that is the same for two tables only if they are equal."""
        return hashlib.sha256(repr([getattr(self, f.name).tolist() for f in fields(self)]).encode()).hexdigest()

    @property
    def in_pool(self) -> Array:
        """For each PMT, whether it is in the IWS or the OWS, and not in an AD."""
        return self.detector < FIRST_AD

    def rows(self, pmt_ids: Array) -> Array:
        """Look PMTs up.

        Args:
            pmt_ids: An array of ids.

        Returns:
            The row of each in this table, or -1 for an id that it lacks.
        """
        if int(self.pmt[-1]) - int(self.pmt[0]) == len(self) - 1:
            if np.size(pmt_ids) and self.pmt[0] <= np.min(pmt_ids) and np.max(pmt_ids) <= self.pmt[-1]:
                return np.asarray(pmt_ids - self.pmt[0])
            rows = np.clip(pmt_ids, self.pmt[0], self.pmt[-1]) - self.pmt[0]
        else:
            rows = np.minimum(np.searchsorted(self.pmt, pmt_ids), len(self) - 1)
        return np.where(self.pmt[rows] == pmt_ids, rows, -1)

    def as_new(self) -> Self:
        """Forget what is known of the channels.

        Returns:
            The same PMTs, all live and sound, with a response of 1.
        """
        sound = {name: np.full(len(self), default) for name, default in _DEFAULTS.items()}
        return replace(self, live=np.ones(len(self), bool), **sound)

    def in_own_zone(self, pool: Pool) -> Array:
        """Check the positions.

        Args:
            pool: The pool that the PMTs are to stand in.

        Returns:
            For each PMT, whether it lies within the detector that it belongs to.
        """
        return lie_in_own_zone(self.detector, self.position_m, pool)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the PMTs.

        Returns:
            The columns of the CSV file: pmt, detector, wall, x_m, y_m, z_m, nx, ny, nz, model and live; then response
            and status, unless they hold nothing but their defaults.
        """
        frame = pd.DataFrame({"pmt": self.pmt, "detector": np.array(DETECTORS)[self.detector], "wall": self.wall})
        frame[_POSITION] = self.position_m
        frame[_FACING] = self.facing
        informative = [name for name, default in _DEFAULTS.items() if (getattr(self, name) != default).any()]
        return frame.assign(**{name: getattr(self, name) for name in ("model", "live", *informative)})

    @classmethod
    def from_frame(cls, columns: Any) -> Self:
        """Build a table from columns like those of ``to_frame``. ``Hall.with_pmts`` checks the positions.

        Args:
            columns: A DataFrame, or a dictionary of columns, with rows in any order. model, live, response and
                status are optional.

        Returns:
            The table.

        Raises:
            KeyError: A column is missing.
            ValueError: A detector's name is unknown, or there are too many PMTs.
        """
        frame = pd.DataFrame(columns).sort_values("pmt")
        frame = frame.reindex(columns=frame.columns.union(list(_DEFAULTS))).astype({"status": object}).fillna(_DEFAULTS)
        return cls(
            pmt=plain(frame["pmt"].to_numpy(), np.int64),
            detector=np.array([DETECTORS.index(name) for name in frame["detector"]], np.int64),
            wall=plain(frame["wall"].to_numpy(), np.int64),
            position_m=plain(frame[_POSITION].to_numpy(), float),
            facing=plain(frame[_FACING].to_numpy(), float),
            model=np.array(list(frame.get("model", [""] * len(frame))), dtype=str),
            live=np.array(frame.get("live", [True] * len(frame)), dtype=bool),
            response=plain(frame["response"].to_numpy(), float),
            status=np.array(list(frame["status"]), dtype=str),
        )


def read_pmts(path: PathLike) -> PmtTable:
    """Read a user's PMT table from a CSV file. ``Hall.with_pmts`` checks its positions against a pool."""
    rows = read_table(path, ["pmt", "detector", "wall", *_POSITION, *_FACING], None)
    _point_out_unread(rows)
    if len(rows.lines) > MOST_PMTS:
        raise InputError(f"{path}: {len(rows.lines):,} rows, over the limit of {MOST_PMTS:,} PMTs; check the file")
    frame = pd.DataFrame({name: rows.numbers(name) for name in _POSITION + _FACING})
    frame["pmt"] = rows.integers("pmt")
    frame["wall"] = rows.integers("wall")
    frame["detector"] = _translate(rows, "detector", {name.lower(): name for name in DETECTORS}, "IWS, OWS or AD1-AD4")
    if "live" in rows:
        frame["live"] = _translate(rows, "live", _LIVE_WORDS, "true or false")
    if "model" in rows:
        known = {HAMAMATSU.lower(): HAMAMATSU, EMI.lower(): EMI}
        frame["model"] = [known.get(word.lower(), word) for word in rows.words("model")]
    if "status" in rows:
        frame["status"] = [word.lower() or SOUND for word in rows.words("status")]
    frame["response"] = rows.numbers("response", allow_missing=True) if "response" in rows else 1.0
    impossible = (frame["response"] <= 0) | (frame["response"] > _MOST_RESPONSE)
    length = np.linalg.norm(frame[_FACING], axis=1)
    in_pool = frame["detector"].isin(DETECTORS[:FIRST_AD])
    for bad, message in [
        (frame["pmt"].duplicated(), "is listed twice; keep one row"),
        (in_pool & ~frame["wall"].between(1, FLOOR), "has no wall from 1 to 9; correct it"),
        (abs(length - 1) > 0.05, "has nx, ny, nz that are not a unit vector; normalise them"),
        (
            impossible & frame.get("live", True),
            f"is live, with a response that is not between 0 and {_MOST_RESPONSE:g}; give it relative to a typical PMT",
        ),
    ]:
        if bad.any():
            row = int(np.argmax(bad))
            raise rows.error(row, f"PMT {frame['pmt'][row]} {message}")
    frame["response"] = frame["response"].mask(impossible)
    frame[_FACING] = frame[_FACING].div(length, axis=0)
    return PmtTable.from_frame(frame)


def _point_out_unread(rows: Rows) -> None:
    """Warn of an unknown column that looks like live, model or response, since it would silently have no effect."""
    for ours in [name for name in ("live", "model", "response") if name not in rows]:
        meant = [name for name in rows.cells if get_close_matches(ours, name.split("_"), cutoff=_TYPO_SIMILARITY)]
        meant += [name for name in rows.cells if ours == "live" and re.search(_OTHER_WORDS_FOR_LIVE, name)]
        if meant:
            all_live = ", and all PMTs count as live" if ours == "live" else ""
            warn(f"{rows.path}: the column {meant[0]} is not read{all_live}; if it means {ours}, name it so")
    if "live" not in rows and "status" in rows and {word.lower() for word in rows.words("status")} - {SOUND, ""}:
        warn(f"{rows.path}: status is only a label, and all PMTs count as live; add a column live to take some out")


def _translate(rows: Rows, column: str, meanings: dict[str, Any], choices: str) -> list[Any]:
    words = rows.words(column)
    for row, word in enumerate(words):
        if word.lower() not in meanings:
            raise rows.error(row, f"{column} is {word[:40]!r}; write {choices}")
    return [meanings[word.lower()] for word in words]


def lie_in_own_zone(detector: Array, position_m: Array, pool: Pool) -> Array:
    """Return, for each position, whether it lies in the zone or the AD that ``detector`` gives for it."""
    inner = pool.inner.contains(position_m)
    placed = np.where(detector == IWS, inner, (detector == OWS) & pool.outer.contains(position_m) & ~inner)
    at_ad_height = (position_m[:, 2] > AD_BOTTOM_M) & (position_m[:, 2] < AD_TOP_M)
    for ad, centre in enumerate(pool.ads()):
        inside = at_ad_height & (np.linalg.norm(position_m[:, :2] - centre, axis=1) < AD_RADIUS_M)
        placed = np.where(detector == FIRST_AD + ad, inside, placed & ~inside)
    return placed
