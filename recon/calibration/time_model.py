"""A linear regression model of how a direct hit's time differs from that of the plain light path.

The global fit expects a hit, once its time walk is taken off, at

    offset of its PMT + T0 of its zone + t_0p (Eq. 3.6) + the sum over the terms below of coefficient x regressor.

Each regressor follows from the hit and the track, and is the expected time's derivative by its coefficient. The
coefficients are fitted along with the offsets. The main terms are the effective index of refraction and the shift with
charge, a linear spline. The rest absorb biases that would otherwise pass for a pattern in the offsets.
"""

import math
from typing import NamedTuple

from recon.base.arrays import Array
from recon.base.jit import lean_kernel
from recon.geometry.light_path import LIGHT_M_PER_NS
from recon.hall import DETECTORS
from recon.hall.pmts import ZONES

# The shift with charge is piecewise linear in the logarithm, between knots that double. So is the shift with the
# expected direct charge, whose knots begin at 1 pe.
_FIRST_CHARGE_KNOT_PE = 0.5
_CHARGE_KNOT_COUNT = 10
_CHARGE_KNOTS_PE = [_FIRST_CHARGE_KNOT_PE * 2**step for step in range(_CHARGE_KNOT_COUNT)]
_DIRECT_KNOT_FACTOR = 3
_DIRECT_KNOT_COUNT = 5
_DIRECT_KNOTS_PE = [_DIRECT_KNOT_FACTOR**step for step in range(_DIRECT_KNOT_COUNT)]
_MAX_DIRECT_PE = float(_DIRECT_KNOTS_PE[-1])
# A position on the last knot is moved this far inside, so that it has a knot on either side.
_JUST_INSIDE = 1.0001
# The terms for a shadow's edge, and for the ends of the track's segment, fall to a half at these distances.
_SHADOW_EDGE_M = 0.3
_NEAR_END_M = 2.0

# A hit's time variance, in ns^2, is a constant for the jitter and the TDC's rounding, plus a part for the transit
# spread of one photoelectron, which shrinks for the first of many. Each pass measures the overall scale.
_JITTER_VARIANCE = 1.2
_TRANSIT_VARIANCE = 1.7

_SHARED: list[str] = []
_OF_ZONE: list[str] = []


def _add_terms(group: list[str], *labels: str) -> int:
    """Append terms to a group, and return the index of the first. The labels are the keys of ``Pass.time_model``."""
    group.extend(labels)
    return len(group) - len(labels)


# Both zones share these terms.
INDEX_CHANGE = _add_terms(_SHARED, "index change")
"""This is added to the index of refraction, for the light's speed alone: a pulse travels at the group velocity."""
_INCIDENCE = _add_terms(_SHARED, "incidence (ns)")
"""This multiplies the cosine of incidence: the photocathode is not at the listed point, so frontal light is early."""
_SIDEWAYS_ERROR = _add_terms(_SHARED, "sideways error")
"""This multiplies ``SecondOrderBias.sideways_ns``."""
_TILT_ERROR_ALONG = _add_terms(_SHARED, "tilt error along")
"""This multiplies ``SecondOrderBias.tilt_along_ns``."""
_TILT_ERROR_ACROSS = _add_terms(_SHARED, "tilt error across")
"""This multiplies ``SecondOrderBias.tilt_across_ns``."""

