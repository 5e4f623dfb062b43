"""Choose the likelihood tracks that channels are calibrated with, by a cut on their stated direction error."""

import numpy as np

from recon.base.arrays import Array
from recon.changes.noise import LIT_HITS
from recon.settings import LikelihoodSettings

# Tracks with a larger direction error say little of the channels, and are often of a shower or of two muons.
WELL_MEASURED_DEG = 4.0
# In a tank with few PMTs, the cut is loosened until it keeps this share of the events with enough hits.
_MIN_WELL_MEASURED_SHARE = 0.4
ENOUGH_HITS = 2 * LIT_HITS
_ERROR_EDGES_DEG = np.arange(0, 30.01, 0.05)


def with_enough_hits(fits: Array) -> Array:
    return np.asarray(fits[fits["hit_count"] >= ENOUGH_HITS])


def error_counts(fits: Array, error_deg: Array) -> Array:
    """Histogram the direction errors of the FIT records with enough hits. The counts add across chunks."""
    counted = (fits["hit_count"] >= ENOUGH_HITS) & np.isfinite(error_deg)
    return np.histogram(error_deg[counted].clip(max=_ERROR_EDGES_DEG[-1]), _ERROR_EDGES_DEG)[0]


def track_cut_deg(counts: Array, settings: LikelihoodSettings) -> float:
    """Return the cut that keeps enough of the tracks that ``error_counts`` has counted."""
    needed_deg = _ERROR_EDGES_DEG[np.searchsorted(np.r_[0, counts.cumsum()], _MIN_WELL_MEASURED_SHARE * counts.sum())]
    return float(max(WELL_MEASURED_DEG, min(needed_deg, settings.max_direction_error_deg)))
