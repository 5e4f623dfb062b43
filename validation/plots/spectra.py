"""Charge spectra: the paper's Fig. 3."""

import numpy as np
from matplotlib.figure import Figure

from recon.base.arrays import Array
from recon.hall import DETECTORS, IWS, Hall
from validation.measure.event_summary import CHARGE_EDGES_PE, TOTAL_CHARGE_EDGES_PE, EventSummary
from validation.plots.style import coloured, legend, log_scale, panels


def typical_rows(hall: Hall) -> Array:
    """Up to four live IWS PMTs, spread over the table."""
    rows = np.flatnonzero(hall.pmts.live & (hall.pmts.detector == IWS))
    return rows[np.unique((np.arange(4) + 0.5) * len(rows) // 4).astype(int)] if len(rows) else rows


def charge_spectra(events: EventSummary) -> Figure:
    figure, ((single, whole),) = panels(1, 2, 3)
    hall = events.files.hall
    for counts, style in coloured({f"PMT {hall.pmts.pmt[row]}": events.pmt_charges[row] for row in typical_rows(hall)}):
        single.stairs(counts.reshape(-1, 2).sum(axis=1), CHARGE_EDGES_PE[::2], **style)
    for counts, style in coloured(dict(zip(DETECTORS, events.zone_charges, strict=False))):
        whole.stairs(counts, TOTAL_CHARGE_EDGES_PE, linewidth=1.3, **style)
    single.set(xlim=CHARGE_EDGES_PE[[0, -1]], xscale="log", xlabel="charge of a hit (pe)", ylabel="Hits")
    whole.set(xlim=TOTAL_CHARGE_EDGES_PE[[0, -1]], xscale="log", xlabel="total charge (pe)", ylabel="Events")
    for panel in (single, whole):
        log_scale(panel)
        legend(panel)
    return figure
