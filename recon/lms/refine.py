"""Fit one track by iterated weighted least squares with outlier rejection (section 4 of the paper).

Each iteration fits a line to the Use Set, the hits that are taken to see direct light. It then selects the set again
under that line, and tightens the selection's tolerances. The attempt ends when the line converges, chi2 keeps rising,
the iterations run out, or too few hits remain.
"""

import numpy as np

from recon.base.jit import lean_kernel
from recon.geometry.light_path import DOWNWARD, Line
from recon.hall import IWS, OWS
from recon.lms import state
from recon.lms.estimates import adjust_t0, chi2_per_dof, fit_line, muon_speed, trace_light
from recon.lms.state import Attempt, Rules, Search, rejected
from recon.lms.use_set import fully_shrunk, select_direct, select_initial, shrink_tolerances

# Cycles are detected as in Brent's algorithm: a reference line is kept, and renewed when the iterations have grown by
# this factor. A cycle has closed when the line returns to within the convergence limit over this divisor.
_REFERENCE_GROWTH = 1.2
_SAME_LINE_DIVISOR = 10


@lean_kernel
def attempt_track(search: Search, rules: Rules, first: int, sense: float) -> Attempt:
    """Iterate a track from the hits around the wall of hit ``first``. ``search`` keeps the last Use Set and T0s."""
    line = Line(np.nan, np.nan, np.nan, np.nan, np.nan, sense)
    count = select_initial(search, rules, first)
    tolerances = rules.initial
    chi2 = np.inf
    ending = state.NOT_ENDED
    rises = 0
    iteration = 0
    reference = line
    reference_iteration = 0
    while True:
        previous = line
        previous_chi2 = chi2
        line = fit_line(search, rules, search.members[:count], line, rules.use_times and iteration > 0)
        if not np.isfinite(line.x0 + line.y0):
            return rejected(state.DEGENERATE)
        trace_light(search, rules, line)
        adjust_t0(search, search.members[:count])
        count = select_direct(search, rules, line, tolerances)
        if count < search.min_hits:
            return rejected(state.USE_SET_TOO_SMALL)
        adjust_t0(search, search.members[:count])
        chi2 = chi2_per_dof(search, rules, search.members[:count], line)
        rises = rises + 1 if chi2 > previous_chi2 else 0
        shift = np.sqrt((line.x0 - previous.x0) ** 2 + (line.y0 - previous.y0) ** 2)

        if fully_shrunk(tolerances, rules.final) and shift < rules.converged_shift_m:
            ending = state.REFINED
        elif rises >= rules.max_chi2_rises:
            ending = state.CHI2_ROSE
        elif iteration >= rules.max_iterations:
            ending = state.ITERATION_LIMIT
        if ending != state.NOT_ENDED:
            beta = muon_speed(search, rules, search.members[:count])
            reason = _verdict(search, rules, ending, chi2, beta, sense)
            return Attempt(reason, ending, line, chi2, beta, count, iteration)

        if iteration > 0 and not fully_shrunk(tolerances, rules.final):
            # A rise of chi2 earns a second round: the paper's attempt to discard additional hits. From a small set
            # only one may go in any case.
            for _ in range(2 if rises and count >= rules.few_hits else 1):
                tolerances, count = shrink_tolerances(search, rules, count, tolerances)
            adjust_t0(search, search.members[:count])
        elif _difference(line, reference) < rules.converged_shift_m / _SAME_LINE_DIVISOR:
            # Hits that leave and rejoin make the iteration periodic. Whole periods change nothing, so skip them.
            period = iteration - reference_iteration
            iteration += max(0, (rules.max_iterations - iteration - rules.max_chi2_rises) // period - 1) * period
            reference_iteration = iteration
        elif iteration > _REFERENCE_GROWTH * reference_iteration:
            reference = line
            reference_iteration = iteration
        iteration += 1


@lean_kernel
def _difference(a: Line, b: Line) -> float:
    return abs(a.x0 - b.x0) + abs(a.y0 - b.y0) + abs(a.x_slope - b.x_slope) + abs(a.y_slope - b.y_slope)


@lean_kernel
def _verdict(search: Search, rules: Rules, ending: int, chi2: float, beta: float, sense: float) -> int:
    """Return OK, or the reason for which a finished track is rejected."""
    if ending == state.CHI2_ROSE and not chi2 < rules.max_stalled_chi2:
        return state.BAD_CHI2
    if rules.use_times and (rules.check_speed or sense != DOWNWARD) and not beta * sense > 0:
        return state.WRONG_SPEED
    if rules.require_both_zones and min(search.detectors[IWS].hits_used, search.detectors[OWS].hits_used) == 0:
        return state.ONE_ZONE
    return state.OK
