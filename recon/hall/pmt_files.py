"""Read a user's PMT table from a CSV file."""

import re
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.base.errors import InputError, warn
from recon.base.outputs import PathLike
from recon.base.periods import LISTED_TWICE, is_listed_twice, start_cells, starts_of_rows
from recon.base.tables import Rows, read_table
from recon.hall.octagons import AD_NAMES
from recon.hall.pmts import (
    EMI,
    FACING,
    FLOOR,
    HAMAMATSU,
    MOST_PMTS,
    POSITION,
    SIDE_WALLS,
    SOUND,
    UPRIGHT_COSINE,
    PmtTable,
)
from recon.hall.tank import Tank, ads_of

MOST_RESPONSE = 10.0
_PLACE_DECIMALS = 3
# A column's name with this similarity to one of ours, by difflib's ratio, is taken for a misspelling.
_TYPO_SIMILARITY = 0.72
_OTHER_WORDS_FOR_LIVE = r"(^|_|is)(live|dead|active|enabled?|disabled?|mask(ed)?|good|bad|working|used?|on|ok)$"
_LIVE_WORDS = dict.fromkeys(["1", "1.0", "1,0", "true", "t", "yes", "y", "live"], True) | dict.fromkeys(
    ["0", "0.0", "0,0", "false", "f", "no", "n", "dead"], False
)


def read_pmts(path: PathLike, tank: Tank) -> PmtTable:
    """Read the PMT table of this tank. ``Hall.with_pmts`` checks its positions."""
    zone_names = [zone.name for zone in tank.zones]
    rows = read_table(path, ["pmt", *["detector"] * (len(zone_names) > 1), *POSITION, *FACING], None)
    _point_out_unread(rows)
    starts = start_cells(rows)
    if (count := len(set(rows.words("pmt")) if starts else rows.lines)) > MOST_PMTS:
        raise InputError(f"{path}: {count:,} rows, over the limit of {MOST_PMTS:,} PMTs; check the file")
    frame = pd.DataFrame({name: rows.numbers(name) for name in POSITION + FACING})
    frame["pmt"] = rows.integers("pmt")
    frame["wall"] = rows.integers("wall") if "wall" in rows else _walls(frame, tank)
    frame["detector"] = zone_names[0]
    if "detector" in rows:
        names = [*zone_names, *(AD_NAMES if ads_of(tank) else ())]
        frame["detector"] = _translate(rows, "detector", {name.lower(): name for name in names}, " or ".join(names))
    if "live" in rows:
        frame["live"] = _translate(rows, "live", _LIVE_WORDS, "true or false")
    if "model" in rows:
        known = {HAMAMATSU.lower(): HAMAMATSU, EMI.lower(): EMI}
        frame["model"] = [known.get(word.lower(), word) for word in rows.words("model")]
    if "status" in rows:
        frame["status"] = [word.lower() or SOUND for word in rows.words("status")]
    frame["response"] = rows.numbers("response", allow_missing=True) if "response" in rows else 1.0
    impossible = (frame["response"] <= 0) | (frame["response"] > MOST_RESPONSE)
    length = np.linalg.norm(frame[FACING], axis=1)
    in_pool = frame["detector"].isin(zone_names)
    for bad, message in [
        (is_listed_twice(frame["pmt"], starts_of_rows(starts, len(frame))), LISTED_TWICE),
        (_has_moved(frame), "has another place than in its first row; only live, response and status may change"),
        (in_pool & ~frame["wall"].between(1, FLOOR), "has no wall from 1 to 9; correct it, or drop the column"),
        (abs(length - 1) > 0.05, "has nx, ny, nz that are not a unit vector; normalise them"),
        (
            impossible & frame.get("live", True),
            f"is live, with a response that is not between 0 and {MOST_RESPONSE:g}; give it relative to a typical PMT",
        ),
    ]:
        if bad.any():
            row = int(np.argmax(bad))
            raise rows.error(row, f"PMT {frame['pmt'][row]} {message}")
    frame["response"] = frame["response"].mask(impossible)
    frame[FACING] = frame[FACING].div(length, axis=0)
    return PmtTable.from_frame(dict(frame.items()) | starts, zone_names)


def _has_moved(frame: pd.DataFrame) -> Array:
    """Tell for each row whether an earlier period has its PMT in another place or zone."""
    places = frame[["pmt", "detector"]].join(frame[POSITION + FACING].round(_PLACE_DECIMALS))
    return np.asarray(frame["pmt"].duplicated() & ~places.duplicated())


def _walls(frame: pd.DataFrame, tank: Tank) -> Array:
    """Number the walls as the paper does, for a tank of any shape.

    A PMT that looks up is on the floor. Any other gets the number of its sector of 45 degrees about the tank's centre.
    """
    x_m, y_m, _ = (frame[POSITION].to_numpy() - tank.centre_m).T
    sector = np.rint(np.arctan2(y_m, x_m) / (2 * np.pi) * SIDE_WALLS) % SIDE_WALLS
    return np.where(frame["nz"] > UPRIGHT_COSINE, FLOOR, 1 + sector).astype(np.int64)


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
