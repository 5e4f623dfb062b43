"""Daya Bay's antineutrino detectors (ADs): the scintillator and the PMTs inside them."""

import itertools

import numpy as np
import pandas as pd

from recon.hall.octagons import AD_NAMES
from recon.hall.pmts import HAMAMATSU, PmtTable
from recon.hall.tank import Tank, ads_of

# The scintillator is as high as it is wide, as the AD itself is.
SCINTILLATOR_HALF_SIZE_M = 2.0

_PMT_CIRCLE_M = 2.32
_RINGS_M = np.arange(-1.75, 2, 0.5)
_PMTS_IN_RING = 24


def with_ad_pmts(table: PmtTable, tank: Tank) -> PmtTable:
    """Add 192 PMTs in each AD, numbered after the table's last id. A table that has AD PMTs is left as it is."""
    if not table.in_pool.all():
        return table
    rows = []
    for name, ad in zip(AD_NAMES, ads_of(tank), strict=False):
        x, y, z = ad.middle_m
        for ring, column in itertools.product(_RINGS_M, range(_PMTS_IN_RING)):
            angle = 2 * np.pi * (column + 0.5) / _PMTS_IN_RING
            cos, sin = np.cos(angle), np.sin(angle)
            rows.append((name, 0, x + _PMT_CIRCLE_M * cos, y + _PMT_CIRCLE_M * sin, z + ring, -cos, -sin, 0.0))
    added = pd.DataFrame(rows, columns=["detector", "wall", "x_m", "y_m", "z_m", "nx", "ny", "nz"]).round(6)
    added = added.assign(pmt=table.pmt[-1] + 1 + np.arange(len(added)), model=HAMAMATSU, live=True)
    return PmtTable.from_frame(pd.concat([table.to_frame(), added]), table.zone_names)
