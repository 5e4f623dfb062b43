"""Fit the time offsets and the time walk with the normal equations of ``calibrate --method likelihood``.

Here the tracks stay in memory, and are only refitted after each step. That makes a backtracking line search cheap,
which takes only as much of a step as lowers the objective.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from recon.base.arrays import Array
from recon.calibration.slow_walk import SlowWalk
from recon.calibration.time_likelihood import TimeConstants, TimeErrors, TimeSums, step_size, time_solution, time_sums
from recon.calibration.track_cut import with_enough_hits
from recon.likelihood.cost.single import PMT_WEIGHT
from toymc.settings import walk_settings
from validation.tuning.findings import Findings
from validation.tuning.tracking import Tracked, is_well_measured

# The line search tries these shares of the step in turn, and takes none if all fail.
_STEP_LENGTHS = (1.0, 0.5, 0.2)


class TimingFit(NamedTuple):
    """All that the fit varies: the offsets and the walk in ``found``, the slow PMTs' extra walk, and the tracks."""

    found: Findings
    slow_walk: SlowWalk
    tracked: Tracked

    @classmethod
    def of(cls, found: Findings, tracked: Tracked) -> Self:
        """Start without any extra walk."""
        uncentred = cls(found, SlowWalk.of(found.offsets.offset_ns, found.hall, found.config.time_walk, 0.0), tracked)
        return uncentred._replace(slow_walk=uncentred.slow_walk._replace(mean_walk_ns=uncentred.sums().mean_walk_ns))

    @property
    def constants(self) -> TimeConstants:
        return TimeConstants(self.found.offsets.offset_ns, self.found.config.time_walk, self.slow_walk)

    def sums(self) -> TimeSums:
        hall = self.found.hall
        return self.tracked.summed(lambda expected: time_sums(expected, hall, self.constants), self.found)

    def objective(self, counted: Array) -> float:
        """Return -log likelihood of the ``counted`` events, with the prior about the hall's walk."""
        of_prior = self.constants.prior_cost(self.found.pool.settings.time_walk)
        return float(self.tracked.fits["cost"][counted].sum() / PMT_WEIGHT + of_prior)


def after_step(fit: TimingFit, sums: TimeSums) -> tuple[TimingFit, float]:
    """Take one step from the fit whose ``sums`` these are, and return the new fit and the size of the full step.

    That size is the RMS of the offsets' changes in units of their standard errors, before the line search.
    """
    solution = time_solution(sums, fit.found.hall, fit.constants, fit.found.pool.settings.time_walk)
    errors = TimeErrors.of(sums, solution, fit.constants, len(with_enough_hits(fit.tracked.fits)))
    found = fit.found.with_channels(
        error_ns=errors.error_ns, statistical_error_ns=errors.statistical_ns, entries=np.rint(sums.in_time).astype(int)
    )
    fit = fit._replace(found=found.with_constants(errors.walk))
    size = step_size(solution, errors.error_ns)
    counted = is_well_measured(fit.tracked.fits, fit.found)
    for length in _STEP_LENGTHS:
        trial = _with_constants(fit, fit.constants.moved(solution, length))
        if trial.objective(counted) <= fit.objective(counted):
            return trial, size
    return fit, size


def _with_constants(fit: TimingFit, constants: TimeConstants) -> TimingFit:
    """Refit the tracks with new constants. The walk changes in the trackers' correction and in the twin alike."""
    walk = dict(constants.walk)
    found = fit.found.with_channels(offset_ns=constants.offset_ns)
    found = found.with_constants({}, time_walk=walk, simulation={"electronics": walk_settings(**walk)})
    return TimingFit(found, constants.slow_walk, replace(fit.tracked, slow_walk=constants.slow_walk).refitted(found))
