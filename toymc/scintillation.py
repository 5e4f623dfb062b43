"""Simulate the scintillation light of a muon in an AD, as isotropic point sources at steps along its track.

Each step's light is shared among the PMTs in proportion to (1 + cos incidence) / distance^2, and decays with a fast and
a slow exponential. Photoelectrons are Poisson distributed. Only those of the leading edge get times of their own.
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import i64
from recon.base.jit import kernel
from recon.hall import FIRST_AD, SCINTILLATOR_HALF_SIZE_M
from toymc.photons import Collected, Optics, collect, place_of
from toymc.rays import VACUUM_NS_PER_M, Ray, dot, moved, row_of, through_cylinder

PE_PER_MEV = 165.0
LOSS_MEV_PER_M = 172.0
_FAST_SHARE = 0.86
_FAST_NS = 3.6
_SLOW_NS = 12.2
_STEP_M = 0.1
# Only this much of the leading edge is drawn one by one; the transit spread cannot bring a later one first.
_LEADING_EDGE_NS = 5.0


class Scintillator(NamedTuple):
    glows: bool
    pe_per_m: float
    light_ns_per_m: float


@kernel
def scintillation_light(
    rng: np.random.Generator,
    optics: Optics,
    scintillator: Scintillator,
    ad: int,
    muon: Ray,
    end: float,
    collected: Collected,
) -> None:
    """Collect the photoelectrons in one AD of a muon that stops at ``end`` along its ray."""
    size = SCINTILLATOR_HALF_SIZE_M
    passage = through_cylinder(row_of(optics.scenery.ads, ad), size, size, muon)
    length = min(passage.leave, end) - passage.enter
    members = np.flatnonzero(optics.tubes["detector"] == FIRST_AD + ad)
    if not length > 0 or len(members) == 0:
        return
    steps = int(length / _STEP_M) + 1
    mean = np.empty((steps, len(members)))
    arrival_ns = np.empty((steps, len(members)))
    for step in range(steps):
        along = passage.enter + (step + 0.5) / steps * length
        total = 0.0
        for member, index in enumerate(members):
            tube = optics.tubes[index]
            apart = moved(place_of(tube), moved(muon.origin, muon.direction, along), -1.0)
            distance = math.sqrt(dot(apart, apart))
            mean[step, member] = (1 - dot(apart, (tube.nx, tube.ny, tube.nz)) / distance) / distance**2
            arrival_ns[step, member] = along * VACUUM_NS_PER_M + distance * scintillator.light_ns_per_m
            total += mean[step, member]
        for member in range(len(members)):
            mean[step, member] *= scintillator.pe_per_m * length / steps / total
    for member, index in enumerate(members):
        horizon_ns = arrival_ns[:, member].min() + _LEADING_EDGE_NS
        later = 0.0
        for step in range(steps):
            later += _leading_edge(rng, i64(index), mean[step, member], arrival_ns[step, member], horizon_ns, collected)
        count = rng.poisson(later)
        if count > 0:
            collect(collected, i64(index), horizon_ns, count, False)


@kernel
def _leading_edge(
    rng: np.random.Generator, tube: int, mean: float, arrival_ns: float, horizon_ns: float, collected: Collected
) -> float:
    """Draw the photoelectrons before the horizon; return the mean number after it."""
    later = mean
    if arrival_ns < horizon_ns:
        for share, decay_ns in ((_FAST_SHARE, _FAST_NS), (1 - _FAST_SHARE, _SLOW_NS)):
            early = -math.expm1((arrival_ns - horizon_ns) / decay_ns)
            later -= mean * share * early
            for _ in range(rng.poisson(mean * share * early)):
                collect(collected, tube, arrival_ns - decay_ns * math.log1p(-early * rng.random()), 1, True)
    return later
