"""When the first photoelectron of direct light is recorded, beyond the plain light path.

The terms are linear, and fitted along with the offsets: the effective index of refraction, which is the group index
in real water; the shift with charge, since the first of many photoelectrons comes early; and smaller ones.
"""

import math
from typing import NamedTuple

import numpy as np

from muonpool_base.arrays import Array
from muonpool_base.jit import lean_kernel
from recon.light_path import LIGHT_M_PER_NS

_CHARGE_KNOTS_PE = [0.5 * 2**step for step in range(10)]
_DIRECT_KNOTS_PE = [1.0 * 3**step for step in range(5)]
TERM_NAMES = [
    "index change",
    "incidence (ns)",
    "track error (share)",
    *(f"{zone} edge (ns)" for zone in ("IWS", "OWS")),
    *(f"{zone} shift at {pe:g} pe (ns)" for zone in ("IWS", "OWS") for pe in _CHARGE_KNOTS_PE),
    *(f"{zone} shift at {pe:g} direct pe expected (ns)" for zone in ("IWS", "OWS") for pe in _DIRECT_KNOTS_PE),
]
TERM_COUNT = len(TERM_NAMES)
INDEX, _INCIDENCE, _TRACK_ERROR, _EDGE = range(4)
_CHARGE_COUNT, _DIRECT_COUNT = len(_CHARGE_KNOTS_PE), len(_DIRECT_KNOTS_PE)
_FIRST_CHARGE = _EDGE + 2
_FIRST_DIRECT = _FIRST_CHARGE + 2 * _CHARGE_COUNT


class Illumination(NamedTuple):
    """One hit under one track. ``clearance_m`` is how far its light stays from the edge of any shadow."""

    zone: int
    charge_pe: float
    light_path_m: float
    incidence: float
    direct_pe: float
    clearance_m: float
    convexity_ns: float


@lean_kernel
def expected_direct_pe(off_m: float, light_path_m: float, incidence: float) -> float:
    return 18 * (1 + incidence) * math.exp(-light_path_m / 17) / max(off_m, 0.1)


@lean_kernel
def resolution_ns(charge_pe: float, direct_pe: float) -> float:
    """Its shape alone; each pass measures the overall scale."""
    return math.sqrt(1.2 + 1.7 / math.sqrt(max(1.0, min(charge_pe, direct_pe))))


@lean_kernel
def _interpolate(terms: Array, first: int, count: int, place: float) -> None:
    place = min(max(place, 0.0), count - 1.0001)
    knot = int(place)
    terms[first + knot], terms[first + knot + 1] = knot + 1 - place, place - knot


@lean_kernel
def fill_terms(hit: Illumination, terms: Array) -> None:
    """The time's derivative by each of the model's terms."""
    for term in range(TERM_COUNT):
        terms[term] = 0
    terms[INDEX], terms[_INCIDENCE], terms[_TRACK_ERROR] = (
        hit.light_path_m / LIGHT_M_PER_NS,
        hit.incidence,
        hit.convexity_ns,
    )
    terms[_EDGE + hit.zone] = 1 / (1 + (hit.clearance_m / 0.3) ** 2)
    _interpolate(terms, _FIRST_CHARGE + hit.zone * _CHARGE_COUNT, _CHARGE_COUNT, math.log2(2 * hit.charge_pe))
    place = np.log(max(hit.direct_pe, 1.0)) / math.log(3)
    _interpolate(terms, _FIRST_DIRECT + hit.zone * _DIRECT_COUNT, _DIRECT_COUNT, place)
