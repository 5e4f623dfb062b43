"""Fit the constants of realistic light to a sample with truth, by matching summary statistics of the toy to it.

This is the method of simulated moments. The toy is run along the sample's true tracks, and the logarithms of the
statistics (quantiles of hits and charge, charge by distance, share of prompt hits) are fitted by Gauss-Newton least
squares in the logarithms of the constants, with Gaussian priors. The Jacobian comes from central differences, and
the mean of those displaced simulations stands in for one at the current constants.
"""

import functools
import operator
from collections.abc import Sequence

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.base.workers import Workers
from recon.constants import steady_parts
from recon.files.event_files import EventFiles
from toymc.generator import Generator
from toymc.settings import FittedLightSettings
from validation.measure.light import ZoneCounts, count_light
from validation.measure.truth import first_with_truth
from validation.settings import Config

_NAMES = list(FittedLightSettings.model_fields)
# The values that the physics alone suggests. The fit starts there, and they are the centres of its 30% priors.
_START = np.log([0.2, 1.0, 0.2, 1.0])
_PRIOR_WIDTH = 0.3
# The relative error that is assumed for each statistic.
_METRIC_ERROR = 0.02
# The step is in the logarithm, and large enough to stand clear of the toy's statistical noise.
_DIFFERENCE_STEP = 0.2
_ITERATIONS = 3
# Each track is simulated this often, to reduce that noise.
_REPEATS = 3
_QUANTILES = (25, 50, 75, 95)


def fit_light(
    events: EventFiles, first_events: int, config: Config | None = None, workers: Workers | None = None
) -> FittedLightSettings:
    """Fit the constants of realistic light, so that the toy matches a sample in what ``crosscheck`` compares.

    Args:
        events: Event files with truth, a hall and offsets.
        first_events: Fit to this many, and leave the rest for checking.
        config: The other settings of the simulation.
        workers: Where the trial simulations run; by default on all cores.

    Returns:
        The section [simulation.fitted] of the settings.

    Raises:
        InputError: The files cannot be read, are empty, or lack truth or offsets.
    """
    config = config or Config()
    workers = workers or Workers()
    sample, tracks = first_with_truth(events, first_events)
    parts = list(steady_parts(sample, events.hall, events.offsets))

    def log_metrics(counted: Sequence[dict[str, ZoneCounts]]) -> Array:
        zones = (functools.reduce(operator.add, (counts[zone] for counts in counted)) for zone in counted[0])
        return np.log([value for zone in zones for value in zone.metrics(_QUANTILES).values()])

    def simulated(logs: Array) -> Array:
        settings = config.simulation.changed(light="realistic", fitted=dict(zip(_NAMES, np.exp(logs), strict=True)))
        counted = []
        for indices, _, hall, offsets in parts:
            repeated = pd.concat([tracks.iloc[indices]] * _REPEATS, ignore_index=True)
            made = Generator(hall, 0, settings, offsets.offset_ns).along(repeated).events
            counted.append(count_light(made, repeated, hall, offsets, config))
        return log_metrics(counted)

    target = log_metrics([count_light(p.events, tracks.iloc[p.indices], p.hall, p.offsets, config) for p in parts])
    logs = _START
    for iteration in range(_ITERATIONS):
        steps = _DIFFERENCE_STEP * np.eye(len(logs))
        trials = list(workers.map(simulated, logs + np.r_[steps, -steps], f"iteration {iteration + 1}", 2 * len(logs)))
        above, below = np.split(np.array(trials), 2)
        jacobian = np.r_[(above - below).T / (2 * _DIFFERENCE_STEP) / _METRIC_ERROR, np.eye(len(logs)) / _PRIOR_WIDTH]
        residuals = np.r_[(target - np.mean(trials, axis=0)) / _METRIC_ERROR, (_START - logs) / _PRIOR_WIDTH]
        logs = logs + np.linalg.lstsq(jacobian, residuals)[0]
    return FittedLightSettings.from_values(dict(zip(_NAMES, np.exp(logs).round(3), strict=True)))
