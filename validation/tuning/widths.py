"""The time resolution and the scale of the stated errors. A fit narrows both, so the twin goes through the same."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.events import EventBatch
from recon.likelihood.expectations import Expectations
from validation.tuning.findings import Findings
from validation.tuning.tracking import Tracked, errors_deg

# The resolution is measured on hits that are this likely to be prompt, and that lie this near to the peak.
_SURELY_PROMPT = 0.8
_NEAR_PEAK_NS = 10.0
# The median size of a unit Gaussian, and the relative error of a width from that median, times the root of the count.
_MEDIAN_SIZE = 0.6745
_MEDIAN_ERROR = 1.17
# The events' own fits take up a part of the electronics' variance, and leave this share.
_LEFT_SHARE = 0.85
_SCALE_RANGE = (0.2, 5.0)
# The light's own spread, which is taken from the toy, is trusted to this in the scale.
_MODEL_ERROR = 0.03
# The same relative error for the median of a distance in a plane.
_MEDIAN_MISS_ERROR = 0.8
# Muons scatter in the water, unlike the toy's, and that shows less at the RPC than in the direction. This factor is
# from the clean Geant4 pool, whose true directions ask for a scale of 1.13 where its RPC hits give 1.07.
_UNSEEN_FACTOR = 1.06
# A few thousand events give the ratio only to 0.04, so it is averaged with that pool's, which others may miss by this.
_USUAL_RATIO, _USUAL_RATIO_SPREAD = 1.07, 0.04
# The Geant4 pools have under 1.2. Beyond this the RPC is not where the light says.
_MOST_MISS_RATIO = 1.4
# Fewer hits, or fewer tracks with an RPC hit, than this leave a scale as it is.
_FEWEST = 200


class PromptWidth(NamedTuple):
    width_ns: float
    hit_count: int
    electronics_ns2: float
    """The variance that a scale of 1 gives these hits."""


def prompt_width(tracked: Tracked, found: Findings) -> PromptWidth:
    def surely_prompt(expected: Expectations) -> Array:
        channels = expected.channels
        chosen = (channels["prompt_share"] > _SURELY_PROMPT) & (abs(channels["residual_ns"]) < _NEAR_PEAK_NS)
        return np.asarray(channels[chosen])

    hits = np.concatenate(list(tracked.expected(surely_prompt, found)))
    if len(hits) < _FEWEST:
        return PromptWidth(math.nan, len(hits), math.nan)
    electronics = found.config.simulation.electronics
    photoelectrons = np.maximum(np.minimum(hits["charge_pe"], hits["direct_pe"]), 1)
    variance = electronics.jitter_ns**2 + electronics.transit_spread_ns**2 / np.sqrt(photoelectrons)
    return PromptWidth(float(np.median(abs(hits["residual_ns"]))) / _MEDIAN_SIZE, len(hits), float(variance.mean()))


def with_time_resolution(found: Findings, data: PromptWidth, twin: PromptWidth) -> Findings:
    per_scale_ns2 = _LEFT_SHARE * data.electronics_ns2
    if not (per_scale_ns2 > 0 and math.isfinite(twin.width_ns)):
        return found
    square = found.config.simulation.electronics.time_resolution_scale**2
    square += (data.width_ns**2 - twin.width_ns**2) / per_scale_ns2
    scale = float(np.clip(math.sqrt(max(square, 0)), *_SCALE_RANGE))
    statistical = (
        _MEDIAN_ERROR * math.sqrt(1 / data.hit_count + 1 / twin.hit_count) * data.width_ns**2 / per_scale_ns2 / scale
    )
    return found.with_constants(
        {"time_resolution_scale": math.hypot(statistical, _MODEL_ERROR)},
        simulation={"electronics": {"time_resolution_scale": round(scale, 3)}},
    )


def rpc_misses(events: EventBatch, fits: Array, found: Findings) -> Array:
    """How far tracks that were fitted without their RPC hit pass from it, as an angle in their own errors."""
    to_rpc = events.rpc.single() - fits["point"]
    with np.errstate(divide="ignore", invalid="ignore"):
        sine = np.linalg.norm(np.cross(to_rpc, fits["travel"]), axis=1) / np.linalg.norm(to_rpc, axis=1)
        error_deg = errors_deg(fits, found)
        misses = np.degrees(np.arcsin(sine)) / error_deg
    return np.asarray(misses[np.isfinite(misses) & (error_deg < found.config.likelihood.max_direction_error_deg)])


def with_error_scales(found: Findings, data_misses: Array, twin_misses: Array) -> Findings:
    """The errors hold on the twin, and are widened by as much as the data's tracks miss the RPC hit by more.

    With the RPC hit, only about half of a track's variance is the light's.
    """
    if min(len(data_misses), len(twin_misses)) < _FEWEST:
        return found
    ratio = float(np.median(data_misses) / np.median(twin_misses))
    if ratio > _MOST_MISS_RATIO:
        failure = f"tracks from the light alone miss the RPC's hit by {ratio:.1f} times as much as in the toy"
        return replace(found, failure=f"{failure}, so the RPC's origin or units may be wrong")
    error = _MEDIAN_MISS_ERROR * ratio * math.sqrt(1 / len(data_misses) + 1 / len(twin_misses))
    own_share = _USUAL_RATIO_SPREAD**2 / (_USUAL_RATIO_SPREAD**2 + error**2)
    ratio = _USUAL_RATIO + own_share * (ratio - _USUAL_RATIO)
    error *= math.sqrt(own_share)
    return found.with_constants(
        {"error_scale_without_rpc": _UNSEEN_FACTOR * error, "error_scale_with_rpc": error / 2},
        likelihood={
            "error_scale_without_rpc": round(_UNSEEN_FACTOR * ratio, 2),
            "error_scale_with_rpc": round(math.sqrt(ratio), 2),
        },
    )
