"""Section 4: one attempt at a track, from an initial Use Set to one of the four ways to end."""

import numpy as np

from muonpool_base.jit import lean_kernel
from recon.hall import IWS, OWS
from recon.light_path import DOWNWARD, Line
from recon.lms import state
from recon.lms.estimates import adjust_t0, chi2_per_dof, fit_line, muon_speed, trace_light
from recon.lms.state import Outcome, Rules, Scene, rejected
from recon.lms.use_set import fully_shrunk, select_direct, select_initial, shrink_tolerances


@lean_kernel
def attempt(scene: Scene, rules: Rules, first: int, sense: float) -> Outcome:
    """Start on the wall of hit ``first``. The scene is left with the last Use Set and its T0s."""
    line = Line(np.nan, np.nan, np.nan, np.nan, np.nan, sense)
    count = select_initial(scene, rules, first)
    tolerances, chi2 = rules.initial, np.inf
    ending, rises, iteration = state.NOT_ENDED, 0, 0
    landmark, landmark_iteration = line, 0
    while True:
        previous, previous_chi2 = line, chi2
        line = fit_line(scene, rules, scene.members[:count], line, rules.use_times and iteration > 0)
        if not np.isfinite(line.x0 + line.y0):
            return rejected(state.DEGENERATE)
        trace_light(scene, rules, line)
        adjust_t0(scene, scene.members[:count])
        count = select_direct(scene, rules, line, tolerances)
        if count < scene.min_hits:
            return rejected(state.USE_SET_TOO_SMALL)
        adjust_t0(scene, scene.members[:count])
        chi2 = chi2_per_dof(scene, rules, scene.members[:count], line)
        rises = rises + 1 if chi2 > previous_chi2 else 0
        shift = np.sqrt((line.x0 - previous.x0) ** 2 + (line.y0 - previous.y0) ** 2)

        if fully_shrunk(tolerances, rules.final) and shift < rules.converged_shift_m:
            ending = state.REFINED
        elif rises >= rules.max_chi2_rises:
            ending = state.CHI2_ROSE
        elif iteration >= rules.max_iterations:
            ending = state.ITERATION_LIMIT
        if ending != state.NOT_ENDED:
            beta = muon_speed(scene, rules, scene.members[:count])
            reason = _verdict(scene, rules, ending, chi2, beta, sense)
            return Outcome(reason, ending, line, chi2, beta, count, iteration)

        if iteration > 0 and not fully_shrunk(tolerances, rules.final):
            # A rise of chi2 earns a second round: the paper's attempt to discard additional hits.
            for _ in range(2 if rises else 1):
                tolerances, count = shrink_tolerances(scene, rules, count, tolerances)
            adjust_t0(scene, scene.members[:count])
        elif _difference(line, landmark) < rules.converged_shift_m / 10:
            # Hits that leave and rejoin make the iteration periodic. Whole periods change nothing, so skip them.
            period = iteration - landmark_iteration
            iteration += max(0, (rules.max_iterations - iteration - rules.max_chi2_rises) // period - 1) * period
            landmark_iteration = iteration
        elif iteration > 1.2 * landmark_iteration:
            landmark, landmark_iteration = line, iteration
        iteration += 1


@lean_kernel
def _difference(a: Line, b: Line) -> float:
    return abs(a.x0 - b.x0) + abs(a.y0 - b.y0) + abs(a.x_slope - b.x_slope) + abs(a.y_slope - b.y_slope)


@lean_kernel
def _verdict(scene: Scene, rules: Rules, ending: int, chi2: float, beta: float, sense: float) -> int:
    if ending == state.CHI2_ROSE and not chi2 < rules.max_stalled_chi2:
        return state.BAD_CHI2
    if rules.use_times and (rules.check_speed or sense != DOWNWARD) and not beta * sense > 0:
        return state.WRONG_SPEED
    if rules.require_both_zones and min(scene.detectors[IWS].hits_used, scene.detectors[OWS].hits_used) == 0:
        return state.ONE_ZONE
    return state.OK
