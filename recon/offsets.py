"""PMT time offsets and their CSV form. Corrected time = tau - walk - offset."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.base.errors import InputError, as_listed, first_few, warn
from recon.base.outputs import PathLike, write_text
from recon.base.periods import (
    LISTED_TWICE,
    START_COLUMNS,
    History,
    Periods,
    is_listed_twice,
    rows_in_force,
    start_cells,
    starts_of_rows,
)
from recon.base.placeholders import is_code
from recon.base.tables import read_table
from recon.hall import Hall
from recon.hall.pmts import EMI, HAMAMATSU

EMI_DELAY_NS = 28.0
_WORDS = ("zero", "default")
# Cables and PMTs do not spread the offsets within a detector by more than this, nor measurably by less.
_WIDEST_SPREAD_NS = 2000.0
_NARROWEST_SPREAD_NS = 1e-6


@dataclass(frozen=True)
class Offsets:
    """PMT time offsets, with one element for each row of a hall's PMT table.

    Attributes:
        pmt: The PMTs' ids.
        offset_ns: What is subtracted from a PMT's times, in ns. NaN means unmeasured.
        error_ns: The offsets' standard errors in ns, if they come from a calibration.
        entries: How many hits each offset rests on, likewise.
        statistical_error_ns: The part of ``error_ns`` that shrinks with more events, if the method tells it apart.
        history: None, unless the offsets change during a campaign. Then ``history.tables`` has those of each period,
            and the attributes here are the first period's.
    """

    pmt: Array
    offset_ns: Array
    error_ns: Array | None = None
    entries: Array | None = None
    statistical_error_ns: Array | None = None
    history: "History[Offsets] | None" = None

    @classmethod
    def zero(cls, hall: Hall) -> Self:
        """Return offsets of zero.

        Args:
            hall: The hall whose PMT table they are for.

        Returns:
            0 ns for every PMT.
        """
        return cls(hall.pmts.pmt, np.zeros(len(hall.pmts)))

    @classmethod
    def default(cls, hall: Hall) -> Self:
        """Return the offsets of section 6: EMI PMTs are 28 ns slower than Hamamatsu ones.

        Args:
            hall: The hall whose PMT table they are for.

        Returns:
            Offsets with a mean of zero in each detector. Dead PMTs are unmeasured.

        Raises:
            InputError: The table does not give a live PMT's model.
        """
        unknown = ~np.isin(hall.pmts.model, [EMI, HAMAMATSU]) & hall.pmts.live
        if unknown.any():
            raise InputError(
                f"default offsets need each PMT's model, which the PMT table lacks for "
                f"{first_few(hall.pmts.pmt[unknown])}; add a column model (Hamamatsu or EMI), or give other offsets"
            )
        delay = np.where(hall.pmts.live, EMI_DELAY_NS * (hall.pmts.model == EMI), np.nan)
        return cls(hall.pmts.pmt, centred(delay, hall.pmts.detector))

    @classmethod
    def matched(cls, pmt: Array, offset_ns: Array, hall: Hall, origin: PathLike) -> Self:
        """Put offsets that are given by PMT id into the order of a hall's table.

        Args:
            pmt: Ids, in any order.
            offset_ns: Their offsets in ns; NaN means unmeasured.
            hall: The hall whose PMT table they are for.
            origin: Where they come from, for error messages.

        Returns:
            The offsets. Dead PMTs and those in an AD may be left out, and are then unmeasured.

        Raises:
            InputError: An id is not in the table, or a live pool PMT is left out.
        """
        table = hall.pmts
        rows = table.rows(pmt)
        if (rows < 0).any():
            raise InputError(
                f"{origin}: PMT {first_few(pmt[rows < 0])} not in the PMT table of {hall.name}; "
                "give the offsets and the --pmts table that belong together"
            )
        lacking = table.live & table.in_pool & ~np.isin(table.pmt, pmt)
        if lacking.any():
            raise InputError(
                f"{origin}: no row for live PMT {first_few(table.pmt[lacking])}; "
                "add one (with an empty offset_ns if it is unmeasured)"
            )
        values = np.full(len(table), np.nan)
        values[rows] = offset_ns
        return cls(table.pmt, values)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the offsets.

        Returns:
            The columns of the CSV file: pmt and offset_ns, then error_ns, entries and statistical_error_ns if they are
            known. Offsets with a history have rows for each period, which begin with first_run and first_event_id.
        """
        if self.history:
            return self.history.periods.long_form([each.to_frame() for each in self.history.tables])
        return pd.DataFrame({name: values for name, values in vars(self).items() if values is not None})

    def write(self, path: PathLike) -> None:
        """Write the offsets so that ``load_offsets`` reads them.

        Args:
            path: The CSV file. It is replaced only once the new one is whole.

        Raises:
            OSError: It cannot be written.
        """
        write_text(path, offsets_text(self))


def offsets_text(offsets: Offsets) -> str:
    return str(offsets.to_frame().to_csv(index=False, float_format="%.6f"))


