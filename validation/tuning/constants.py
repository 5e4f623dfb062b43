"""The fitted constants as they are reported, and which of them the data cannot tell apart."""

import itertools
import math
from functools import reduce
from typing import NamedTuple

from validation.settings import Config
from validation.tuning.findings import Findings

# Two constants that are correlated beyond this cannot be told apart.
_DEGENERATE = 0.7
_LABELS = {
    "simulation.optics.light_yield_scale": "Light yield (scale)",
    "simulation.optics.absorption_length_scale": "Absorption length (scale)",
    "simulation.optics.reflectivity_scale": "Reflectivity (scale)",
    "simulation.optics.specular_share": "Specular share",
    "simulation.optics.ad_reflectivity": "Reflectivity of the ADs",
    "simulation.electronics.time_resolution_scale": "Time resolution (scale)",
    "simulation.electronics.dark_rate_khz": "Dark rate (kHz)",
    "time_walk.at_2_pe_ns": "Time walk at 2 pe (ns)",
    "time_walk.decay_pe": "Its decay (pe)",
    "time_walk.tail_at_2_pe_ns": "Its tail at 2 pe (ns)",
    "likelihood.error_scale_with_rpc": "Scale of the stated errors with the RPC",
    "likelihood.error_scale_without_rpc": "Scale of the stated errors without the RPC",
}


class Constant(NamedTuple):
    """``error`` is NaN for one that was not fitted."""

    label: str
    untuned: float
    value: float
    error: float


def constants_of(found: Findings, untuned: Config) -> dict[str, Constant]:
    """By the last word of each one's setting."""
    constants = {}
    for setting, label in _LABELS.items():
        *_, name = words = setting.split(".")
        before, after = (reduce(getattr, words, config) for config in (untuned, found.config))
        constants[name] = Constant(label, before, after, found.errors.get(name, math.nan))  # type: ignore[arg-type]
    return constants


def degeneracies(found: Findings) -> list[tuple[str, str, float]]:
    """Pairs of the optics' constants and their correlation, the strongest first."""
    pairs = [(a, b, found.correlations[a][b]) for a, b in itertools.combinations(found.correlations, 2)]
    return sorted((pair for pair in pairs if abs(pair[2]) > _DEGENERATE), key=lambda pair: -abs(pair[2]))
