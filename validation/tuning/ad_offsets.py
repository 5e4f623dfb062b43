"""The time offsets of the ADs' PMTs, by a median polish of their hits' delays under tracks from the pool alone.

A delay is a hit's time minus the light's expected arrival. The model is additive,

    delay = T0 of the event in that AD + offset of the PMT,

and the two are estimated in turn, each as the median of the delays with the other subtracted. An offset's error follows
from the median absolute deviation (MAD) of its residuals.
"""

import numpy as np
import pandas as pd

from recon.base.arrays import owners_of
from recon.likelihood.expectations import ad_delays
from recon.likelihood.light_model.ad_light import ad_setup
from validation.tuning.data import Data
from validation.tuning.findings import Findings
from validation.tuning.tracking import Tracked, errors_deg

# Only tracks with a smaller direction error are used, and only PMTs with this many hits get an offset.
_MAX_ERROR_DEG = 2.0
_MIN_ENTRIES = 10
_SWEEPS = 3
# The standard error of the median of n Gaussian values is this x MAD / sqrt(n). It is sqrt(pi / 2) / 0.6745.
_MEDIAN_ERROR_PER_MAD = 1.858


def with_ad_offsets(found: Findings, data: Data) -> Findings:
    """Add the offsets of the ADs' PMTs, with their errors and entries, if the events have hits in the ADs."""
    table = found.pool.pmts
    is_ad_hit = ~table.in_pool[table.rows(data.events.hit_pmt)]
    if not is_ad_hit.any():
        return found
    found = found.with_channels(offset_ns=found.channels["offset_ns"].where(table.in_pool, 0.0))
    events = data.events.take(np.unique(owners_of(data.events.hit_start)[is_ad_hit]))
    fits = Tracked.of(events, found, data.workers).fits
    good = errors_deg(fits, found) < _MAX_ERROR_DEG
    setup = ad_setup(found.hall, found.config.switches.ad_refractive_index)
    hits = found.hits_of(events.take(good))
    delays = pd.DataFrame({"row": hits.row, "ns": ad_delays(hits, setup, fits[good])})
    delays = delays.assign(event=owners_of(hits.start), ad=table.detector[hits.row]).dropna()

    offset_ns = pd.Series(0.0, delays.index)
    for _ in range(_SWEEPS):
        t0_ns = (delays["ns"] - offset_ns).groupby([delays["event"], delays["ad"]]).transform("median")
        offset_ns = (delays["ns"] - t0_ns).groupby(delays["row"]).transform("median")
    by_row = delays.assign(offset_ns=offset_ns, deviation=abs(delays["ns"] - t0_ns - offset_ns)).groupby("row")
    measured = pd.DataFrame({"offset_ns": by_row["offset_ns"].first(), "entries": by_row.size()})
    measured["error_ns"] = _MEDIAN_ERROR_PER_MAD * by_row["deviation"].median() / np.sqrt(measured["entries"])
    measured = measured[measured["entries"] >= _MIN_ENTRIES].assign(statistical_error_ns=lambda rows: rows["error_ns"])
    columns = {name: measured[name].combine_first(found.channels[name]) for name in measured}
    return found.with_channels(**columns | {"entries": columns["entries"].astype(int)})
