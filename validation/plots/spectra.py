"""Plot the charge spectra of single PMTs and of whole zones: the paper's Fig. 3."""

import numpy as np

from recon.base.arrays import Array
from recon.hall import IWS, Hall
from recon.hall.pmts import UPRIGHT_COSINE
from validation.measure.event_summary import CHARGE_EDGES_PE, TOTAL_CHARGE_EDGES_PE, EventSummary
from validation.plots.axis import Axis
from validation.plots.chart import Chart
from validation.plots.panel import Panel
from validation.plots.style import coloured


def typical_rows(hall: Hall) -> Array:
    """Return the rows of up to four live PMTs of the inner zone, spread evenly over the PMT table.

    Those on the lid are passed over, since they see next to no direct light.
    """
    is_inner = hall.pmts.live & (hall.pmts.detector == IWS)
    is_typical = is_inner & (hall.pmts.facing[:, 2] > -UPRIGHT_COSINE)
    rows = np.flatnonzero(is_typical if is_typical.any() else is_inner)
    return rows[np.unique((np.arange(4) + 0.5) * len(rows) // 4).astype(int)] if len(rows) else rows


def charge_spectra(events: EventSummary) -> Chart:
    single = Panel(Axis("charge of a hit (pe)", CHARGE_EDGES_PE[0], log=True), Axis("Hits", log=True))
    whole = Panel(Axis("total charge (pe)", TOTAL_CHARGE_EDGES_PE[0], log=True), Axis("Events", log=True))
    hall = events.files.hall
    zones = dict(zip(hall.zone_names, events.zone_charges, strict=False))
    pmts = {f"PMT {hall.pmts.pmt[row]}": events.pmt_charges[row] for row in typical_rows(hall)}
    for counts, style in coloured(zones | pmts):
        if style.label in zones:
            whole.steps(TOTAL_CHARGE_EDGES_PE, counts, style)
        else:
            single.steps(CHARGE_EDGES_PE[::2], counts.reshape(-1, 2).sum(axis=1), style)
    return Chart([[single, whole]], 220)
