"""Add a calibration's run-to-run scatter, which no bootstrap over its PMTs can see, to an error in quadrature."""

import math
from dataclasses import replace

from recon.declarations import MethodDeclaration
from validation.comparison.judging import Change
from validation.comparison.plan import PARTS
from validation.comparison.significance import t_test


def with_run_scatter(change: Change) -> Change:
    """Test a change in the offsets' RMS error or pull width again, with the method's declared scatter added."""
    declared = PARTS.get(change.part)
    scatter = declared.run_scatter if isinstance(declared, MethodDeclaration) else 0
    if not scatter or change.metric.statistic != "rms" or not change.change:
        return change
    error = math.hypot(change.error, scatter * change.base)
    return replace(change, error=error, p_value=t_test("", change.metric, change.base, change.new, error).p_value)
