"""Estimate the errors of the paper's method, which gives none itself, by comparing its result with the global fit.

The standard error s of a PMT's mean residual is three to eight times too small. The tracks are fitted to the same hits,
so they absorb most of an offset's error, and they bring their own bias. Neither shows in the residuals. So a few passes
of the global fit, which frees the tracks, start from the result and move each offset by some d. Then

    error^2 = s^2 + max(mean(d^2) - mean(s^2), 0),

with the means taken over the PMTs.
"""

from dataclasses import replace

import numpy as np

from recon.calibration.global_fit import full_pass
from recon.calibration.iterative import MIN_PMTS
from recon.calibration.passes import Pass, Run, root_mean_square
from recon.offsets import centred

# With so many passes and events, the global fit is far more accurate than the paper's method is on any sample.
_PASSES = 3
_MAX_EVENTS = 20_000


def with_whole_errors(run: Run, done: Pass) -> Pass:
    """Return the pass with its errors completed and a note on that. Channels that fit no track become unmeasured."""
    measured = np.isfinite(done.error_ns)
    if not measured.any():
        return done
    sample = replace(run, event_count=min(run.event_count, _MAX_EVENTS))
    check = done
    for _ in range(_PASSES):
        check = full_pass(sample, check)
    error_ns = np.where(np.isin(run.events.hall.pmts.pmt, check.misfits), np.nan, done.error_ns)
    done = replace(done, error_ns=error_ns, misfits=check.misfits)
    both = measured & np.isfinite(check.error_ns)
    if both.sum() < MIN_PMTS:
        return replace(done, notes=["error_ns is far too small, as it lacks the tracks' errors; give more events"])
    moved_ns = centred(np.where(both, check.offset_ns - done.offset_ns, np.nan), run.events.hall.pmts.detector)[both]
    missing_ns = np.sqrt(max(root_mean_square(moved_ns) ** 2 - root_mean_square(done.error_ns[both]) ** 2, 0))
    note = f"error_ns includes {missing_ns:.2f} ns for the tracks' errors, from a comparison with the global fit"
    return replace(done, error_ns=np.hypot(done.error_ns, missing_ns), notes=[note])
