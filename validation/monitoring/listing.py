"""List a campaign's changes: channel by channel for changes.csv, and group by group for people."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.changes.counts import NO_TIME
from recon.changes.records import HOT, LIGHT, OF_DETECTOR, OFFSET, RESPONSE, RPC, ZONES, Change, listed_ids
from recon.monitoring.follow import Followed
from recon.monitoring.sums import AGREES
from validation.reporting.page import Table

_WHOLE_NUMBERS = ["pmt", "run", "event_id", "group", "end_run", "end_event_id"]
_COLUMNS = ["kind", "pmt", "run", "event_id", "size", "error", "unit", "group", "end_run", "end_event_id", "timestamp"]
_UNITS = {OFFSET: "ns", HOT: "kHz", RESPONSE: "relative", LIGHT: "relative", RPC: "share", ZONES: "share"}
# For people, a size in each unit is multiplied by a factor, and has a format and a suffix.
_STYLES = {
    "ns": (1, "+.2f", " ns"),
    "kHz": (1, ",.0f", " kHz"),
    "relative": (100, "+.1f", "%"),
    "share": (100, "+.0f", " points"),
}
_PLUS_MINUS = "\N{PLUS-MINUS SIGN}"


def bin_times(followed: Followed) -> Array:
    """Return when each bin begins, or NaT."""
    earliest = followed.sums.counts.earliest
    return np.where(earliest == NO_TIME, np.datetime64("NaT"), earliest.view("datetime64[ns]"))


def _sizes(change: Change, followed: Followed) -> tuple[Array, Array]:
    """Return a change's sizes and errors in the units of changes.csv; for the whole detector, only one of each."""
    sizes, errors = change.sizes, change.errors
    if change.kind == RESPONSE:
        levels = followed.findings.levels.response
        before = 1 + (levels[change.first - 1, change.columns] if change.first else 0)
        return sizes / before, errors / before
    if change.kind == LIGHT:
        factor = np.exp(sizes.mean(keepdims=True))
        return factor - 1, factor * errors.mean()
    if change.kind in OF_DETECTOR:
        largest = [np.argmax(abs(sizes))]
        return sizes[largest], errors[largest]
    return sizes, errors


def _rows_of(change: Change, followed: Followed) -> Iterator[dict[str, Any]]:
    bins = followed.bins
    (event_id, run), time = bins.first_event(change.first), bin_times(followed)[change.first]
    end_event_id, end_run = bins.first_event(change.last) if change.is_drift else (None, None)
    pmts = [None] if change.kind in OF_DETECTOR else followed.constants.hall.pmts.pmt[change.columns].tolist()
    for pmt, size, error in zip(pmts, *_sizes(change, followed), strict=True):
        yield {
            "kind": change.kind,
            "pmt": pmt,
            "run": run,
            "event_id": event_id,
            "size": size,
            "error": error,
            "unit": _UNITS.get(change.kind),
            "end_run": end_run,
            "end_event_id": end_event_id,
            "timestamp": None if np.isnat(time) else f"{np.datetime_as_string(time, 's')}Z",
        }


def _groups(changes: list[Change]) -> list[Change]:
    """Join the changes of the whole detector that have one kind and one place, as those of its two zones may."""
    groups = [change for change in changes if change.kind not in OF_DETECTOR]
    whole = sorted((change for change in changes if change.kind in OF_DETECTOR), key=lambda change: change[:2])
    for (kind, first), alike in itertools.groupby(whole, key=lambda change: change[:2]):
        _, _, lasts, *arrays = zip(*alike, strict=True)
        groups.append(Change(kind, first, max(lasts), *map(np.concatenate, arrays)))
    return sorted(groups, key=lambda change: change.first)


def change_rows(followed: Followed) -> pd.DataFrame:
    """Return the content of changes.csv. Channels that change together have one ``group``, counted from 1."""
    groups = enumerate(_groups(followed.findings.changes), 1)
    rows = [row | {"group": group} for group, change in groups for row in _rows_of(change, followed)]
    frame = pd.DataFrame(rows, columns=_COLUMNS, dtype=object)
    return frame.astype(dict.fromkeys(_WHOLE_NUMBERS, "Int64") | {"size": float, "error": float})


def _place(event_id: Any, run: Any) -> str:
    return f"event {event_id}" if pd.isna(run) else f"run {run}, event {event_id}"


def _size_in_words(rows: pd.DataFrame) -> str:
    """Give a group's common size, or the range of its sizes if they differ by more than their errors."""
    sizes, error, unit = rows["size"], rows["error"].mean(), rows["unit"].iloc[0]
    if sizes.isna().all():
        return ""
    factor, style, unit = _STYLES[unit]
    if np.ptp(sizes) > 4 * error:
        return f"{factor * sizes.min():{style}} to {factor * sizes.max():{style}}{unit}"
    of_error = "" if np.isnan(error) else f" {_PLUS_MINUS} {factor * error:{style.lstrip('+')}}"
    return f"{factor * sizes.mean():{style}}{of_error}{unit}"


def _subject(change: Change, followed: Followed) -> str:
    hall = followed.constants.hall
    if change.kind == LIGHT:
        return " and ".join(hall.zone_names[zone] for zone in np.unique(change.columns))
    if change.kind == RPC:
        return "its hits on the tracks" if AGREES in change.columns else "tracks that have a hit"
    if change.kind == ZONES:
        return "light of one muon in both"
    count = f"{len(change.columns)} PMTs: " if len(change.columns) > 1 else "PMT "
    return count + listed_ids(hall.pmts.pmt[change.columns])


def changes_table(followed: Followed, rows: pd.DataFrame) -> Table:
    """Tabulate the changes in order, with one row for each group."""
    has_times = rows["timestamp"].notna().any()
    cells = []
    for change, (_, own) in zip(_groups(followed.findings.changes), rows.groupby("group"), strict=True):
        first = own.iloc[0]
        place = _place(first["event_id"], first["run"])
        if change.is_drift:
            place += f", drifting until {_place(first['end_event_id'], first['end_run'])}"
        time = [first["timestamp"] or ""] if has_times else []
        cells.append([change.kind, _subject(change, followed), place, *time, _size_in_words(own)])
    return Table(["Kind", "What", "From", *["Time"] * int(has_times), "Size"], cells, marks=["bad"] * len(cells))
