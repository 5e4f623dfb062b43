"""The schedules of the multi-start Gauss-Newton fits: their candidates, pruning margins and convergence tolerances.

A fit has a coarse stage with the blurred light model, and a fine one with the sharp model. Each stage runs one
iteration for each of its margins. Margins and tolerances are differences in the negative log-likelihood. The numbers
trade speed against finding the best minimum, and hold no physics.
"""

import numpy as np

from recon.likelihood.minimiser.fit import Schedule
from recon.likelihood.minimiser.gauss_newton import Tolerances
from recon.likelihood.minimiser.multi_start import Stage

_ALL = 16
_LOOSE = Tolerances(min_predicted_decrease=1.0, min_decrease=5.0)
_TIGHT = Tolerances(min_predicted_decrease=0.15, min_decrease=0.3)


def _stage(max_candidates: int, prune_margins: list[float], tolerances: Tolerances) -> Stage:
    return Stage(max_candidates, np.array(prune_margins, float), tolerances)


SINGLE = Schedule(blurred=_stage(_ALL, [35, 10], _LOOSE), sharp=_stage(2, [4, 1, 0, 0], _TIGHT))
PAIR = Schedule(blurred=_stage(_ALL, [20, 5], _TIGHT), sharp=_stage(2, [2, 0, 0], _TIGHT))
# An event with RPC hits is first fitted roughly without them, to see which hit agrees, and then refined with it.
PRELIMINARY = Schedule(blurred=_stage(_ALL, [25], _LOOSE), sharp=_stage(1, [0], _LOOSE))
WITH_RPC_HIT = Schedule(blurred=_stage(0, [], _LOOSE), sharp=_stage(1, [0, 0, 0, 0], _TIGHT))
# One iteration updates a fit that was made with slightly different constants.
WARM_START = _stage(1, [0], _TIGHT)
