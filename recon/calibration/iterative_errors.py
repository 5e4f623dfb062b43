"""The errors of the paper's method, which gives none itself.

The standard error of a PMT's mean residual is three to eight times too small. The tracks are fitted to the same hits,
so they absorb most of an offset's error, and they bring their own bias. Neither shows in the residuals. So a few passes
of the global fit, which frees the tracks, start from the result; how far they move it is the part that was missing.
"""

from dataclasses import replace

import numpy as np

from recon.calibration.global_fit import full_pass
from recon.calibration.iterative import FEWEST_PMTS
from recon.calibration.passes import Pass, Run, root_mean_square
from recon.offsets import centred

# These bring the global fit far closer than the paper's method comes with any number of events.
_PASSES = 3
_MOST_EVENTS = 20_000


def with_whole_errors(run: Run, done: Pass) -> Pass:
    """The pass with the missing part added to its errors and a note on that, and without the channels that misfit."""
    measured = np.isfinite(done.error_ns)
    if not measured.any():
        return done
    # A copy of the run would read a small sample again.
    sample = run if run.event_count <= _MOST_EVENTS else replace(run, event_count=_MOST_EVENTS)
    check = done
    for _ in range(_PASSES):
        check = full_pass(sample, check)
    error_ns = np.where(np.isin(run.events.hall.pmts.pmt, check.misfits), np.nan, done.error_ns)
    done = replace(done, error_ns=error_ns, misfits=check.misfits)
    both = measured & np.isfinite(check.error_ns)
    if both.sum() < FEWEST_PMTS:
        return replace(done, notes=["the errors are far too small: too few events to measure what the tracks absorb"])
    moved_ns = centred(np.where(both, check.offset_ns - done.offset_ns, np.nan), run.events.hall.pmts.detector)[both]
    missing_ns = np.sqrt(max(root_mean_square(moved_ns) ** 2 - root_mean_square(done.error_ns[both]) ** 2, 0))
    note = f"the errors include {missing_ns:.2f} ns that the tracks absorb, measured against the global fit"
    return replace(done, error_ns=np.hypot(done.error_ns, missing_ns), notes=[note])
