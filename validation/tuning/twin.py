"""Toy events of the pool as it is known so far."""

import numpy as np

from recon.events import EventBatch
from recon.hall import Hall
from recon.hits import Hits, prepare_hits
from recon.offsets import Offsets
from toymc.generator import Generator
from toymc.settings import SimulationSettings
from validation.fitting.likelihood_data import walk_of

# Far from the seeds of users, and of the light model's fit.
_SEED = 800_000


def twin_events(hall: Hall, settings: SimulationSettings, count: int) -> EventBatch:
    """Their offsets are zero. The muons are the same in every call, so that differences are the constants'."""
    return Generator(hall, _SEED, settings, np.zeros(len(hall.pmts))).events(count).events


def twin_hits(hall: Hall, settings: SimulationSettings, count: int) -> Hits:
    return prepare_hits(twin_events(hall, settings, count), hall, Offsets.zero(hall), walk_of(settings))
