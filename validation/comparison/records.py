"""Record what a comparison needs of one side. The reference stores the same, so that one comparison serves all."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.hall import Hall
from recon.hall.octagons import DAYA_BAY_ZONES
from recon.offsets import Offsets
from validation.comparison.digests import column_digests
from validation.measure.bundles import bundle_columns
from validation.measure.large_tables import side_by_side
from validation.measure.offsets import offset_errors_ns
from validation.measure.outcomes import Outcomes


class Record(NamedTuple):
    """One side of a comparison.

    Attributes:
        table: A row for each event, or for each PMT.
        digests: A digest of each column that the side put out.
        tracker: The name of the tracker, where it is known.
        zone_names: Those of the hall, which the columns of T0 are named after.
    """

    table: pd.DataFrame
    digests: dict[str, str]
    tracker: str | None = None
    zone_names: Sequence[str] = DAYA_BAY_ZONES


def tracks_record(outcomes: Outcomes, tracker: str | None = None) -> Record:
    table = outcomes.table
    if outcomes.further_tracks is not None:
        table = side_by_side(table, bundle_columns(outcomes))
    tracker = tracker or next(iter(outcomes.files.metadata.values())).get("tracker")
    return Record(table, column_digests(outcomes.files), tracker, outcomes.events.files.hall.zone_names)


def offsets_record(found: Offsets, converged: bool, true: Offsets, hall: Hall, start_ns: Array | None = None) -> Record:
    """Tabulate the errors of the live pool PMTs' offsets, and those of the starting offsets if they are given."""
    error_ns = offset_errors_ns(found.offset_ns, true, hall)
    table = pd.DataFrame(
        {
            "measured": np.isfinite(error_ns),
            "d_offset_ns": error_ns,
            "offset_pull": error_ns / (np.nan if found.error_ns is None else found.error_ns),
            "converged": converged,
        }
    )
    put_out = found.to_frame().assign(converged=converged)
    if start_ns is not None:
        table["d_start_ns"] = offset_errors_ns(start_ns, true, hall)
        put_out["start_ns"] = start_ns
    digests = {name: hashlib.sha256(repr(put_out[name].tolist()).encode()).hexdigest()[:16] for name in put_out}
    return Record(table[hall.pmts.live & hall.pmts.in_pool].reset_index(drop=True), digests)
