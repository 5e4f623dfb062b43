"""When the first photoelectron of direct light is recorded, beyond the plain light path.

The model is linear, and fitted along with the offsets. Its main terms are the effective index of refraction, which is
the group index in real water, and the shift with charge, since the first of many photoelectrons comes early. The rest
take up what would otherwise pass for a pattern in the offsets.
"""

import math
from typing import NamedTuple

from muonpool_base.arrays import Array
from muonpool_base.jit import lean_kernel
from recon.light_path import LIGHT_M_PER_NS

_CHARGE_KNOTS_PE = [0.5 * 2**step for step in range(10)]
_DIRECT_KNOTS_PE = [1.0 * 3**step for step in range(5)]
_SHARED = ["index change", "incidence (ns)", "sideways error", "tilt error along", "tilt error across"]
_OF_ZONE = [
    "slowness along the track",
    "shadow edge (ns)",
    *(f"{scale} the {end} (ns)" for end in ("entry", "exit") for scale in ("near", "in sight of")),
    *(f"shift at {pe:g} pe (ns)" for pe in _CHARGE_KNOTS_PE),
    *(f"shift at {pe:g} direct pe expected (ns)" for pe in _DIRECT_KNOTS_PE),
]
TERM_NAMES = _SHARED + [f"{zone}: {name}" for zone in ("IWS", "OWS") for name in _OF_ZONE]
TERM_COUNT, INDEX = len(TERM_NAMES), 0
_SHARED_COUNT, _ZONE_COUNT = len(_SHARED), len(_OF_ZONE)
_CHARGE_COUNT, _DIRECT_COUNT = len(_CHARGE_KNOTS_PE), len(_DIRECT_KNOTS_PE)


class Illumination(NamedTuple):
    """One hit under one track.

    ``clearance_m`` is how far its light stays from the edge of any shadow. ``ends_m`` are the distances from the
    emission point back to where the muon entered the zone, and on to where it leaves. ``convexity_ns`` are the three
    second-order shifts that the track's own errors cause, and which do not average out.
    """

    zone: int
    charge_pe: float
    direct_pe: float
    off_m: float
    light_path_m: float
    emission_m: float
    incidence: float
    clearance_m: float
    ends_m: tuple[float, float]
    convexity_ns: tuple[float, float, float]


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
    """The time's derivative by each of the model's terms, in the order of TERM_NAMES."""
    for term in range(TERM_COUNT):
        terms[term] = 0
    terms[INDEX], terms[1] = hit.light_path_m / LIGHT_M_PER_NS, hit.incidence
    terms[2], terms[3], terms[4] = hit.convexity_ns
    first = _SHARED_COUNT + hit.zone * _ZONE_COUNT
    terms[first], terms[first + 1] = hit.emission_m / LIGHT_M_PER_NS, 1 / (1 + (max(hit.clearance_m, 0.0) / 0.3) ** 2)
    for end in range(2):
        distance_m = max(hit.ends_m[end], 0.0)
        terms[first + 2 + 2 * end], terms[first + 3 + 2 * end] = (
            2 / (2 + distance_m),
            hit.off_m / (hit.off_m + distance_m),
        )
    _interpolate(terms, first + 6, _CHARGE_COUNT, math.log2(2 * hit.charge_pe))
    _interpolate(terms, first + 6 + _CHARGE_COUNT, _DIRECT_COUNT, math.log(max(hit.direct_pe, 1.0)) / math.log(3))
