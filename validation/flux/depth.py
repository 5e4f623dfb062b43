"""Turn each bin's flux into a slant depth: that of a uniform layer of rock which would let the same flux through.

This inverts the toy's model, in ``toymc.flux``: a sea-level spectrum, and a continuous loss of energy in the rock.
"""

import functools
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.hall import Hall
from recon.hall.terrain import FLAT
from toymc.flux import LEAST_DEPTH_MWE, depth_map_mwe, intensity_behind
from validation.flux.bins import Bins
from validation.flux.cells import CELL_SR, COLUMNS, ROWS
from validation.flux.unfolding import Correlated, Unfolded

ASSUMPTIONS = (
    "A slant depth is that of a uniform layer which would pass the bin's flux. It assumes the sea-level spectrum of "
    "Guan et al., an energy loss of 0.2 GeV per m.w.e. times (1 + E / 500 GeV) with no fluctuations, and no "
    "scattering. Its error is that of the flux alone. In Daya Bay's halls this model gives 7 to 34% more muons than "
    "were measured, which makes depths 3 to 14% too large. A bin has no depth if its flux is within its error of "
    "zero, or more than 5 m.w.e. would pass."
)
_LOG_DEPTHS = np.log(np.geomspace(LEAST_DEPTH_MWE, 20_000, 200))


class Depths(NamedTuple):
    """Each bin's slant depth and its error; NaN if the flux may be zero, or is more than the least depth would pass."""

    mwe: Array
    error_mwe: Array


@functools.cache
def _flux_in_rows() -> Array:
    """Return the flux from one cell of each row, behind each of the tabulated depths."""
    return CELL_SR * intensity_behind(np.tile(np.exp(_LOG_DEPTHS), (ROWS, 1)))


def slant_depths(bins: Bins, flux_hz_m2: Correlated) -> Depths:
    log_passed = np.log(bins.summing @ np.repeat(_flux_in_rows(), COLUMNS, axis=0))
    slopes = np.gradient(log_passed, _LOG_DEPTHS, axis=1)
    flux = np.where(flux_hz_m2.values > flux_hz_m2.errors, flux_hz_m2.values, np.nan)
    log_depth = np.array(
        [np.interp(-np.log(own), -row, _LOG_DEPTHS, np.nan, np.nan) for own, row in zip(flux, log_passed, strict=True)]
    )
    slope = np.array([np.interp(own, _LOG_DEPTHS, row) for own, row in zip(log_depth, slopes, strict=True)])
    return Depths(np.exp(log_depth), np.exp(log_depth) * flux_hz_m2.errors / flux / -slope)


def flux_scaled_to_overburden(found: Unfolded, hall: Hall) -> Correlated:
    """Scale the sky so that its highest ring has the flux that flat rock of the hall's overburden would pass."""
    is_highest = found.bins.ring == found.bins.ring[-1]
    if not found.per_m2[is_highest].any():
        return found.fluence.times(np.nan)
    under_flat_rock = (
        found.bins.summing @ (CELL_SR * intensity_behind(depth_map_mwe(FLAT, hall.overburden_mwe))).ravel()
    )
    return found.fluence.over_sum_of(is_highest).times(under_flat_rock[is_highest].sum())
