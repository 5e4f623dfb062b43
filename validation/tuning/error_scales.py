"""Calibrate the tracks' direction errors without truth, with the RPC as a held-out measurement.

Tracks are fitted without their RPC hit. A track's pull is the angle by which it misses that hit, over its direction
error. The errors are right in the twin, which is the toy Monte Carlo of this pool. Those in the data are too small by

    ratio = median pull in the data / median pull in the twin.

A small sample measures it poorly, so it is shrunk towards a prior value by an inverse-variance weighted mean. The
errors are then scaled by sqrt(ratio) if a track uses the RPC, and otherwise by the ratio and a factor for multiple
scattering.
"""

import math
from dataclasses import replace

import numpy as np

from recon.base.arrays import Array
from recon.events import EventBatch
from validation.tuning.findings import Findings
from validation.tuning.tracking import errors_deg

# The median of n distances in a plane has a relative error of about this / sqrt(n).
_MEDIAN_ERROR = 0.8
# Muons scatter in the water, unlike the toy's, and that shows less at the RPC than in the direction. This factor is
# from the clean Geant4 pool, whose true directions need a scale of 1.13 where its RPC hits give 1.07.
_SCATTERING_FACTOR = 1.06
# The prior is that pool's ratio, with the spread assumed among pools. A few thousand events give about the same error.
_PRIOR_RATIO, _PRIOR_SIGMA = 1.07, 0.04
# The Geant4 pools have a ratio under 1.2. Beyond this ratio, the RPC's hits are taken to be misplaced.
_MAX_RATIO = 1.4
# With fewer tracks that have an RPC hit, the scales are left as they are.
_MIN_TRACKS = 200


def rpc_pulls(events: EventBatch, fits: Array, found: Findings) -> Array:
    """Return the pulls of the accepted tracks that have one RPC hit. ``fits`` must be made without those hits."""
    to_rpc = events.rpc.single() - fits["point"]
    with np.errstate(divide="ignore", invalid="ignore"):
        sine = np.linalg.norm(np.cross(to_rpc, fits["travel"]), axis=1) / np.linalg.norm(to_rpc, axis=1)
        error_deg = errors_deg(fits, found)
        pulls = np.degrees(np.arcsin(sine)) / error_deg
    return np.asarray(pulls[np.isfinite(pulls) & (error_deg < found.config.likelihood.max_direction_error_deg)])


def with_error_scales(found: Findings, data_pulls: Array, twin_pulls: Array) -> Findings:
    """Set the scales of the direction errors from the ratio of the median pulls, or fail if that is too large.

    With the RPC hit, only about half of a track's variance is the light's, so that scale is the ratio's square root.
    """
    if min(len(data_pulls), len(twin_pulls)) < _MIN_TRACKS:
        return found
    ratio = float(np.median(data_pulls) / np.median(twin_pulls))
    if ratio > _MAX_RATIO:
        failure = f"tracks fitted to the light alone pass {ratio:.1f} times as far from the RPC's hit as in the toy"
        return replace(found, failure=f"{failure}; check the RPC's origin and units")
    error = _MEDIAN_ERROR * ratio * math.sqrt(1 / len(data_pulls) + 1 / len(twin_pulls))
    data_weight = _PRIOR_SIGMA**2 / (_PRIOR_SIGMA**2 + error**2)
    ratio = _PRIOR_RATIO + data_weight * (ratio - _PRIOR_RATIO)
    error *= math.sqrt(data_weight)
    return found.with_constants(
        {"error_scale_without_rpc": _SCATTERING_FACTOR * error, "error_scale_with_rpc": error / 2},
        likelihood={
            "error_scale_without_rpc": round(_SCATTERING_FACTOR * ratio, 2),
            "error_scale_with_rpc": round(math.sqrt(ratio), 2),
        },
    )
