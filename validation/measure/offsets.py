"""Measure recovered time offsets against the true ones, by the RMS of their residuals and of their pulls.

    residual = recovered - true, less the mean of that difference in the PMT's detector
    pull = residual / stated error

The RMS of the pulls, their width, is 1 if the stated errors are right.
"""

from dataclasses import replace
from operator import itemgetter

import numpy as np

from recon.base.arrays import Array
from recon.hall import Hall
from recon.offsets import Offsets, centred
from validation.measure.estimates import Estimate, estimate
from validation.measure.metrics import Metric

OFFSET_LABELS = {
    "offset_rms_ns": "Offset error, RMS (ns)",
    "offset_worst_ns": "Offset error, worst PMT (ns)",
    "offset_pull_width": "Offset pull width",
    "unmeasured_pmts": "Live PMTs left unmeasured",
    "converged": "Converged (1 or 0)",
    "passes": "Passes",
    "efficiency_ratio": "Efficiency, recovered over true offsets",
    "direction_median_ratio": "Median direction error, recovered over true offsets",
}
# Comparisons judge these metrics, on a table with a row for each live pool PMT.
CONVERGED, OFFSET_RMS, OFFSET_PULL_WIDTH = (
    Metric(name, OFFSET_LABELS[name], statistic, itemgetter(column), kind)
    for name, statistic, column, kind in [
        ("converged", "mean", "converged", "channels"),
        ("offset_rms_ns", "rms", "d_offset_ns", "offset error"),
        ("offset_pull_width", "rms", "offset_pull", "goodness"),
    ]
)
MEASURED_PMTS = Metric("measured_pmts", "Share of live PMTs measured", "share", itemgetter("measured"), "channels")


def offset_errors_ns(offset_ns: Array, true: Offsets, hall: Hall) -> Array:
    """Return the recovered minus the true offsets, less each detector's mean difference, which T0 absorbs."""
    return centred(offset_ns - true.offset_ns, hall.pmts.detector)


def as_judged_on_toy(found: Offsets) -> Offsets:
    """Return offsets with the statistical error as their whole one, if they have that.

    The rest allows for the light model, which was trained on the toy. There it would only hide a fault.
    """
    return found if found.statistical_error_ns is None else replace(found, error_ns=found.statistical_error_ns)


def exact(value: float) -> Estimate:
    """Return an estimate without statistical error."""
    return Estimate(float(value), 0.0, 1)


def offset_metrics(found: Offsets, true: Offsets, hall: Hall) -> dict[str, Estimate]:
    errors_ns = offset_errors_ns(found.offset_ns, true, hall)
    measured = np.isfinite(errors_ns)
    return {
        "offset_rms_ns": estimate(errors_ns, "rms"),
        "offset_worst_ns": exact(abs(errors_ns[measured]).max() if measured.any() else np.nan),
        "offset_pull_width": estimate(errors_ns / (np.nan if found.error_ns is None else found.error_ns), "rms"),
        "unmeasured_pmts": exact((~measured & hall.pmts.live & hall.pmts.in_pool).sum()),
    }