# Each zone has its own coefficient for these terms.
_SLOWNESS = _add_terms(_OF_ZONE, "slowness along the track")
"""This multiplies the muon's flight time to the emission point: it is 1 / beta - 1, or any other drift in time."""
_SHADOW_EDGE = _add_terms(_OF_ZONE, "shadow edge (ns)")
"""The shift of a hit whose light grazes a shadow. Under the true track it may be in the shadow, and lit later."""
_NEAR_ENTRY = _add_terms(_OF_ZONE, "near the entry (ns)")
"""The shift of light emitted just after the muon enters the zone, where no earlier track adds its electrons' light."""
_ENTRY_SEEN_FROM_PMT = _add_terms(_OF_ZONE, "in sight of the entry (ns)")
"""A second shift near the entry, which falls to a half at the PMT's distance from the track.

The electrons' light that reaches a PMT comes from a piece of track about that long.
"""
_NEAR_EXIT = _add_terms(_OF_ZONE, "near the exit (ns)")
"""The shift of light emitted just before the muon leaves the zone."""
_EXIT_SEEN_FROM_PMT = _add_terms(_OF_ZONE, "in sight of the exit (ns)")
"""A second shift near the exit, which falls to a half at the PMT's distance from the track."""
_RISE = _add_terms(_OF_ZONE, "rise of the light (ns)")
"""This multiplies the sine of the light's elevation. Muons go down, so a PMT's height decides how it is lit."""
_STEEPNESS = _add_terms(_OF_ZONE, "steepness of the light (ns)")
"""This multiplies that sine's square. Steep light runs along the walls, whose reflections then follow it closely."""
_FACING_TRACK = _add_terms(_OF_ZONE, "facing the track (ns)")
"""This multiplies the cosine between the PMT's axis and its shortest way to the track, where electrons emit light."""
_RISE_BY_BRIGHTNESS = _add_terms(_OF_ZONE, "rise times brightness (ns)")
"""This multiplies the elevation's sine and the brightness, which is the logarithm of the expected direct charge.

Reflections take over from faint direct light sooner than from bright light.
"""
_SLOWNESS_BY_BRIGHTNESS = _add_terms(_OF_ZONE, "slowness times brightness")
"""This multiplies the flight time and the brightness.

A track's fit follows its bright hits, and leaves the errors at its ends to the faint ones. Without the two terms in the
brightness, the top PMTs come out over 0.1 ns late among reflections.
"""
_CHARGE_SHIFTS = _add_terms(_OF_ZONE, *(f"shift at {pe:g} pe (ns)" for pe in _CHARGE_KNOTS_PE))
"""The shift with the measured charge: the first of many photoelectrons comes early, and the time walk may be off."""
_DIRECT_SHIFTS = _add_terms(_OF_ZONE, *(f"shift at {pe:g} direct pe expected (ns)" for pe in _DIRECT_KNOTS_PE))
"""The shift with the expected direct charge, since the measured one also holds reflections, which come too late."""

TERM_NAMES = _SHARED + [f"{DETECTORS[zone]}: {label}" for zone in ZONES for label in _OF_ZONE]
TERM_COUNT = len(TERM_NAMES)
_FIRST_TERM_OF_ZONE = tuple(len(_SHARED) + zone * len(_OF_ZONE) for zone in ZONES)
# The fine terms absorb biases of under 0.1 ns that only reflections bring.
FINE_TERMS = [first + term for first in _FIRST_TERM_OF_ZONE for term in range(_RISE, _SLOWNESS_BY_BRIGHTNESS + 1)]
SLOWNESS_TERMS = [first + term for first in _FIRST_TERM_OF_ZONE for term in (_SLOWNESS, _SLOWNESS_BY_BRIGHTNESS)]


class SecondOrderBias(NamedTuple):
    """Mean shifts of the expected time that the fitted track's own errors cause at second order, in ns.

    They have one sign whichever way the track is off, so they do not average out over many events. Each has a fitted
    factor, since a fit also pulls the track towards its hits, and its covariance is only an estimate.
    """

    sideways_ns: float
    """An error across the plane that holds the track and the PMT always lengthens the light's path."""
    tilt_along_ns: float
    """Any tilt shortens the distance along the track to the PMT, by its cosine."""
    tilt_across_ns: float
    """A tilt in the plane of the track and the PMT shortens the PMT's distance from the track, by its cosine."""


