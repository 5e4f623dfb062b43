"""The optical constants of the pools' water, and the direct Cherenkov light that a PMT sees from a muon.

direct light = 36 pe m x (1 + cos incidence) / 2 x exp(-light path / absorption length) / distance from the track

The optics are the inputs of the collaboration's simulation; docs/simulation.md gives their sources. The toy has its own
copies on purpose. The likelihood's shipped model was fitted with these values, so fit it again if they change.
"""

import math

from recon.base.arrays import f32
from recon.base.jit import lean_kernel, vector_kernel
from recon.hall import PMT_RADIUS_M

# A pulse of light travels at the group velocity; this is its index, averaged over the PMTs' spectral response.
GROUP_INDEX = 1.385
# The absorption length is averaged over the same spectral response.
ABSORPTION_LENGTH_M = 17.0
# What a PMT sees head-on from a track 1 m away, before absorption: 4,770 convertible photons a metre, times its
# cross-section of 0.0314 m^2, over 2 pi sin(alpha).
DIRECT_PE_AT_1_M = 36.0


@lean_kernel
def direct_pe(distance_m: float, light_path_m: float, incidence: float) -> float:
    """Return the direct photoelectrons of an unshadowed PMT at ``distance_m`` from the track.

    ``incidence`` is a cosine: 1 for light that meets the photocathode head-on, and -1 for light from behind.
    """
    # The law would diverge for a track through the PMT, so the distance stops at its radius.
    at_1_m = DIRECT_PE_AT_1_M / 2 * (1 + incidence)
    return at_1_m * math.exp(-light_path_m / ABSORPTION_LENGTH_M) / max(distance_m, PMT_RADIUS_M)


@vector_kernel
def direct_pe_simd(distance_m: float, light_path_m: float, incidence: float) -> float:
    """Return ``direct_pe`` in single precision, with exp(-x) as 1 / (1 + x / 2)^2, for SIMD loops."""
    fading = f32(1) + light_path_m * f32(0.5 / ABSORPTION_LENGTH_M)
    return f32(DIRECT_PE_AT_1_M / 2) * (f32(1) + incidence) / (distance_m * fading * fading)
