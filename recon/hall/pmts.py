"""The PMT table."""

import hashlib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from recon.base.arrays import Array, plain
from recon.base.errors import InputError
from recon.base.periods import START_COLUMNS, History, Periods, rows_in_force, starts_of_rows
from recon.hall.octagons import AD_NAMES, DAYA_BAY_ZONES, Pool, as_tank
from recon.hall.tank import Tank, ads_of, is_water_of

DETECTORS = DAYA_BAY_ZONES + AD_NAMES
# In any tank, IWS is the index of the inner or only zone, and OWS that of the outer one. Kernels have room for both.
IWS, OWS, FIRST_AD = 0, 1, 2
ZONES = (IWS, OWS)
ZONE_COUNT = len(ZONES)
SIDE_WALLS = 8
FLOOR = 9
HAMAMATSU, EMI = "Hamamatsu", "EMI"
MOST_PMTS = 4096
SOUND = "ok"
# The status of a channel that is not live, if the table gives no reason.
MASKED = "masked"
# A PMT whose axis has a larger vertical component than this is on a floor, or on the lid.
UPRIGHT_COSINE = 0.9

POSITION = ["x_m", "y_m", "z_m"]
FACING = ["nx", "ny", "nz"]
_DEFAULTS: dict[str, Any] = {"response": 1.0, "status": SOUND}


