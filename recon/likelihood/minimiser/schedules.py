"""How far each kind of fit goes. The numbers trade speed against finding the best minimum, and hold no physics."""

import numpy as np

from recon.likelihood.minimiser.fit import Course
from recon.likelihood.minimiser.gauss_newton import Pace
from recon.likelihood.minimiser.multi_start import Stage

_ALL = 16
_ROUGH = Pace(least_promise=1.0, least_gain=5.0)
_FINE = Pace(least_promise=0.15, least_gain=0.3)


def _stage(runners: int, behind_by: list[float], pace: Pace) -> Stage:
    return Stage(runners, np.array(behind_by, float), pace)


LONE = Course(blurred=_stage(_ALL, [35, 10], _ROUGH), sharp=_stage(2, [4, 1, 0, 0], _FINE))
PAIR = Course(blurred=_stage(_ALL, [20, 5], _FINE), sharp=_stage(2, [2, 0, 0], _FINE))
# For an event with RPC hits: first by its light alone, only to see which hit agrees, and then on from there with a hit.
SCOUTING = Course(blurred=_stage(_ALL, [25], _ROUGH), sharp=_stage(1, [0], _ROUGH))
WITH_HIT = Course(blurred=_stage(0, [], _ROUGH), sharp=_stage(1, [0, 0, 0, 0], _FINE))
# From a fit with slightly other constants.
CATCHING_UP = _stage(1, [0], _FINE)
