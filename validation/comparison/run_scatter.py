"""Allow for the scatter of a whole calibration, which no resampling of its PMTs can see."""

import math
from dataclasses import replace

from recon.algorithms import METHODS
from validation.comparison.judging import Change
from validation.comparison.significance import tested


def with_run_scatter(change: Change) -> Change:
    """Add that scatter to the standard error of a change in the offsets' RMS error or pull width."""
    scatter = METHODS[change.part].run_scatter if change.part in METHODS else 0
    if not scatter or change.metric.statistic != "rms" or not change.change:
        return change
    error = math.hypot(change.error, scatter * change.base)
    return replace(change, error=error, p_value=tested("", change.metric, change.base, change.new, error).p_value)
