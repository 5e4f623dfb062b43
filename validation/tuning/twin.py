"""Simulate the twin: the toy Monte Carlo with the constants found so far."""

import numpy as np

from recon.events import EventBatch
from recon.hall import Hall
from recon.hits import Hits, prepare_hits
from recon.offsets import Offsets
from toymc.generator import Generator
from toymc.settings import SimulationSettings
from validation.fitting.likelihood_data import walk_of

# This is far from the seeds of users, and from that of the light model's fit.
_SEED = 800_000


def twin_events(hall: Hall, settings: SimulationSettings, count: int) -> EventBatch:
    """Simulate events with zero offsets. Every call has the same muons, so two samples differ by their settings."""
    return Generator(hall, _SEED, settings, np.zeros(len(hall.pmts))).events(count).events


def twin_hits(hall: Hall, settings: SimulationSettings, count: int) -> Hits:
    """Simulate the twin, and return its hits with the time walk corrected."""
    return prepare_hits(twin_events(hall, settings, count), hall, Offsets.zero(hall), walk_of(settings))
