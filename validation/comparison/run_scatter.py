"""Allow for the scatter of a whole calibration, which no resampling of its PMTs can see."""

import math
from dataclasses import replace

from validation.comparison.judging import Change
from validation.comparison.significance import tested

# The paper's method stops before its offsets have settled, so its errors move together. A change of 0.01% in the time
# walk moves their RMS by 9% (the standard deviation over 23 pairs of runs on 10,000 or 15,000 events).
_RELATIVE_SCATTER = {"iterative": 0.1}


def with_run_scatter(change: Change) -> Change:
    """Add that scatter to the standard error of a change in the offsets' RMS error or pull width."""
    if change.part not in _RELATIVE_SCATTER or change.metric.statistic != "rms" or not change.change:
        return change
    error = math.hypot(change.error, _RELATIVE_SCATTER[change.part] * change.base)
    return replace(change, error=error, p_value=tested("", change.metric, change.base, change.new, error).p_value)
