"""The fitted constants as the report lists them, and the pairs of them that are strongly correlated."""

import itertools
import math
from functools import reduce
from typing import NamedTuple

from recon.hall import Hall
from validation.settings import Config
from validation.tuning.findings import Findings

# Two constants count as degenerate if the size of their correlation is over this.
_DEGENERATE = 0.7
_LABELS = {
    "simulation.optics.light_yield_scale": "Light yield (scale)",
    "simulation.optics.absorption_length_scale": "Absorption length (scale)",
    "simulation.optics.reflectivity_scale": "Reflectivity (scale)",
    "simulation.optics.specular_share": "Specular share",
    "simulation.optics.ad_reflectivity": "Reflectivity of the vessels",
    "simulation.electronics.time_resolution_scale": "Time resolution (scale)",
    "simulation.electronics.dark_rate_khz": "Dark rate (kHz)",
    "time_walk.at_2_pe_ns": "Time walk at 2 pe (ns)",
    "time_walk.decay_pe": "Decay of the time walk (pe)",
    "time_walk.tail_at_2_pe_ns": "Tail of the time walk at 2 pe (ns)",
    "likelihood.error_scale_with_rpc": "Scale of the direction errors with the RPC",
    "likelihood.error_scale_without_rpc": "Scale of the direction errors without the RPC",
}


class Constant(NamedTuple):
    """A constant before and after tuning. Its ``error`` is NaN if it was not fitted."""

    label: str
    untuned: float
    value: float
    error: float


def constants_of(found: Findings, untuned: Config) -> dict[str, Constant]:
    """Return the reported constants, each under the name of its setting without the section."""
    constants = {}
    for setting, label in _LABELS.items():
        *_, name = words = setting.split(".")
        if not _applies(name, found.pool):
            continue
        before, after = (reduce(getattr, words, config) for config in (untuned, found.config))
        constants[name] = Constant(label, before, after, found.errors.get(name, math.nan))  # type: ignore[arg-type]
    return constants


def _applies(name: str, hall: Hall) -> bool:
    return {"ad_reflectivity": bool(hall.tank.vessels), "error_scale_with_rpc": hall.has_rpc}.get(name, True)


def degeneracies(found: Findings) -> list[tuple[str, str, float]]:
    """Return the degenerate pairs of optical constants with their correlations, the strongest first."""
    names = [name for name in found.correlations if _applies(name, found.pool)]
    pairs = [(a, b, found.correlations[a][b]) for a, b in itertools.combinations(names, 2)]
    return sorted((pair for pair in pairs if abs(pair[2]) > _DEGENERATE), key=lambda pair: -abs(pair[2]))
