"""Load the hall that a user names: one of Daya Bay's, or that of a description."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from recon.base.errors import InputError, as_listed, first_few
from recon.base.outputs import PathLike
from recon.hall.daya_bay import HALL_NAMES, is_as_shipped, is_daya_bay, pool_shape, shipped_hall
from recon.hall.description import Description
from recon.hall.description_files import PmtSource, files_of, hall_of, read_hall, table_of, values_of, write_hall
from recon.hall.halls import Hall

# A PMT has moved, and was not just rounded, if by more than this.
_MOVED_M = 0.01


def load_hall(name: PathLike, pmts: PathLike | None = None, *, six_ads: bool = False) -> Hall:
    """Get the description of a hall.

    Args:
        name: "EH1", "EH2" or "EH3", in any letter case; or a TOML file that describes a detector.
        pmts: A PMT table as a CSV file; by default the description's own.
        six_ads: Daya Bay's early period, in which EH2 lacked AD2 and EH3 lacked AD4.

    Returns:
        The hall.

    Raises:
        InputError: The name is unknown, a file cannot be read, no such detector can be, or a PMT lies outside its zone.
    """
    if shipped := shipped_name(name):
        hall = shipped_hall(shipped, six_ads)
        return hall if pmts is None else _with_table(hall, pmts, shipped)
    if not Path(name).suffix and not Path(name).exists():
        choices = ", ".join(HALL_NAMES)
        raise InputError(f"unknown hall {os.fspath(name)!r}: choose from {choices}, or give a description's TOML file")
    hall = read_hall(name, pmts)
    return _in_early_period(hall) if six_ads else hall


def shipped_name(name: PathLike) -> str | None:
    """Return the name of Daya Bay's hall that is meant, or None for a file."""
    listed = as_listed(os.fspath(name), HALL_NAMES)
    return listed if listed in HALL_NAMES else None


def _with_table(hall: Hall, pmts: PmtSource, origin: PathLike) -> Hall:
    return replace(hall, pmts=table_of(pmts, hall.tank, hall.name, origin))


def _in_early_period(hall: Hall) -> Hall:
    if not is_daya_bay(hall):
        raise InputError(f"--six-ads is for Daya Bay's halls; for {hall.name}, leave a vessel out of its description")
    return shipped_hall(hall.name, True).with_pmts(hall.pmts)


def hall_files(name: PathLike | None) -> list[PathLike | None]:
    """List the user's files that ``load_hall`` reads for this name, which no command may write."""
    return files_of(name) if name is not None and not shipped_name(name) and Path(name).is_file() else []


def loadable_name(hall: Hall, folder: Path) -> str:
    """Return what ``load_hall`` takes for this hall: its name, or a description that is written into the folder."""
    return hall.name if is_as_shipped(hall) or hall.six_ads else str(write_hall(hall, folder))


def stored_form(hall: Hall) -> dict[str, Any]:
    """Return what event and track files store of a hall, beside its PMT table. For Daya Bay's, the name says all."""
    named = {"name": hall.name, "six_ads": hall.six_ads}
    return named if is_daya_bay(hall) else named | {"description": values_of(hall)}


def stored_hall(stored: Mapping[str, Any], pmts: PmtSource, origin: PathLike, *, six_ads: bool = False) -> Hall:
    """Build a hall from its ``stored_form``, and a PMT table."""
    if "description" in stored:
        hall = hall_of(Description.from_values(stored["description"], origin), pmts, origin)
        return _in_early_period(hall) if six_ads else hall
    return _with_table(load_hall(stored["name"], six_ads=six_ads or stored["six_ads"]), pmts, origin)


def difference(stored: Hall, given: Hall, *, with_pmts: bool) -> str:
    """Say how the hall that a file stores differs from a given one, in what decides tracks; or return ""."""
    if pool_shape(stored) != pool_shape(given):
        return "other shapes"
    _, of_stored, of_given = np.intersect1d(stored.pmts.pmt, given.pmts.pmt, return_indices=True)
    apart_m = np.linalg.norm(stored.pmts.position_m[of_stored] - given.pmts.position_m[of_given], axis=1)
    moved = stored.pmts.pmt[of_stored][apart_m > _MOVED_M]
    return f"PMT {first_few(moved)} elsewhere" if with_pmts and len(moved) else ""
