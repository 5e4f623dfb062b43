"""Measure the purity and completeness (precision and recall) with which a tracker selects the hits of direct light.

The Use Set U holds the hits that the tracker used in an event, and D those that truly are direct light:

    purity = |U and D| / |U|
    completeness = |U and D| / |D|
"""

import numpy as np
import pandas as pd
import pyarrow as pa

from recon.files.event_columns import flat_values
from recon.files.track_files import TrackFiles
from recon.tracks import first_tracks
from validation.measure.event_summary import EventSummary
from validation.measure.large_tables import blocks, stacked
from validation.measure.numbering import numbered_chunks


def use_set_quality(events: EventSummary, files: TrackFiles) -> pd.DataFrame | None:
    """Return each event's purity and completeness, or None without the hits' truth or without Use Sets.

    Both are NaN beyond the first events, for which alone the summary keeps that truth.
    """
    direct = events.direct_hits
    if direct is None:
        return None
    event_ids = pd.Index(events.table["event_id"].to_numpy()[: len(direct)])
    used_count, both = np.zeros((2, len(direct)))
    seen = 0
    for chunk in map(first_tracks, numbered_chunks(events, files, ["track_index", "used_pmts"])):
        if "used_pmts" not in chunk or not isinstance(chunk["used_pmts"].dtype, pd.ArrowDtype):
            return None
        row = event_ids.get_indexer(chunk["event_id"])
        counted = (row >= 0) & (chunk["status"] == "ok").to_numpy()
        # pandas before 3 cannot explode the large lists that ROOT files give.
        lists = pa.table({"used_pmts": pa.array(chunk["used_pmts"])}).filter(counted)
        counts, pmt = flat_values(lists, "used_pmts", pa.int64(), "tracks")
        event, pmt_row = np.repeat(row[counted], counts), events.files.hall.pmts.rows(pmt)
        used_count[row[counted]] = counts
        both += np.bincount(event, direct[event, pmt_row] & (pmt_row >= 0), len(direct))
        seen += int((row >= 0).sum())
        if seen == len(direct):
            break
    both[used_count == 0] = np.nan
    with np.errstate(invalid="ignore"):
        shares = pd.DataFrame(
            {"use_set_purity": both / used_count, "use_set_completeness": both / direct.sum(axis=1)}, dtype=np.float32
        )
    return stacked(shares.reindex(events.table.index[rows]) for rows in blocks(events.table))