def changing_offsets(periods: Periods | None, tables: Sequence[Offsets]) -> Offsets:
    """Join the offsets of each period into offsets with a history. Without periods there is only one table."""
    return replace(tables[0], history=History(periods, tuple(tables))) if periods else tables[0]


def steady_offsets(offsets: Offsets) -> Sequence[Offsets]:
    """List the offsets of each period."""
    return offsets.history.tables if offsets.history else [offsets]


def never_measured(offsets: Offsets) -> Array:
    """Tell for each PMT whether it has no offset in any period."""
    return np.asarray(np.isnan([steady.offset_ns for steady in steady_offsets(offsets)]).all(axis=0))


def in_each_period(change: Callable[[Offsets], Offsets], offsets: Offsets) -> Offsets:
    """Apply a change to offsets, or to those of each of their periods."""
    periods = offsets.history.periods if offsets.history else None
    return changing_offsets(periods, list(map(change, steady_offsets(offsets))))


def stored_offsets(offsets: Offsets) -> dict[str, list[Any]]:
    """Return the columns that event and track files store of their offsets."""
    frame = in_each_period(lambda steady: Offsets(steady.pmt, steady.offset_ns), offsets).to_frame()
    return dict(frame.astype(object).where(frame.notna(), None).to_dict("list"))


def offsets_from(columns: Mapping[str, Any], hall: Hall, origin: PathLike) -> Offsets:
    """Build a hall's offsets from the columns pmt and offset_ns, any starts of periods, and any error_ns."""
    pmt = np.asarray(columns["pmt"])
    periods, rows = rows_in_force(pmt, starts_of_rows(columns, len(pmt)))

    def matched(name: str, chosen: Array) -> Array:
        return Offsets.matched(pmt[chosen], np.array(columns[name], float)[chosen], hall, origin).offset_ns

    def steady(chosen: Array) -> Offsets:
        error_ns = matched("error_ns", chosen) if "error_ns" in columns else None
        return Offsets(hall.pmts.pmt, matched("offset_ns", chosen), error_ns)

    return changing_offsets(periods, list(map(steady, rows)))


def centred(offset_ns: Array, detector: Array) -> Array:
    """Shift the offsets so that the measured ones of each detector have an unweighted mean of zero."""
    return offset_ns - pd.Series(offset_ns).groupby(detector).transform("mean").to_numpy()


def load_offsets(source: PathLike, hall: Hall) -> Offsets:
    """Get the time offsets of a hall's PMTs.

    Args:
        source: "zero", "default", or a CSV file with the columns pmt and offset_ns. With first_run or
            first_event_id, its rows hold for periods of a campaign.
        hall: The hall whose PMT table they are for.

    Returns:
        One offset for each row of that table.

    Raises:
        InputError: The file cannot be read, lists a PMT twice, or does not match the table.
    """
    return read_offsets(source, hall, with_errors=False)


def read_offsets(source: PathLike, hall: Hall, *, with_errors: bool) -> Offsets:
    """Do what ``load_offsets`` does. ``with_errors`` reads a file's error_ns too, if it has them."""
    word = source if Path(source).is_file() and source not in _WORDS else as_listed(source, _WORDS)
    if word == "zero":
        return Offsets.zero(hall)
    if word == "default":
        return Offsets.default(hall)
    rows = read_table(source, ["pmt", "offset_ns"], [*START_COLUMNS, *["error_ns"] * with_errors])
    starts = start_cells(rows)
    pmt = rows.integers("pmt")
    offset_ns = rows.numbers("offset_ns", allow_missing=True)
    for bad, message in [
        (is_listed_twice(pmt, starts_of_rows(starts, len(pmt))), LISTED_TWICE),
        (np.isinf(offset_ns), "has an infinite offset_ns; leave it empty if it is unmeasured"),
    ]:
        if bad.any():
            raise rows.error(int(np.argmax(bad)), f"PMT {pmt[np.argmax(bad)]} {message}")
    if (is_placeholder := is_code(offset_ns)).any():
        first = offset_ns[is_placeholder][0]
        warn(f"{source}: PMT {first_few(pmt[is_placeholder])} has a placeholder ({first:g}), and counts as unmeasured")
    columns = {"pmt": pmt, "offset_ns": np.where(is_placeholder, np.nan, offset_ns), **starts}
    if "error_ns" in rows:
        columns["error_ns"] = rows.numbers("error_ns", allow_missing=True)
    offsets = offsets_from(columns, hall, source)
    for steady in steady_offsets(offsets):
        _require_nanoseconds(steady, hall, source)
    return offsets


def _require_nanoseconds(offsets: Offsets, hall: Hall, source: PathLike) -> None:
    spread_ns = pd.Series(abs(centred(offsets.offset_ns, hall.pmts.detector))).median()
    largest_ns = pd.Series(abs(offsets.offset_ns)).max()
    if spread_ns > _WIDEST_SPREAD_NS or 0 < largest_ns < _NARROWEST_SPREAD_NS:
        unit = "picoseconds" if spread_ns > 1 else "seconds"
        raise InputError(f"{source}: offset_ns looks like {unit}, with a spread of {spread_ns:.3g}; convert it to ns")
