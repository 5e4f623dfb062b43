"""What a comparison needs of one side. The reference stores the same, so that one comparison serves all."""

import hashlib
from typing import NamedTuple

import numpy as np
import pandas as pd

from recon.hall import Hall
from recon.offsets import Offsets
from validation.comparison.digests import column_digests
from validation.measure.bundles import bundle_columns
from validation.measure.large_tables import side_by_side
from validation.measure.offsets import offset_errors_ns
from validation.measure.outcomes import Outcomes


class Record(NamedTuple):
    """``table`` has a row for each event, or each PMT. ``digests`` has one for each column that the side put out."""

    table: pd.DataFrame
    digests: dict[str, str]


def tracks_record(outcomes: Outcomes) -> Record:
    table = outcomes.table
    if outcomes.further_tracks is not None:
        table = side_by_side(table, bundle_columns(outcomes))
    return Record(table, column_digests(outcomes.files))


def offsets_record(found: Offsets, converged: bool, true: Offsets, hall: Hall) -> Record:
    """Of the live pool PMTs."""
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
    digests = {name: hashlib.sha256(repr(put_out[name].tolist()).encode()).hexdigest()[:16] for name in put_out}
    return Record(table[hall.pmts.live & hall.pmts.in_pool].reset_index(drop=True), digests)