@dataclass(frozen=True, eq=False)
class PmtTable:
    """A hall's PMTs. Each array has one element for each PMT, in order of id.

    Attributes:
        pmt: The ids.
        detector: 0 for the inner or only zone (the IWS), 1 for the outer one (the OWS), and 2 to 5 for the ADs.
        wall: 1 to 8, anticlockwise from +x, or 9 for the floor. It means nothing in an AD.
        position_m: (PMTs, 3), in metres in the hall frame.
        facing: (PMTs, 3) unit vectors along which the photocathodes look.
        model: "Hamamatsu", "EMI", another word, or "" where it is unknown.
        live: False for a PMT whose hits are to be ignored.
        response: Efficiency times gain, relative to a typical PMT's; by default 1.
        status: "ok" (the default), or a word for what is wrong with the channel. Only ``live`` takes it out.
        zone_names: The names of the zones, from the inside out; by default Daya Bay's.
        history: None, unless the table changes during a campaign. Then ``history.tables`` has one for each period, and
            here a PMT is live if it is in any of them; its response and status are those of the first.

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
    zone_names: tuple[str, ...] = DAYA_BAY_ZONES
    history: "History[PmtTable] | None" = None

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
        columns = [np.asarray(getattr(self, f.name)).tolist() for f in fields(self) if f.name != "history"]
        if self.history:
            columns += [self.history.periods.starts.tolist(), [table.digest for table in self.history.tables]]
        return hashlib.sha256(repr(columns).encode()).hexdigest()

    @property
    def in_pool(self) -> Array:
        """For each PMT, whether it is in the water, and not in an AD."""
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
            The same PMTs, all live and sound, with a response of 1 and no history.
        """
        sound: dict[str, Any] = {name: np.full(len(self), default) for name, default in _DEFAULTS.items()}
        return replace(self, live=np.ones(len(self), bool), history=None, **sound)

    def in_own_zone(self, pool: Pool | Tank) -> Array:
        """Check the positions.

        Args:
            pool: The pool that the PMTs are to stand in.

        Returns:
            For each PMT, whether it lies within the detector that it belongs to.
        """
        return lie_in_own_zone(self.detector, self.position_m, as_tank(pool))

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the PMTs.

        Returns:
            The columns of the CSV file: pmt, detector, wall, x_m, y_m, z_m, nx, ny, nz, model and live; then response
            and status, unless they hold nothing but their defaults. A table with a history has rows for each period,
            which begin with first_run and first_event_id.
        """
        if self.history:
            frames = [
                each.to_frame().assign(response=each.response, status=each.status) for each in self.history.tables
            ]
            return self.history.periods.long_form(frames)
        names = detector_names(self.zone_names)
        frame = pd.DataFrame({"pmt": self.pmt, "detector": [names[d] for d in self.detector], "wall": self.wall})
        frame[POSITION] = self.position_m
        frame[FACING] = self.facing
        informative = [name for name, default in _DEFAULTS.items() if (getattr(self, name) != default).any()]
        return frame.assign(**{name: getattr(self, name) for name in ("model", "live", *informative)})

    @classmethod
    def from_frame(cls, columns: Any, zone_names: Sequence[str] = DAYA_BAY_ZONES) -> Self:
        """Build a table from columns like those of ``to_frame``. ``Hall.with_pmts`` checks the positions.

        Args:
            columns: A DataFrame, or a dictionary of columns, with rows in any order. model, live, response and
                status are optional, and so are first_run and first_event_id.
            zone_names: What the column detector calls the zones, from the inside out, as ``Hall.zone_names`` does.

        Returns:
            The table.

        Raises:
            KeyError: A column is missing.
            InputError: A detector's name is unknown, or there are too many PMTs.
        """
        frame = pd.DataFrame(columns)
        if not frame.columns.intersection(START_COLUMNS).empty:
            periods, rows = rows_in_force(frame["pmt"].to_numpy(), starts_of_rows(columns, len(frame)))
            steady = frame.drop(columns=list(START_COLUMNS), errors="ignore")
            tables = [cls.from_frame(steady.iloc[each], zone_names) for each in rows]
            return cast(Self, changing_table(periods, tables)) if periods else tables[0]
        frame = frame.sort_values("pmt")
        frame = frame.reindex(columns=frame.columns.union(list(_DEFAULTS))).astype({"status": object}).fillna(_DEFAULTS)
        names = detector_names(zone_names)
        if unknown := set(frame["detector"]) - set(names.values()):
            raise InputError(f"PMT table: the detector {unknown.pop()!r} is unknown; give the hall's zone_names")
        index_of = {name: index for index, name in names.items()}
        return cls(
            pmt=plain(frame["pmt"].to_numpy(), np.int64),
            detector=np.array([index_of[name] for name in frame["detector"]], np.int64),
            wall=plain(frame["wall"].to_numpy(), np.int64),
            position_m=plain(frame[POSITION].to_numpy(), float),
            facing=plain(frame[FACING].to_numpy(), float),
            model=np.array(list(frame.get("model", [""] * len(frame))), dtype=str),
            live=np.array(frame.get("live", [True] * len(frame)), dtype=bool),
            response=plain(frame["response"].to_numpy(), float),
            status=np.array(list(frame["status"]), dtype=str),
            zone_names=tuple(zone_names),
        )


def changing_table(periods: Periods, tables: Sequence[PmtTable]) -> PmtTable:
    """Join one table for each period into a table with a history."""
    live = np.any([table.live for table in tables], axis=0)
    return replace(tables[0], live=live, history=History(periods, tuple(tables)))


def in_all_periods(change: Callable[[PmtTable], PmtTable], table: PmtTable) -> PmtTable:
    """Apply a change to a table, or to that of each of its periods."""
    history = table.history
    return changing_table(history.periods, list(map(change, history.tables))) if history else change(table)


def without(left_out: Array, table: PmtTable) -> PmtTable:
    """Return the table with the rows of this mask marked as not live, in all periods."""
    return in_all_periods(lambda steady: replace(steady, live=steady.live & ~left_out), table)


def detector_names(zone_names: Sequence[str], ad_count: int = len(AD_NAMES)) -> dict[int, str]:
    """Return the name of each zone and each AD, by its index in a table's ``detector``."""
    return dict(enumerate(zone_names)) | dict(enumerate(AD_NAMES[:ad_count], FIRST_AD))


def column_word(name: str) -> str:
    """Return a detector's name as it stands within the name of a column."""
    return re.sub(r"[\W_]+", "_", name.lower()).strip("_")


def lie_in_own_zone(detector: Array, position_m: Array, tank: Tank) -> Array:
    """Return, for each position, whether it lies in the zone's water or the AD that ``detector`` gives for it."""
    is_placed = np.zeros(len(detector), bool)
    for zone in range(len(tank.zones)):
        is_placed |= (detector == zone) & is_water_of(zone, position_m, tank)
    for index, ad in enumerate(ads_of(tank), FIRST_AD):
        is_placed |= (detector == index) & ad.contains(position_m)
    return is_placed
