"""The hall description: pools, antineutrino detectors (ADs), RPCs and PMTs."""

from recon.hall.halls import HALL_NAMES, Hall, load_hall
from recon.hall.pmts import DETECTORS, FIRST_AD, FLOOR, IWS, OWS, PmtTable
from recon.hall.shapes import (
    AD_BOTTOM_M,
    AD_RADIUS_M,
    AD_TOP_M,
    PMT_RADIUS_M,
    SCINTILLATOR_HALF_SIZE_M,
    TELESCOPE_HALF_SIZE_M,
    WATER_SURFACE_M,
    Octagon,
    Pool,
)

__all__ = [
    "AD_BOTTOM_M",
    "AD_RADIUS_M",
    "AD_TOP_M",
    "DETECTORS",
    "FIRST_AD",
    "FLOOR",
    "HALL_NAMES",
    "IWS",
    "OWS",
    "PMT_RADIUS_M",
    "SCINTILLATOR_HALF_SIZE_M",
    "TELESCOPE_HALF_SIZE_M",
    "WATER_SURFACE_M",
    "Hall",
    "Octagon",
    "PmtTable",
    "Pool",
    "load_hall",
]
