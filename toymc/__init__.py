"""The toy Monte Carlo: flux, muons, light, electronics, trigger and RPC."""

from toymc.flux_fit import fit_terrain
from toymc.generator import Generator, Sample
from toymc.settings import SimulationSettings

__all__ = ["Generator", "Sample", "SimulationSettings", "fit_terrain"]
