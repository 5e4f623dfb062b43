"""The detector: its water, vessels, RPC and PMTs, from a description or as one of Daya Bay's halls."""

from recon.hall.ads import SCINTILLATOR_HALF_SIZE_M
from recon.hall.daya_bay import HALL_NAMES
from recon.hall.description import PMT_RADIUS_M
from recon.hall.halls import TELESCOPE_HALF_SIZE_M, Hall
from recon.hall.loading import load_hall
from recon.hall.octagons import AD_BOTTOM_M, AD_RADIUS_M, AD_TOP_M, WATER_SURFACE_M, Octagon, Pool
from recon.hall.pmts import DETECTORS, FIRST_AD, FLOOR, IWS, OWS, PmtTable
from recon.hall.tank import Tank, Vessel, Zone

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
    "Tank",
    "Vessel",
    "Zone",
    "load_hall",
]
