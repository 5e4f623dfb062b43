"""Measure the electronics' time resolution from the width of the prompt peak, in the data against the twin.

The width is a robust estimate from the hits' time residuals: their median absolute value over 0.6745. The light's own
spread widens it and the tracks' fits narrow it, both alike in the data and the twin. So the difference of the two
variances is that of the electronics:

    new scale^2 = old scale^2 + (data's width^2 - twin's width^2) / (0.85 x electronics' variance at a scale of 1)
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.calibration.medians import GAUSSIAN_MAD
from recon.likelihood.expectations import Expectations
from validation.tuning.findings import Findings
from validation.tuning.tracking import Tracked

# The resolution is measured on hits that are this likely to be prompt, and that lie this near to the peak.
_MIN_PROMPT_SHARE = 0.8
_NEAR_PEAK_NS = 10.0
# A width from the median absolute value of n Gaussian residuals has a relative error of this / sqrt(n).
_MEDIAN_ERROR = 1.17
# The events' own fits absorb a part of the electronics' variance, and leave this share in the residuals.
_RESIDUAL_SHARE = 0.85
_SCALE_RANGE = (0.2, 5.0)
# The light's own spread is taken from the toy, which leaves this systematic error in the scale.
_MODEL_ERROR = 0.03
# With fewer hits than this, the scale is left as it is.
_MIN_HITS = 200


class PromptWidth(NamedTuple):
    """The width of the prompt peak in one sample, and the number of hits that it was measured with."""

    width_ns: float
    hit_count: int
    electronics_ns2: float
    """The variance that the electronics give these hits at a scale of 1."""


def prompt_width(tracked: Tracked, found: Findings) -> PromptWidth:
    """Measure the prompt peak's width under well-measured tracks. It is NaN if the hits are too few."""

    def prompt_hits(expected: Expectations) -> Array:
        channels = expected.channels
        chosen = (channels["prompt_share"] > _MIN_PROMPT_SHARE) & (abs(channels["residual_ns"]) < _NEAR_PEAK_NS)
        return np.asarray(channels[chosen])

    hits = np.concatenate(list(tracked.expected(prompt_hits, found)))
    if len(hits) < _MIN_HITS:
        return PromptWidth(math.nan, len(hits), math.nan)
    electronics = found.config.simulation.electronics
    photoelectrons = np.maximum(np.minimum(hits["charge_pe"], hits["direct_pe"]), 1)
    variance = electronics.jitter_ns**2 + electronics.transit_spread_ns**2 / np.sqrt(photoelectrons)
    return PromptWidth(float(np.median(abs(hits["residual_ns"]))) / GAUSSIAN_MAD, len(hits), float(variance.mean()))


def with_time_resolution(found: Findings, data: PromptWidth, twin: PromptWidth) -> Findings:
    """Set the toy's scale of the time resolution so that the twin's width becomes the data's."""
    per_scale_ns2 = _RESIDUAL_SHARE * data.electronics_ns2
    if not (per_scale_ns2 > 0 and math.isfinite(twin.width_ns)):
        return found
    square = found.config.simulation.electronics.time_resolution_scale**2
    square += (data.width_ns**2 - twin.width_ns**2) / per_scale_ns2
    scale = float(np.clip(math.sqrt(max(square, 0)), *_SCALE_RANGE))
    relative_width_error = _MEDIAN_ERROR * math.sqrt(1 / data.hit_count + 1 / twin.hit_count)
    statistical = relative_width_error * data.width_ns**2 / per_scale_ns2 / scale
    return found.with_constants(
        {"time_resolution_scale": math.hypot(statistical, _MODEL_ERROR)},
        simulation={"electronics": {"time_resolution_scale": round(scale, 3)}},
    )
