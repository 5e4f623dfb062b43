"""Simulate a muon's direct Cherenkov light, by a Poisson draw of each PMT's photoelectrons about the analytic mean.

mean = N A a / (2 pi d sin(alpha))

N is the number of detectable photons per metre, A the PMT's cross-section, a its acceptance with the water's
absorption, d its distance from the track, and alpha the Cherenkov angle. A PMT in a shadow gets none.
"""

import math

import numpy as np

from recon.base.jit import kernel
from toymc.photons import Collected, Emitter, Optics, acceptance, beside, collect, flight, is_clear


@kernel
def direct_light(rng: np.random.Generator, optics: Optics, emitter: Emitter, collected: Collected) -> None:
    cosine = optics.cos_cherenkov
    sine = math.sqrt(1 - cosine * cosine)
    for index, tube in enumerate(optics.tubes):
        if tube.detector != emitter.zone:
            continue
        along, off = beside(emitter.ray, tube)
        # The apex of the one cone that passes through the PMT.
        apex = along - off * cosine / sine
        if not emitter.begin <= apex < emitter.end:
            continue
        light, length, arrival_ns = flight(optics, emitter, apex, tube)
        if is_clear(optics, emitter.zone, light, length):
            per_m2 = optics.photons_per_m / (2 * math.pi * max(off, optics.pmt_radius_m) * sine)
            mean = per_m2 * optics.pmt_area_m2 * max(0.0, acceptance(optics, light, length, tube))
            for _ in range(rng.poisson(mean)):
                collect(collected, index, arrival_ns, 1, True)