class Illumination(NamedTuple):
    """The charge of one hit and the geometry of its light under one track, from which the regressors follow."""

    zone: int
    charge_pe: float
    direct_pe: float
    """The direct charge expected."""
    radial_m: float
    """The PMT's distance from the track, d_cp."""
    light_path_m: float
    """The distance from the emission point to the PMT, d_qp."""
    emission_m: float
    """The distance along the track from its reference point to the emission point."""
    incidence: float
    """The cosine of the light's angle at the photocathode; 1 is head-on."""
    clearance_m: float
    """How far the light stays from the edge of any shadow."""
    since_entry_m: float
    """The distance from where the muon entered this segment of the zone to the emission point."""
    until_exit_m: float
    """The distance from the emission point to where the muon leaves the segment."""
    rise: float
    """The sine of the light's elevation above the horizontal."""
    facing_track: float
    """The cosine between the PMT's axis and its shortest way to the track."""
    bias: SecondOrderBias


@lean_kernel
def resolution_ns(charge_pe: float, direct_pe: float) -> float:
    """Return a hit's time resolution. Only direct photoelectrons sharpen it, so no more count than were expected."""
    photoelectrons = max(1.0, min(charge_pe, direct_pe))
    return math.sqrt(_JITTER_VARIANCE + _TRANSIT_VARIANCE / math.sqrt(photoelectrons))


@lean_kernel
def _nearness(distance_m: float, scale_m: float) -> float:
    """Return a factor that falls from 1 at no distance to a half at ``scale_m``."""
    return scale_m / (scale_m + max(distance_m, 0.0))


@lean_kernel
def _interpolate(derivatives: Array, first: int, count: int, position: float) -> None:
    """Fill in the basis of a linear spline with ``count`` knots, at a ``position`` in units of their spacing."""
    position = min(max(position, 0.0), count - _JUST_INSIDE)
    knot = int(position)
    derivatives[first + knot] = knot + 1 - position
    derivatives[first + knot + 1] = position - knot


@lean_kernel
def fill_term_derivatives(hit: Illumination, derivatives: Array) -> None:
    """Fill in the expected time's derivative by each coefficient, as in TERM_NAMES. The other zone's are zero."""
    for term in range(TERM_COUNT):
        derivatives[term] = 0
    derivatives[INDEX_CHANGE] = hit.light_path_m / LIGHT_M_PER_NS
    derivatives[_INCIDENCE] = hit.incidence
    derivatives[_SIDEWAYS_ERROR] = hit.bias.sideways_ns
    derivatives[_TILT_ERROR_ALONG] = hit.bias.tilt_along_ns
    derivatives[_TILT_ERROR_ACROSS] = hit.bias.tilt_across_ns

    zone = _FIRST_TERM_OF_ZONE[hit.zone]
    derivatives[zone + _SLOWNESS] = hit.emission_m / LIGHT_M_PER_NS
    derivatives[zone + _SHADOW_EDGE] = 1 / (1 + (max(hit.clearance_m, 0.0) / _SHADOW_EDGE_M) ** 2)
    derivatives[zone + _NEAR_ENTRY] = _nearness(hit.since_entry_m, _NEAR_END_M)
    derivatives[zone + _ENTRY_SEEN_FROM_PMT] = _nearness(hit.since_entry_m, hit.radial_m)
    derivatives[zone + _NEAR_EXIT] = _nearness(hit.until_exit_m, _NEAR_END_M)
    derivatives[zone + _EXIT_SEEN_FROM_PMT] = _nearness(hit.until_exit_m, hit.radial_m)
    derivatives[zone + _RISE] = hit.rise
    derivatives[zone + _STEEPNESS] = hit.rise**2
    derivatives[zone + _FACING_TRACK] = hit.facing_track
    brightness = math.log(min(max(hit.direct_pe, 1.0), _MAX_DIRECT_PE))
    derivatives[zone + _RISE_BY_BRIGHTNESS] = hit.rise * brightness
    derivatives[zone + _SLOWNESS_BY_BRIGHTNESS] = derivatives[zone + _SLOWNESS] * brightness
    charge_position = math.log2(hit.charge_pe / _FIRST_CHARGE_KNOT_PE)
    _interpolate(derivatives, zone + _CHARGE_SHIFTS, _CHARGE_KNOT_COUNT, charge_position)
    _interpolate(derivatives, zone + _DIRECT_SHIFTS, _DIRECT_KNOT_COUNT, brightness / math.log(_DIRECT_KNOT_FACTOR))
